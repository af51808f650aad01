//! One block of a directory, as a list of entries that covers it exactly.
//!
//! An entry may be unused, or longer than its name needs; either leaves room for another. An entry
//! never moves, so its offset is a stable place from which to resume a listing.

use alloc::vec;
use alloc::vec::Vec;

use crate::format::{Entry, Layout, Spec};
use crate::metadata::FileKind;

pub(crate) struct DirBlock {
    spec: Spec,
    bytes: Vec<u8>,
}

impl DirBlock {
    pub(crate) fn new(layout: &Layout, bytes: Vec<u8>) -> Self {
        Self {
            spec: *layout.spec(),
            bytes,
        }
    }

    /// A block with no names, which is also what a hole in a directory stands for.
    pub(crate) fn empty(layout: &Layout) -> Self {
        let mut block = Self::new(layout, vec![0; layout.block_size as usize]);
        block.erase_from(0);
        block
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Every entry with its offset, used or not, up to the first that is malformed.
    fn slots(&self) -> impl Iterator<Item = (usize, Entry<'_>)> {
        let at = |offset| Some((offset, self.entry_at(offset)?));
        core::iter::successors(at(0), move |(offset, entry)| at(offset + entry.length))
    }

    /// The entries in use, with their offsets.
    pub(crate) fn entries(&self) -> impl Iterator<Item = (usize, Entry<'_>)> {
        self.slots().filter(|(_, entry)| entry.inode != 0)
    }

    pub(crate) fn entry_at(&self, offset: usize) -> Option<Entry<'_>> {
        self.spec.decode_entry(&self.bytes[offset..])
    }

    /// The offset of the first malformed entry, if there is one.
    pub(crate) fn malformed_at(&self) -> Option<usize> {
        if self.spec.fixed_entry().is_some() {
            return None;
        }
        let end = self
            .slots()
            .last()
            .map_or(0, |(offset, entry)| offset + entry.length);
        (end < self.bytes.len()).then_some(end)
    }

    /// The size of the largest entry that could be inserted.
    pub(super) fn room(&self) -> usize {
        self.slots()
            .map(|(_, entry)| entry.length - self.needs(&entry))
            .max()
            .unwrap_or(0)
    }

    /// Adds a name in the first place with room. Like the next two, this returns the offset of the
    /// entry, or `None` if it changed nothing.
    pub(crate) fn insert(&mut self, name: &[u8], inode: u32, kind: FileKind) -> Option<usize> {
        let size = self.spec.entry_size(name.len());
        let (offset, host) = self
            .slots()
            .find(|(_, host)| host.length - self.needs(host) >= size)?;
        let (kept, length) = (self.needs(&host), host.length - self.needs(&host));
        if kept > 0 {
            self.edit(offset, |entry| entry.length = kept)?;
        }
        self.put(
            offset + kept,
            &Entry {
                inode,
                kind: Some(kind),
                name,
                length,
            },
        );
        Some(offset + kept)
    }

    /// Makes the entry at `offset` name another file.
    pub(crate) fn retarget(&mut self, offset: usize, inode: u32, kind: FileKind) -> Option<usize> {
        self.edit(offset, |entry| {
            (entry.inode, entry.kind) = (inode, Some(kind))
        })
    }

    /// Removes the entry at `offset`. Where lengths vary, the entry before it takes its room.
    pub(crate) fn remove(&mut self, offset: usize) -> Option<usize> {
        let length = self.entry_at(offset)?.length;
        let before = self
            .slots()
            .find(|(start, entry)| start + entry.length == offset);
        match before.filter(|_| self.spec.fixed_entry().is_none()) {
            Some((before, _)) => _ = self.edit(before, |entry| entry.length += length)?,
            None => self.put_unused(offset, length),
        }
        Some(offset)
    }

    /// Removes every entry from `offset` on, without reading them.
    pub(crate) fn erase_from(&mut self, offset: usize) {
        self.put_unused(offset, self.bytes.len() - offset);
    }

    fn needs(&self, entry: &Entry) -> usize {
        if entry.inode == 0 {
            0
        } else {
            self.spec.entry_size(entry.name.len())
        }
    }

    fn edit(&mut self, offset: usize, change: impl FnOnce(&mut Entry)) -> Option<usize> {
        let entry = self.entry_at(offset)?;
        let name = entry.name.to_vec();
        let mut entry = Entry {
            name: &name,
            ..entry
        };
        change(&mut entry);
        self.put(offset, &entry);
        Some(offset)
    }

    fn put_unused(&mut self, offset: usize, length: usize) {
        self.put(
            offset,
            &Entry {
                inode: 0,
                kind: None,
                name: &[],
                length,
            },
        );
    }

    fn put(&mut self, offset: usize, entry: &Entry) {
        let bytes = &mut self.bytes[offset..offset + entry.length];
        bytes.fill(0);
        self.spec.encode_entry(entry, bytes);
    }
}
