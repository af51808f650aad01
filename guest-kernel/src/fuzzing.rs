//! Harnesses for fuzzers. Each panics if an invariant breaks.

use alloc::string::String;
use alloc::vec::Vec;

use crate::command_line::CommandLine;
use crate::input::editor::{self, Editor, Entry};
use crate::input::{script, syntax};
use crate::pattern::Pattern;
use crate::values;

/// Treats `bytes` as a script, as keystrokes and as the kernel's command line.
pub fn shell_line(bytes: &[u8]) {
    if let Ok(text) = script::decode(bytes) {
        assert!(!text.contains(['\r', '\0']));
        check_syntax(&text);
        for word in text.split_whitespace() {
            _ = (
                CommandLine::parse(word),
                Pattern::parse(word, true).map(|pattern| pattern.is_match(word.as_bytes())),
                values::size(word),
                values::nanoseconds(word),
            );
        }
    }

    let (mut editor, mut echo) = (Editor::default(), String::new());
    for &byte in bytes {
        let Some(entry) = editor.feed(byte, &mut echo) else {
            continue;
        };
        if let Entry::Line(line) = entry
            && byte != b'\x03'
        {
            assert_eq!(
                editor::screen(&echo),
                line,
                "the user sees the line that runs"
            );
            assert!(line.chars().count() <= editor::MAX_LINE);
            check_syntax(&line);
        }
        echo.clear();
    }
}

/// An error is on a line that exists; anything else survives being written out and read again.
fn check_syntax(text: &str) {
    let parse = |text| syntax::statements(text).collect::<Result<Vec<_>, _>>();
    match parse(text) {
        Err(error) => assert!((1..=text.split('\n').count()).contains(&error.line)),
        Ok(statements) => {
            let written = syntax::canonical(&statements);
            assert_eq!(
                parse(&written).map(|again| syntax::canonical(&again)),
                Ok(written.clone())
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    const PIECES: &[&str] = &[
        "a", "b ", "é", " ", "2", "\n", "\r", ";", "&", "|", "<", ">", "(", ")", "!", "#", "'",
        "\"", "\\", "\x7f", "\x01", "\x17", "\x1b[A", "\x1b[D", "\x1b[3~", "queues=", "9K",
    ];

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 5000,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn any_bytes_are_safe(bytes: Vec<u8>) {
            super::shell_line(&bytes);
        }

        #[test]
        fn any_mix_of_syntax_is_safe(
            pieces in prop::collection::vec(prop::sample::select(PIECES), 0..16)
        ) {
            super::shell_line(pieces.concat().as_bytes());
        }
    }
}
