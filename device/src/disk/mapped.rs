//! The shortcut past system calls: copying to and from the host's page cache through a mapping.
//!
//! Touching a mapped page that is not in memory would stall the queue, and dirtying a clean one
//! costs more than `pwrite`. So a page is read through the mapping only once a system call has
//! found it in memory, and written through it only once a system call has dirtied it since the
//! last sync. What is known here is only a hint: when it is stale, a copy is slow, not wrong.

use std::fs::File;
use std::ops::Range;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use crate::sys::{Mapping, Segment, os};

pub(super) const PAGE: u64 = 4096;
/// Pages past this are never mapped, which holds the hints to 8 MiB.
const MAX_MAPPED: u64 = 32 << 30;

/// A page's hint is `UNKNOWN`, `CACHED`, or the epoch in which it was last dirtied.
const UNKNOWN: u8 = 0;
const CACHED: u8 = 1;
const FIRST_EPOCH: u8 = 2;

pub(super) struct Mapped {
    mapping: Mapping,
    /// One for each page but the last, which is kept to tell whether the file has shrunk.
    hints: Box<[AtomicU8]>,
    last_byte: usize,
    /// Changes at each sync.
    epoch: AtomicU8,
}

impl Mapped {
    pub(super) fn new(file: &File, size: u64, writable: bool) -> Option<Self> {
        let last_byte = size.checked_sub(1)?;
        Some(Self {
            mapping: Mapping::new(file, size.try_into().ok()?, writable)?,
            hints: os::zeroed_atomics((last_byte.min(MAX_MAPPED) / PAGE) as usize),
            last_byte: last_byte as usize,
            epoch: AtomicU8::new(FIRST_EPOCH),
        })
    }

    /// Whether the file is sure to still hold `range`. A truncated file's new last page raises no
    /// fault past its end, so the test is whether the original last page can still be read.
    pub(super) fn still_holds(&self, range: &Range<u64>) -> bool {
        range.end <= self.last_byte as u64 / PAGE * PAGE
            && self.mapping.read(self.last_byte, [0].as_mut_slice().into())
    }

    pub(super) fn is_cached(&self, range: &Range<u64>) -> bool {
        self.all(range, |hint| hint != UNKNOWN)
    }

    /// Returns whether it did the read. If not, a system call must.
    pub(super) fn read(&self, range: &Range<u64>, to: &[Segment]) -> bool {
        self.is_cached(range) && self.copy(range, to, Mapping::read)
    }

    /// Returns whether it did the write. If not, a system call must.
    pub(super) fn write(&self, range: &Range<u64>, from: &[Segment]) -> bool {
        let epoch = self.epoch.load(Relaxed);
        self.all(range, |hint| hint == epoch) && self.copy(range, from, Mapping::write)
    }

    /// Prefetches the start of a range that is about to be copied.
    pub(super) fn prefetch(&self, offset: u64) {
        self.mapping.prefetch(offset as usize);
    }

    pub(super) fn note_read(&self, range: &Range<u64>) {
        self.change(range, |hint| hint.max(CACHED));
    }

    pub(super) fn note_written(&self, range: &Range<u64>) {
        let epoch = self.epoch.load(Relaxed);
        self.change(range, |_| epoch);
    }

    pub(super) fn note_sync(&self) {
        let next = self.epoch.load(Relaxed).checked_add(1);
        self.epoch.store(next.unwrap_or(FIRST_EPOCH), Relaxed);
    }

    pub(super) fn forget(&self, range: &Range<u64>) {
        self.change(range, |_| UNKNOWN);
    }

    fn copy(
        &self,
        range: &Range<u64>,
        segments: &[Segment],
        copy: impl Fn(&Mapping, usize, Segment) -> bool,
    ) -> bool {
        let mut end = range.start as usize;
        let mut copy_next = |segment: &Segment| {
            end += segment.len();
            copy(&self.mapping, end - segment.len(), *segment)
        };
        self.still_holds(range) && segments.iter().all(&mut copy_next)
    }

    fn all(&self, range: &Range<u64>, test: impl Fn(u8) -> bool) -> bool {
        let hints = self.hints.get(pages(range));
        hints.is_some_and(|hints| hints.iter().all(|hint| test(hint.load(Relaxed))))
    }

    fn change(&self, range: &Range<u64>, change: impl Fn(u8) -> u8) {
        let pages = pages(range);
        for hint in self.hints.iter().skip(pages.start).take(pages.len()) {
            let old = hint.load(Relaxed);
            if change(old) != old {
                hint.store(change(old), Relaxed);
            }
        }
    }
}

fn pages(range: &Range<u64>) -> Range<usize> {
    (range.start / PAGE) as usize..range.end.div_ceil(PAGE) as usize
}
