//! The shortcut past system calls: copying to and from the host's page cache through a mapping.
//!
//! Mapping a page costs a fifth as much as reading it by a system call, and takes page tables. So
//! the image is mapped a *chunk* at a time, and only so many chunks at once: at first those that
//! the host has cached, and later those that are often visited.
//!
//! Touching a mapped page that is not in memory would stall the queue, and dirtying a clean one
//! costs more than `pwrite`. So a page is read through the mapping only if it is known to be in
//! memory, and written through it only once a system call has dirtied it since the last sync.
//! All that is known here is only a hint: when it is stale, a copy is slow, not wrong.

use std::fs::File;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicUsize};
use std::time::{Duration, Instant};

use crate::sys::{CHUNK, Mapping, PAGE, Segment, os, segment};

const PAGES_PER_CHUNK: usize = CHUNK / PAGE;
/// The most chunks that are mapped at once: 4 GiB, in 8 MiB of page tables.
const WINDOWS: usize = 2048;
/// A chunk is mapped at this score, by when its system calls have cost about what mapping it does.
const HOT: u32 = 128;
const MAX_SCORE: u32 = 2 * HOT;
/// A visit scores 1, and 1 more for each run of this many pages that it covers.
const PAGES_PER_POINT: usize = 8;
/// Preloading keeps a front end waiting, so it stops after this long.
const MAX_PRELOAD: Duration = Duration::from_millis(500);
/// A page fault maps all the cached pages of an aligned run this long.
const FAULT_AROUND: usize = 16;

/// A page's hint is `UNKNOWN`, `CACHED`, or the epoch in which it was last dirtied.
const UNKNOWN: u8 = 0;
const CACHED: u8 = 1;
const FIRST_EPOCH: u8 = 2;

pub(super) struct Mapped {
    mapping: Mapping,
    /// Chunk `n` can be only in window `n % WINDOWS`.
    windows: Box<[Window]>,
    /// One for each page of each window. They count only while its chunk is mapped.
    hints: Box<[AtomicU8]>,
    /// It is read to tell whether the file has shrunk.
    last_byte: usize,
    /// Changes at each sync.
    epoch: AtomicU8,
}

/// Room to map one chunk. A visit to that chunk raises the score, and one to another chunk that needs
/// this window lowers it. At 0 the other chunk takes the window.
#[derive(Default)]
struct Window {
    chunk: AtomicUsize,
    score: AtomicU32,
    is_mapped: AtomicBool,
}

impl Mapped {
    pub(super) fn new(file: &File, size: u64, writable: bool) -> Option<Self> {
        let size = usize::try_from(size).ok()?;
        let windows = size.div_ceil(CHUNK).min(WINDOWS);
        Some(Self {
            last_byte: size.checked_sub(1)?,
            mapping: Mapping::new(file, size, writable)?,
            windows: (0..windows).map(|_| Window::default()).collect(),
            hints: os::zeroed_atomics(windows * PAGES_PER_CHUNK),
            epoch: AtomicU8::new(FIRST_EPOCH),
        })
    }

    /// Maps the chunks that start with a cached page, and takes their page faults now so that no
    /// request has to. It touches no page that is not cached.
    pub(super) fn preload(&self) {
        let start = Instant::now();
        let windows = self.windows.iter().enumerate();
        for (chunk, window) in windows.take_while(|_| start.elapsed() < MAX_PRELOAD) {
            if self.is_cached((chunk * CHUNK) as u64) {
                self.replace(window, chunk);
                window.score.store(HOT, Relaxed);
                self.map(window, chunk);
                self.fault_in(chunk);
            }
        }
    }

    /// Takes a chunk's pages out of the page tables. They return as they are next copied.
    pub(super) fn release(&self, chunk: usize) {
        if self.mapped_window(chunk).is_some() {
            self.mapping.release(chunk);
        }
    }

    /// Whether the file is sure to still hold `range`. A truncated file's new last page raises no
    /// fault past its end, so the test is whether the original last page can still be read.
    pub(super) fn still_holds(&self, range: &Range<u64>) -> bool {
        range.end <= (self.last_byte / PAGE * PAGE) as u64
            && self.mapping.read(self.last_byte, [0].as_mut_slice().into())
    }

    /// Whether the page that holds this byte is in memory. The host is asked if no hint says so.
    pub(super) fn is_cached(&self, offset: u64) -> bool {
        let (page, mut is_resident) = (offset as usize / PAGE, [false]);
        self.hint(page) != UNKNOWN || {
            self.mapping.find_resident(page, &mut is_resident);
            is_resident[0]
        }
    }

    /// Returns whether it did the read. If not, a system call must.
    pub(super) fn read(&self, range: &Range<u64>, to: &[Segment]) -> bool {
        pages(range).all(|page| self.hint(page) != UNKNOWN) && self.copy(range, to, Mapping::read)
    }

    /// Returns whether it did the write. If not, a system call must.
    pub(super) fn write(&self, range: &Range<u64>, from: &[Segment]) -> bool {
        let epoch = self.epoch.load(Relaxed);
        pages(range).all(|page| self.hint(page) == epoch) && self.copy(range, from, Mapping::write)
    }

    /// Prefetches the start of a range that is about to be copied, and its hint.
    pub(super) fn prefetch(&self, offset: u64) {
        let (chunk, page) = (offset as usize / CHUNK, offset as usize % CHUNK / PAGE);
        if self.mapped_window(chunk).is_some() {
            segment::prefetch(self.hints_of(chunk)[page].as_ptr());
            self.mapping.prefetch(offset as usize);
        }
    }

    /// A system call has read `range`.
    pub(super) fn note_read(&self, range: &Range<u64>) {
        self.visit(range);
        self.change(range, |hint| hint.max(CACHED));
    }

    /// A system call has written `range`.
    pub(super) fn note_written(&self, range: &Range<u64>) {
        let epoch = self.epoch.load(Relaxed);
        self.visit(range);
        self.change(range, |_| epoch);
    }

    pub(super) fn note_sync(&self) {
        let next = self.epoch.load(Relaxed).checked_add(1);
        self.epoch.store(next.unwrap_or(FIRST_EPOCH), Relaxed);
    }

    /// The pages of `range` may have left memory.
    pub(super) fn forget(&self, range: &Range<u64>) {
        self.change(range, |_| UNKNOWN);
    }

    /// Any page may have left memory.
    pub(super) fn forget_all(&self) {
        for window in self
            .windows
            .iter()
            .filter(|window| window.is_mapped.load(Relaxed))
        {
            let start = (window.chunk.load(Relaxed) * CHUNK) as u64;
            self.forget(&(start..start + CHUNK as u64));
        }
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
        self.visit(range);
        self.still_holds(range) && segments.iter().all(&mut copy_next)
    }

    /// Scores a visit for each chunk of `range`, which may map it or unmap its rival.
    fn visit(&self, range: &Range<u64>) {
        let end = range.end.min(self.last_byte as u64);
        for (chunk, pages) in by_chunk(pages(&(range.start..end))) {
            let (window, points) = (
                &self.windows[chunk % WINDOWS],
                (1 + pages.len() / PAGES_PER_POINT) as u32,
            );
            let score = window.score.load(Relaxed);
            if window.chunk.load(Relaxed) != chunk {
                window.score.store(score.saturating_sub(points), Relaxed);
                if score <= points {
                    self.replace(window, chunk);
                }
            } else if score < MAX_SCORE {
                window.score.store(score + points, Relaxed);
                if score + points >= HOT && !window.is_mapped.load(Relaxed) {
                    self.map(window, chunk);
                }
            }
        }
    }

    /// Its pages are faulted in as they are first copied.
    fn map(&self, window: &Window, chunk: usize) {
        let mut resident = [false; PAGES_PER_CHUNK];
        self.mapping
            .find_resident(chunk * PAGES_PER_CHUNK, &mut resident);
        for (hint, is_resident) in self.hints_of(chunk).iter().zip(resident) {
            hint.store(if is_resident { CACHED } else { UNKNOWN }, Relaxed);
        }
        window.is_mapped.store(true, Relaxed);
    }

    fn fault_in(&self, chunk: usize) {
        let pages = chunk * PAGES_PER_CHUNK..(chunk + 1) * PAGES_PER_CHUNK;
        for run in pages.step_by(FAULT_AROUND) {
            if let Some(page) = (run..run + FAULT_AROUND).find(|&page| self.hint(page) != UNKNOWN) {
                self.mapping.read(page * PAGE, [0].as_mut_slice().into());
            }
        }
    }

    fn replace(&self, window: &Window, chunk: usize) {
        if window.is_mapped.swap(false, Relaxed) {
            self.mapping.release(window.chunk.load(Relaxed));
        }
        window.chunk.store(chunk, Relaxed);
    }

    fn mapped_window(&self, chunk: usize) -> Option<&Window> {
        let window = self.windows.get(chunk % WINDOWS)?;
        (window.is_mapped.load(Relaxed) && window.chunk.load(Relaxed) == chunk).then_some(window)
    }

    fn hints_of(&self, chunk: usize) -> &[AtomicU8] {
        &self.hints[chunk % WINDOWS * PAGES_PER_CHUNK..][..PAGES_PER_CHUNK]
    }

    fn hint(&self, page: usize) -> u8 {
        let chunk = page / PAGES_PER_CHUNK;
        match self.mapped_window(chunk) {
            Some(_) => self.hints_of(chunk)[page % PAGES_PER_CHUNK].load(Relaxed),
            None => UNKNOWN,
        }
    }

    fn change(&self, range: &Range<u64>, change: impl Fn(u8) -> u8) {
        let mapped =
            by_chunk(pages(range)).filter(|(chunk, _)| self.mapped_window(*chunk).is_some());
        for hint in mapped.flat_map(|(chunk, pages)| &self.hints_of(chunk)[pages]) {
            let old = hint.load(Relaxed);
            if change(old) != old {
                hint.store(change(old), Relaxed);
            }
        }
    }
}

fn pages(range: &Range<u64>) -> Range<usize> {
    range.start as usize / PAGE..(range.end as usize).div_ceil(PAGE)
}

/// Each chunk that has some of `pages`, with their numbers within it.
fn by_chunk(pages: Range<usize>) -> impl Iterator<Item = (usize, Range<usize>)> {
    let chunks = pages.start / PAGES_PER_CHUNK..pages.end.div_ceil(PAGES_PER_CHUNK);
    chunks.filter_map(move |chunk| {
        let first = chunk * PAGES_PER_CHUNK;
        let within = pages.start.saturating_sub(first)..(pages.end - first).min(PAGES_PER_CHUNK);
        (!within.is_empty()).then_some((chunk, within))
    })
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    fn page_tables_kib() -> u64 {
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let mut words = status
            .split_whitespace()
            .skip_while(|&word| word != "VmPTE:");
        words.nth(1).unwrap().parse().unwrap()
    }

    /// Reads the first page of `chunk` as the device would, and returns how many reads it took
    /// before one went through the mapping.
    fn heat(mapped: &Mapped, chunk: u64) -> Option<u32> {
        let (start, mut page) = (chunk * CHUNK as u64, [0; PAGE]);
        let range = start..start + PAGE as u64;
        let reads = (0..4 * MAX_SCORE).find(|_| {
            let is_done = mapped.read(&range, &[page.as_mut_slice().into()]);
            if !is_done {
                mapped.note_read(&range);
            }
            is_done
        });
        reads.inspect(|_| assert_eq!(page[..8], chunk.to_le_bytes()))
    }

    #[test]
    fn page_tables_stay_bounded_as_work_moves_over_a_huge_image() {
        let (file, size) = (tempfile::tempfile().unwrap(), 1 << 40);
        file.set_len(size).unwrap();
        let (mapped, before) = (Mapped::new(&file, size, true).unwrap(), page_tables_kib());
        // Unless they were released, these would take 32 MiB of tables, and 4 MiB above those.
        for chunk in (0..4 * WINDOWS as u64).map(|number| number * 63) {
            let mut page = [0; PAGE];
            page[..8].copy_from_slice(&chunk.to_le_bytes());
            file.write_all_at(&page, chunk * CHUNK as u64).unwrap();
            assert!(heat(&mapped, chunk) >= Some(HOT), "chunk {chunk}");
        }
        let grown = page_tables_kib() - before;
        assert!((8 << 10..14 << 10).contains(&grown), "{grown} KiB");
    }

    #[test]
    fn preloading_takes_in_what_is_cached_and_no_more() {
        let (file, size) = (tempfile::tempfile().unwrap(), 1 << 40);
        file.set_len(size).unwrap();
        for chunk in [1, WINDOWS as u64 + 2] {
            let mut page = [0; PAGE];
            page[..8].copy_from_slice(&chunk.to_le_bytes());
            file.write_all_at(&page, chunk * CHUNK as u64).unwrap();
        }
        let mapped = Mapped::new(&file, size, true).unwrap();
        mapped.preload();
        assert_eq!(heat(&mapped, 1), Some(0));
        assert!(heat(&mapped, WINDOWS as u64 + 2) >= Some(HOT));
        for hole in [0, CHUNK + CHUNK / 2, 3 * CHUNK] {
            assert!(!mapped.is_cached(hole as u64), "{hole}");
        }
    }

    #[test]
    fn a_hot_chunk_is_mapped_only_where_it_is_cached_and_outlasts_a_lesser_rival() {
        let (file, size) = (tempfile::tempfile().unwrap(), 1 << 40);
        file.set_len(size).unwrap();
        file.write_all_at(&[0; PAGE], 0).unwrap();
        let mapped = Mapped::new(&file, size, true).unwrap();
        assert_eq!(heat(&mapped, 0), Some(HOT));
        let (rival, hole) = ((WINDOWS * CHUNK) as u64, CHUNK as u64 / 2);
        assert!(!mapped.read(&(hole..hole + 1), &[[0].as_mut_slice().into()]));
        for _ in 0..10 * MAX_SCORE {
            mapped.note_read(&(rival..rival + 512));
            assert_eq!(heat(&mapped, 0), Some(0));
        }
    }
}
