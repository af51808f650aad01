//! The inodes in memory: which are referred to, and which numbers are free.

use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ops::Range;
use core::sync::atomic::Ordering::SeqCst;

use hashbrown::HashMap;

use super::state::Shared;
use crate::disk::BlockIo;
use crate::error::{Error, Result};
use crate::format::{InodeSlot, Layout};
use crate::sync::SpinMutex;
use crate::util::{BitSet, Lru, LruKey, first_clear_bit};

/// Directories stay cached with no reference, for the sake of their indexes, up to this many names.
const MAX_IDLE_NAMES: usize = 1 << 18;
/// The fixed cost of caching an idle directory, counted in names.
const NAMES_PER_DIRECTORY: usize = 64;

/// What one pass over the inode table finds.
#[derive(Default)]
pub(crate) struct InodeScan {
    pub(crate) numbers: InodeAllocator,
    /// The inodes whose deletion or truncation was interrupted.
    pub(crate) unfinished: Vec<u32>,
}

impl InodeScan {
    pub(crate) fn run(disk: &BlockIo, layout: &Layout) -> Result<Self> {
        let untried = layout.inode_numbers();
        let (used, free) = (BitSet::new(untried.end), untried.len() as u32);
        let mut scan = Self {
            numbers: InodeAllocator {
                used,
                untried,
                free,
            },
            unfinished: Vec::new(),
        };
        layout.scan_inodes(disk, |number, slot| {
            scan.numbers.used.insert(number);
            scan.numbers.free -= 1;
            if matches!(slot, InodeSlot::Used(inode) if inode.links == 0 || inode.truncating) {
                scan.unfinished.push(number);
            }
            Ok(())
        })?;
        Ok(scan)
    }
}

/// Hands out the lowest free inode number.
#[derive(Default)]
pub(crate) struct InodeAllocator {
    used: BitSet,
    /// Every free number is in this range.
    untried: Range<u32>,
    free: u32,
}

impl InodeAllocator {
    pub(crate) fn free(&self) -> u32 {
        self.free
    }

    fn take(&mut self) -> Option<u32> {
        self.free = self.free.checked_sub(1)?;
        let number = first_clear_bit(&self.used.0, self.untried.start, self.untried.end)?;
        self.used.insert(number);
        self.untried.start = number + 1;
        Some(number)
    }

    fn give_back(&mut self, number: u32) {
        self.used.remove(number);
        self.untried.start = self.untried.start.min(number);
        self.free += 1;
    }
}

pub(crate) struct InodeTable(SpinMutex<Table>);

struct Table {
    entries: HashMap<u32, Entry>,
    idle: Lru,
    idle_names: usize,
    numbers: InodeAllocator,
}

struct Entry {
    shared: Arc<Shared>,
    references: usize,
    lru_key: Option<LruKey>,
    /// What it adds to `idle_names`.
    weight: usize,
}

impl InodeTable {
    pub(crate) fn new(numbers: InodeAllocator) -> Self {
        Self(SpinMutex::new(Table {
            entries: HashMap::new(),
            idle: Lru::default(),
            idle_names: 0,
            numbers,
        }))
    }

    pub(crate) fn free(&self) -> u32 {
        self.0.lock().numbers.free
    }

    /// The number of references to all inodes together.
    pub(crate) fn references(&self) -> usize {
        self.0
            .lock()
            .entries
            .values()
            .map(|entry| entry.references)
            .sum()
    }

    pub(super) fn take_number(&self) -> Result<u32> {
        self.0.lock().numbers.take().ok_or(Error::NoInodes)
    }

    pub(super) fn acquire(&self, number: u32) -> Arc<Shared> {
        let table = &mut *self.0.lock();
        let entry = table.entries.entry(number).or_insert_with(|| Entry {
            shared: Arc::new(Shared {
                number,
                ..Shared::default()
            }),
            references: 0,
            lru_key: None,
            weight: 0,
        });
        entry.references += 1;
        table.idle.remove(entry.lru_key.take());
        table.idle_names -= core::mem::take(&mut entry.weight);
        entry.shared.clone()
    }

    /// Whether the caller has the only reference to a file that has no name.
    pub(super) fn must_reclaim(&self, shared: &Shared) -> bool {
        self.0.lock().entries[&shared.number].must_reclaim()
    }

    /// Gives up a reference. Refuses if it is the last to a file that has no name.
    pub(super) fn release(&self, shared: &Shared) -> bool {
        let table = &mut *self.0.lock();
        let entry = table.entries.get_mut(&shared.number);
        let entry = entry.expect("an inode stays cached while it has references");
        if entry.must_reclaim() {
            return false;
        }
        entry.references -= 1;
        if entry.references > 0 {
            return true;
        }
        if shared.freed.load(SeqCst) {
            table.entries.remove(&shared.number);
            table.numbers.give_back(shared.number);
        } else if let Some(names) = shared
            .state
            .peek(|state| state.index.as_ref().map(|index| index.names.len()))
        {
            entry.lru_key = Some(table.idle.push(shared.number));
            // The weight is capped, so that one huge directory does not evict its ancestors.
            entry.weight = NAMES_PER_DIRECTORY + names.min(MAX_IDLE_NAMES / 2);
            table.idle_names += entry.weight;
            table.evict();
        } else {
            table.entries.remove(&shared.number);
        }
        true
    }
}

impl Table {
    fn evict(&mut self) {
        while self.idle_names > MAX_IDLE_NAMES
            && let Some(oldest) = self.idle.pop_oldest()
        {
            self.idle_names -= self.entries.remove(&oldest).map_or(0, |entry| entry.weight);
        }
    }
}

impl Entry {
    fn must_reclaim(&self) -> bool {
        self.references == 1 && self.shared.orphaned.load(SeqCst)
    }
}
