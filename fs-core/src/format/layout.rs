//! Where things are: the regions of a volume, and the arithmetic of inodes and their blocks.

use core::fmt;
use core::ops::Range;

use super::{Format, InodeSlot, LogHeader, Spec};
use crate::disk::BlockIo;
use crate::error::Result;
use crate::metadata::FileKind;

/// The most blocks in a volume, which bounds the checker's two bitmaps at 32 MiB each.
const MAX_BLOCKS: u32 = 1 << 28;
/// The most inodes in a volume.
const MAX_INODES: u32 = 1 << 24;
/// The largest directory, which bounds its index.
const MAX_DIRECTORY_BYTES: u64 = 64 << 20;
/// The longest target of a symbolic link, if a block holds that much.
const MAX_TARGET_BYTES: u64 = 4095;
/// Stock kernels replay no more blocks than this, however long the log is.
const STOCK_LOG_CAPACITY: u32 = 30;
/// The shortest log that xv6 ever had. A shorter one might take a deletion but not its clean-up.
const MIN_WRITABLE_LOG_BLOCKS: usize = 10;

/// The geometry of a volume. Ranges count blocks.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Layout {
    /// The format.
    pub format: Format,
    /// Whether the image reads equally well as `xv6` and `xv6-big`, so that `xv6` is a guess.
    pub assumed: bool,
    /// The size of a block in bytes.
    pub block_size: u32,
    /// The size of the volume in blocks.
    pub blocks: u32,
    /// The number of inodes, counting the unused inode 0.
    pub inodes: u32,
    /// The root directory's inode number.
    pub root: u32,
    /// The log, header first. The oldest xv6 images have none.
    pub log: Range<u32>,
    /// The inodes.
    pub inode_table: Range<u32>,
    /// One bit for each block of the volume, set if it is in use.
    pub bitmap: Range<u32>,
    /// The blocks that files can have.
    pub data: Range<u32>,
}

/// What a block is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Region {
    /// Block 0.
    Boot,
    /// Block 1.
    Superblock,
    /// The first block of the log.
    LogHeader,
    /// A later block of the log, counted from 1.
    Log(u32),
    /// A block of the inode table.
    Inodes {
        /// Its first inode.
        first: u32,
        /// Its last inode.
        last: u32,
    },
    /// A block of the bitmap.
    Bitmap,
    /// A block that a file can have.
    Data,
    /// Padding, or a block past the end.
    Unused,
}

impl fmt::Display for Region {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Boot => f.write_str("boot block"),
            Self::Superblock => f.write_str("superblock"),
            Self::LogHeader => f.write_str("log header"),
            Self::Log(index) => write!(f, "log block {index}"),
            Self::Inodes { first, last } => write!(f, "inodes {first}-{last}"),
            Self::Bitmap => f.write_str("bitmap"),
            Self::Data => f.write_str("data"),
            Self::Unused => f.write_str("unused"),
        }
    }
}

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
    /// The size of the volume in bytes.
    pub fn bytes(&self) -> u64 {
        u64::from(self.blocks) * u64::from(self.block_size)
    }

    /// The size of the largest file in bytes.
    pub fn max_file_size(&self) -> u64 {
        let (spec, fanout) = (self.spec(), u64::from(self.block_size / 4));
        let indirect: u64 = (1..=spec.depth as u32).map(|depth| fanout.pow(depth)).sum();
        (spec.direct as u64 + indirect) * u64::from(self.block_size)
    }

    /// The most blocks that one commit writes.
    pub fn log_capacity(&self) -> u32 {
        match self.spec().log_header {
            LogHeader::Counted => self.log_slots().min(STOCK_LOG_CAPACITY),
            LogHeader::Checksummed => self.log_slots(),
        }
    }

    /// Says what `block` is for.
    pub fn region(&self, block: u32) -> Region {
        match block {
            0 => Region::Boot,
            1 => Region::Superblock,
            _ if self.log.contains(&block) => match block - self.log.start {
                0 => Region::LogHeader,
                index => Region::Log(index),
            },
            _ if self.used_inode_blocks().contains(&block) => {
                let first = (block - self.inode_table.start) * self.inodes_per_block();
                let last = self.inodes.min(first + self.inodes_per_block()) - 1;
                Region::Inodes { first, last }
            }
            _ if self.bitmap.contains(&block) => Region::Bitmap,
            _ if self.data.contains(&block) => Region::Data,
            _ => Region::Unused,
        }
    }

    pub(crate) fn spec(&self) -> &'static Spec {
        self.format.spec()
    }

    /// Says what is impossible about this layout, if anything is. The other methods rely on it.
    pub(crate) fn flaw(&self) -> Option<&'static str> {
        let Self {
            log,
            inode_table,
            bitmap,
            data,
            ..
        } = self;
        let order = match self.format {
            Format::Xv6Rev8 => [inode_table, bitmap, data, log],
            _ => [log, inode_table, bitmap, data],
        };
        let edges = order.into_iter().flat_map(|range| [range.start, range.end]);
        let bitmap_blocks =
            self.blocks.div_ceil(self.bits_per_block())..=self.blocks / self.bits_per_block() + 1;
        if self.blocks > MAX_BLOCKS {
            Some("the volume has more than 268,435,456 blocks")
        } else if self.inodes > MAX_INODES {
            Some("the volume has more than 16,777,216 inodes")
        } else if self.inodes <= self.root {
            Some("the volume has too few inodes for a root directory")
        } else if data.is_empty()
            || ![2]
                .into_iter()
                .chain(edges)
                .chain([self.blocks])
                .is_sorted()
        {
            Some("the log, inodes, bitmap and data do not fit in the volume")
        } else if self.inodes.div_ceil(self.inodes_per_block()) as usize > inode_table.len() {
            Some("the inodes do not fit in their blocks")
        } else if !bitmap_blocks.contains(&(bitmap.end - bitmap.start)) {
            Some("the bitmap is the wrong size for the volume")
        } else {
            None
        }
    }

    /// How many blocks both the log and its header have room for.
    pub(crate) fn log_slots(&self) -> u32 {
        let listed = (self.block_size - self.spec().log_header.list_offset() as u32) / 4;
        listed.min(self.log.len().saturating_sub(1) as u32)
    }

    /// Whether the log is long enough to change the volume through.
    pub(crate) fn is_writable(&self) -> bool {
        self.log.len() >= MIN_WRITABLE_LOG_BLOCKS
    }

    pub(crate) fn is_loggable(&self, block: u32) -> bool {
        [&self.inode_table, &self.bitmap, &self.data]
            .iter()
            .any(|range| range.contains(&block))
    }

    pub(crate) fn bits_per_block(&self) -> u32 {
        self.block_size * 8
    }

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

    fn used_inode_blocks(&self) -> Range<u32> {
        self.inode_table.start..self.locate_inode(self.inodes - 1).0 + 1
    }

    /// Shows `visit` every inode that is not free, reading the table in large pieces.
    pub(crate) fn scan_inodes(
        &self,
        disk: &BlockIo,
        mut visit: impl FnMut(u32, InodeSlot) -> Result<()>,
    ) -> Result<()> {
        let (spec, numbers) = (self.spec(), self.inode_numbers());
        let blocks = self.inode_table.start..self.locate_inode(numbers.end - 1).0 + 1;
        for piece in disk.pieces(blocks) {
            let first = (piece.start - self.inode_table.start) * self.inodes_per_block();
            for (number, bytes) in (first..).zip(disk.read_range(piece)?.chunks(spec.inode_size)) {
                // Every format opens an inode with its type, which is zero if it is free.
                if bytes[..2] != [0, 0] && numbers.contains(&number) {
                    visit(number, spec.decode_inode(bytes))?;
                }
            }
        }
        Ok(())
    }

    /// The tree for each address of an inode, in order.
    pub(crate) fn trees(&self) -> impl Iterator<Item = Tree> + use<> {
        let (spec, fanout) = (self.spec(), u64::from(self.block_size / 4));
        let mut first = 0;
        (1..=spec.direct + spec.depth).map(move |count| {
            let depth = count.saturating_sub(spec.direct) as u32;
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
        self.spec().fixed_entry.unwrap_or(self.block_size as usize) as u64
    }

    /// How many blocks it takes to hold `bytes`.
    pub(crate) fn blocks_for(&self, bytes: u64) -> u64 {
        bytes.div_ceil(self.block_size.into())
    }
}
