//! The log on the disk: its header, the order of a commit's writes, and recovery.
//!
//! A power cut may lose or tear any write that no flush has followed. Both protocols keep one rule:
//! while a home block is being written, a durable log holds all of it.

use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use xxhash_rust::xxh3::xxh3_64;

use crate::disk::{BlockDevice, BlockIo, Blocks};
use crate::error::{Error, Result, require};
use crate::format::{Layout, LogHeader};
use crate::options::MountOptions;
use crate::util::{put, put_words, u32_at, u64_at, words};

/// A checksummed header opens with a checksum of all that follows it, log blocks included.
const CHECKSUM_BYTES: usize = 8;

/// What a volume's log holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum LogState {
    /// Nothing to replay.
    Empty,
    /// A committed transaction, with the home of each log block in turn.
    Committed(Vec<u32>),
    /// A commit that did not finish and is ignored. Only a checksummed log can tell.
    Torn,
}

impl LogState {
    /// Reads the log of the volume that `layout` describes.
    pub fn read(device: &dyn BlockDevice, layout: &Layout) -> Result<Self> {
        Ok(read_log(&BlockIo::borrowing(device, layout.block_size), layout)?.0)
    }
}

/// Returns the log's state, and the blocks that replaying it would write.
pub(crate) fn read_log(disk: &BlockIo, layout: &Layout) -> Result<(LogState, Blocks)> {
    let nothing = |state| Ok((state, Blocks::new()));
    if layout.log.is_empty() {
        return nothing(LogState::Empty);
    }
    let (start, style) = (layout.log.start, layout.spec().log_header);
    let checksummed = style == LogHeader::Checksummed;
    let header = disk.read_block(start)?;
    let count = u32_at(&header, style.count_offset());
    if count == 0 {
        // What is left of a checksummed header must be cleared, or a later tear might complete it.
        let torn = checksummed && words(&header).fold(0, |any, word| any | word) != 0;
        return nothing(if torn {
            LogState::Torn
        } else {
            LogState::Empty
        });
    }
    if count > layout.log_slots() {
        let error = Error::corrupt(
            start,
            "the log header counts more blocks than the log holds",
        );
        return if checksummed {
            nothing(LogState::Torn)
        } else {
            Err(error)
        };
    }

    let image = disk.read_range(start..start + 1 + count)?;
    if checksummed && u64_at(&image, 0) != xxh3_64(&image[CHECKSUM_BYTES..]) {
        return nothing(LogState::Torn);
    }
    let homes = Vec::from_iter(words(&header[style.list_offset()..]).take(count as usize));
    let error = Error::corrupt(start, "the log header names a block that cannot be logged");
    require(homes.iter().all(|&home| layout.is_loggable(home)), error)?;
    let contents = image.chunks(disk.block_size).skip(1).map(<[u8]>::to_vec);
    let blocks = homes.iter().copied().zip(contents).collect();
    Ok((LogState::Committed(homes), blocks))
}

/// Writes a volume's log. The caller runs one commit at a time.
pub(crate) struct Journal {
    start: u32,
    capacity: usize,
    style: LogHeader,
    options: MountOptions,
    /// Whether this mount has flushed. Until then, what it reads may not be durable.
    flushed: AtomicBool,
    /// Whether the last write has yet to be flushed.
    unfinished: AtomicBool,
}

impl Journal {
    pub(crate) fn new(layout: &Layout, options: MountOptions) -> Self {
        Self {
            start: layout.log.start,
            capacity: layout.commit_capacity() as usize,
            style: layout.spec().log_header,
            options,
            flushed: AtomicBool::new(false),
            unfinished: AtomicBool::new(false),
        }
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity
    }

    /// Makes a group durable and installs it. `image` is a blank header and then the blocks.
    pub(super) fn commit(&self, disk: &BlockIo, homes: &[u32], image: &mut [u8]) -> Result<()> {
        self.flush_inherited(disk)?;
        if self.options.no_log {
            return self.install(disk, homes, &image[disk.block_size..]);
        }
        put_words(image, self.style.list_offset(), homes);
        match self.style {
            LogHeader::Counted => self.commit_by_count(disk, homes, image),
            LogHeader::Checksummed => self.commit_by_checksum(disk, homes, image),
        }
    }

    /// The stock format. One byte of the header decides the commit, and nothing else changes while
    /// that byte does, so every mix of old and new bytes recovers.
    fn commit_by_count(&self, disk: &BlockIo, homes: &[u32], image: &mut [u8]) -> Result<()> {
        disk.write_from(self.start, image)?;
        self.flush(disk)?;
        let (header, blocks) = image.split_at_mut(disk.block_size);
        self.write_count(disk, header, homes.len())?;
        self.install(disk, homes, blocks)?;
        self.write_count(disk, header, 0)
    }

    /// The checksum decides the commit. Clearing the header needs no flush: replaying the last
    /// group again is harmless, and overwriting any of it invalidates its checksum.
    fn commit_by_checksum(&self, disk: &BlockIo, homes: &[u32], image: &mut [u8]) -> Result<()> {
        put_words(image, self.style.count_offset(), &[homes.len() as u32]);
        let checksum = xxh3_64(&image[CHECKSUM_BYTES..]);
        put(image, 0, &checksum.to_le_bytes());
        disk.write_from(self.start, image)?;
        self.flush(disk)?;
        self.install(disk, homes, &image[disk.block_size..])?;
        self.unfinished.store(true, SeqCst);
        disk.write_from(self.start, &vec![0; disk.block_size])
    }

    /// Installs what [`read_log`] found, and empties the log. A crash here leaves it to be redone.
    pub(crate) fn recover(&self, disk: &BlockIo, blocks: &Blocks) -> Result<()> {
        self.flush_inherited(disk)?;
        if !blocks.is_empty() {
            let homes = Vec::from_iter(blocks.keys().copied());
            let contents = Vec::from_iter(blocks.values().map(Vec::as_slice)).concat();
            self.install(disk, &homes, &contents)?;
        }
        let mut header = match self.style {
            LogHeader::Counted => disk.read_block(self.start)?,
            LogHeader::Checksummed => vec![0; disk.block_size],
        };
        self.write_count(disk, &mut header, 0)
    }

    /// Leaves the log durably empty, at unmount.
    pub(super) fn finish(&self, disk: &BlockIo) -> Result<()> {
        if self.unfinished.load(SeqCst) {
            self.flush(disk)?;
        }
        Ok(())
    }

    fn install(&self, disk: &BlockIo, homes: &[u32], blocks: &[u8]) -> Result<()> {
        disk.write(homes, blocks)?;
        self.flush(disk)
    }

    fn write_count(&self, disk: &BlockIo, header: &mut [u8], count: usize) -> Result<()> {
        put_words(header, self.style.count_offset(), &[count as u32]);
        disk.write_from(self.start, header)?;
        self.flush(disk)
    }

    /// Flushes before this mount's first write. An earlier mount may have died with its last header
    /// still in the device's cache, and our writes are safe only once that header is durable.
    fn flush_inherited(&self, disk: &BlockIo) -> Result<()> {
        if !self.flushed.swap(true, SeqCst) {
            self.flush(disk)?;
        }
        Ok(())
    }

    fn flush(&self, disk: &BlockIo) -> Result<()> {
        self.unfinished.store(false, SeqCst);
        if self.options.no_flush {
            Ok(())
        } else {
            disk.flush(self.start)
        }
    }
}
