//! What a command found, which becomes its exit status.

/// How the thing under test did. Being unable to run the test is an error instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Verdict {
    Fine,
    Failed,
}

impl Verdict {
    pub(crate) fn fine_if(passed: bool) -> Self {
        if passed { Self::Fine } else { Self::Failed }
    }
}

/// Says why the thing under test failed.
pub(crate) fn failed(why: impl std::fmt::Display) -> Verdict {
    note!("{why}");
    Verdict::Failed
}
