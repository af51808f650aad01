//! The check for our own formats, in process: recover, run fsck, and read the tree. The explorer
//! then crashes that recovery, and has it all done again.
//!
//! Every state is recovered, but most recover to one of a few disks that differ only in a log
//! which is now empty. Each of those passes fsck and has its tree read just once.

mod history;
mod model;
mod tree;

use std::collections::HashMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, RwLock};

use anyhow::{Result, bail};
use faultblk_crash::{
    Checker, Crash, DiskHasher, Expectations, Failure, Mark, Outcome, Recorder, Scope, Settings,
    Timeline,
};
use fs_core::{Layout, LogState, MountOptions, Timestamp, Unthreaded, Volume};
use serde::Serialize;

use super::{Context, Selected};
use crate::workloads::Trace;
use crate::workloads::trace::mark_text;
use crate::workloads::volume::{self, Overlay};
use history::{Durable, History};
use tree::Tree;

/// The most problems that a failure quotes from fsck.
const QUOTED_PROBLEMS: usize = 5;
/// The most recovered disks that are remembered at once.
const REMEMBERED: usize = 1 << 17;

#[derive(clap::Args, Serialize)]
#[group(id = "xv6")]
pub(crate) struct Args {
    /// What acknowledges a call [default: call, or fsync with --mount lazy]
    #[arg(long, value_enum, conflicts_with_all = ["check", "log"])]
    durable: Option<Durable>,
    /// The most crashes of the recovery from each prefix; other states get one, and 0 gives none
    #[arg(long, value_name = "N", default_value_t = Settings::default().recovery_crashes, conflicts_with = "check")]
    #[serde(skip)]
    pub(crate) recovery_crashes: u64,
}

/// This is the checker when no other is asked for.
pub(super) fn select(
    args: &super::Args,
    context: &Context,
) -> Result<Option<Selected<Xv6Checker>>> {
    Ok(Some(Selected {
        checker: Xv6Checker::new(&context.mount, args.xv6.durable)?,
        max_states: Settings::default().max_states,
    }))
}

pub(crate) struct Xv6Checker {
    /// Only the options that change how recovery writes.
    mount: MountOptions,
    durable: Durable,
    prepared: Option<Prepared>,
}

/// What the checker keeps for one recording.
struct Prepared {
    mount: MountOptions,
    /// The trees that the workload passed through, if its calls are known.
    history: Option<History>,
    /// Where the base has its log, and a hasher of all the rest.
    log: Range<u64>,
    hasher: DiskHasher,
    /// The recovered disks that passed, each with the digest of its tree.
    sound: RwLock<HashMap<u64, Option<u64>>>,
}

/// The digest of the tree if it was read, or what is wrong.
type Inspection = Result<Option<u64>, Failure>;

fn log_bytes(layout: &Layout) -> Range<u64> {
    let offset = |block| u64::from(block) * u64::from(layout.block_size);
    offset(layout.log.start)..offset(layout.log.end)
}

fn failed(cause: &'static str) -> impl Fn(fs_core::Error) -> Failure {
    move |error| Failure::new(cause).detail(error)
}

impl Xv6Checker {
    pub(crate) fn new(mount: &str, durable: Option<Durable>) -> Result<Self> {
        let (given, mut mount) = (volume::mount_options(mount)?, MountOptions::default());
        (mount.no_log, mount.no_flush) = (given.no_log, given.no_flush);
        let usual = if given.lazy {
            Durable::Fsync
        } else {
            Durable::Call
        };
        Ok(Self {
            mount,
            durable: durable.unwrap_or(usual),
            prepared: None,
        })
    }

    fn prepared(&self) -> &Prepared {
        self.prepared
            .as_ref()
            .expect("the explorer prepares a checker first")
    }
}

impl Checker for Xv6Checker {
    type Session = ();

    fn scope(&self) -> Scope {
        let recovery = "faultblk's own file system (fs-core), on the host, followed by its fsck";
        match self.prepared().history {
            Some(_) => Scope::new(
                recovery,
                Some("every name, attribute and byte, with a model of the calls"),
            )
            .without("files' times and set-id bits"),
            None => Scope::new(recovery, None)
                .without("lost or wrong data in files: only the volume's structure was checked")
                .without(
                    "the recovery code of the kernel that wrote the log, unless it is our guest",
                ),
        }
    }

    /// Refuses a base on which states would fail for reasons other than a crash.
    fn prepare(&mut self, timeline: &Arc<Timeline>) -> Result<Expectations> {
        self.prepared = None;
        let Some(log) = volume::layout(timeline.base()).as_ref().map(log_bytes) else {
            bail!(
                "the base image is not in a format that the built-in check knows: give --check 'COMMAND {{}}'"
            );
        };
        let prepared = self.prepared.insert(Prepared {
            mount: self.mount,
            history: None,
            hasher: DiskHasher::new(timeline, log.clone())?,
            log,
            sound: RwLock::default(),
        });
        let base = Overlay::new(Recorder::new(timeline.base().clone()));
        if let Err(failure) = prepared.recover(&base, None)? {
            bail!(
                "the base image is damaged before any crash: {}",
                failure.detail
            );
        }
        let history = |Trace(folder): &Trace| History::new(timeline, &folder.trace(), self.durable);
        prepared.history = timeline.attachment().map(history).transpose()?;
        let expectations = prepared.history.as_ref().map(History::expectations);
        Ok(expectations.unwrap_or_default().checked_by_disk())
    }

    fn start(&self, _: usize) -> Result<()> {
        Ok(())
    }

    fn check(&self, (): &mut (), crash: &Crash<'_>) -> Result<Outcome> {
        let overlay = Overlay::new(crash.recorder());
        let outcome = match self.prepared().recover(&overlay, Some(crash))? {
            Ok(tree) => tree.map_or(Outcome::pass(), Outcome::found),
            Err(failure) => Outcome::fail(failure),
        };
        Ok(outcome.with_recovery(overlay.recorder.finish()))
    }

    fn compare(&self, point: u32, tree: u64) -> Option<Failure> {
        self.prepared()
            .history
            .as_ref()?
            .compare(point, tree)
            .map(Failure::new)
    }

    fn explain(&self, (): &mut (), crash: &Crash<'_>, mut failure: Failure) -> Result<Failure> {
        // A failure from `compare` is the only kind that has said nothing yet.
        let is_unexplained = failure.detail.is_empty() || failure.detail.ends_with(":\n");
        if let (Some(history), true) = (&self.prepared().history, is_unexplained) {
            failure.detail += &history.explain(crash.point(), crash.image().clone())?;
        }
        Ok(failure)
    }

    fn label(&self, mark: &Mark) -> Option<String> {
        Some(mark_text(&mark.text).into())
    }

    fn shrink_attempts(&self) -> u32 {
        1000
    }
}

impl Prepared {
    /// Mounts `overlay`, and so recovers it. It is a view of `crash`, or else of the base.
    fn recover(&self, overlay: &Arc<Overlay>, crash: Option<&Crash<'_>>) -> Result<Inspection> {
        let inspect = || {
            let clock = Arc::new(Timestamp::default());
            let volume =
                match Volume::mount(overlay.clone(), self.mount, Arc::new(Unthreaded), clock) {
                    Ok(volume) => volume,
                    Err(error) => return Ok(Err(failed("the volume does not mount")(error))),
                };
            let layout = volume.layout();
            let log_is_spent = log_bytes(layout) == self.log
                && LogState::read(&**overlay, layout) == Ok(LogState::Empty);
            let Some(crash) = crash.filter(|_| log_is_spent) else {
                return Ok(self.inspect(&volume, overlay));
            };
            let hash = crash.hash_after(&overlay.recorder, &self.hasher)?;
            anyhow::Ok(self.remembered(hash, || self.inspect(&volume, overlay)))
        };
        // A panic is a finding like any other: the state that caused it is what the user needs.
        let panicked = |_| {
            Ok(Err(
                Failure::new("the file system panicked").detail("see stderr")
            ))
        };
        let inspection = catch_unwind(AssertUnwindSafe(inspect)).unwrap_or_else(panicked)?;
        overlay.inputs_were_read()?;
        Ok(inspection)
    }

    fn remembered(&self, hash: u64, inspect: impl FnOnce() -> Inspection) -> Inspection {
        if let Some(&tree) = self.sound.read().expect("no holder panics").get(&hash) {
            return Ok(tree);
        }
        let tree = inspect()?;
        let mut sound = self.sound.write().expect("no holder panics");
        if sound.len() == REMEMBERED {
            sound.clear();
        }
        sound.insert(hash, tree);
        Ok(tree)
    }

    fn inspect(&self, volume: &Volume, overlay: &Overlay) -> Inspection {
        let report = fs_core::check(overlay).map_err(failed("fsck cannot read the volume"))?;
        if let Some(first) = report.problems.first() {
            let quoted = report
                .problems
                .iter()
                .take(QUOTED_PROBLEMS)
                .map(ToString::to_string);
            let mut lines: Vec<String> = quoted.collect();
            let more = (report.problems.len() - lines.len()) as u64 + report.omitted;
            lines.extend((more > 0).then(|| format!("and {more} more")));
            return Err(
                Failure::new(format!("fsck finds {}", first.kind.name())).detail(lines.join("\n"))
            );
        }
        let tree = self
            .history
            .as_ref()
            .map(|_| Tree::read(volume, &mut |_, _, _| {}).map(|tree| tree.digest()));
        tree.transpose().map_err(failed("the tree cannot be read"))
    }
}
