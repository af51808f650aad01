//! From a file's blocks to the disk's: finding, allocating and freeing through indirect blocks.
//!
//! Every address is checked as it is read, and an error names the block that held it.

use alloc::vec::Vec;
use core::sync::atomic::Ordering::Relaxed;

use super::Locked;
use crate::error::{Error, Result, require};
use crate::format::Tree;
use crate::log::{CALL_BLOCKS, Transaction};
use crate::util::{u32_at, words};

/// Where a block of a file is.
pub(crate) enum Mapping {
    Block(u32),
    /// It is in a hole, which lasts at least until this block index.
    HoleUntil(u64),
}

/// Where an address is stored.
#[derive(Clone, Copy)]
enum Place {
    Inode(usize),
    Indirect { block: u32, entry: usize },
}

impl Locked<'_> {
    /// Finds block `index` of the file.
    pub(crate) fn map(&self, index: u64) -> Result<Mapping> {
        let (slot, mut tree) = self.tree_for(index)?;
        let mut block = self.address(Place::Inode(slot))?;
        if block == 0 {
            return Ok(Mapping::HoleUntil(tree.end()));
        }
        while tree.depth > 0 {
            let entry = tree.entry_for(index);
            let table = self.fs.log.cache.read(block)?;
            let empty = words(&table[4 * entry..])
                .take_while(|&word| word == 0)
                .count();
            if empty > 0 {
                return Ok(Mapping::HoleUntil(tree.child(entry + empty).first));
            }
            block = self.checked(u32_at(&table, 4 * entry), Place::Indirect { block, entry })?;
            tree = tree.child(entry);
        }
        Ok(Mapping::Block(block))
    }

    /// Finds block `index` of the file, allocating it and its indirect blocks if need be.
    pub(super) fn map_or_allocate(&mut self, tx: &mut Transaction, index: u64) -> Result<u32> {
        let (slot, mut tree) = self.tree_for(index)?;
        if self
            .layout()
            .confirmed_blocks
            .is_some_and(|confirmed| index >= confirmed)
        {
            self.fs.assumed_writes.fetch_add(1, Relaxed);
        }
        let mut place = Place::Inode(slot);
        loop {
            let mut block = self.address(place)?;
            if block == 0 {
                block = self.fs.bitmap.allocate(&self.fs.log.cache, tx)?;
                self.set_address(tx, place, block)?;
                self.disk.blocks = self.disk.blocks.saturating_add(1);
            }
            if tree.depth == 0 {
                return Ok(block);
            }
            let entry = tree.entry_for(index);
            (place, tree) = (Place::Indirect { block, entry }, tree.child(entry));
        }
    }

    /// Frees every block past the end of the file, in as many transactions as that takes. Each
    /// leaves a sound file, and the last clears the inode's `truncating` mark.
    pub(super) fn trim(&mut self) -> Result<()> {
        // Most files need little room, and so can share a commit.
        let mut room = CALL_BLOCKS;
        while !self.transact_partly(room, Self::trim_some)? {
            room = usize::MAX;
        }
        Ok(())
    }

    /// Frees as much as one transaction can. Returns whether that was all.
    fn trim_some(&mut self, tx: &mut Transaction) -> Result<bool> {
        let mut freed = 0;
        let mut trees = self.layout().trees().enumerate();
        let outcome = trees
            .try_for_each(|(slot, tree)| self.trim_tree(tx, Place::Inode(slot), tree, &mut freed));
        match outcome {
            Ok(()) => self.disk.truncating = false,
            Err(Error::LogFull) if freed > 0 => {}
            Err(error) => return Err(error),
        }
        self.disk.blocks = self.disk.blocks.saturating_sub(freed);
        self.store(tx)?;
        Ok(outcome.is_ok())
    }

    /// Frees the part of one tree that is past the end, leaves before the blocks that list them.
    fn trim_tree(
        &mut self,
        tx: &mut Transaction,
        place: Place,
        tree: Tree,
        freed: &mut u32,
    ) -> Result<()> {
        let keep = self.layout().blocks_for(self.disk.size);
        let block = if tree.end() > keep {
            self.address(place)?
        } else {
            0
        };
        if block == 0 {
            return Ok(());
        }
        if tree.depth > 0 {
            let children = Vec::from_iter(words(&self.fs.log.cache.read(block)?));
            for (entry, _) in children
                .into_iter()
                .enumerate()
                .filter(|&(_, child)| child != 0)
            {
                self.trim_tree(
                    tx,
                    Place::Indirect { block, entry },
                    tree.child(entry),
                    freed,
                )?;
            }
        }
        if tree.first >= keep {
            tx.attempt(|tx| {
                self.fs.bitmap.free(tx, block)?;
                self.set_address(tx, place, 0)
            })?;
            *freed += 1;
        }
        Ok(())
    }

    /// The offset of the first data, or of the first hole, from `offset` up to the end of the file.
    pub(super) fn seek(&self, offset: u64, want_data: bool) -> Result<Option<u64>> {
        let layout = self.layout();
        let block_size = u64::from(layout.block_size);
        let mut index = offset / block_size;
        // Each step passes a data block or a run of empty addresses. A sound file has few of those
        // for each block of the volume, but one whose indirect blocks repeat could have billions.
        for _ in 0..4 * u64::from(layout.blocks) {
            if index >= layout.blocks_for(self.disk.size) {
                return Ok(None);
            }
            index = match (self.map(index)?, want_data) {
                (Mapping::Block(_), false) => index + 1,
                (Mapping::HoleUntil(next), true) => next,
                _ => return Ok(Some(offset.max(index * block_size))),
            };
        }
        Err(self.corrupt("a file has more blocks than the volume"))
    }

    fn tree_for(&self, index: u64) -> Result<(usize, Tree)> {
        let mut trees = self.layout().trees().enumerate();
        trees
            .find(|(_, tree)| index < tree.end())
            .ok_or(Error::FileTooLarge)
    }

    fn address(&self, place: Place) -> Result<u32> {
        let address = match place {
            Place::Inode(slot) => self.disk.addresses[slot],
            Place::Indirect { block, entry } => u32_at(&self.fs.log.cache.read(block)?, 4 * entry),
        };
        self.checked(address, place)
    }

    fn checked(&self, address: u32, place: Place) -> Result<u32> {
        let valid = address == 0 || self.layout().is_file_block(address);
        let what = "it holds an address outside the data blocks";
        let error = match place {
            Place::Inode(_) => self.corrupt(what),
            Place::Indirect { block, .. } => Error::corrupt(block, what),
        };
        require(valid, error).map(|()| address)
    }

    fn set_address(&mut self, tx: &mut Transaction, place: Place, address: u32) -> Result<()> {
        match place {
            Place::Inode(slot) => self.disk.addresses[slot] = address,
            Place::Indirect { block, entry } => {
                tx.write(block, 4 * entry, &address.to_le_bytes())?
            }
        }
        Ok(())
    }
}
