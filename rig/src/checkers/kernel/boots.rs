//! Remembers what came of booting each disk, whether a first cut left it or a second.
//!
//! A replay mostly passes through the disks that the commit itself did, so few of the cuts of a
//! recovery need a boot of their own.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use anyhow::Result;
use faultblk_crash::{Crash, Failure, Outcome, Recording};
use faultblk_host::lock;

/// The most bytes of boots' logs that are kept. A disk is booted again if its log is needed later.
const MAX_KEPT_LOGS: u64 = 256 << 20;

/// What came of booting one disk.
#[derive(Clone)]
pub(super) struct Booted {
    /// The digest of what it held afterwards.
    pub(super) result: Result<u64, Failure>,
    /// The console's last lines.
    pub(super) console: String,
    /// What the kernel wrote, and the size of that log.
    pub(super) recovery: Option<(Recording, u64)>,
}

#[derive(Default)]
pub(super) struct Boots {
    /// An entry's lock is held for the boot.
    by_key: Mutex<HashMap<u64, Arc<Mutex<Option<Booted>>>>>,
    kept_logs: AtomicU64,
}

impl Boots {
    fn entry(&self, key: u64) -> Arc<Mutex<Option<Booted>>> {
        lock(&self.by_key).entry(key).or_default().clone()
    }

    /// The outcome for `crash`, from `boot` unless it is known. `key` stands for all that it depends on.
    pub(super) fn outcome(
        &self,
        key: u64,
        crash: &Crash<'_>,
        boot: impl FnOnce() -> Result<Booted>,
    ) -> Result<Outcome> {
        let entry = self.entry(key);
        let mut known = lock(&entry);
        let is_enough = |it: &Booted| {
            !crash.is_repeat() && (it.recovery.is_some() || it.result.is_err() || crash.is_second())
        };
        let booted = known.clone().filter(is_enough).map_or_else(boot, Ok)?;
        known.get_or_insert_with(|| {
            let fits =
                |&(_, size): &(_, u64)| self.kept_logs.fetch_add(size, Relaxed) < MAX_KEPT_LOGS;
            Booted {
                recovery: booted.recovery.clone().filter(fits),
                ..booted.clone()
            }
        });
        let outcome = booted.result.map_or_else(Outcome::fail, Outcome::found);
        Ok(match booted.recovery {
            Some((recovery, _)) => outcome.with_recovery(recovery),
            None => outcome,
        })
    }

    pub(super) fn console(&self, key: u64) -> Option<String> {
        lock(&self.entry(key)).as_ref().map(|it| it.console.clone())
    }
}
