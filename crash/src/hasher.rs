//! Hashes a state's disk at a cost in proportion to its damage.
//!
//! A disk's hash is the sum of its sectors' hashes, less the base's. So it follows from the hash of
//! a nearby prefix and the sectors that differ, and holds for every timeline over the same base.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use rayon::prelude::*;

use crate::hash;
use crate::source::{chunks, union};
use crate::state::State;
use crate::timeline::Timeline;

/// The most bytes hashed as one. Every file-system block is a multiple of this.
const UNIT: u64 = 512;

/// Reads a disk at an offset.
type Read<'a> = &'a dyn Fn(u64, &mut [u8]) -> Result<()>;

/// Tells apart the disks of one timeline. With [`Crash::hash_after`](crate::Crash::hash_after), a
/// checker can inspect each recovered disk just once.
pub struct DiskHasher {
    timeline: Arc<Timeline>,
    /// Bytes of the disk that do not count.
    ignored: Range<u64>,
    /// For each point, the hash of the disk that keeps everything.
    prefixes: Vec<u64>,
}

impl DiskHasher {
    /// Hashes all of the disk but the bytes `ignored`, such as a journal that recovery empties.
    pub fn new(timeline: &Arc<Timeline>, ignored: Range<u64>) -> Result<Self> {
        let mut hasher = Self {
            timeline: timeline.clone(),
            ignored,
            prefixes: vec![0],
        };
        let step = |entry: u32| {
            let written = timeline.written(entry..entry + 1).collect();
            let read = |offset, data: &mut [u8]| timeline.read_write(entry, offset, data);
            hasher.change(entry, written, &read)
        };
        let steps = (0..timeline.end()).into_par_iter().with_min_len(512);
        let mut sum = 0u64;
        for step in steps.map(step).collect::<Result<Vec<_>>>()? {
            sum = sum.wrapping_add(step);
            hasher.prefixes.push(sum);
        }
        Ok(hasher)
    }

    pub(crate) fn timeline(&self) -> &Arc<Timeline> {
        &self.timeline
    }

    /// The hash of the disk that keeps every write before `point`. The base's is 0.
    pub(crate) fn of_prefix(&self, point: u32) -> u64 {
        self.prefixes[point as usize]
    }

    /// The same for any two states that leave the same bytes.
    pub(crate) fn of_state(&self, state: &State) -> Result<u64> {
        let read = |offset, data: &mut [u8]| self.timeline.read(state, offset, data);
        self.of_changed(state, &[], &read)
    }

    /// The hash of a disk that equals `state` outside `also`.
    pub(crate) fn of_changed(
        &self,
        state: &State,
        also: &[Range<u64>],
        disk: Read<'_>,
    ) -> Result<u64> {
        let (point, mut changed) = self.timeline.nearest_prefix(state);
        changed.extend_from_slice(also);
        let change = self.change(point, union(changed), disk)?;
        Ok(self.of_prefix(point).wrapping_add(change))
    }

    /// What `disk` adds to the hash of the prefix at `point`, from which it differs within `changed`.
    fn change(&self, point: u32, changed: Vec<Range<u64>>, disk: Read<'_>) -> Result<u64> {
        let timeline = &self.timeline;
        let (unit, prefix) = (timeline.sector.min(UNIT), State::prefix(point));
        let counted = changed.into_iter().flat_map(|Range { start, end }| {
            [
                start..end.min(self.ignored.start),
                start.max(self.ignored.end)..end,
            ]
        });
        let (mut change, mut both) = (0u64, Vec::new());
        for chunk in chunks(counted, unit) {
            timeline.cancel.check()?;
            let length = (chunk.end - chunk.start) as usize;
            both.resize(both.len().max(2 * length), 0);
            let (old, new) = both[..2 * length].split_at_mut(length);
            timeline.read(&prefix, chunk.start, old)?;
            disk(chunk.start, new)?;
            let units = old.chunks(unit as usize).zip(new.chunks(unit as usize));
            for (offset, (old, new)) in chunk
                .step_by(unit as usize)
                .zip(units)
                .filter(|(_, (old, new))| old != new)
            {
                change = change
                    .wrapping_add(hash::sum(offset, new, unit))
                    .wrapping_sub(hash::sum(offset, old, unit));
            }
        }
        Ok(change)
    }
}
