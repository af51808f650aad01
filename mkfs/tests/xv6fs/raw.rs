//! Damages an image in the `xv6` format by its bytes, with none of the file system's code.

use crate::support::Scratch;

pub(crate) const BLOCK: usize = 1024;

// Offsets within an inode.
pub(crate) const TYPE: usize = 0;
pub(crate) const LINKS: usize = 6;
pub(crate) const SIZE: usize = 8;
pub(crate) const ADDRESSES: usize = 12;

pub(crate) struct Raw(pub(crate) Vec<u8>);

impl Raw {
    /// Edits the scratch folder's `fs.img`.
    pub(crate) fn edit<T>(scratch: &Scratch, edit: impl FnOnce(&mut Self) -> T) -> T {
        let mut raw = Self(scratch.read("fs.img"));
        let outcome = edit(&mut raw);
        scratch.write("fs.img", raw.0);
        outcome
    }

    pub(crate) fn word(&self, at: usize) -> usize {
        u32::from_le_bytes(self.0[at..at + 4].try_into().unwrap()) as usize
    }

    pub(crate) fn set_word(&mut self, at: usize, value: usize) {
        self.0[at..at + 4].copy_from_slice(&(value as u32).to_le_bytes());
    }

    pub(crate) fn set_half(&mut self, at: usize, value: usize) {
        self.0[at..at + 2].copy_from_slice(&(value as u16).to_le_bytes());
    }

    /// Where the log header is.
    pub(crate) fn log(&self) -> usize {
        self.word(BLOCK + 20) * BLOCK
    }

    /// Where an inode is.
    pub(crate) fn inode(&self, number: usize) -> usize {
        self.word(BLOCK + 24) * BLOCK + 64 * number
    }

    pub(crate) fn first_block(&self, inode: usize) -> usize {
        self.word(self.inode(inode) + ADDRESSES)
    }

    pub(crate) fn flip_bitmap(&mut self, block: usize) {
        let bitmap = self.word(BLOCK + 28) * BLOCK;
        self.0[bitmap + block / 8] ^= 1 << (block % 8);
    }

    /// Where a directory's entry for `name` is.
    pub(crate) fn entry(&self, directory: usize, name: &str) -> usize {
        let start = self.first_block(directory) * BLOCK;
        let named = |&at: &usize| {
            self.0[at + 2..at + 16].split(|&byte| byte == 0).next() == Some(name.as_bytes())
        };
        (start..start + BLOCK).step_by(16).find(named).unwrap()
    }

    /// Makes a directory's entry for `name` point at another inode, or with 0 at none.
    pub(crate) fn point(&mut self, directory: usize, name: &str, inode: usize) {
        self.set_half(self.entry(directory, name), inode);
    }

    pub(crate) fn rename(&mut self, directory: usize, name: &str, new: &[u8]) {
        let at = self.entry(directory, name) + 2;
        self.0[at..at + 14].fill(0);
        self.0[at..at + new.len()].copy_from_slice(new);
    }
}
