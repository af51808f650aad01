//! The tutorial's commands, run as they stand, print what it says that they print.

use super::*;

const TUTORIAL: &str = include_str!("../../../docs/tutorial.md");

/// The bodies of the fenced blocks in `language`.
fn blocks(language: &str) -> impl Iterator<Item = &'static str> {
    let fenced = TUTORIAL.split("```").skip(1).step_by(2);
    fenced.filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

#[test]
fn the_tutorial_finds_its_bug_and_then_passes() {
    let script = String::from_iter(blocks("sh"));
    let run = shell(&Sandbox::new(), &script).expect(0);
    let quoted = Vec::from_iter(blocks("text").flat_map(str::lines));
    assert_eq!(quoted.len(), 6);
    quoted.into_iter().fold(run, |run, line| run.says(line));
}
