//! Why a guest could not be started or talked to.

use std::io;
use std::path::Path;

use crate::{End, Stop};

/// An error from this crate. The message names the cause in full.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The host refused something.
    #[error("{action}: {cause}")]
    Io {
        /// What was being done, and to which file.
        action: String,
        /// What the host said.
        cause: io::Error,
    },
    /// The device could not start or stop.
    #[error(transparent)]
    Device(#[from] faultblkd::Error),
    /// A program that is needed is missing or too old. The message names its package.
    #[error("{0}")]
    NotInstalled(String),
    /// A command or an option cannot be honoured.
    #[error("{0}")]
    Refused(String),
    /// QEMU or its guest never got going.
    #[error("{0}")]
    NotStarted(String),
    /// The [`Cancel`](crate::Cancel) token was cancelled.
    #[error("interrupted")]
    Cancelled,
    /// A wait on a [`Port`](crate::Port) reached its limit. The machine is still running.
    #[error("the guest did not answer in time")]
    Timeout,
    /// The machine stopped before it sent what was awaited.
    #[error("{0}")]
    Stopped(Stop),
    /// The guest filled a port's buffer without sending what was awaited.
    #[error("the guest sent an endless line")]
    Overflow,
    /// The guest printed a panic message, and no prompt after it.
    #[error("the guest panicked{}", last_lines(console))]
    Panicked {
        /// The console's last lines.
        console: String,
    },
    /// The guest's prompt did not come in time. The machine is still running.
    #[error("the guest's prompt did not come{}", last_lines(console))]
    NoPrompt {
        /// The console's last lines.
        console: String,
    },
    /// The machine stopped while its prompt was awaited.
    #[error("{stop} before the next prompt{}", last_lines(console))]
    GuestEnded {
        /// Why it stopped.
        stop: Stop,
        /// The console's last lines.
        console: String,
    },
    /// A boot of our guest did not end as its caller expected.
    #[error("{end}\n{console}")]
    UnexpectedEnd {
        /// How it ended.
        end: End,
        /// What it printed.
        console: String,
    },
}

fn last_lines(console: &str) -> String {
    if console.is_empty() {
        return "; its serial console printed nothing".to_owned();
    }
    let lines = console.lines().map(|line| format!("\n  | {line}"));
    format!("; the console's last lines:{}", lines.collect::<String>())
}

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Says what was being done when the host refused.
pub(crate) trait Context<T>: Sized {
    fn action(self, action: &str) -> Result<T>;

    fn context(self, action: &str, path: impl AsRef<Path>) -> Result<T> {
        self.action(&format!("{action} {}", path.as_ref().display()))
    }
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn action(self, action: &str) -> Result<T> {
        self.map_err(|cause| Error::Io {
            action: action.to_owned(),
            cause: cause.into(),
        })
    }
}
