//! Layer 3: the log, which makes each transaction survive a crash whole or not at all.
//!
//! [`Log::transact`] reserves room in the open *group* and runs a [`Transaction`], which changes
//! blocks in the cache. A block that several transactions change is logged once. A commit waits
//! for the running transactions to end, copies the group's blocks, and writes the copy by the
//! protocol in [`journal`]. Meanwhile the next group fills, and so concurrent callers share a
//! commit.
//!
//! A transaction never waits for an inode lock: callers take their locks first. A commit therefore
//! waits for nothing but the disk, and may be started with locks held.
//!
//! After a failed commit the state of the disk is unknown, so the log refuses all further changes.

mod journal;
mod transaction;

use alloc::sync::Arc;
use alloc::vec::Vec;

use hashbrown::HashSet;

use crate::cache::Cache;
use crate::error::{Error, Result};
use crate::sync::{Monitor, Scheduler, SpinMutexGuard};

pub use journal::LogState;
pub(crate) use journal::{Journal, read_log};
pub(crate) use transaction::Transaction;

/// The most blocks that a call other than `write` changes. The worst is a rename: three directory
/// blocks, four inodes, and two new indirect blocks with three bitmap blocks for a growing target.
pub(crate) const CALL_BLOCKS: usize = 12;

pub(crate) struct Log {
    pub(crate) cache: Cache,
    journal: Journal,
    capacity: usize,
    state: Monitor<State>,
}

#[derive(Default)]
struct State {
    /// The blocks of the open group.
    blocks: HashSet<u32>,
    /// How many more its running transactions may add.
    reserved: usize,
    running: usize,
    /// Transactions that have asked to begin, and those that have begun.
    arrivals: u64,
    admitted: u64,
    /// Set while a commit waits for the running transactions and copies their blocks.
    closing: bool,
    /// Groups closed so far. One more than `durable` means that a commit is writing.
    closed: u64,
    durable: u64,
    logged_blocks: u64,
    read_only: bool,
    failure: Option<Error>,
}

impl Log {
    pub(crate) fn new(
        cache: Cache,
        journal: Journal,
        read_only: bool,
        scheduler: Arc<dyn Scheduler>,
    ) -> Self {
        let state = State {
            read_only,
            ..State::default()
        };
        Self {
            cache,
            capacity: journal.capacity(),
            journal,
            state: Monitor::new(state, scheduler),
        }
    }

    /// Waits until every transaction that has ended is durable.
    pub(crate) fn sync(&self) -> Result<()> {
        let state = self.state.lock();
        let group = state.closed + u64::from(!state.blocks.is_empty());
        self.commit_through(state, group)
    }

    /// Commits what is left and refuses further changes.
    pub(crate) fn close(&self) -> Result<()> {
        let mut state = self.state.lock();
        state.read_only = true;
        self.state.notify(state);
        let mut state = self.state.lock();
        while state.running > 0 {
            state = self.state.wait(state);
        }
        drop(state);
        self.sync()?;
        self.journal.finish(&self.cache.disk)
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.state.lock().read_only
    }

    /// The number of commits so far, and of blocks in them.
    pub(crate) fn totals(&self) -> (u64, u64) {
        let state = self.state.lock();
        (state.durable, state.logged_blocks)
    }

    fn end(&self, unused: usize) {
        let mut state = self.state.lock();
        state.reserved -= unused;
        state.running -= 1;
        self.state.notify(state);
    }

    /// Waits until `group` is durable, committing it unless someone else does.
    fn commit_through<'a>(
        &'a self,
        mut state: SpinMutexGuard<'a, State>,
        group: u64,
    ) -> Result<()> {
        while state.durable < group {
            if let Some(error) = state.failure {
                return Err(error);
            } else if state.closing || state.closed > state.durable {
                state = self.state.wait(state);
            } else {
                return self.commit(state);
            }
        }
        Ok(())
    }

    fn commit<'a>(&'a self, state: SpinMutexGuard<'a, State>) -> Result<()> {
        let (homes, mut image) = self.close_group(state);
        let outcome = self.journal.commit(&self.cache.disk, &homes, &mut image);
        if outcome.is_ok() {
            self.cache.unpin(&homes);
        }

        let mut state = self.state.lock();
        match outcome {
            Ok(()) => {
                state.durable += 1;
                state.logged_blocks += homes.len() as u64;
            }
            Err(error) => {
                state.failure = Some(error);
                state.read_only = true;
            }
        }
        self.state.notify(state);
        outcome
    }

    /// Ends the open group and opens the next. Returns the group's block numbers in order, and an
    /// image of the log: a blank header, then those blocks.
    fn close_group<'a>(&'a self, mut state: SpinMutexGuard<'a, State>) -> (Vec<u32>, Vec<u8>) {
        state.closing = true;
        while state.running > 0 {
            state = self.state.wait(state);
        }
        let mut homes = Vec::from_iter(state.blocks.drain());
        state.closed += 1;
        drop(state);

        homes.sort_unstable();
        let block_size = self.cache.disk.block_size;
        let mut image = Vec::with_capacity((1 + homes.len()) * block_size);
        image.resize(block_size, 0);
        for &home in &homes {
            image.extend_from_slice(&self.cache.lock(home));
        }

        let mut state = self.state.lock();
        state.closing = false;
        self.state.notify(state);
        (homes, image)
    }
}

impl Drop for Log {
    /// Commits a lazy volume's remaining changes. Only an explicit unmount reports a failure.
    fn drop(&mut self) {
        let _ = self.sync();
    }
}
