//! Layer 5: directories, which are files that map names to inode numbers.
//!
//! This file keeps one directory's entries; `names` and `rename` hold the calls that use them. The
//! first look-up reads the whole directory into an [`Index`], so that later ones, and the search
//! for room, read no more than the block that they change.

mod block;
mod names;
mod rename;

use alloc::vec;
use alloc::vec::Vec;
use core::sync::atomic::Ordering::SeqCst;

use crate::error::{Error, Result, require};
use crate::inode::{Found, Index, Inode, Locked, Mapping};
use crate::log::Transaction;
use crate::metadata::FileKind;

pub(crate) use block::DirBlock;
pub use names::NewNode;

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct DirEntry {
    /// The name. A damaged or hostile image can put any bytes here, even `/`.
    pub name: Vec<u8>,
    /// The file's inode number.
    pub inode: u32,
    /// The file's type, if the format keeps it in the entry.
    pub kind: Option<FileKind>,
    /// The offset from which [`Inode::read_dir`] lists the entries after this one.
    pub next: u64,
}

/// Whether `name` is `.` or `..`.
pub(crate) fn is_dot(name: &[u8]) -> bool {
    matches!(name, b"." | b"..")
}

/// Whether `name` can be a component of a path.
pub(crate) fn is_valid_name(name: &[u8]) -> bool {
    !name.is_empty() && !name.contains(&b'/') && !name.contains(&0)
}

impl Inode {
    /// Lists some of a directory's entries from `offset` on, `.` and `..` among them. Start at 0
    /// and go on from the last entry's `next`, until nothing is returned.
    pub fn read_dir(&self, offset: u64) -> Result<Vec<DirEntry>> {
        let mut dir = self.lock()?;
        require(dir.disk.is_directory(), Error::NotDirectory)?;
        let block_size = u64::from(dir.layout().block_size);
        let mut batch = Vec::new();
        let mut index = offset / block_size;
        while batch.is_empty() && index < dir.block_count() && dir.disk.links > 0 {
            for (within, entry) in dir.read_block(index)?.entries() {
                let position = index * block_size + within as u64;
                if position >= offset {
                    let (name, next) = (entry.name.to_vec(), position + 1);
                    batch.push(DirEntry {
                        name,
                        inode: entry.inode,
                        kind: entry.kind,
                        next,
                    });
                }
            }
            index += 1;
        }
        Ok(batch)
    }

    /// Lists a whole directory, without `.` and `..`.
    pub fn entries(&self) -> Result<Vec<DirEntry>> {
        let (mut entries, mut offset) = (Vec::new(), 0);
        loop {
            let batch = self.read_dir(offset)?;
            let Some(last) = batch.last() else {
                return Ok(entries);
            };
            offset = last.next;
            entries.extend(batch.into_iter().filter(|entry| !is_dot(&entry.name)));
        }
    }
}

impl Locked<'_> {
    /// The file that `name` names in this directory. A removed directory has no names.
    pub(crate) fn find(&mut self, name: &[u8]) -> Result<Option<Inode>> {
        if self.disk.links == 0 {
            return Ok(None);
        }
        let Some(&Found { inode, .. }) = self.index()?.names.get(name) else {
            return Ok(None);
        };
        if !self.layout().inode_numbers().contains(&inode) {
            return Err(
                self.corrupt_entry(name, "a directory entry's inode number is out of range")
            );
        }
        // Returning the directory itself would make the caller lock it twice.
        if inode == self.number() && !is_dot(name) {
            return Err(self.corrupt_entry(name, "a directory holds itself"));
        }
        Ok(Some(Inode::get(self.inode.volume(), inode)))
    }

    /// The inode number in this directory's `..`.
    fn parent(&mut self) -> Result<u32> {
        require(self.disk.links > 0, Error::NotFound)?;
        let missing = self.corrupt("a directory has no parent");
        let parent = self.index()?.names.get(&b".."[..]).ok_or(missing)?.inode;
        require(self.layout().inode_numbers().contains(&parent), missing).map(|()| parent)
    }

    fn is_empty(&mut self) -> Result<bool> {
        Ok(self.index()?.names.keys().all(|name| is_dot(name)))
    }

    /// Adds a name that the directory does not have. Like the next two, this stores the inode.
    pub(crate) fn add_entry(
        &mut self,
        tx: &mut Transaction,
        name: &[u8],
        inode: u32,
        kind: FileKind,
    ) -> Result<()> {
        let size = self.layout().spec().entry_size(name.len());
        let roomy = self
            .index()?
            .room
            .range((size, 0)..)
            .next()
            .map(|&(_, index)| index);
        let index = roomy.unwrap_or(self.block_count());
        let offset = self.edit_block(tx, index, |block| block.insert(name, inode, kind))?;
        self.index_mut().names.insert(
            name.into(),
            Found {
                inode,
                index,
                offset,
            },
        );
        Ok(())
    }

    /// Makes a name that the directory has refer to another file.
    fn retarget_entry(
        &mut self,
        tx: &mut Transaction,
        name: &[u8],
        inode: u32,
        kind: FileKind,
    ) -> Result<()> {
        let found = *self.index()?.names.get(name).ok_or(Error::NotFound)?;
        self.edit_block(tx, found.index, |block| {
            block.retarget(found.offset, inode, kind)
        })?;
        self.index_mut()
            .names
            .insert(name.into(), Found { inode, ..found });
        Ok(())
    }

    fn remove_entry(&mut self, tx: &mut Transaction, name: &[u8]) -> Result<()> {
        let found = *self.index()?.names.get(name).ok_or(Error::NotFound)?;
        self.edit_block(tx, found.index, |block| block.remove(found.offset))?;
        self.index_mut().names.remove(name);
        Ok(())
    }

    /// Changes one block. `edit` returns the offset of the entry that it changed, and so does this.
    fn edit_block(
        &mut self,
        tx: &mut Transaction,
        index: u64,
        edit: impl FnOnce(&mut DirBlock) -> Option<usize>,
    ) -> Result<usize> {
        let layout = self.layout();
        let mut block = self.read_block(index)?;
        let room = block.room();
        // The index can be wrong about a block only if another file shares that block.
        let offset =
            edit(&mut block).ok_or(self.corrupt("a directory shares one of its blocks"))?;

        // Where entries have one size, the directory ends with the last that was ever used.
        let start = index * u64::from(layout.block_size);
        let size = (start + offset as u64 + 1).next_multiple_of(layout.directory_unit());
        require(size <= layout.max_size(FileKind::Directory), Error::NoSpace)?;
        let length = (size.max(self.disk.size) - start).min(layout.block_size.into());
        self.write_piece(tx, start, &block.bytes()[..length as usize])?;
        self.store_modified(tx)?;

        tx.invalidate_on_undo(self.index_mut().stale.clone());
        self.index_mut().room.remove(&(room, index));
        self.index_mut().note_room(block.room(), index);
        Ok(offset)
    }

    fn block_count(&self) -> u64 {
        self.layout().blocks_for(self.disk.size)
    }

    /// Reads one block. A hole, and whatever is past the end, holds no names.
    fn read_block(&mut self, index: u64) -> Result<DirBlock> {
        let layout = self.layout();
        if index < self.block_count()
            && let Mapping::Block(number) = self.map(index)?
        {
            let mut bytes = vec![0; layout.block_size as usize];
            self.read(index * u64::from(layout.block_size), &mut bytes)?;
            let block = DirBlock::new(layout, bytes);
            let error = Error::corrupt(number, "a directory entry is malformed");
            return require(block.malformed_at().is_none(), error).map(|()| block);
        }
        Ok(DirBlock::empty(layout))
    }

    /// The index, built afresh if there is none that can be trusted.
    fn index(&mut self) -> Result<&Index> {
        if self
            .state
            .index
            .as_ref()
            .is_none_or(|index| index.stale.load(SeqCst))
        {
            let mut fresh = Index::default();
            for index in 0..self.block_count() {
                let block = self.read_block(index)?;
                for (offset, entry) in block.entries() {
                    let found = Found {
                        inode: entry.inode,
                        index,
                        offset,
                    };
                    fresh.names.entry(entry.name.into()).or_insert(found);
                }
                fresh.note_room(block.room(), index);
            }
            self.state.index = Some(fresh);
        }
        Ok(self.index_mut())
    }

    /// The index that [`index`](Self::index) last returned.
    fn index_mut(&mut self) -> &mut Index {
        self.state.index.get_or_insert_default()
    }

    /// An error that names the block that holds the entry for `name`.
    fn corrupt_entry(&mut self, name: &[u8], what: &'static str) -> Error {
        let found = self
            .index()
            .ok()
            .and_then(|index| index.names.get(name).copied());
        match found.map(|found| self.map(found.index)) {
            Some(Ok(Mapping::Block(block))) => Error::corrupt(block, what),
            _ => self.corrupt(what),
        }
    }
}
