//! When requests were in flight, and the rule that follows from it for what a flush covers.
//!
//! Time is a logical clock for all the queues of a disk. It ticks each time that the device
//! answers, and a request's submission is the time at which it appeared in its ring.

use std::collections::VecDeque;

/// The span for which one request was in flight.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Flight {
    /// When it appeared in the ring.
    pub submitted: u64,
    /// When it was answered, if it ever was.
    pub completed: Option<u64>,
}

impl Flight {
    /// A request with these times.
    pub fn new(submitted: u64, completed: Option<u64>) -> Self {
        Self {
            submitted,
            completed,
        }
    }

    /// Whether it was answered before `other` appeared, so that the driver may have waited for it.
    pub fn precedes(self, other: Self) -> bool {
        self.completed
            .is_some_and(|completed| is_before(completed, other.submitted))
    }

    /// Whether the two were in flight together.
    pub fn overlaps(self, other: Self) -> bool {
        !self.precedes(other) && !other.precedes(self)
    }
}

/// A request that appears between two ticks has the earlier time, and so follows that answer.
fn is_before(completed: u64, submitted: u64) -> bool {
    completed <= submitted
}

/// The writes that have been answered and that no flush has covered, in the order of their answers.
#[derive(Clone, Debug, Default)]
pub(super) struct Unflushed(VecDeque<(u64, u64)>);

impl Unflushed {
    /// The write that the caller calls `id` has been answered. Times must not go backwards.
    pub(super) fn push(&mut self, completed: u64, id: u64) {
        self.0.push_back((completed, id));
    }

    /// A flush has been answered with success. Takes the writes that it covers: those that were
    /// answered before it was `submitted`.
    pub(super) fn flush(&mut self, submitted: u64) -> impl Iterator<Item = u64> {
        let covered = self
            .0
            .partition_point(|&(completed, _)| is_before(completed, submitted));
        self.0.drain(..covered).map(|(_, id)| id)
    }

    /// Forgets the oldest writes while their ids are below `id`.
    pub(super) fn forget_below(&mut self, id: u64) {
        while self.0.front().is_some_and(|&(_, oldest)| oldest < id) {
            self.0.pop_front();
        }
    }
}
