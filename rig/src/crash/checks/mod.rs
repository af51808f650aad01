//! Decides whether a crash state is acceptable.
//!
//! A check looks at a disk and gives an [`Outcome`], which can be remembered for that disk. Whether
//! the tree it found is acceptable depends on the crash point, and [`History`] judges that.

mod builtin;
mod external;
mod history;
mod model;
mod overlay;
mod tree;

use anyhow::{Result, bail};

pub(super) use builtin::BuiltIn;
pub(super) use external::External;
pub(super) use history::History;
pub(super) use overlay::layout;

use tree::Tree;

use super::states::{Disk, Found, Name, State};

pub(super) const DAMAGED_IN_RECOVERY: &str = "a crash during recovery does damage";

pub(super) struct Failure {
    /// What failures are grouped by: the same words for the same kind of damage.
    pub(super) cause: String,
    pub(super) detail: String,
    /// The crash during recovery that it takes, if any.
    pub(super) recovery: Option<State>,
}

impl Failure {
    fn new(cause: impl Into<String>, detail: impl ToString) -> Self {
        Self {
            cause: cause.into(),
            detail: detail.to_string(),
            recovery: None,
        }
    }
}

#[derive(Default)]
pub(super) struct Outcome {
    /// The digest of the tree after an undisturbed recovery, if there is a history to judge it by.
    pub(super) tree: Option<u64>,
    /// The other trees that a crash during recovery led to. A recovery that is cut short may
    /// rightly complete a commit that it would have ignored, so history judges these too.
    pub(super) other_trees: Vec<(u64, State)>,
    pub(super) failure: Option<Failure>,
    /// How many crashes during recovery were tried.
    pub(super) recovery_crashes: u64,
}

/// Which crashes during recovery to try.
#[derive(Clone, Copy)]
pub(super) enum Recovery<'a> {
    /// One, drawn with this seed.
    One(u64),
    /// That one first, then a search of its own.
    Many(u64),
    Exactly(Option<&'a State>),
}

pub(super) enum Checker<'a> {
    BuiltIn(BuiltIn<'a>),
    External(&'a External),
}

impl Checker<'_> {
    pub(super) fn examine(&self, disk: &Disk, recovery: Recovery<'_>) -> Result<Outcome> {
        match self {
            Self::BuiltIn(check) => check.examine(disk, recovery),
            Self::External(check) => Ok(Outcome {
                failure: check.run(disk)?,
                ..Outcome::default()
            }),
        }
    }

    /// States with the same identity have the same outcome.
    pub(super) fn identity(&self, found: &Found) -> u64 {
        match self {
            Self::BuiltIn(_) => found.disk,
            Self::External(_) => found.key,
        }
    }

    /// The disk that the second crash in `name` leaves, if it has one. The first leaves `first`.
    pub(super) fn second_crash(&self, first: &Disk, name: &Name) -> Result<Option<Disk>> {
        match (self, &name.recovery) {
            (_, None) => Ok(None),
            (Self::BuiltIn(check), Some(state)) => check.crash_recovery(first, state).map(Some),
            (Self::External(_), _) => {
                bail!("only the built-in check can crash a recovery, as {name} does")
            }
        }
    }
}
