//! What the `--observe` lines must print after a cut.

use faultblk_crash::Failure;

use crate::workloads::kernel::Transcript;

/// The most characters of an output that a message quotes.
const SHOWN_CHARACTERS: usize = 160;

/// After a cut at the prompt that ends step `index`, each line must print what it printed there.
pub(super) fn at_prompt(
    transcript: &Transcript,
    index: usize,
    found: &[String],
) -> Option<Failure> {
    let recorded = &transcript.steps[index].observed;
    let wrong = (0..found.len()).find(|&at| found[at] != recorded[at])?;
    let line = &transcript.observe[wrong];
    let cause = format!("after a cut at a prompt, `{line}` prints something else");
    Some(Failure::new(cause).detail(contrast(&recorded[wrong], &found[wrong])))
}

/// When the files cannot be read from the disk, the `--observe` lines stand in for them. One must
/// print the same after a cut within step `index` if it printed that on both sides of the step, and
/// is about files that the step's line does not name.
pub(super) fn within_line(
    transcript: &Transcript,
    index: usize,
    found: &[String],
) -> Option<Failure> {
    let (before, step) = (
        &transcript.steps[index.saturating_sub(1)],
        &transcript.steps[index],
    );
    let is_unaffected = |line: &str| {
        let mut names = names_in(line).skip(1).peekable();
        names.peek().is_some() && names.all(|name| names_in(&step.line).all(|other| other != name))
    };
    let wrong = (0..found.len()).find(|&at| {
        let recorded = &step.observed[at];
        before.observed[at] == *recorded
            && found[at] != *recorded
            && is_unaffected(&transcript.observe[at])
    })?;
    let line = &transcript.observe[wrong];
    let cause =
        format!("`{line}` prints something else, though the line in progress does not change it");
    Some(Failure::new(cause).detail(contrast(&step.observed[wrong], &found[wrong])))
}

/// The command's name, and then whatever in its line may be the name of a file or a directory.
fn names_in(line: &str) -> impl Iterator<Item = &str> {
    let words = line.split(|c: char| c.is_whitespace() || "/<>|;&()'\"".contains(c));
    words.filter(|word| !matches!(*word, "" | "." | "..") && !word.starts_with('-'))
}

/// Quotes two outputs from the first line in which they differ.
fn contrast(recorded: &str, found: &str) -> String {
    let pairs = recorded
        .split_inclusive('\n')
        .zip(found.split_inclusive('\n'));
    let same: Vec<_> = pairs.take_while(|(one, other)| one == other).collect();
    let skipped = same.iter().map(|(line, _)| line.len()).sum();
    let from = match same.len() {
        0 => String::new(),
        lines => format!("from line {} of its output on,\n", lines + 1),
    };
    format!(
        "{from}before the cut it printed {}\nafter the reboot it prints {}",
        shown(&recorded[skipped..]),
        shown(&found[skipped..])
    )
}

/// An output as part of one line.
pub(super) fn shown(output: &str) -> String {
    match output.char_indices().nth(SHOWN_CHARACTERS) {
        _ if output.is_empty() => "nothing".into(),
        Some((end, _)) => format!("{:?}...", &output[..end]),
        None => format!("{output:?}"),
    }
}
