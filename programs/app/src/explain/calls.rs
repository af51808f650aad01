//! The tracer's events, paired into calls.

use std::collections::{BTreeSet, HashMap};
use std::fmt;

use faultblk_trace::{Call, Event, Outcome, Snapshot};

/// The calls of one recording.
#[derive(Default)]
pub(crate) struct Trace {
    pub(super) start: Snapshot,
    pub(super) end: Option<Snapshot>,
    /// In the order in which they began. Calls that failed and did nothing are left out.
    pub(super) calls: Vec<LoggedCall>,
    pub(super) unseen: BTreeSet<String>,
}

/// A call, with the log entries of its entry and its return.
pub(crate) struct LoggedCall {
    /// Counts from 1.
    pub(super) number: usize,
    pub(crate) call: Call,
    pub(crate) outcome: Outcome,
    pub(super) began: u32,
    pub(super) ended: u32,
}

impl fmt::Display for LoggedCall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "call {}, {}'s {}",
            self.number, self.call.program, self.call
        )
    }
}

impl Trace {
    /// Takes events in their order, each with the number of its entry in the log.
    pub(crate) fn new(events: impl IntoIterator<Item = (u32, Event)>) -> Self {
        let mut trace = Self::default();
        let mut open = HashMap::new();
        for (entry, event) in events {
            match event {
                Event::Start(files) => trace.start = files,
                Event::End(files) => trace.end = Some(files),
                Event::Unseen(what) => drop(trace.unseen.insert(what)),
                Event::Output(_) => {}
                Event::Began(call) => {
                    open.insert(call.id, trace.calls.len());
                    let outcome = Outcome::default();
                    trace.calls.push(LoggedCall {
                        number: 0,
                        call,
                        outcome,
                        began: entry,
                        ended: u32::MAX,
                    });
                }
                Event::Ended(outcome) => {
                    if let Some(logged) = open
                        .remove(&outcome.id)
                        .map(|index| &mut trace.calls[index])
                    {
                        (logged.ended, logged.outcome) = (entry, outcome);
                    }
                }
            }
        }
        trace
            .calls
            .retain(|logged| logged.outcome.errno.is_none() || !logged.outcome.effects.is_empty());
        for (logged, number) in trace.calls.iter_mut().zip(1..) {
            logged.number = number;
        }
        trace
    }

    pub(crate) fn calls(&self) -> &[LoggedCall] {
        &self.calls
    }
}
