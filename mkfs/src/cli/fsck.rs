//! `fsck`: the checker's report in words or JSON, and the exit status of fsck(8). Also `undo`.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use faultblk_host::shell;
use faultblk_units::RoundedSize;
use fs_core::{Layout, LayoutOptions, LogState, Problem, Report};
use serde_json::{Value, json};

use super::args::Fsck;
use super::console::{Console, count, set_text};
use super::info::log_json;
use crate::error::{At, Result};
use crate::file::{Access, ImageFile};
use crate::undo::{self, Undoable};

const CLEAN: u8 = 0;
const REPAIRED: u8 = 1;
const LEFT_AS_FOUND: u8 = 4;
const COULD_NOT_CHECK: u8 = 8;
pub(super) const WRONG_USE: u8 = 16;

/// What a run of fsck found and did.
struct Outcome {
    found: Report,
    /// After a repair, how many problems are left.
    left: Option<u64>,
    undo: Option<PathBuf>,
}

pub(super) fn run(request: &Fsck, options: &LayoutOptions, mut console: Console) -> u8 {
    let mut status = CLEAN;
    let outcome = check_or_repair(request, options, &mut console).and_then(|outcome| {
        status = match outcome.left {
            _ if outcome.found.is_clean() => CLEAN,
            Some(0) => REPAIRED,
            _ => LEFT_AS_FOUND,
        };
        match request.json {
            true => console.json(&outcome.to_json()),
            false => outcome.describe(&request.image, &mut console),
        }
    });
    if console.finish(outcome) == 0 {
        status
    } else {
        status | COULD_NOT_CHECK
    }
}

fn check_or_repair(
    request: &Fsck,
    options: &LayoutOptions,
    console: &mut Console,
) -> Result<Outcome> {
    let path = &request.image;
    let disk = ImageFile::open(
        path,
        if request.repair {
            Access::Write
        } else {
            Access::Read
        },
    )?;
    let layout = Layout::read_as(&disk, options).at(path.display())?;
    if options.force {
        console.warn_of_misfit(path, &layout);
    }
    if !request.repair {
        let found = fs_core::check_as(&disk, &layout).at(path.display())?;
        return Ok(Outcome {
            found,
            left: None,
            undo: None,
        });
    }
    if request.no_undo {
        return repair(Arc::new(disk), &layout).at(path.display());
    }
    let undo = request
        .undo
        .clone()
        .unwrap_or_else(|| undo::next_path(path));
    let disk = Arc::new(Undoable::new(disk, layout.bytes(), undo.clone()));
    let outcome = repair(disk.clone(), &layout).at(path.display());
    let undo = disk.finish()?.then_some(undo);
    if let (Err(_), Some(undo)) = (&outcome, &undo) {
        console.note(undo_advice(path, undo));
    }
    Ok(Outcome { undo, ..outcome? })
}

fn repair(disk: Arc<dyn fs_core::BlockDevice>, layout: &Layout) -> Result<Outcome, fs_core::Error> {
    let found = fs_core::repair_as(disk.clone(), layout)?;
    let left = if found.is_clean() {
        0
    } else {
        total(&fs_core::check_as(&*disk, layout)?)
    };
    Ok(Outcome {
        found,
        left: Some(left),
        undo: None,
    })
}

fn total(report: &Report) -> u64 {
    report.problems.len() as u64 + report.omitted
}

/// The command that undoes a repair, quoted for a shell.
fn undo_advice(image: &Path, undo: &Path) -> String {
    let files = shell::join([image, undo].map(shell::path_word));
    format!("to undo the repair: xv6fs undo {files}")
}

/// Restores an image from an undo file, which is then of no use and is removed.
pub(super) fn undo(
    image: &Path,
    file: Option<PathBuf>,
    force: bool,
    console: &mut Console,
) -> Result<()> {
    let file = file.unwrap_or_else(|| undo::latest_path(image));
    let bytes = RoundedSize(undo::restore(image, &file, force)?);
    if let Err(error) = std::fs::remove_file(&file).at(file.display()) {
        console.note(error);
    }
    console.line(format_args!(
        "{}: restored {bytes} from {}",
        image.display(),
        file.display()
    ))
}

impl Outcome {
    fn describe(&self, image: &Path, console: &mut Console) -> Result<()> {
        let report = &self.found;
        if let LogState::Committed(homes) = &report.log {
            let manner = if self.left.is_some() {
                ""
            } else {
                " in memory"
            };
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
        report
            .layout
            .notes()
            .try_for_each(|note| console.line(format_args!("note: {note}")))?;
        if let Some(undo) = &self.undo {
            console.line(undo_advice(image, undo))?;
        }
        console.line(format_args!(
            "{} ({}): {}",
            image.display(),
            report.layout.name(),
            self.verdict()
        ))
    }

    fn verdict(&self) -> String {
        let report = &self.found;
        let problems = count(total(report), "problem");
        let kept = report
            .problems
            .iter()
            .filter(|problem| problem.is_kept())
            .count();
        match self.left {
            _ if report.is_clean() => {
                let inodes = count(report.used_inodes.into(), "inode");
                let blocks = count(report.used_blocks.into(), "data block");
                format!("clean, with {inodes} and {blocks} in use")
            }
            Some(0) => format!("{problems} repaired, now clean"),
            Some(left) if report.is_repairable() => {
                format!("{problems}; {left} left as found, the rest repaired")
            }
            _ if !report.is_repairable() && report.layout.misfit().is_some() => {
                format!("{problems} if it is read this way; give the right --layout")
            }
            _ if !report.is_repairable() => {
                format!("{problems} left as found, since a modified xv6 may have more types")
            }
            _ if report.is_consistent() => {
                format!("{problems}, which --repair or the next writable mount clears")
            }
            _ if kept > 0 => format!("{problems}; --repair fixes all but {kept}"),
            _ if report.layout.misfit().is_some() => {
                format!("{problems}; run again with --repair --force")
            }
            _ => format!("{problems}; run again with --repair"),
        }
    }

    fn to_json(&self) -> Value {
        let report = &self.found;
        json!({
            "format": report.layout.format.name(),
            "layout": report.layout.name(),
            "clean": report.is_clean(),
            "repairable": report.is_repairable(),
            "repaired": !report.is_clean() && self.left == Some(0),
            "undo": self.undo.as_ref().map(|path| path.to_string_lossy()),
            "log": log_json(&report.log),
            "problems": report.problems.iter().map(problem_json).collect::<Value>(),
            "omitted": report.omitted,
            "notes": report.layout.notes().collect::<Value>(),
            "used_inodes": report.used_inodes,
            "used_blocks": report.used_blocks,
        })
    }
}

fn problem_json(problem: &Problem) -> Value {
    let mut object = json!({
        "kind": problem.kind.name(),
        "inode": problem.inode,
        "block": problem.block,
        "path": null,
        "message": problem.to_string(),
        "kept": problem.is_kept(),
    });
    if let Some(path) = &problem.path {
        set_text(&mut object, "path", path);
    }
    object
}
