//! The volatile cache, kept as the means to undo writes.
//!
//! A write goes straight to the image, and what it replaced is kept here until it is durable. So
//! reads never look here, and nothing but a power cut can lose a write: not even `kill -9`.

use std::io;
use std::ops::Range;

use super::image::Image;
use crate::event::Lose;
use crate::powercut::{AtRisk, Barrier, Versions};
use crate::random::Random;

pub(super) struct Cache {
    /// Each write carries the position of what it replaced. Positions only grow, and wrap in `old`.
    writes: AtRisk<usize>,
    old: Vec<u8>,
    next: usize,
    block: usize,
}

/// The bytes that a power cut put at risk, and those that it rolled back.
#[derive(Default)]
pub(crate) struct Losses {
    pub(crate) at_risk: u64,
    pub(crate) lost: u64,
}

impl Cache {
    pub(super) fn new(size: usize, block: usize) -> Self {
        Self {
            writes: AtRisk::default(),
            old: vec![0; size.max(block)],
            next: 0,
            block,
        }
    }

    /// Saves what a write is about to replace. One that is larger than the cache bypasses it.
    pub(super) fn admit(
        &mut self,
        image: &Image,
        range: &Range<u64>,
        durable: bool,
    ) -> io::Result<()> {
        let len = (range.end - range.start) as usize;
        let durable = durable || len > self.old.len();
        // A durable write needs no undoing, but takes room so that the list stays bounded.
        let position = self.reserve(if durable { self.block } else { len });
        if !durable {
            let start = position % self.old.len();
            image.read(range, &[self.old[start..start + len].as_mut().into()])?;
        }
        let id = self.writes.write(range.clone(), position);
        if durable {
            self.writes.make_durable(id);
            self.release();
        }
        Ok(())
    }

    pub(super) fn barrier(&self) -> Barrier {
        self.writes.barrier()
    }

    pub(super) fn flushed(&mut self, barrier: Barrier) {
        self.writes.flushed(barrier);
        self.release();
    }

    /// The size of the writes that are not yet durable.
    pub(super) fn volatile_bytes(&self) -> u64 {
        let volatile = self.writes.iter().filter(|write| !write.durable);
        volatile
            .map(|write| write.range.end - write.range.start)
            .sum()
    }

    /// Chooses a version for every block at risk, and has `restore` put the older ones back.
    pub(super) fn crash(
        &mut self,
        lose: Lose,
        random: &mut Random,
        mut restore: impl FnMut(u64, &mut [u8]) -> io::Result<()>,
    ) -> io::Result<Losses> {
        let mut losses = Losses::default();
        for run in self
            .writes
            .versions()
            .iter()
            .filter(|run| !run.at_risk.is_empty())
        {
            losses.at_risk += run.range.end - run.range.start;
            for (range, survivors) in choose(run, self.block as u64, lose, random) {
                // The first write that did not survive replaced the version that did.
                let Some(undone) = run.at_risk.get(survivors) else {
                    continue;
                };
                let start =
                    undone.payload % self.old.len() + (range.start - undone.range.start) as usize;
                restore(
                    range.start,
                    &mut self.old[start..][..(range.end - range.start) as usize],
                )?;
                losses.lost += range.end - range.start;
            }
        }
        Ok(losses)
    }

    /// Finds `len` contiguous bytes in `old`, evicting the oldest writes that are in the way.
    fn reserve(&mut self, len: usize) -> usize {
        let size = self.old.len();
        if self.writes.is_empty() {
            self.next = 0;
        } else if self.next % size + len > size {
            self.next = self.next.next_multiple_of(size);
        }
        self.next += len;
        while self
            .writes
            .iter()
            .next()
            .is_some_and(|oldest| self.next - oldest.payload > size)
        {
            self.writes.evict();
            self.release();
        }
        self.next - len
    }

    fn release(&mut self) {
        while self.writes.pop_durable().is_some() {}
    }
}

/// Splits a run by how many of its writes survive. Half of all runs share one fate, since a long
/// write would otherwise never be wholly kept or wholly lost.
fn choose(
    run: &Versions<usize>,
    block: u64,
    lose: Lose,
    random: &mut Random,
) -> Vec<(Range<u64>, usize)> {
    let versions = run.at_risk.len() as u64 + 1;
    let step = match lose {
        Lose::All => return vec![(run.range.clone(), 0)],
        Lose::None => return Vec::new(),
        Lose::Random if random.coin() => block,
        Lose::Random => run.range.end - run.range.start,
    };
    let starts = run.range.clone().step_by(step as usize);
    starts
        .map(|start| (start..start + step, random.below(versions) as usize))
        .collect()
}
