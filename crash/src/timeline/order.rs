//! Puts a log's writes and marks in the order of their submission.
//!
//! A log lists writes as they were carried out, which differs only if one was held back or came on
//! another queue. But another disk could have stored it as soon as it was submitted, so that is
//! where it belongs. It never passes a write to the same sectors, so the last state is still the
//! recorded disk; nor an entry that was in flight alone.

use anyhow::Result;

use crate::cancel::Cancel;
use crate::recording::Recording;
use crate::timeline::index::Index;

/// Sorts the entries of `recording`. Returns how many writes overlapped one that was in flight.
pub(super) fn sort_by_submission(recording: &mut Recording, cancel: &Cancel) -> Result<u64> {
    let Recording {
        entries,
        flights,
        marks,
        ..
    } = recording;
    let writes = (0..).zip(&*entries).filter(|(_, entry)| entry.is_write());
    let index = Index::new(writes.map(|(number, entry)| (number, entry.bytes.clone())))?;

    // An entry's key is how many entries have been in flight alone, and then a time.
    let mut keys: Vec<(u32, u64)> = Vec::with_capacity(entries.len());
    let (mut latest, mut races) = ((0, 0), 0);
    for (number, (entry, flight)) in (0..).zip(entries.iter().zip(&*flights)) {
        cancel.check()?;
        let mut key = match flight {
            None => (latest.0 + 1, 0),
            // A flush changes no sector, so it stays where the log has it.
            Some(_) if entry.flush => latest,
            Some(flight) => (latest.0, flight.submitted),
        };
        let mut raced = false;
        for (_, versions) in index.runs(entry.bytes.clone()).filter(|_| entry.is_write()) {
            if let Some(&below) = versions[..versions.partition_point(|&n| n < number)].last() {
                let both = flights[below as usize].zip(*flight);
                let below = keys[below as usize];
                raced |= below.0 == key.0 && both.is_some_and(|(below, own)| below.overlaps(own));
                key = key.max(below);
            }
        }
        races += u64::from(raced);
        latest = latest.max(key);
        keys.push(key);
    }

    if !keys.is_sorted() {
        let mut order: Vec<usize> = (0..entries.len()).collect();
        order.sort_by_key(|&old| keys[old]);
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
