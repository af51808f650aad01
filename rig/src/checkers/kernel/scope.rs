//! Says what a pass of the user's kernel means, and finds the reasons why it may mean nothing.

use anyhow::{Result, bail};
use faultblk_crash::Scope;

use super::files::Files;
use super::observe::shown;
use crate::workloads::kernel::Transcript;

/// The most lines of the script that a message lists.
const LISTED_LINES: usize = 8;

/// Refuses a script that wrote nothing, as when each of its lines fails.
pub(super) fn require_activity(transcript: &Transcript, writes: &[usize]) -> Result<()> {
    if writes[1..].iter().any(|&count| count > 0) {
        return Ok(());
    }
    let changes = (0..transcript.observe.len()).any(|index| ever_changes(transcript, index));
    let hint = match changes {
        true => {
            ", though what --observe prints has changed. Does the kernel keep its files on \
                 another disk, or in its cache until a sync?"
        }
        false => "",
    };
    let lines = transcript.steps[1..].iter().take(LISTED_LINES);
    let lines = lines.map(|step| format!("\n  {} printed {}", step.name(), shown(&step.output)));
    bail!(
        "nothing was tested: no line of the script wrote to the disk{hint}{}",
        lines.collect::<String>()
    )
}

fn ever_changes(transcript: &Transcript, index: usize) -> bool {
    let mut pairs = transcript.steps.windows(2);
    pairs.any(|pair| pair[0].observed[index] != pair[1].observed[index])
}

/// What was recorded, and what judges each recovery.
pub(super) struct Coverage<'a> {
    pub(super) transcript: &'a Transcript,
    /// How many writes each step made.
    pub(super) writes: &'a [usize],
    pub(super) files: &'a Result<Files, &'static str>,
    pub(super) on_one_cpu: bool,
    pub(super) has_check: bool,
    pub(super) no_fsck: bool,
}

pub(super) fn of(test: &Coverage) -> Scope {
    let transcript = test.transcript;
    let mut recovery = "your kernel, booted on each distinct disk".to_owned();
    if test.on_one_cpu {
        recovery += " with one CPU";
    }
    if let Ok(files) = test.files {
        recovery += &format!(
            "; then fsck as {}, with no replay of ours",
            files.layout.name()
        );
    }
    if test.has_check {
        recovery += "; then your --check";
    }
    let compared = [
        (!transcript.observe.is_empty()).then_some("what --observe printed at each prompt"),
        test.files
            .is_ok()
            .then_some("every file that the line in progress does not change"),
    ];
    let compared = Vec::from_iter(compared.into_iter().flatten()).join(", and ");
    let scope = Scope::new(
        recovery,
        Some(compared.as_str()).filter(|it| !it.is_empty()),
    );
    let scope = gaps(test).into_iter().fold(scope, Scope::without);
    doubts(test).into_iter().fold(scope, Scope::doubt)
}

fn gaps(test: &Coverage) -> Vec<String> {
    let mut gaps =
        vec!["what a line leaves of the files that it changes, when it is cut short".to_owned()];
    match test.files {
        Err(why) => gaps.push(format!(
            "fsck, and files that --observe does not show: {why}"
        )),
        Ok(files) => {
            let orphans = "the leak of a file whose last name is removed (--allow-orphans)";
            gaps.extend(files.allows_orphans.then(|| orphans.into()));
            let written = files.written_by_boot().take(LISTED_LINES);
            gaps.extend(
                written.map(|path| format!("{}, which a boot writes", path.escape_ascii())),
            );
        }
    }
    // A line that only reads is fine, but so may look one that failed.
    let steps = test.transcript.steps.iter().zip(test.writes).skip(1);
    let idle = steps.filter(|&(step, &writes)| writes == 0 && !step.output.is_empty());
    gaps.extend(idle.take(LISTED_LINES).map(|(step, _)| {
        format!(
            "{}, which wrote nothing and printed {}",
            step.name(),
            shown(&step.output)
        )
    }));
    gaps
}

fn doubts(test: &Coverage) -> Vec<String> {
    let (transcript, mut doubts) = (test.transcript, Vec::new());
    let changes = (0..transcript.observe.len()).any(|index| ever_changes(transcript, index));
    match (transcript.observe.first(), test.has_check) {
        (None, false) => {
            doubts.push("without --observe, data that never reaches the disk goes unnoticed".into())
        }
        (Some(line), _) if !changes => doubts.push(format!(
            "the script never changed what --observe prints (`{line}` printed {} at every prompt)",
            shown(&transcript.steps[0].observed[0])
        )),
        _ => {}
    }
    match test.files {
        Err(why) if !test.has_check && !test.no_fsck => {
            doubts.push(format!("no fsck was run: {why}"));
        }
        _ => {}
    }
    doubts.extend(unwritten_data(transcript, test));
    doubts
}

/// If a kernel drops unwritten data from its cache before `--observe` reads it, the output is just
/// as wrong before the cut as after it. The disk still shows zeros where the data should be.
fn unwritten_data(transcript: &Transcript, test: &Coverage) -> Option<String> {
    let mut steps = transcript
        .steps
        .iter()
        .zip(&test.files.as_ref().ok()?.steps);
    steps.find_map(|(step, files)| {
        let after = files.after.as_ref()?;
        let path = files.changed()?.into_iter().find(|path| {
            let zeros = after
                .tree
                .0
                .get(path)
                .and_then(|node| after.zeros.get(&node.inode));
            zeros.is_some_and(|zeros| {
                zeros.everywhere || zeros.at_end && step.line.starts_with("echo ")
            })
        })?;
        let (step, path) = (step.name(), path.escape_ascii());
        Some(format!(
            "{step} left zeros in {path}, as if its data was never written"
        ))
    })
}
