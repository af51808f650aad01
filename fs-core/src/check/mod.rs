//! The checker. It reads the disk directly, with the log replayed in memory, and never writes.
//!
//! `blocks` goes through the inodes and compares what they hold with the bitmap. `tree` goes
//! through the directories and compares what they name with the inodes. A problem comes with a
//! [`Fix`], which `repair` can apply, unless that could destroy what a modified kernel wrote.

mod blocks;
mod file;
mod repair;
mod report;
mod tree;

use alloc::string::ToString;
use alloc::vec::Vec;
use core::fmt::Display;

use crate::disk::{BlockDevice, BlockIo, Blocks};
use crate::error::{Error, Result};
use crate::format::Layout;
use crate::log::{LogState, read_log};
use crate::util::BitSet;

use blocks::BlockScan;
use repair::Fix;
pub use repair::{repair, repair_as};
pub use report::{MAX_PROBLEMS, Problem, ProblemKind, Report};

/// The most fixes that one pass of a repair remembers. Later passes find the rest.
const MAX_FIXES: usize = 1 << 18;

/// Checks the volume on `device`. Damage is in the report; an error means that the device failed
/// or that there is no usable superblock.
pub fn check(device: &dyn BlockDevice) -> Result<Report> {
    check_as(device, &Layout::read(device)?)
}

/// As [`check`], for a volume whose layout has been read already.
pub fn check_as(device: &dyn BlockDevice, layout: &Layout) -> Result<Report> {
    Ok(run_pass(device, layout, true)?.report)
}

/// As [`check_as`], but takes the home blocks as they are, whatever the log holds. This is for a
/// volume that another kernel should have recovered. The report still says what the log holds.
pub fn check_without_replay(device: &dyn BlockDevice, layout: &Layout) -> Result<Report> {
    Ok(run_pass(device, layout, false)?.report)
}

struct Pass {
    report: Report,
    /// The fixes that must come before all others.
    fixes: Vec<Fix>,
    /// What the bitmap ought to be.
    used: BitSet,
}

fn run_pass(device: &dyn BlockDevice, layout: &Layout, replay: bool) -> Result<Pass> {
    layout.require_usable(device)?;
    let mut disk = BlockIo::borrowing(device, layout.block_size);
    let mut findings = Findings::default();
    if let Err(error) = layout.require_fit() {
        findings.keep(ProblemKind::Modified, At::default(), error);
    }
    let log = match read_log(&disk, layout) {
        Ok((state, blocks)) => {
            disk.overlay = if replay { blocks } else { Blocks::new() };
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
        repairable: !findings.fixes.is_empty() && layout.require_fit().is_ok(),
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
    count: u64,
    problems: Vec<Problem>,
    fixes: Vec<Fix>,
}

impl Findings {
    fn add(&mut self, kind: ProblemKind, at: At, detail: impl Display, fix: Fix) {
        self.note(kind, at, detail);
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

    /// Records a problem that repair leaves as it is.
    fn keep(&mut self, kind: ProblemKind, at: At, detail: impl Display) {
        let index = self.problems.len();
        self.note(kind, at, detail);
        if let Some(problem) = self.problems.get_mut(index) {
            problem.kept = true;
        }
    }

    /// Records a problem that needs no fix of its own.
    fn note(&mut self, kind: ProblemKind, at: At, detail: impl Display) {
        self.count += 1;
        if self.problems.len() < MAX_PROBLEMS {
            self.problems.push(Problem {
                kind,
                inode: at.inode,
                block: at.block,
                path: None,
                detail: detail.to_string(),
                entry: at.entry.map(<[u8]>::to_vec),
                kept: false,
            });
        }
    }
}
