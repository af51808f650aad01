//! `fsck`: the checker's report in words or JSON, and the exit status of fsck(8).

use std::sync::Arc;

use fs_core::{LogState, Problem, Report};
use serde_json::{Value, json};

use super::args::Fsck;
use super::console::{Console, count, set_text};
use super::info::log_json;
use crate::error::{At, Result};
use crate::file::{Access, ImageFile};

const CLEAN: u8 = 0;
const REPAIRED: u8 = 1;
const LEFT_AS_FOUND: u8 = 4;
const COULD_NOT_CHECK: u8 = 8;
pub(super) const WRONG_USE: u8 = 16;

pub(super) fn run(request: &Fsck, mut console: Console) -> u8 {
    let mut status = CLEAN;
    let outcome = check_or_repair(request).and_then(|report| {
        if !report.is_clean() {
            status = if request.repair {
                REPAIRED
            } else {
                LEFT_AS_FOUND
            };
        }
        match request.json {
            true => console.json(&to_json(&report, status == REPAIRED)),
            false => describe(request, &report, &mut console),
        }
    });
    if console.finish(outcome) == 0 {
        status
    } else {
        status | COULD_NOT_CHECK
    }
}

fn check_or_repair(request: &Fsck) -> Result<Report> {
    let path = &request.image;
    match request.repair {
        true => fs_core::repair(Arc::new(ImageFile::open(path, Access::Write)?)).at(path.display()),
        false => crate::check(path),
    }
}

fn describe(request: &Fsck, report: &Report, console: &mut Console) -> Result<()> {
    if let LogState::Committed(homes) = &report.log {
        let manner = if request.repair { "" } else { " in memory" };
        let blocks = count(homes.len() as u64, "block");
        console.line(format_args!("replayed {blocks} from the log{manner}"))?;
    }
    report
        .problems
        .iter()
        .try_for_each(|problem| console.line(problem))?;
    if report.omitted > 0 {
        console.line(format_args!("and {} more", report.omitted))?;
    }
    let problems = count(report.problems.len() as u64 + report.omitted, "problem");
    let verdict = if report.is_clean() {
        let inodes = count(report.used_inodes.into(), "inode");
        let blocks = count(report.used_blocks.into(), "data block");
        format!("clean, with {inodes} and {blocks} in use")
    } else if request.repair {
        format!("{problems} repaired, now clean")
    } else if report.is_consistent() {
        format!("{problems}, which --repair or the next writable mount clears")
    } else {
        format!("{problems}; run again with --repair")
    };
    console.line(format_args!(
        "{} ({}): {verdict}",
        request.image.display(),
        report.layout.format
    ))
}

fn to_json(report: &Report, repaired: bool) -> Value {
    json!({
        "format": report.layout.format.name(),
        "clean": report.is_clean(),
        "repaired": repaired,
        "log": log_json(&report.log),
        "problems": report.problems.iter().map(problem_json).collect::<Value>(),
        "omitted": report.omitted,
        "used_inodes": report.used_inodes,
        "used_blocks": report.used_blocks,
    })
}

fn problem_json(problem: &Problem) -> Value {
    let mut object = json!({
        "kind": problem.kind.name(),
        "inode": problem.inode,
        "block": problem.block,
        "path": null,
        "message": problem.to_string(),
    });
    if let Some(path) = &problem.path {
        set_text(&mut object, "path", path);
    }
    object
}
