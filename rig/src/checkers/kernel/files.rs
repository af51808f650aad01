//! What the files must be after a cut, on a volume whose format we know.
//!
//! The reference is the recorded run, in which nothing crashed. A cut at a prompt must leave the
//! files as they were at that prompt. A cut within a line may leave the files that the line changes
//! in any consistent state, since one line is several system calls; all others must be intact.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use anyhow::Result;
use faultblk_crash::{CrashImage, Failure, Timeline};
use fs_core::Layout;

use super::volume::{Snapshot, differences, inspect};
use crate::checkers::xv6::tree::{Kind, Tree};
use crate::interrupt;

type Paths = BTreeSet<Vec<u8>>;

/// The recorded files around one step.
pub(super) struct StepFiles {
    /// The step's entries in the timeline.
    pub(super) entries: Range<u32>,
    /// Either is missing if the recorded volume was not consistent then.
    pub(super) before: Option<Arc<Snapshot>>,
    pub(super) after: Option<Arc<Snapshot>>,
    /// Worked out only if a state needs it, since that reads the volume after every write.
    passing: OnceLock<PassingChanges>,
}

/// What a step did on its way that may not show at its end.
#[derive(Default)]
struct PassingChanges {
    /// Such as a temporary file, or one that is rewritten with the same bytes.
    paths: Paths,
    /// Inodes that lost their last name while they were open.
    orphans: BTreeSet<u32>,
}

pub(super) struct Files {
    pub(super) layout: Layout,
    timeline: Arc<Timeline>,
    pub(super) steps: Vec<StepFiles>,
    /// What the first boot changed, and so any boot may: xv6 makes `/console`.
    changed_by_boot: Paths,
    /// The inodes that had no name before the script began.
    old_orphans: BTreeSet<u32>,
    pub(super) allows_orphans: bool,
}

impl Files {
    /// `steps` gives each step's entries, and the files at the prompt after it.
    pub(super) fn new(
        layout: Layout,
        timeline: &Arc<Timeline>,
        base: Option<Snapshot>,
        steps: Vec<(Range<u32>, Option<Snapshot>)>,
        allows_orphans: bool,
    ) -> Self {
        let mut last = base.map(Arc::new);
        let step = |(entries, after): (_, Option<Snapshot>)| {
            let after = after.map(Arc::new);
            let before = std::mem::replace(&mut last, after.clone());
            StepFiles {
                entries,
                before,
                after,
                passing: OnceLock::new(),
            }
        };
        let steps: Vec<_> = steps.into_iter().map(step).collect();
        let changed_by_boot = steps[0].changed().unwrap_or_default();
        let first = steps[0].before.as_ref().or(steps[0].after.as_ref());
        Self {
            old_orphans: first.map(|it| it.orphans.clone()).unwrap_or_default(),
            allows_orphans,
            layout,
            timeline: timeline.clone(),
            steps,
            changed_by_boot,
        }
    }

    /// The regular files that are never compared because a boot writes them.
    pub(super) fn written_by_boot(&self) -> impl Iterator<Item = &Vec<u8>> {
        let nodes = self.steps[0].after.iter().flat_map(|after| &after.tree.0);
        let files = nodes
            .filter(|(_, node)| node.kind == Kind::File)
            .map(|(path, _)| path);
        files.filter(|&path| self.changed_by_boot.contains(path))
    }

    /// What is wrong with `found` after a cut in step `index`, or at the prompt after it.
    pub(super) fn compare(
        &self,
        index: usize,
        at_prompt: bool,
        found: &Snapshot,
    ) -> Option<Failure> {
        let step = &self.steps[index];
        (self.damaged_file(step, at_prompt, found)).or_else(|| self.leak(index, at_prompt, found))
    }

    fn damaged_file(&self, step: &StepFiles, at_prompt: bool, found: &Snapshot) -> Option<Failure> {
        let after = step.after.as_ref()?;
        let before = if at_prompt {
            after
        } else {
            step.before.as_ref()?
        };
        let passing =
            || (!at_prompt).then(|| step.passing.get_or_init(|| self.follow(step, before)));

        let changed = differences(&before.tree, &after.tree);
        let mut damaged = differences(&found.tree, &after.tree);
        damaged.retain(|&path| {
            !changed.contains(path)
                && !self.changed_by_boot.contains(path)
                && passing().is_none_or(|passing| !passing.paths.contains(path))
        });
        if damaged.is_empty() {
            return None;
        }
        let only_damaged = |tree: &Tree| {
            let nodes = tree.0.iter().filter(|(path, _)| damaged.contains(path));
            Tree(nodes.map(|(path, &node)| (path.clone(), node)).collect())
        };
        let cause = match at_prompt {
            true => "after a cut at a prompt, a file is not as it was",
            false => "a file is damaged that the line in progress does not change",
        };
        let detail = only_damaged(&found.tree).departures(&only_damaged(&after.tree));
        Some(Failure::new(cause).detail(detail))
    }

    /// Finds an inode that the kernel's recovery has left in use with no name.
    fn leak(&self, index: usize, at_prompt: bool, found: &Snapshot) -> Option<Failure> {
        let step = &self.steps[index];
        // The disk cannot tell a file that is open from one whose unlink takes two transactions.
        let may_be_open = |inode: &u32| {
            let before = step.before.as_ref().filter(|_| !at_prompt);
            let passing = |before| step.passing.get_or_init(|| self.follow(step, before));
            (step.after.iter().chain(before)).any(|it| it.orphans.contains(inode))
                || before.is_some_and(|before| passing(before).orphans.contains(inode))
        };
        let mut leaks = found.orphans.difference(&self.old_orphans);
        let leaked = *leaks.find(|inode| !(self.allows_orphans && may_be_open(inode)))?;

        let earlier = self.steps[..=index].iter().rev();
        let mut nodes = earlier
            .flat_map(|step| &step.before)
            .flat_map(|it| &it.tree.0);
        let was = nodes
            .find(|(_, node)| node.inode == leaked)
            .map(|(path, node)| format!(" (once {}, of {} bytes)", path.escape_ascii(), node.size));
        let mut detail = format!(
            "after the recovery, inode {leaked}{} is in use and has no name, so neither it nor its \
             blocks will be freed",
            was.unwrap_or_default()
        );
        if may_be_open(&leaked) {
            detail += "\nif the script unlinks it while it is open, and the kernel need not reclaim \
                       such files at boot, give --allow-orphans";
        }
        Some(Failure::new("an inode is leaked").detail(detail))
    }

    /// Goes through the consistent volumes that the recorded step passed through. If it is cut
    /// short, the next check ends the exploration for the same reason.
    fn follow(&self, step: &StepFiles, before: &Arc<Snapshot>) -> PassingChanges {
        let (mut changes, mut last) = (PassingChanges::default(), before.clone());
        let is_write = |&entry: &u32| self.timeline.write_count(entry..entry + 1) > 0;
        let _: Result<()> = step.entries.clone().filter(is_write).try_for_each(|entry| {
            interrupt::check()?;
            let disk = Arc::new(CrashImage::prefix(&self.timeline, entry + 1));
            let inspection = inspect(disk, &self.layout)?;
            let Ok(now) = inspection.snapshot else {
                return Ok(());
            };
            changes
                .paths
                .extend(differences(&last.tree, &now.tree).into_iter().cloned());
            // An inode that appears without a name, and outside a commit, has bypassed the log.
            let had_name = |inode: u32| last.tree.0.values().any(|node| node.inode == inode);
            let new = now.orphans.difference(&last.orphans);
            changes
                .orphans
                .extend(new.filter(|&&inode| had_name(inode) || !inspection.log_is_empty));
            last = Arc::new(now);
            Ok(())
        });
        changes
    }
}

impl StepFiles {
    /// The paths that differ between the step's two ends, if both are known.
    pub(super) fn changed(&self) -> Option<Paths> {
        let (before, after) = self.before.as_ref().zip(self.after.as_ref())?;
        Some(
            differences(&before.tree, &after.tree)
                .into_iter()
                .cloned()
                .collect(),
        )
    }
}
