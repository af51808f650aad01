//! Hashes a state's disk at a cost in proportion to its damage.
//!
//! A disk's hash is the sum of its sectors' hashes, less the base's. So it follows from the hash of
//! a nearby prefix and the sectors that differ, and holds for every timeline over the same base.

use std::ops::Range;

use anyhow::Result;
use rayon::prelude::*;

use super::{State, Timeline};
use crate::crash::hash;
use crate::crash::source::{chunks, union};

/// The most bytes hashed as one. Every file-system block is a multiple of this.
const UNIT: u64 = 512;

/// Reads a disk at an offset.
type Read<'a> = &'a dyn Fn(u64, &mut [u8]) -> Result<()>;

#[derive(Default)]
pub(crate) struct Hashes {
    /// Bytes of the disk that do not count.
    ignored: Range<u64>,
    /// For each point, the hash of the disk that keeps everything.
    prefixes: Vec<u64>,
}

impl Hashes {
    pub(crate) fn new(timeline: &Timeline, ignored: Range<u64>) -> Result<Self> {
        let mut hashes = Self {
            ignored,
            prefixes: vec![0],
        };
        let step = |entry: u32| {
            let written = vec![timeline.entry(entry).bytes.clone()];
            hashes.change(timeline, entry, written, &|offset, data| {
                timeline.read_write(entry, offset, data)
            })
        };
        let steps = (0..timeline.end())
            .into_par_iter()
            .with_min_len(512)
            .map(step);
        let mut sum = 0u64;
        for step in steps.collect::<Result<Vec<_>>>()? {
            sum = sum.wrapping_add(step);
            hashes.prefixes.push(sum);
        }
        Ok(hashes)
    }

    /// The hash of a disk that equals `state` outside `also`.
    pub(crate) fn of(
        &self,
        timeline: &Timeline,
        state: &State,
        also: &[Range<u64>],
        disk: Read<'_>,
    ) -> Result<u64> {
        let (point, mut changed) = timeline.nearest_prefix(state);
        changed.extend_from_slice(also);
        let change = self.change(timeline, point, union(changed), disk)?;
        Ok(self.prefixes[point as usize].wrapping_add(change))
    }

    /// What `disk` adds to the hash of the prefix at `point`, from which it differs within `changed`.
    fn change(
        &self,
        timeline: &Timeline,
        point: u32,
        changed: Vec<Range<u64>>,
        disk: Read<'_>,
    ) -> Result<u64> {
        let (unit, prefix) = (timeline.sector.min(UNIT), State::prefix(point));
        let counted = changed.into_iter().flat_map(|Range { start, end }| {
            [
                start..end.min(self.ignored.start),
                start.max(self.ignored.end)..end,
            ]
        });
        let (mut change, mut both) = (0u64, Vec::new());
        for chunk in chunks(counted, unit) {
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

impl Timeline {
    /// The same for any two states that leave the same bytes.
    pub(crate) fn hash(&self, state: &State) -> Result<u64> {
        self.hashes.of(self, state, &[], &|offset, data| {
            self.read(state, offset, data)
        })
    }
}
