//! The only way to change a block.
//!
//! A transaction remembers which bits it flipped, so it can undo itself without I/O and without
//! disturbing other transactions that change other bits of the same blocks. The bits that it flips
//! are its own until it ends: they belong to an inode that its caller has locked, or to a block
//! that it has allocated.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering::SeqCst};

use hashbrown::HashSet;

use super::Log;
use crate::cache::Buffer;
use crate::error::{Error, Result, require};
use crate::util::put;

/// The most bits that one transaction releases, which bounds the memory that it takes.
const MAX_RELEASES: usize = 8192;

impl Log {
    /// Runs `body` with room for `blocks` blocks, or for as many as the log holds. If it fails, its
    /// changes are undone. If not, they are durable after the next [`sync`](Self::sync).
    pub(crate) fn transact<T>(
        &self,
        blocks: usize,
        body: impl FnOnce(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        self.begin(blocks.min(self.capacity))?.attempt(body)
    }

    /// Admits transactions in order of arrival, so that one that needs the whole log cannot starve.
    fn begin(&self, blocks: usize) -> Result<Transaction<'_>> {
        let mut state = self.state.lock();
        let turn = state.arrivals;
        state.arrivals += 1;
        loop {
            require(!state.read_only, Error::ReadOnly)?;
            let room = self.capacity - state.blocks.len();
            if turn == state.admitted && blocks > room {
                let group = state.closed + 1;
                self.commit_through(state, group)?;
                state = self.state.lock();
            } else if turn != state.admitted || state.closing || blocks + state.reserved > room {
                state = self.state.wait(state);
            } else {
                state.admitted += 1;
                state.reserved += blocks;
                state.running += 1;
                self.state.notify(state);
                return Ok(Transaction::new(self, blocks));
            }
        }
    }
}

pub(crate) struct Transaction<'a> {
    log: &'a Log,
    /// How many more blocks it may add to the group.
    budget: usize,
    changes: Vec<Change>,
    /// Each block and bit that is to be cleared at the end.
    releases: HashSet<(u32, u32)>,
}

enum Change {
    Flipped {
        block: u32,
        offset: usize,
        bits: Vec<u8>,
    },
    Released {
        block: u32,
        bit: u32,
    },
    Cached {
        stale: Arc<AtomicBool>,
    },
}

impl<'a> Transaction<'a> {
    pub(super) fn new(log: &'a Log, budget: usize) -> Self {
        Self {
            log,
            budget,
            changes: Vec::new(),
            releases: HashSet::new(),
        }
    }

    /// Runs `step`, and undoes it if it fails.
    pub(crate) fn attempt<T>(&mut self, step: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let before = self.changes.len();
        step(self).inspect_err(|_| {
            for change in self.changes.split_off(before) {
                self.undo(change);
            }
        })
    }

    /// Adds a block to the log now, so that changing it later cannot fail.
    pub(crate) fn include(&mut self, block: u32) -> Result<()> {
        let log = self.log;
        self.join(&log.cache.read(block)?)
    }

    /// Stores `bytes` at `offset` in a block.
    pub(crate) fn write(&mut self, block: u32, offset: usize, bytes: &[u8]) -> Result<()> {
        let log = self.log;
        self.write_locked(&mut log.cache.read(block)?, offset, bytes)
    }

    /// Stores `bytes` at `offset` in a block that the caller has been reading.
    pub(crate) fn write_locked(
        &mut self,
        buffer: &mut Buffer,
        offset: usize,
        bytes: &[u8],
    ) -> Result<()> {
        let old = &buffer[offset..offset + bytes.len()];
        if old != bytes {
            let bits = old.iter().zip(bytes).map(|(old, new)| old ^ new).collect();
            self.join(buffer)?;
            put(buffer.contents_mut(), offset, bytes);
            let block = buffer.block();
            self.changes.push(Change::Flipped {
                block,
                offset,
                bits,
            });
        }
        Ok(())
    }

    /// Fills a block with `bytes` and then zeros, without reading it. This is not undone, so it is
    /// for a newly allocated block, or for the last step that can fail.
    pub(crate) fn replace(&mut self, block: u32, bytes: &[u8]) -> Result<()> {
        let mut buffer = self.log.cache.lock(block);
        self.join(&buffer)?;
        let (start, rest) = buffer.contents_mut().split_at_mut(bytes.len());
        start.copy_from_slice(bytes);
        rest.fill(0);
        Ok(())
    }

    /// Clears a bitmap bit when the transaction ends, so that its block cannot be allocated again
    /// while an undo is possible. Returns whether the bit was set and not yet released.
    pub(crate) fn release_bit(&mut self, block: u32, bit: u32) -> Result<bool> {
        require(self.releases.len() < MAX_RELEASES, Error::LogFull)?;
        let buffer = self.log.cache.read(block)?;
        self.join(&buffer)?;
        let set = buffer[bit as usize / 8] & (1 << (bit % 8)) != 0;
        let released = set && self.releases.insert((block, bit));
        if released {
            self.changes.push(Change::Released { block, bit });
        }
        Ok(released)
    }

    /// Sets `stale` if the changes so far are undone, so that data derived from them is rebuilt.
    pub(crate) fn invalidate_on_undo(&mut self, stale: Arc<AtomicBool>) {
        self.changes.push(Change::Cached { stale });
    }

    /// Makes a block part of the open group. One that already is costs nothing.
    fn join(&mut self, buffer: &Buffer) -> Result<()> {
        let mut state = self.log.state.lock();
        if !state.blocks.contains(&buffer.block()) {
            self.budget = self.budget.checked_sub(1).ok_or(Error::LogFull)?;
            state.reserved -= 1;
            state.blocks.insert(buffer.block());
            buffer.pin();
        }
        Ok(())
    }

    fn undo(&mut self, change: Change) {
        match change {
            Change::Flipped {
                block,
                offset,
                bits,
            } => {
                let mut buffer = self.log.cache.lock(block);
                for (byte, flipped) in buffer.contents_mut()[offset..].iter_mut().zip(bits) {
                    *byte ^= flipped;
                }
            }
            Change::Released { block, bit } => {
                self.releases.remove(&(block, bit));
            }
            Change::Cached { stale } => stale.store(true, SeqCst),
        }
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        for &(block, bit) in &self.releases {
            self.log.cache.lock(block).contents_mut()[bit as usize / 8] &= !(1 << (bit % 8));
        }
        self.log.end(self.budget);
    }
}
