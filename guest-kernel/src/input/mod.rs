//! From the bytes that a user supplies to the statements that the kernel's shell runs. A script
//! goes through [`script`], keystrokes through [`editor`], and both then through [`syntax`].

pub mod editor;
mod lexer;
pub mod script;
pub mod syntax;

/// The largest script file.
const MAX_SCRIPT_BYTES: usize = 4 << 20;
/// How deep parentheses may nest.
const MAX_DEPTH: usize = 32;
/// The most words and operators in one statement, those within its parentheses included.
const MAX_TOKENS: usize = 65_536;

/// What is wrong with some text, and where.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct Error {
    /// Counted from 1.
    pub(crate) line: usize,
    pub(crate) problem: Problem,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Problem {
    #[error("the script is larger than the limit of {} MiB", MAX_SCRIPT_BYTES >> 20)]
    ScriptTooLarge,
    #[error(transparent)]
    Text(faultblk_units::text::Problem),
    #[error("this {0} is never closed")]
    Unclosed(char),
    #[error("this shell expands nothing; write \\{0} for the character itself")]
    Expansion(char),
    #[error("{0} is a word processor's quotation mark; use ' or \", or write \\{0}")]
    CurlyQuote(char),
    #[error("expected {expected}, found {found}")]
    Expected {
        expected: &'static str,
        found: &'static str,
    },
    #[error("parentheses nest deeper than the limit of {}", MAX_DEPTH)]
    TooDeep,
    #[error(
        "one statement has more than the limit of {} words and operators",
        MAX_TOKENS
    )]
    TooLong,
}
