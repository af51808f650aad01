//! The block allocator, which the inode layer draws on.
//!
//! Each search starts where the last one ended. So a file written in one go is contiguous, and
//! filling the volume reads the bitmap once. Only data blocks are handed out, whatever the bitmap
//! says of the others.

use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::cache::Cache;
use crate::error::{Error, Result, require};
use crate::format::Layout;
use crate::log::Transaction;
use crate::util::{count_set, first_clear_bit};

pub(crate) struct Bitmap {
    start: u32,
    bits_per_block: u32,
    data: Range<u32>,
    next: AtomicU32,
}

impl Bitmap {
    pub(crate) fn new(layout: &Layout) -> Self {
        Self {
            start: layout.bitmap.start,
            bits_per_block: layout.bits_per_block(),
            data: layout.data.clone(),
            next: AtomicU32::new(layout.data.start),
        }
    }

    /// Takes a free block and fills it with zeros.
    pub(crate) fn allocate(&self, cache: &Cache, tx: &mut Transaction) -> Result<u32> {
        let next = self.next.load(Relaxed);
        let onwards = self.pages(next..self.data.end);
        for (page, bits) in onwards.chain(self.pages(self.data.start..next)) {
            let mut buffer = cache.read(self.start + page)?;
            let Some(bit) = first_clear_bit(&buffer, bits.start, bits.end) else {
                continue;
            };
            let offset = bit as usize / 8;
            let byte = buffer[offset] | 1 << (bit % 8);
            tx.write_locked(&mut buffer, offset, &[byte])?;
            drop(buffer);

            let block = page * self.bits_per_block + bit;
            tx.replace(block, &[])?;
            self.next.store(block + 1, Relaxed);
            return Ok(block);
        }
        Err(Error::NoSpace)
    }

    /// Frees a block when the transaction ends.
    pub(crate) fn free(&self, tx: &mut Transaction, block: u32) -> Result<()> {
        let page = self.start + block / self.bits_per_block;
        let was_used = tx.release_bit(page, block % self.bits_per_block)?;
        require(
            was_used,
            Error::corrupt(block, "a file holds it, but it is already free"),
        )
    }

    pub(crate) fn count_free(&self, cache: &Cache) -> Result<u32> {
        let mut free = 0;
        for pages in Vec::from_iter(self.pages(self.data.clone())).chunks(cache.prefetch_limit()) {
            cache.prefetch(&Vec::from_iter(
                pages.iter().map(|(page, _)| self.start + page),
            ))?;
            for (page, bits) in pages {
                free += bits.len() as u32 - count_set(&cache.read(self.start + page)?, bits);
            }
        }
        Ok(free)
    }

    /// Splits a range of blocks by bitmap block, giving the index of each and the bits in it.
    fn pages(&self, blocks: Range<u32>) -> impl Iterator<Item = (u32, Range<u32>)> {
        let size = self.bits_per_block;
        (blocks.start / size..blocks.end.div_ceil(size)).map(move |page| {
            let base = page * size;
            (
                page,
                blocks.start.saturating_sub(base)..size.min(blocks.end - base),
            )
        })
    }
}
