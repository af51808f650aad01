//! The arithmetic of inodes: where each is in the table, and which blocks hang from its addresses.

use core::ops::Range;

use super::spec::is_free;
use super::{InodeSlot, Layout};
use crate::disk::BlockIo;
use crate::error::Result;
use crate::metadata::FileKind;

/// The largest directory, which bounds its index.
const MAX_DIRECTORY_BYTES: u64 = 64 << 20;
/// The longest target of a symbolic link, if a block holds that much.
const MAX_TARGET_BYTES: u64 = 4095;

/// The blocks that hang from one address in an inode.
#[derive(Clone, Copy)]
pub(crate) struct Tree {
    /// The levels of indirect blocks above the data: 0 for a direct address.
    pub(crate) depth: u32,
    /// The index in the file of its first data block.
    pub(crate) first: u64,
    /// How many data blocks it can hold.
    pub(crate) span: u64,
    /// How many addresses an indirect block holds.
    fanout: u64,
}

impl Tree {
    /// The tree that hangs from one entry of this tree's indirect block.
    pub(crate) fn child(self, entry: usize) -> Self {
        let span = self.span / self.fanout;
        Self {
            depth: self.depth - 1,
            first: self.first + entry as u64 * span,
            span,
            ..self
        }
    }

    /// The entry of this tree's indirect block that leads to block `index` of the file.
    pub(crate) fn entry_for(self, index: u64) -> usize {
        ((index - self.first) / (self.span / self.fanout)) as usize
    }

    pub(crate) fn end(self) -> u64 {
        self.first + self.span
    }
}

impl Layout {
    pub(crate) fn inodes_per_block(&self) -> u32 {
        self.block_size / self.spec().inode_size as u32
    }

    /// The inode numbers that files can have.
    pub(crate) fn inode_numbers(&self) -> Range<u32> {
        self.root..self.inodes.min(self.spec().max_inodes)
    }

    /// The block that holds an inode, and the offset in it.
    pub(crate) fn locate_inode(&self, number: u32) -> (u32, usize) {
        let per_block = self.inodes_per_block();
        let offset = (number % per_block) as usize * self.spec().inode_size;
        (self.inode_table.start + number / per_block, offset)
    }

    /// Shows `visit` the bytes of every inode that is not free, reading the table in large pieces.
    pub(crate) fn scan_table(
        &self,
        disk: &BlockIo,
        mut visit: impl FnMut(u32, &[u8]) -> Result<()>,
    ) -> Result<()> {
        let numbers = self.inode_numbers();
        let blocks = self.inode_table.start..self.locate_inode(numbers.end - 1).0 + 1;
        let mut number = 0;
        for piece in disk.pieces(blocks) {
            for block in disk.read_range(piece)?.chunks(disk.block_size) {
                for bytes in block.chunks_exact(self.spec.inode_size) {
                    if !is_free(bytes) && numbers.contains(&number) {
                        visit(number, bytes)?;
                    }
                    number += 1;
                }
            }
        }
        Ok(())
    }

    /// Shows `visit` every inode that is not free.
    pub(crate) fn scan_inodes(
        &self,
        disk: &BlockIo,
        mut visit: impl FnMut(u32, InodeSlot) -> Result<()>,
    ) -> Result<()> {
        self.scan_table(disk, |number, bytes| {
            visit(number, self.spec.decode_inode(bytes))
        })
    }

    /// The tree for each address of an inode, in order.
    pub(crate) fn trees(&self) -> impl Iterator<Item = Tree> + use<> {
        let fanout = u64::from(self.block_size / 4);
        let mut first = 0;
        super::depths(self.spec.addresses).map(move |depth| {
            let tree = Tree {
                depth,
                first,
                span: fanout.pow(depth),
                fanout,
            };
            first = tree.end();
            tree
        })
    }

    /// The largest size that a file of this kind can have.
    pub(crate) fn max_size(&self, kind: FileKind) -> u64 {
        match kind {
            FileKind::File => self.max_file_size(),
            FileKind::Directory => self
                .max_file_size()
                .min(self.bytes())
                .min(MAX_DIRECTORY_BYTES),
            FileKind::Symlink => MAX_TARGET_BYTES.min(self.block_size.into()),
            _ => 0,
        }
    }

    /// A directory's size is a multiple of this.
    pub(crate) fn directory_unit(&self) -> u64 {
        self.spec()
            .fixed_entry()
            .unwrap_or(self.block_size as usize) as u64
    }

    /// How many blocks it takes to hold `bytes`.
    pub(crate) fn blocks_for(&self, bytes: u64) -> u64 {
        bytes.div_ceil(self.block_size.into())
    }
}
