//! A command's output: results to stdout, the rest to stderr. Neither panics when closed.

use std::fmt::Display;
use std::io::{self, BufWriter, ErrorKind, Stdout, Write};
use std::path::Path;

use fs_core::Layout;
use serde_json::Value;

use crate::error::{At, Cause, Error, Result};
use crate::export::Observer;
use crate::tree::Node;

pub(super) const STDOUT: &str = "standard output";

const DAMAGED: u8 = 1;
const COULD_NOT_RUN: u8 = 2;

/// The output of one command, and the worst failure that it has met.
pub(super) struct Console {
    pub(super) out: BufWriter<Stdout>,
    status: u8,
}

impl Console {
    pub(super) fn new() -> Self {
        Self {
            out: BufWriter::new(io::stdout()),
            status: 0,
        }
    }

    pub(super) fn line(&mut self, text: impl Display) -> Result<()> {
        writeln!(self.out, "{text}").at(STDOUT)
    }

    pub(super) fn json(&mut self, report: &Value) -> Result<()> {
        self.line(format_args!("{report:#}"))
    }

    pub(super) fn note(&mut self, text: impl Display) {
        let _ = self.out.flush();
        let _ = writeln!(io::stderr(), "xv6fs: {text}");
    }

    /// Warns that an image is being used by force, although its layout does not fit it.
    pub(super) fn warn_of_misfit(&mut self, image: &Path, layout: &Layout) {
        if let Some(what) = layout.misfit() {
            let misfit = fs_core::Error::Modified(what);
            self.note(format_args!("{}: warning: {misfit}", image.display()));
        }
    }

    /// Reports how the command ended, and gives its exit status.
    pub(super) fn finish(mut self, outcome: Result<()>) -> u8 {
        if let Err(error) = outcome.and_then(|()| self.out.flush().at(STDOUT)) {
            self.failed(error);
        }
        self.status
    }
}

impl Observer for Console {
    fn failed(&mut self, error: Error) {
        // A reader that closed the pipe early, as head(1) does, is no failure.
        if !matches!(&error.cause, Cause::Host(cause) if cause.kind() == ErrorKind::BrokenPipe) {
            self.status = self.status.max(if error.is_damage() {
                DAMAGED
            } else {
                COULD_NOT_RUN
            });
            self.note(error);
        }
    }

    fn skipped(&mut self, node: &Node<'_>) {
        self.note(format_args!(
            "{}: left out, since it holds no data",
            node.place
        ));
    }
}

/// Puts bytes from an image in a JSON object: as text, and also as numbers unless they are UTF-8.
pub(super) fn set_text(object: &mut Value, key: &str, bytes: &[u8]) {
    object[key] = String::from_utf8_lossy(bytes).into();
    if str::from_utf8(bytes).is_err() {
        object[format!("{key}_bytes")] = bytes.into();
    }
}

/// A number with its noun: `1 block`, `2 blocks`.
pub(super) fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}
