//! The checker. It reads the disk directly, with the log replayed in memory, and never writes.
//!
//! `blocks` goes through the inodes and compares what they hold with the bitmap. `tree` goes
//! through the directories and compares what they name with the inodes. A problem comes with a
//! [`Fix`], which `repair` can apply, unless that could destroy what a modified kernel wrote.

mod blocks;
mod file;
mod findings;
mod repair;
mod report;
mod tree;

use alloc::vec::Vec;

use crate::disk::{BlockDevice, BlockIo, Blocks};
use crate::error::{Error, Result};
use crate::format::Layout;
use crate::log::{LogState, read_log};
use crate::util::BitSet;

use blocks::BlockScan;
use findings::{At, Findings, Fix};
pub use repair::{repair, repair_as};
pub use report::{MAX_PROBLEMS, Problem, ProblemKind, Report};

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
