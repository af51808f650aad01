//! The account of what a search covered.

use serde::{Deserialize, Serialize};

/// The new states that one kind gave, and whether every state of that kind was covered.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub(crate) states: u64,
    pub(crate) complete: bool,
}

/// What a search covered.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Coverage {
    pub(crate) prefixes: Tally,
    pub(crate) one_lost: Tally,
    pub(crate) one_kept: Tally,
    /// Every subset of the tear units at risk; without tearing, of the writes.
    pub(crate) subsets: Tally,
    pub(crate) sampled: u64,
    /// The intervals in which a write is at risk, and how many had every subset covered.
    pub(crate) intervals: u64,
    pub(crate) exhausted_intervals: u64,
}

impl Coverage {
    /// Adds that of another recording, which may be the first.
    pub(crate) fn add(&mut self, other: &Self, is_first: bool) {
        let sums = [
            &mut self.prefixes,
            &mut self.one_lost,
            &mut self.one_kept,
            &mut self.subsets,
        ];
        for (sum, more) in sums.into_iter().zip([
            other.prefixes,
            other.one_lost,
            other.one_kept,
            other.subsets,
        ]) {
            sum.states += more.states;
            sum.complete = (sum.complete || is_first) && more.complete;
        }
        self.sampled += other.sampled;
        self.intervals += other.intervals;
        self.exhausted_intervals += other.exhausted_intervals;
    }
}
