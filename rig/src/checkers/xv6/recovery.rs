//! Recovers a state by mounting it, and inspects the result: fsck, the tree, and then the probe.
//!
//! Every state is mounted, but most recover to one of a few disks that differ only in a log which
//! is now empty. What a mount holds in memory can come only from what it read. So mounts that leave
//! the same disk, read the same bytes outside the log and write to the same places share one
//! inspection.

use std::collections::HashMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, RwLock};

use anyhow::Result;
use faultblk_crash::{Crash, DiskHasher, Failure, Outcome, Source, Timeline, hash};
use fs_core::{BlockDevice, DeviceError, Layout, LogState, MountOptions, Report, Volume};

use super::probe;
use super::tree::Tree;
use crate::workloads::volume::{self, Overlay, quote_problems};

/// The most inspections that are remembered at once.
const REMEMBERED: usize = 1 << 17;
const DOES_NOT_MOUNT: &str = "the volume does not mount";

/// The digest of the tree if it was read, or what is wrong.
type Inspection = Result<Option<u64>, Failure>;

/// Recovers the states of one recording.
pub(super) struct Recovery {
    layout: Layout,
    /// The base's superblock, from which `layout` comes.
    superblock: Vec<u8>,
    options: MountOptions,
    read_trees: bool,
    /// Where the log is, and a hasher of all the rest.
    log: Range<u64>,
    hasher: DiskHasher,
    /// The inspections that passed, by the hashes of the recovered disk and of the mount's requests.
    passed: RwLock<HashMap<(u64, u64), Option<u64>>>,
}

impl Recovery {
    pub(super) fn new(
        timeline: &Arc<Timeline>,
        layout: Layout,
        options: MountOptions,
        read_trees: bool,
    ) -> Result<Self> {
        let offset = |block| u64::from(block) * u64::from(layout.block_size);
        let log = offset(layout.log.start)..offset(layout.log.end);
        Ok(Self {
            superblock: read_superblock(&**timeline.base(), &layout)?,
            hasher: DiskHasher::new(timeline, log.clone())?,
            log,
            layout,
            options,
            read_trees,
            passed: RwLock::default(),
        })
    }

    pub(super) fn check(&self, crash: &Crash<'_>) -> Result<Outcome> {
        let disk = Arc::new(WatchedDisk {
            recovery: Overlay::new(crash.recorder()),
            log: self.log.clone(),
            requests: AtomicU64::new(0),
            afterwards: OnceLock::new(),
        });
        // A panic is a finding like any other: the state that caused it is what the user needs.
        let panicked = || Failure::new("the file system panicked").detail("see stderr");
        let inspection = catch_unwind(AssertUnwindSafe(|| self.recover(&disk, crash)))
            .unwrap_or_else(|_| Ok(Err(panicked())))?;
        disk.recovery.inputs_were_read()?;
        disk.current().inputs_were_read()?;
        let outcome = match inspection {
            Ok(tree) => tree.map_or(Outcome::pass(), Outcome::found),
            Err(failure) => Outcome::fail(failure),
        };
        Ok(outcome.with_recovery(disk.recovery.recorder.finish()))
    }

    fn recover(&self, disk: &Arc<WatchedDisk>, crash: &Crash<'_>) -> Result<Inspection> {
        // Working out a layout is slow, so it is done again only for a superblock that has changed.
        let is_usual = read_superblock(crash.image(), &self.layout)? == self.superblock;
        let mounted = if is_usual {
            volume::mount(disk.clone(), &self.layout, self.options)
        } else {
            Layout::read_as(&**disk, &self.options.layout)
                .and_then(|layout| volume::mount(disk.clone(), &layout, self.options))
        };
        let volume = match mounted {
            Ok(volume) => volume,
            Err(error) => return Ok(Err(Failure::new(DOES_NOT_MOUNT).detail(error))),
        };
        if !is_usual || LogState::read(&*disk.recovery, &self.layout) != Ok(LogState::Empty) {
            return Ok(self.inspect(&volume, disk));
        }
        let recovered = crash.hash_after(&disk.recovery.recorder, &self.hasher)?;
        let key = (recovered, disk.requests.load(Relaxed));
        Ok(self.remembered(key, || self.inspect(&volume, disk)))
    }

    fn remembered(&self, key: (u64, u64), inspect: impl FnOnce() -> Inspection) -> Inspection {
        if let Some(&tree) = self.passed.read().expect("no holder panics").get(&key) {
            return Ok(tree);
        }
        let tree = inspect()?;
        let mut passed = self.passed.write().expect("no holder panics");
        if passed.len() == REMEMBERED {
            passed.clear();
        }
        passed.insert(key, tree);
        Ok(tree)
    }

    fn inspect(&self, volume: &Volume, disk: &WatchedDisk) -> Inspection {
        let afterwards = disk.end_recovery();
        let report = fsck(&**afterwards, volume.layout())?;
        let tree = self.read_trees.then(|| read_tree(volume)).transpose()?;
        if !volume.is_read_only() {
            self.use_volume(volume, afterwards, &report, tree.as_ref())
                .map_err(|Failure { cause, detail, .. }| {
                    Failure::new("the recovered volume goes wrong when it is used")
                        .detail(format_args!("{cause}:\n{detail}"))
                })?;
        }
        Ok(tree.as_ref().map(Tree::digest))
    }

    /// Adds a file through the mount that recovered, and then looks at the disk afresh.
    fn use_volume(
        &self,
        volume: &Volume,
        disk: &Arc<Overlay>,
        report: &Report,
        before: Option<&Tree>,
    ) -> Result<(), Failure> {
        let probe = probe::write(volume, report)?;
        fsck(&**disk, volume.layout())?;
        let mut read_only = self.options;
        read_only.read_only = true;
        let again = volume::mount(disk.clone(), volume.layout(), read_only)
            .map_err(|error| Failure::new(DOES_NOT_MOUNT).detail(error))?;
        probe.verify(&again)?;
        let Some(before) = before else {
            return Ok(());
        };
        let mut after = read_tree(&again)?;
        after.0.remove(&probe.path());
        if after != *before {
            return Err(Failure::new("other files change").detail(after.departures(before)));
        }
        Ok(())
    }
}

fn read_superblock(disk: &dyn Source, layout: &Layout) -> Result<Vec<u8>> {
    let mut bytes = vec![0; 2 * layout.block_size as usize];
    disk.read_at(0, &mut bytes)?;
    Ok(bytes)
}

fn read_tree(volume: &Volume) -> Result<Tree, Failure> {
    Tree::read(volume, &mut |_, _, _| {})
        .map_err(|error| Failure::new("the tree cannot be read").detail(error))
}

fn fsck(disk: &dyn BlockDevice, layout: &Layout) -> Result<Report, Failure> {
    let report = fs_core::check_as(disk, layout)
        .map_err(|error| Failure::new("fsck cannot read the volume").detail(error))?;
    fsck_failure(&report).map_or(Ok(report), Err)
}

/// The failure that fsck's first problem stands for, if it found any.
pub(crate) fn fsck_failure(report: &Report) -> Option<Failure> {
    let cause = format!("fsck finds {}", report.problems.first()?.kind.name());
    Some(Failure::new(cause).detail(quote_problems(report)))
}

/// The disk under one mount. It hashes the requests of recovery, and keeps later writes apart so
/// that the explorer crashes recovery alone.
struct WatchedDisk {
    recovery: Arc<Overlay>,
    log: Range<u64>,
    /// The hash of what recovery has read outside the log, and of where it has written.
    requests: AtomicU64,
    afterwards: OnceLock<Arc<Overlay>>,
}

impl WatchedDisk {
    fn end_recovery(&self) -> &Arc<Overlay> {
        (self.afterwards).get_or_init(|| Overlay::over(self.recovery.recorder.clone()))
    }

    fn current(&self) -> &Overlay {
        self.afterwards.get().unwrap_or(&self.recovery)
    }

    fn note(&self, offset: u64, request: impl FnOnce() -> u64) {
        if self.afterwards.get().is_none() {
            let so_far = self.requests.load(Relaxed);
            let with_this = hash::of(&(so_far, offset, request()));
            self.requests.store(with_this, Relaxed);
        }
    }
}

impl BlockDevice for WatchedDisk {
    fn size(&self) -> u64 {
        self.current().size()
    }

    fn read_at(&self, offset: u64, data: &mut [u8]) -> Result<(), DeviceError> {
        self.current().read_at(offset, data)?;
        if !self.log.contains(&offset) || offset + data.len() as u64 > self.log.end {
            self.note(offset, || hash::sum(offset, data, 1024));
        }
        Ok(())
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> Result<(), DeviceError> {
        self.note(offset, || data.len() as u64);
        self.current().write_at(offset, data)
    }

    fn flush(&self) -> Result<(), DeviceError> {
        self.current().flush()
    }
}
