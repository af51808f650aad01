//! The checker. It reads the disk directly, with the log replayed in memory, and never writes.
//!
//! `blocks` goes through the inodes and compares what they hold with the bitmap. `tree` goes
//! through the directories and compares what they name with the inodes. Each problem comes with a
//! [`Fix`], which `repair` can apply.

mod blocks;
mod repair;
mod report;
mod tree;

use alloc::string::ToString;
use alloc::vec::Vec;
use core::fmt::Display;

use crate::disk::{BlockDevice, BlockIo};
use crate::error::{Error, Result};
use crate::format::Layout;
use crate::log::{LogState, read_log};
use crate::util::BitSet;

use blocks::BlockScan;
use repair::Fix;
pub use repair::repair;
pub use report::{MAX_PROBLEMS, Problem, ProblemKind, Report};

/// The most fixes that one pass of a repair remembers. Later passes find the rest.
const MAX_FIXES: usize = 1 << 18;

/// Checks the volume on `device`. Damage is in the report; an error means that the device failed
/// or that there is no usable superblock.
pub fn check(device: &dyn BlockDevice) -> Result<Report> {
    Ok(run_pass(device, &Layout::read(device)?)?.report)
}

/// How many problems the inodes and the bitmap have, if the volume is read by this layout. The
/// count may stop once it is past `enough`.
pub(crate) fn count_misfits(disk: &BlockIo, layout: &Layout, enough: u64) -> Result<u64> {
    let mut findings = Findings {
        enough: Some(enough),
        ..Findings::default()
    };
    BlockScan::run(disk, layout, &mut findings)?;
    Ok(findings.count)
}

struct Pass {
    report: Report,
    /// The fixes that must come before all others.
    fixes: Vec<Fix>,
    /// What the bitmap ought to be.
    used: BitSet,
}

fn run_pass(device: &dyn BlockDevice, layout: &Layout) -> Result<Pass> {
    let mut disk = BlockIo::borrowing(device, layout.block_size);
    let mut findings = Findings::default();
    let log = match read_log(&disk, layout) {
        Ok((state, blocks)) => {
            disk.overlay = blocks;
            state
        }
        Err(Error::Corrupt { block, what }) => {
            findings.add(ProblemKind::BadLog, At::block(block), what, Fix::EmptyLog);
            LogState::Empty
        }
        Err(error) => return Err(error),
    };
    let mut scan = BlockScan::run(&disk, layout, &mut findings)?;
    tree::check(&disk, layout, &mut scan.files, &mut findings)?;
    let report = Report {
        layout: layout.clone(),
        log,
        omitted: findings.count - findings.problems.len() as u64,
        problems: findings.problems,
        used_inodes: scan.files.len() as u32,
        directories: scan.files.iter().filter(|file| file.is_directory()).count() as u32,
        used_blocks: scan.used_blocks,
    };
    Ok(Pass {
        report,
        fixes: findings.fixes,
        used: scan.used,
    })
}

/// Where a problem is.
#[derive(Clone, Copy, Default)]
struct At<'a> {
    inode: Option<u32>,
    block: Option<u32>,
    entry: Option<&'a [u8]>,
}

impl At<'_> {
    fn block(block: u32) -> Self {
        Self {
            block: Some(block),
            ..Self::default()
        }
    }

    fn file(inode: u32, block: u32) -> Self {
        Self {
            inode: Some(inode),
            ..Self::block(block)
        }
    }

    /// An inode, and the block that it is stored in.
    fn inode(layout: &Layout, inode: u32) -> Self {
        Self::file(inode, layout.locate_inode(inode).0)
    }
}

#[derive(Clone, Default)]
struct Findings {
    /// If this is set, problems are only counted, and there is no need to look for more than this.
    enough: Option<u64>,
    count: u64,
    problems: Vec<Problem>,
    fixes: Vec<Fix>,
}

impl Findings {
    fn is_listing(&self) -> bool {
        self.enough.is_none()
    }

    fn has_enough(&self) -> bool {
        self.enough.is_some_and(|enough| self.count > enough)
    }

    fn add(&mut self, kind: ProblemKind, at: At, detail: impl Display, fix: Fix) {
        self.note(kind, at, detail);
        if !self.is_listing() {
            return;
        }
        // A fix is safe only once those of earlier stages are made, so only the earliest are kept.
        if self
            .fixes
            .first()
            .is_some_and(|first| fix.stage() < first.stage())
        {
            self.fixes.clear();
        }
        let current = self
            .fixes
            .first()
            .is_none_or(|first| fix.stage() == first.stage());
        if current && self.fixes.len() < MAX_FIXES {
            self.fixes.push(fix);
        }
    }

    /// Records a problem that needs no fix of its own.
    fn note(&mut self, kind: ProblemKind, at: At, detail: impl Display) {
        self.count += 1;
        if self.is_listing() && self.problems.len() < MAX_PROBLEMS {
            self.problems.push(Problem {
                kind,
                inode: at.inode,
                block: at.block,
                path: None,
                detail: detail.to_string(),
                entry: at.entry.map(<[u8]>::to_vec),
            });
        }
    }
}
