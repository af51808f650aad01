//! Where a command's output goes on the host: on to the user, or into a bounded quotation.

use std::fmt;
use std::io::{Write, stderr};

use faultblk_vm::stdout;

use super::guest::Listener;
use super::protocol::Stream;

/// This much of the end of an output is kept.
const KEPT: usize = 4096;

/// Shows output as it comes.
#[derive(Clone, Copy)]
pub(super) enum Echo {
    AsPrinted,
    /// Keeps our standard output for the workload's.
    ToStderr,
}

impl Listener for Echo {
    fn printed(&mut self, stream: Stream, text: &[u8]) {
        match (*self, stream) {
            (Self::AsPrinted, Stream::Out) => _ = stdout::write(text),
            _ => _ = stderr().write_all(text),
        }
    }
}

/// The end of an output.
#[derive(Default)]
pub(super) struct Tail(Vec<u8>);

impl Tail {
    pub(super) fn of(output: &[u8]) -> Self {
        Self(output[output.len().saturating_sub(KEPT)..].into())
    }

    /// The text on lines of its own, to follow a message, or nothing if there is none.
    pub(super) fn quoted(&self) -> String {
        match self.to_string() {
            text if text.is_empty() => text,
            text => format!("\n{text}"),
        }
    }
}

impl Listener for Tail {
    fn printed(&mut self, _: Stream, text: &[u8]) {
        self.0.extend(text);
        self.0.drain(..self.0.len().saturating_sub(KEPT));
    }
}

impl fmt::Display for Tail {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(String::from_utf8_lossy(&self.0).trim())
    }
}
