//! Bytes that can be read at any offset: an input file, or a view built over others.

use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use rustix::io::Errno;

/// An input up to this size is held in memory, which saves a system call for each read.
const SMALL_INPUT: u64 = 16 << 20;
/// The most that is read at once.
const CHUNK: u64 = 256 << 10;
/// The smallest hole that a host's file system keeps.
pub(super) const PAGE: usize = 4096;

pub(super) trait Source: Send + Sync {
    fn size(&self) -> u64;

    fn read(&self, offset: u64, data: &mut [u8]) -> Result<()>;

    /// Ascending ranges outside which every byte is zero.
    fn extents(&self) -> Result<Vec<Range<u64>>>;
}

impl Source for Vec<u8> {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read(&self, offset: u64, data: &mut [u8]) -> Result<()> {
        let held = self
            .get(offset as usize..)
            .and_then(|rest| rest.get(..data.len()));
        data.copy_from_slice(held.context("a read went past the end")?);
        Ok(())
    }

    fn extents(&self) -> Result<Vec<Range<u64>>> {
        Ok(union(filled_pages(0, self).collect()))
    }
}

/// A file or block device, opened only for reading.
pub(super) struct Input {
    path: PathBuf,
    file: File,
    size: u64,
    held: Option<Vec<u8>>,
}

impl Input {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let open = || {
            // Opening a pipe would wait for its writer.
            let kind = path.metadata()?.file_type();
            ensure!(
                kind.is_file() || kind.is_block_device(),
                "it is not a file or a block device"
            );
            let mut file = File::open(path)?;
            let size = file.seek(SeekFrom::End(0))?;
            let mut held = (size <= SMALL_INPUT).then(|| vec![0; size as usize]);
            if let Some(all) = &mut held {
                for bytes in allocated(&file, size) {
                    file.read_exact_at(&mut all[part(&bytes, 0)], bytes.start)?;
                }
            }
            Ok(Self {
                path: path.into(),
                file,
                size,
                held,
            })
        };
        open().with_context(|| format!("cannot read {}", path.display()))
    }
}

impl Source for Input {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, offset: u64, data: &mut [u8]) -> Result<()> {
        let done = match &self.held {
            Some(all) => all.read(offset, data),
            None => self.file.read_exact_at(data, offset).map_err(Into::into),
        };
        done.with_context(|| format!("cannot read {}", self.path.display()))
    }

    fn extents(&self) -> Result<Vec<Range<u64>>> {
        let (mut filled, mut data) = (Vec::new(), Vec::new());
        for chunk in chunks(allocated(&self.file, self.size), 1) {
            data.resize((chunk.end - chunk.start) as usize, 0);
            self.read(chunk.start, &mut data)?;
            filled.extend(union(filled_pages(chunk.start, &data).collect()));
        }
        Ok(union(filled))
    }
}

fn filled_pages(offset: u64, data: &[u8]) -> impl Iterator<Item = Range<u64>> {
    let pages = (offset..).step_by(PAGE).zip(data.chunks(PAGE));
    pages
        .filter(|(_, page)| !is_zero(page))
        .map(|(start, page)| start..start + page.len() as u64)
}

/// The parts of a file that are not holes; all of it, if the host cannot tell.
pub(super) fn allocated(file: &File, size: u64) -> Vec<Range<u64>> {
    use rustix::fs::{SeekFrom, seek};
    let mut ranges = Vec::new();
    let mut next = 0;
    while next < size {
        let start = match seek(file, SeekFrom::Data(next)) {
            Err(Errno::NXIO) => break,
            found => found.unwrap_or(next).min(size),
        };
        next = seek(file, SeekFrom::Hole(start))
            .unwrap_or(size)
            .max(start + 1)
            .min(size);
        ranges.push(start..next);
    }
    ranges
}

pub(super) fn is_zero(bytes: &[u8]) -> bool {
    static ZEROS: [u8; PAGE] = [0; PAGE];
    bytes.chunks(PAGE).all(|page| page == &ZEROS[..page.len()])
}

/// Where `bytes` lie in a buffer that starts at `origin`.
pub(super) fn part(bytes: &Range<u64>, origin: u64) -> Range<usize> {
    (bytes.start - origin) as usize..(bytes.end - origin) as usize
}

/// Sorts ranges, and joins those that touch.
pub(super) fn union(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let touches = next.start <= last.end;
        if touches {
            last.end = last.end.max(next.end);
        }
        touches
    });
    ranges
}

/// Splits ranges into pieces that fit a buffer, each a whole number of `unit`s from its range's start.
pub(super) fn chunks(
    ranges: impl IntoIterator<Item = Range<u64>>,
    unit: u64,
) -> impl Iterator<Item = Range<u64>> {
    let step = CHUNK.next_multiple_of(unit);
    ranges.into_iter().flat_map(move |range| {
        let end = range.end;
        range
            .step_by(step as usize)
            .map(move |start| start..end.min(start + step))
    })
}
