//! Bytes that can be read at any offset: an input file, or a view built over others.

use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use faultblk_host::sparse::{self, is_zero};

use crate::cancel::Cancel;

/// An input up to this size is held in memory, which saves a system call for each read.
const SMALL_INPUT: u64 = 16 << 20;
/// The most that is read at once.
const CHUNK: u64 = 256 << 10;
/// The smallest hole that a host's file system keeps.
pub(crate) const PAGE: usize = 4096;

/// A disk's bytes, read-only.
pub trait Source: Send + Sync {
    /// How many bytes there are.
    fn size(&self) -> u64;

    /// Fills `data` from `offset`. Reading past the end is an error.
    fn read_at(&self, offset: u64, data: &mut [u8]) -> Result<()>;

    /// Ascending, disjoint ranges outside which every byte is zero.
    fn extents(&self) -> Result<Vec<Range<u64>>> {
        Ok(std::iter::once(0..self.size()).collect())
    }

    /// Fails if the bytes may have changed since this was made, so that reads could disagree.
    fn verify(&self) -> Result<()> {
        Ok(())
    }

    /// Where each disk lies among the bytes, in order. There are several only if
    /// [they were recorded together](crate::Recording::from_logs).
    fn disks(&self) -> Vec<Range<u64>> {
        std::iter::once(0..self.size()).collect()
    }
}

/// Fails unless `length` bytes at `offset` lie on a disk of `size` bytes, and gives that range.
pub(crate) fn bounded(offset: u64, length: usize, size: u64) -> Result<Range<u64>> {
    match offset.checked_add(length as u64) {
        Some(end) if end <= size => Ok(offset..end),
        _ => anyhow::bail!("{length} bytes at {offset} go past the end, at {size}"),
    }
}

impl Source for Vec<u8> {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_at(&self, offset: u64, data: &mut [u8]) -> Result<()> {
        data.copy_from_slice(&self[part(&bounded(offset, data.len(), self.size())?, 0)]);
        Ok(())
    }
}

/// A disk of this many zeros.
pub(crate) struct Zeros(pub(crate) u64);

impl Source for Zeros {
    fn size(&self) -> u64 {
        self.0
    }

    fn read_at(&self, offset: u64, data: &mut [u8]) -> Result<()> {
        bounded(offset, data.len(), self.0).map(|_| data.fill(0))
    }

    fn extents(&self) -> Result<Vec<Range<u64>>> {
        Ok(Vec::new())
    }
}

/// A file or block device, opened only for reading.
pub struct FileSource {
    path: PathBuf,
    size: u64,
    content: Content,
}

enum Content {
    /// All the bytes, and where they are not holes.
    Held(Vec<u8>, Vec<Range<u64>>),
    Open(File, Version),
}

/// A file's length and its time of modification.
type Version = (u64, SystemTime);

fn version(file: &File) -> std::io::Result<Version> {
    let metadata = file.metadata()?;
    Ok((metadata.len(), metadata.modified()?))
}

impl FileSource {
    /// Opens `path`, which must not change while it is in use.
    pub fn open(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let open = || {
            // Opening a pipe would wait for its writer.
            let kind = path.metadata()?.file_type();
            ensure!(
                kind.is_file() || kind.is_block_device(),
                "it is not a file or a block device"
            );
            let mut file = File::open(path)?;
            let (opened, size) = (version(&file)?, file.seek(SeekFrom::End(0))?);
            let content = if size <= SMALL_INPUT {
                let mut all = vec![0; size as usize];
                let extents = Vec::from_iter(sparse::extents(&file, 0..size, 1));
                for bytes in &extents {
                    file.read_exact_at(&mut all[part(bytes, 0)], bytes.start)?;
                }
                ensure!(version(&file)? == opened, "it changed while it was read");
                Content::Held(all, extents)
            } else {
                Content::Open(file, opened)
            };
            Ok(Self {
                path: path.into(),
                size,
                content,
            })
        };
        open().with_context(|| format!("cannot read {}", path.display()))
    }
}

impl Source for FileSource {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, data: &mut [u8]) -> Result<()> {
        let done = match &self.content {
            Content::Held(all, _) => all.read_at(offset, data),
            Content::Open(file, _) => file.read_exact_at(data, offset).map_err(Into::into),
        };
        done.with_context(|| format!("cannot read {}", self.path.display()))
    }

    fn extents(&self) -> Result<Vec<Range<u64>>> {
        Ok(match &self.content {
            Content::Held(_, extents) => extents.clone(),
            Content::Open(file, _) => sparse::extents(file, 0..self.size, 1).collect(),
        })
    }

    fn verify(&self) -> Result<()> {
        if let Content::Open(file, opened) = &self.content {
            ensure!(
                version(file)? == *opened,
                "{} changed while it was in use, so there is no result; give a copy that nothing \
                 writes to",
                self.path.display()
            );
        }
        Ok(())
    }
}

/// Reads `ranges` of `source`, and gives the pages among them that are not all zeros.
pub(crate) fn filled(
    source: &dyn Source,
    ranges: impl IntoIterator<Item = Range<u64>>,
    cancel: &Cancel,
) -> Result<Vec<Range<u64>>> {
    let (mut filled, mut data) = (Vec::new(), Vec::new());
    for chunk in chunks(ranges, 1) {
        cancel.check()?;
        data.resize((chunk.end - chunk.start) as usize, 0);
        source.read_at(chunk.start, &mut data)?;
        let pages = chunk.step_by(PAGE).zip(data.chunks(PAGE));
        let pages = pages.filter(|(_, page)| !is_zero(page));
        let pages = pages.map(|(start, page)| start..start + page.len() as u64);
        filled.extend(union(pages.collect()));
    }
    Ok(union(filled))
}

/// Where `bytes` lie in a buffer that starts at `origin`.
pub(crate) fn part(bytes: &Range<u64>, origin: u64) -> Range<usize> {
    (bytes.start - origin) as usize..(bytes.end - origin) as usize
}

/// Sorts ranges, and joins those that touch.
pub(crate) fn union(mut ranges: Vec<Range<u64>>) -> Vec<Range<u64>> {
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

/// The parts of `ranges`, which are ascending and disjoint, that lie inside `within`.
pub(crate) fn clip(ranges: &[Range<u64>], within: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let Range { start, end } = within;
    let rest = ranges[ranges.partition_point(|range| range.end <= start)..].iter();
    rest.map(move |range| range.start.max(start)..range.end.min(end))
        .take_while(|common| !common.is_empty())
}

/// The parts of `ranges` that lie outside `others`. Both are ascending and disjoint.
pub(crate) fn without(ranges: &[Range<u64>], others: &[Range<u64>]) -> Vec<Range<u64>> {
    let mut rest = Vec::new();
    for range in ranges {
        let mut start = range.start;
        for other in clip(others, range.clone()).chain(std::iter::once(range.end..range.end)) {
            rest.extend(Some(start..other.start).filter(|it| !it.is_empty()));
            start = other.end;
        }
    }
    rest
}

/// Splits ranges into pieces that fit a buffer, each a whole number of `unit`s from its range's start.
pub(crate) fn chunks(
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
