//! Why the device could not start, or could not do what it was asked.

use std::io;
use std::path::{Path, PathBuf};

/// An error from the device or its control socket. The message names the cause in full.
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
    /// A rule is wrong.
    #[error(transparent)]
    Rule(#[from] RuleError),
    /// A line of a rule file is wrong.
    #[error("{}:{line}: {cause}", path.display())]
    RuleFile {
        /// The file.
        path: PathBuf,
        /// The line, from 1.
        line: usize,
        /// What is wrong with it.
        cause: RuleError,
    },
    /// An option or a command cannot be honoured. A [`Client`](crate::Client) gets every error
    /// of the daemon's in this form.
    #[error("{0}")]
    Refused(String),
    /// The device has been stopped.
    #[error("the device has stopped")]
    Stopped,
}

/// Why a text is not a rule.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("column {column} of {rule:?}: {problem}")]
pub struct RuleError {
    rule: String,
    column: usize,
    problem: String,
}

impl RuleError {
    pub(crate) fn new(rule: String, column: usize, problem: String) -> Self {
        Self {
            rule,
            column,
            problem,
        }
    }

    /// Where in the rule the mistake is, in characters from 1.
    pub fn column(&self) -> usize {
        self.column
    }
}

/// Says what was being done when the host refused.
pub(crate) trait Context<T>: Sized {
    fn action(self, action: &str) -> Result<T, Error>;

    fn context(self, action: &str, path: &Path) -> Result<T, Error> {
        self.action(&format!("{action} {}", path.display()))
    }
}

impl<T, E: Into<io::Error>> Context<T> for Result<T, E> {
    fn action(self, action: &str) -> Result<T, Error> {
        self.map_err(|cause| Error::Io {
            action: action.to_owned(),
            cause: cause.into(),
        })
    }
}
