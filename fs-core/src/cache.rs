//! Layer 2: the buffer cache.
//!
//! The cache holds at most one copy of a block. [`Cache::read`] lends that copy out as a
//! [`Buffer`], which is the block's lock: whoever else wants the block sleeps until the buffer is
//! dropped. A task holds one buffer at a time, so buffers cannot deadlock.
//!
//! The cache never writes. The log pins each block that it changes until the block is home, and
//! the least recently used of the other blocks makes room. If there is none, the caller waits.

use alloc::boxed::Box;
use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::ops::Deref;

use hashbrown::HashMap;

use crate::disk::BlockIo;
use crate::error::Result;
use crate::sync::{Monitor, Scheduler};
use crate::util::{Lru, LruKey};

pub(crate) struct Cache {
    pub(crate) disk: BlockIo<'static>,
    capacity: usize,
    state: Monitor<State>,
}

#[derive(Default)]
struct State {
    entries: HashMap<u32, Entry>,
    /// The blocks that are neither lent nor pinned.
    idle: Lru,
}

#[derive(Default)]
struct Entry {
    /// `None` while a [`Buffer`] has it.
    data: Option<Box<[u8]>>,
    pins: u32,
    lru_key: Option<LruKey>,
}

/// A locked block.
pub(crate) struct Buffer<'a> {
    cache: &'a Cache,
    block: u32,
    data: Box<[u8]>,
    /// Whether `data` holds the block yet.
    valid: bool,
}

impl Cache {
    pub(crate) fn new(
        disk: BlockIo<'static>,
        capacity: usize,
        scheduler: Arc<dyn Scheduler>,
    ) -> Self {
        let state = Monitor::new(State::default(), scheduler);
        Self {
            disk,
            capacity,
            state,
        }
    }

    /// Locks a block, reading it if need be.
    pub(crate) fn read(&self, block: u32) -> Result<Buffer<'_>> {
        let mut buffer = self.lock(block);
        if !buffer.valid {
            self.disk.read(&[block], &mut buffer.data)?;
            buffer.valid = true;
        }
        Ok(buffer)
    }

    /// Locks a block without reading it: for one that is pinned, or is about to be overwritten.
    pub(crate) fn lock(&self, block: u32) -> Buffer<'_> {
        let mut state = self.state.lock();
        loop {
            let buffer = if state.entries.contains_key(&block) {
                self.lend(&mut state, block)
            } else {
                self.admit(&mut state, block)
            };
            match buffer {
                Some(buffer) => return buffer,
                None => state = self.state.wait(state),
            }
        }
    }

    pub(crate) fn contains(&self, block: u32) -> bool {
        self.state.lock().entries.contains_key(&block)
    }

    /// The most blocks that are worth fetching at once: more would evict one another.
    pub(crate) fn prefetch_limit(&self) -> usize {
        self.capacity / 4
    }

    /// Reads in one batch those of `blocks` that are absent and for which there is room.
    pub(crate) fn prefetch(&self, blocks: &[u32]) -> Result<()> {
        let mut buffers = Vec::new();
        let mut state = self.state.lock();
        for &block in blocks {
            if !state.entries.contains_key(&block) {
                buffers.extend(self.admit(&mut state, block));
            }
        }
        drop(state);

        let absent = Vec::from_iter(buffers.iter().map(|buffer| buffer.block));
        let mut data = vec![0; absent.len() * self.disk.block_size];
        self.disk.read(&absent, &mut data)?;
        for (buffer, contents) in buffers.iter_mut().zip(data.chunks(self.disk.block_size)) {
            buffer.contents_mut().copy_from_slice(contents);
        }
        Ok(())
    }

    /// Undoes one [`Buffer::pin`] of each of `blocks`.
    pub(crate) fn unpin(&self, blocks: &[u32]) {
        let mut state = self.state.lock();
        for &block in blocks {
            state.update(block, |entry| entry.pins -= 1);
        }
        self.state.notify(state);
    }

    /// Lends out a cached block, unless someone has it.
    fn lend(&self, state: &mut State, block: u32) -> Option<Buffer<'_>> {
        let entry = state.entries.get_mut(&block)?;
        let data = entry.data.take()?;
        state.idle.remove(entry.lru_key.take());
        Some(Buffer {
            cache: self,
            block,
            data,
            valid: true,
        })
    }

    /// Finds memory for an absent block, unless every buffer is lent or pinned.
    fn admit(&self, state: &mut State, block: u32) -> Option<Buffer<'_>> {
        let data = if state.entries.len() < self.capacity {
            vec![0; self.disk.block_size].into_boxed_slice()
        } else {
            state.entries.remove(&state.idle.pop_oldest()?)?.data?
        };
        state.entries.insert(block, Entry::default());
        Some(Buffer {
            cache: self,
            block,
            data,
            valid: false,
        })
    }
}

impl State {
    /// Changes the entry of a block that is lent or pinned, and queues it if it is now neither.
    fn update(&mut self, block: u32, change: impl FnOnce(&mut Entry)) {
        let entry = self.entries.get_mut(&block);
        let entry = entry.expect("a block in use stays cached");
        change(entry);
        if entry.pins == 0 && entry.data.is_some() {
            entry.lru_key = Some(self.idle.push(block));
        }
    }
}

impl Buffer<'_> {
    pub(crate) fn block(&self) -> u32 {
        self.block
    }

    /// Keeps the block in the cache until [`Cache::unpin`].
    pub(crate) fn pin(&self) {
        let mut state = self.cache.state.lock();
        state.update(self.block, |entry| entry.pins += 1);
    }

    /// The contents, for a transaction to change. It must fill a block that was never read.
    pub(crate) fn contents_mut(&mut self) -> &mut [u8] {
        self.valid = true;
        &mut self.data
    }
}

impl Deref for Buffer<'_> {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        debug_assert!(self.valid, "block {} was never read", self.block);
        &self.data
    }
}

impl Drop for Buffer<'_> {
    fn drop(&mut self) {
        let mut state = self.cache.state.lock();
        if self.valid {
            let data = core::mem::take(&mut self.data);
            state.update(self.block, |entry| entry.data = Some(data));
        } else {
            state.entries.remove(&self.block);
        }
        self.cache.state.notify(state);
    }
}
