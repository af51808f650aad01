//! Works out the point from which each write is durable.
//!
//! A write is durable once it is answered, if it is forced. Otherwise it takes a flush that was
//! submitted after the write was answered, and that was itself answered with success. Point `p` is
//! the moment at which entry `p - 1` is submitted, so an answer counts there only if it came first:
//! whatever a driver sends without waiting for an answer cannot rely on it.

use crate::recording::{Entry, Flight};

const NEVER: u32 = u32::MAX;

/// For each entry, the first point at which it is not at risk. `flights` are in order of
/// submission, or empty if the requests came one at a time.
pub(super) fn durable_from(entries: &[Entry], flights: &[Flight]) -> Vec<u32> {
    let flight = |number: u32| match flights.get(number as usize) {
        Some(&flight) => flight,
        None => Flight::alone(number),
    };
    // The first point that relies on the answer to entry `number`, or on its flush alone.
    let answered = |number: u32, flush_only: bool| {
        let own = flight(number);
        if own.completed.is_none() {
            return NEVER;
        }
        let sent_before = flights.partition_point(|other| !own.is_over_at(other.submitted));
        let sent_before = (sent_before as u32).max(number + 1);
        // A flush leaves no state of its own, so the point just after one can count it as answered.
        let last = &entries[sent_before as usize - 1];
        let is_itself = flush_only && sent_before == number + 1;
        sent_before + u32::from(!(is_itself || last.flush && !last.is_write()))
    };

    // Each flush, with the earliest point at which it or a later one has been answered.
    let numbered = || (0..).zip(entries);
    let flushes = numbered().filter(|(_, entry)| entry.flush);
    let mut flushes: Vec<(u32, u32)> = flushes.map(|(n, _)| (n, answered(n, true))).collect();
    let mut earliest = NEVER;
    for (_, point) in flushes.iter_mut().rev() {
        earliest = earliest.min(*point);
        *point = earliest;
    }

    let durable = |(number, entry): (u32, &Entry)| {
        if !entry.is_write() {
            return 0;
        }
        let too_early = |&(flush, _): &(u32, u32)| {
            flush <= number || !flight(number).is_over_at(flight(flush).submitted)
        };
        let covering = flushes.get(flushes.partition_point(too_early));
        let flushed = covering.map_or(NEVER, |&(_, point)| point);
        match entry.forced {
            true => flushed.min(answered(number, false)),
            false => flushed,
        }
    };
    numbered().map(durable).collect()
}
