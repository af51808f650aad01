//! Reads a volume as another kernel left it. Its log is never replayed here: that is the job of
//! the kernel under test.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use anyhow::Result;
use faultblk_crash::{Failure, Source};
use fs_core::{Layout, LogState, MountOptions, ProblemKind};

use crate::checkers::xv6::recovery::fsck_failure;
use crate::checkers::xv6::tree::{Node, Tree};
use crate::workloads::volume::{Overlay, mount};

/// A volume that passes fsck.
#[derive(Hash)]
pub(super) struct Snapshot {
    pub(super) tree: Tree,
    /// The inodes that are in use and have no name.
    pub(super) orphans: BTreeSet<u32>,
    /// What the data of each file looks like, by inode.
    pub(super) zeros: BTreeMap<u32, Zeros>,
}

/// Signs that a file's data never reached the disk, since a new block starts as zeros.
#[derive(Clone, Copy, Hash)]
pub(super) struct Zeros {
    pub(super) everywhere: bool,
    pub(super) at_end: bool,
}

pub(super) struct Inspection {
    /// The log's header reads as empty. If not, the home blocks may be behind the log.
    pub(super) log_is_empty: bool,
    pub(super) snapshot: Result<Snapshot, Failure>,
}

pub(super) fn inspect(disk: Arc<dyn Source>, layout: &Layout) -> Result<Inspection> {
    let overlay = Overlay::over(disk);
    let log = LogState::read(&*overlay, layout);
    // The log may be in a format of the kernel's own. With a blank header, nothing here reads it.
    if !layout.log.is_empty() {
        let offset = u64::from(layout.log.start) * u64::from(layout.block_size);
        (overlay.recorder).write_at(offset, &vec![0; layout.block_size as usize])?;
    }
    let unreadable = |error| Err(Failure::new("fsck cannot read the volume").detail(error));
    let snapshot = read(&overlay, layout).unwrap_or_else(unreadable);
    overlay.inputs_were_read()?;
    let snapshot = snapshot.map_err(|failure| match &log {
        Ok(LogState::Committed(blocks)) => failure.fact(
            "log",
            format!("still holds a committed transaction, of blocks {blocks:?}"),
        ),
        _ => failure,
    });
    Ok(Inspection {
        log_is_empty: log == Ok(LogState::Empty),
        snapshot,
    })
}

fn read(overlay: &Arc<Overlay>, layout: &Layout) -> fs_core::Result<Result<Snapshot, Failure>> {
    let mut report = fs_core::check_without_replay(&**overlay, layout)?;
    let orphans = (report.problems).extract_if(.., |problem| problem.kind == ProblemKind::Orphan);
    let orphans = orphans.filter_map(|problem| problem.inode).collect();
    if let Some(failure) = fsck_failure(&report) {
        return Ok(Err(failure));
    }

    let mut options = MountOptions::default();
    options.read_only = true;
    let volume = mount(overlay.clone(), layout, options)?;
    let mut zeros = BTreeMap::<u32, Zeros>::new();
    let tree = Tree::read(&volume, &mut |inode, _, data| {
        let so_far = zeros.get(&inode).is_none_or(|zeros| zeros.everywhere);
        let everywhere = so_far && data.iter().all(|&byte| byte == 0);
        zeros.insert(
            inode,
            Zeros {
                everywhere,
                at_end: data.ends_with(&[0]),
            },
        );
    })?;
    Ok(Ok(Snapshot {
        tree,
        orphans,
        zeros,
    }))
}

/// The paths at which two trees differ. A file is not changed by gaining or losing another name.
pub(super) fn differences<'a>(one: &'a Tree, other: &'a Tree) -> BTreeSet<&'a Vec<u8>> {
    let node = |tree: &Tree, path| tree.0.get(path).map(|&node| Node { links: 0, ..node });
    let paths = one.0.keys().chain(other.0.keys());
    paths
        .filter(|&path| node(one, path) != node(other, path))
        .collect()
}
