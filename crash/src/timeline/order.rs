//! Puts a log's entries in the order of their submission.
//!
//! A log lists requests as they were carried out. But another disk could have stored a request
//! as soon as it was submitted, so that is where it belongs. The one exception is a write to
//! sectors that another write reached first: it stays behind that one, so the last state is still
//! the recorded disk.

use anyhow::Result;

use crate::recording::Recording;
use crate::timeline::index::Index;

/// Sorts the entries of `recording`, and delays the submission of each write that must stay behind
/// another. Returns how many writes overlapped one that was still in flight.
pub(super) fn sort_by_submission(recording: &mut Recording) -> Result<u64> {
    let Recording {
        entries,
        flights,
        marks,
        ..
    } = recording;
    let writes = (0..).zip(&*entries).filter(|(_, entry)| entry.is_write());
    let writes = writes.map(|(number, entry)| (number, entry.bytes.clone()));
    let index = Index::new(writes.clone())?;
    let mut races = 0;
    for (write, bytes) in writes {
        let own = flights[write as usize].submitted;
        let (mut earliest, mut raced) = (own, false);
        for (_, versions) in index.runs(bytes) {
            if let Some(&below) = versions[..versions.partition_point(|&n| n < write)].last() {
                earliest = earliest.max(flights[below as usize].submitted);
                raced |= !flights[below as usize].is_over_at(own);
            }
        }
        flights[write as usize].submitted = earliest;
        races += u64::from(raced);
    }

    if !flights.is_sorted_by_key(|flight| flight.submitted) {
        let mut order: Vec<usize> = (0..entries.len()).collect();
        order.sort_by_key(|&old| flights[old].submitted);
        let mut places = vec![0; order.len()];
        (0..).zip(&order).for_each(|(new, &old)| places[old] = new);
        *entries = order.iter().map(|&old| entries[old].clone()).collect();
        *flights = order.iter().map(|&old| flights[old]).collect();
        for mark in &mut *marks {
            mark.entry = places[mark.entry as usize];
        }
        marks.sort_by_key(|mark| mark.entry);
    }
    Ok(races)
}
