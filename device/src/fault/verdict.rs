//! What the rules tell a worker to do with a request. Every random choice has been made.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Then;
use crate::Lose;
use crate::powercut::Tear;

/// What becomes of a request, instead of what it asked for.
#[derive(Debug)]
pub(crate) enum Effect {
    Fail,
    Drop,
    /// The bits to flip, counted from the start of the data.
    Corrupt(BTreeSet<u64>),
    Misdirect {
        offset: u64,
    },
    Tear {
        rule: u64,
        tear: Tear,
        then: Then,
    },
    Cut {
        rule: u64,
        lose: Lose,
    },
}

/// All that the rules decided about one request.
#[derive(Default)]
pub(crate) struct Verdict {
    pub(crate) effect: Option<Effect>,
    /// The rules that hold it back, each for a time or else for ever.
    holds: Vec<(u64, Option<Duration>)>,
}

impl Verdict {
    pub(super) fn hold(&mut self, rule: u64, time: Option<Duration>) {
        self.holds.push((rule, time));
    }

    pub(crate) fn is_held(&self) -> bool {
        !self.holds.is_empty()
    }

    /// How long after its arrival the request may start, unless it hangs.
    pub(crate) fn wait(&self) -> Option<Duration> {
        self.holds.iter().map(|&(_, time)| time).sum()
    }

    /// Forgets the holds of these rules.
    pub(crate) fn lift(&mut self, rules: &[u64]) {
        self.holds.retain(|(rule, _)| !rules.contains(rule));
    }

    pub(crate) fn cuts_power(&self) -> bool {
        matches!(
            self.effect,
            Some(
                Effect::Cut { .. }
                    | Effect::Tear {
                        then: Then::Cut(_),
                        ..
                    }
            )
        )
    }
}
