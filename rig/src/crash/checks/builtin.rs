//! The check for our own formats, in process: recover, run fsck, and read the tree. Then crash
//! the recovery and do it all again.
//!
//! Every state is recovered, but most recover to one of a few disks that differ only in a log
//! which is now empty. Each of those passes fsck and has its tree read just once.

use std::collections::HashMap;
use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, RwLock};

use anyhow::{Context, Result, bail};
use fs_core::{Layout, LogState, MountOptions, Timestamp, Unthreaded, Volume};

use super::overlay::Overlay;
use super::{DAMAGED_IN_RECOVERY, Failure, Outcome, Recovery, Tree};
use crate::crash::report::Settings;
use crate::crash::source::Source;
use crate::crash::states::{Disk, Found, Hashes, Moments, Plan, Search, State, Timeline};

/// The most problems that a failure quotes from fsck.
const QUOTED_PROBLEMS: usize = 5;
/// The most recovered disks that are remembered at once.
const REMEMBERED: usize = 1 << 17;

pub(crate) struct BuiltIn<'a> {
    timeline: Arc<Timeline>,
    settings: &'a Settings,
    mount: MountOptions,
    /// Whether there is a history, so that trees are worth reading.
    read_trees: bool,
    /// Where the base has its log, and the hashes of all the rest.
    log: Range<u64>,
    hashes: Hashes,
    /// The recovered disks that passed, each with the digest of its tree.
    sound: RwLock<HashMap<u64, Option<u64>>>,
}

/// The digest of the tree if it was read, or what is wrong.
type Inspection = Result<Option<u64>, Failure>;

/// Mounts, and so recovers. Only the options that change how recovery writes are kept.
fn mount(overlay: &Arc<Overlay>, like: MountOptions) -> fs_core::Result<Volume> {
    let mut options = MountOptions::default();
    (options.no_log, options.no_flush) = (like.no_log, like.no_flush);
    Volume::mount(
        overlay.clone(),
        options,
        Arc::new(Unthreaded),
        Arc::new(Timestamp::default()),
    )
}

/// The volume that `disk` recovers to, on a private view.
pub(super) fn recovered(disk: Arc<dyn Source>) -> fs_core::Result<Volume> {
    mount(&Overlay::new(disk), MountOptions::default())
}

fn log_bytes(layout: &Layout) -> Range<u64> {
    let offset = |block| u64::from(block) * u64::from(layout.block_size);
    offset(layout.log.start)..offset(layout.log.end)
}

fn failed(cause: &'static str) -> impl Fn(fs_core::Error) -> Failure {
    move |error| Failure::new(cause, error)
}

impl<'a> BuiltIn<'a> {
    /// Refuses a base on which states would fail for reasons other than a crash.
    pub(crate) fn new(
        timeline: &Arc<Timeline>,
        layout: Option<&Layout>,
        settings: &'a Settings,
        mount: MountOptions,
        read_trees: bool,
    ) -> Result<Self> {
        let Some(log) = layout.map(log_bytes) else {
            bail!(
                "the base image is not in a format that the built-in check knows: give --check 'COMMAND {{}}'"
            );
        };
        let hashes = Hashes::new(timeline, log.clone())?;
        let check = Self {
            timeline: timeline.clone(),
            settings,
            mount,
            read_trees,
            log,
            hashes,
            sound: RwLock::default(),
        };
        if let (Err(failure), _) = check.recover(&Disk::new(timeline, State::prefix(0)), None)? {
            bail!(
                "the base image is damaged before any crash: {}",
                failure.detail
            );
        }
        Ok(check)
    }

    pub(super) fn examine(&self, first: &Disk, recovery: Recovery<'_>) -> Result<Outcome> {
        let (inspection, overlay) = self.recover(first, None)?;
        let mut outcome = Outcome::default();
        match inspection {
            Ok(tree) => outcome.tree = tree,
            Err(failure) => {
                return Ok(Outcome {
                    failure: Some(failure),
                    ..outcome
                });
            }
        }
        match recovery {
            Recovery::Exactly(None) => {}
            Recovery::Exactly(Some(state)) => {
                self.recover_again(first, &self.second_crash(&overlay, state)?, &mut outcome)?;
            }
            _ if self.settings.recovery_crashes == 0 || overlay.written().is_empty() => {}
            Recovery::One(seed) | Recovery::Many(seed) => {
                let timeline = overlay.take_timeline(self.settings.cache)?;
                let thorough = matches!(recovery, Recovery::Many(_));
                self.search_recovery(first, &timeline, seed, thorough, &mut outcome)?;
            }
        }
        Ok(outcome)
    }

    /// The disk left when the recovery from `first` crashes in `state`.
    pub(super) fn crash_recovery(&self, first: &Disk, state: &State) -> Result<Disk> {
        self.second_crash(&self.recover(first, None)?.1, state)
    }

    fn second_crash(&self, recovered: &Overlay, state: &State) -> Result<Disk> {
        let timeline = recovered.take_timeline(self.settings.cache)?;
        Disk::admitted(&timeline, state).context("in the recovery")
    }

    fn search_recovery(
        &self,
        first: &Disk,
        timeline: &Arc<Timeline>,
        seed: u64,
        thorough: bool,
        outcome: &mut Outcome,
    ) -> Result<()> {
        let mut check = |found: Vec<Found>| {
            // A hash of 0 is the disk that recovery started from.
            for Found { state, .. } in found.into_iter().filter(|found| found.disk != 0) {
                if outcome.failure.is_none() {
                    self.recover_again(first, &Disk::new(timeline, state), outcome)?;
                }
            }
            Ok(())
        };
        let moments = Moments::default();
        let plan = |max_states| Plan {
            tearing: self.settings.tear,
            seed,
            max_states,
        };
        Search::new(timeline, &moments, plan(1), &mut check).sample_only()?;
        if thorough {
            Search::new(
                timeline,
                &moments,
                plan(self.settings.recovery_crashes - 1),
                &mut check,
            )
            .run()?;
        }
        Ok(())
    }

    fn recover_again(&self, first: &Disk, second: &Disk, outcome: &mut Outcome) -> Result<()> {
        outcome.recovery_crashes += 1;
        match self.recover(first, Some(second))?.0 {
            Ok(tree) if tree == outcome.tree => {}
            Ok(tree) => outcome
                .other_trees
                .extend(tree.map(|tree| (tree, second.state.clone()))),
            Err(Failure { cause, detail, .. }) => {
                outcome.failure = Some(Failure {
                    cause: DAMAGED_IN_RECOVERY.into(),
                    detail: format!("{cause}:\n{detail}"),
                    recovery: Some(second.state.clone()),
                });
            }
        }
        Ok(())
    }

    /// Recovers `first`, or else `second`, which a crash in that recovery left.
    fn recover(&self, first: &Disk, second: Option<&Disk>) -> Result<(Inspection, Arc<Overlay>)> {
        let overlay = Overlay::new(Arc::new(second.unwrap_or(first).clone()));
        let inspect = || {
            let volume = match mount(&overlay, self.mount) {
                Ok(volume) => volume,
                Err(error) => return Ok(Err(Failure::new("the volume does not mount", error))),
            };
            let layout = volume.layout();
            if log_bytes(layout) != self.log
                || LogState::read(&*overlay, layout) != Ok(LogState::Empty)
            {
                return Ok(self.inspect(&volume, &overlay));
            }
            let mut written = overlay.written();
            written.extend(
                second
                    .into_iter()
                    .flat_map(|disk| disk.timeline.written(0..disk.state.point)),
            );
            let read = |offset, data: &mut [u8]| overlay.read(offset, data);
            let hash = self
                .hashes
                .of(&self.timeline, &first.state, &written, &read)?;
            anyhow::Ok(self.remembered(hash, || self.inspect(&volume, &overlay)))
        };
        // A panic is a finding like any other: the state that caused it is what the user needs.
        let inspection = catch_unwind(AssertUnwindSafe(inspect))
            .unwrap_or_else(|_| Ok(Err(Failure::new("the file system panicked", "see stderr"))))?;
        overlay.inputs_were_read()?;
        Ok((inspection, overlay))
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
            return Err(Failure::new(
                format!("fsck finds {}", first.kind.name()),
                lines.join("\n"),
            ));
        }
        let tree = self
            .read_trees
            .then(|| Tree::read(volume, &mut |_, _, _| {}).map(|tree| tree.digest()));
        tree.transpose().map_err(failed("the tree cannot be read"))
    }
}
