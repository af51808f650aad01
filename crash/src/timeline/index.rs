//! Finds the writes that cover a place on the disk.
//!
//! The disk is cut wherever any write starts or ends. Each piece lists its writes, so memory
//! grows with the number of writes and not with their size or the disk's.

use std::ops::Range;

use anyhow::{Result, ensure};

/// The most pairs of a piece and a write that covers it. Each takes four bytes.
const MAX_VERSIONS: usize = 1 << 28;

pub(crate) struct Index {
    /// Piece `n` is `cuts[n]..cuts[n + 1]`.
    cuts: Vec<u64>,
    /// Piece `n` is covered by `entries[starts[n]..starts[n + 1]]`.
    starts: Vec<u32>,
    entries: Vec<u32>,
}

impl Index {
    /// Indexes writes, given as entry and bytes in the order of the log.
    pub(crate) fn new(writes: impl Iterator<Item = (u32, Range<u64>)> + Clone) -> Result<Self> {
        let edges = writes
            .clone()
            .flat_map(|(_, bytes)| [bytes.start, bytes.end]);
        let mut cuts: Vec<u64> = edges.chain([0, u64::MAX]).collect();
        cuts.sort_unstable();
        cuts.dedup();
        let cut_at = |offset| cuts.partition_point(|&cut| cut < offset);
        let covered = writes.map(|(entry, bytes)| (entry, cut_at(bytes.start)..cut_at(bytes.end)));

        let total: usize = covered.clone().map(|(_, pieces)| pieces.len()).sum();
        ensure!(
            total <= MAX_VERSIONS,
            "its writes overlap in more than {MAX_VERSIONS} places"
        );
        let mut starts = vec![0; cuts.len()];
        for piece in covered.clone().flat_map(|(_, pieces)| pieces) {
            starts[piece + 1] += 1;
        }
        for piece in 1..starts.len() {
            starts[piece] += starts[piece - 1];
        }
        let mut entries = vec![0; total];
        let mut next = starts.clone();
        for (entry, pieces) in covered {
            for piece in pieces {
                entries[next[piece] as usize] = entry;
                next[piece] += 1;
            }
        }
        Ok(Self {
            cuts,
            starts,
            entries,
        })
    }

    /// Splits `bytes` into runs, each with the writes that cover all of it, oldest first.
    pub(crate) fn runs(&self, bytes: Range<u64>) -> impl Iterator<Item = (Range<u64>, &[u32])> {
        let first = self.cuts.partition_point(|&cut| cut <= bytes.start) - 1;
        (first..)
            .take_while(move |&piece| self.cuts[piece] < bytes.end)
            .map(move |piece| {
                let run = self.cuts[piece].max(bytes.start)..self.cuts[piece + 1].min(bytes.end);
                (
                    run,
                    &self.entries[self.starts[piece] as usize..self.starts[piece + 1] as usize],
                )
            })
    }
}
