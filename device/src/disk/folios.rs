//! Breaks up the host's large folios before small writes go into them.
//!
//! Linux caches a file that was read or written in large pieces in folios of up to 2 MiB. A small
//! write walks every block of its folio, which makes it up to twenty times slower. Splitting a
//! folio costs about as much as one such write, but works only while it is clean, and Linux does
//! not tell how large a folio is. So small writes are timed, and once many have been slow, each
//! chunk of the image is split before its first one.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32};
use std::time::{Duration, Instant};

use crate::sys::{CHUNK, os, split_folio};

const SMALL_WRITE: u64 = 16 << 10;
/// A small write takes this long in a folio of `LARGE_FOLIO` bytes. Smaller folios are left whole.
const SLOW_WRITE: Duration = Duration::from_micros(12);
const LARGE_FOLIO: usize = 512 << 10;
/// Only a folio that fills its chunk takes this long to split.
const WHOLE_CHUNK_SPLIT: Duration = Duration::from_micros(55);
/// A slow write adds this much suspicion, and a quick one takes 1 away.
const SLOW_POINTS: u32 = 4;
/// From this much suspicion on, chunks are split and writes are timed no more.
const CONVINCED: u32 = 48;
/// Chunks past this are never split, which holds their flags to 2 MiB.
const MAX_SIZE: u64 = 4 << 40;

pub(super) struct Folios {
    suspicion: AtomicU32,
    /// 1 for each chunk that has been split.
    is_split: Box<[AtomicU8]>,
}

impl Folios {
    pub(super) fn new(size: u64) -> Self {
        Self {
            suspicion: AtomicU32::new(0),
            is_split: os::zeroed_atomics((size.min(MAX_SIZE) as usize).div_ceil(CHUNK)),
        }
    }

    /// Calls `write`, which writes `range` of `file` through the page cache. The host may not split
    /// a folio that is mapped elsewhere, so `unmap` is given each chunk first.
    pub(super) fn write(
        &self,
        file: &File,
        range: &Range<u64>,
        unmap: impl FnOnce(usize),
        write: impl FnOnce() -> io::Result<usize>,
    ) -> io::Result<usize> {
        let (chunk, suspicion) = (range.start as usize / CHUNK, self.suspicion.load(Relaxed));
        if range.end - range.start > SMALL_WRITE {
            return write();
        } else if suspicion >= CONVINCED {
            let flag = self.is_split.get(chunk);
            if flag.is_some_and(|flag| flag.load(Relaxed) == 0 && flag.swap(1, Relaxed) == 0) {
                unmap(chunk);
                split(file, chunk);
            }
            return write();
        }
        let start = Instant::now();
        let result = write();
        let now = match start.elapsed() > SLOW_WRITE {
            true => suspicion + SLOW_POINTS,
            false => suspicion.saturating_sub(1),
        };
        if now != suspicion {
            self.suspicion.store(now, Relaxed);
        }
        result
    }
}

fn split(file: &File, chunk: usize) {
    for offset in (chunk * CHUNK..(chunk + 1) * CHUNK).step_by(LARGE_FOLIO) {
        let start = Instant::now();
        split_folio(file, offset as u64);
        if start.elapsed() > WHOLE_CHUNK_SPLIT {
            return;
        }
    }
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use std::num::NonZero;
    use std::os::unix::fs::FileExt;

    use rustix::fs::{Advice, fadvise};

    use super::*;
    use crate::sys::{Mapping, PAGE};

    /// The host drops only whole folios, which shows how large they are.
    #[test]
    fn after_slow_writes_a_chunk_is_split_and_stays_cached() {
        // A tmpfs drops nothing, and /tmp may be one.
        let program = std::env::current_exe().unwrap();
        let file = tempfile::tempfile_in(program.parent().unwrap()).unwrap();
        let (chunks, size) = (8, 8 * CHUNK);
        file.write_all_at(&vec![7; size], 0).unwrap();
        file.sync_all().unwrap();
        let (folios, mapping) = (Folios::new(size as u64), Mapping::new(&file, size, true));
        let write = |offset: usize, time| {
            let range = offset as u64..(offset + PAGE) as u64;
            let take_time = || {
                std::thread::sleep(time);
                Ok(PAGE)
            };
            folios.write(&file, &range, drop, take_time).unwrap()
        };
        (0..CONVINCED / SLOW_POINTS).for_each(|_| _ = write(0, 2 * SLOW_WRITE));

        // The host may refuse to split a folio that is busy, so one success is enough.
        let is_split = |chunk: usize| {
            let (offset, mut resident) = (chunk * CHUNK + PAGE, [false; 3]);
            write(offset, Duration::ZERO);
            fadvise(
                &file,
                offset as u64,
                NonZero::new(PAGE as u64),
                Advice::DontNeed,
            )
            .unwrap();
            let mapping = mapping.as_ref().unwrap();
            mapping.find_resident(offset / PAGE - 1, &mut resident);
            resident == [true, false, true]
        };
        assert!((0..chunks).any(is_split));
    }
}
