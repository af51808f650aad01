//! Names for the parts of a volume, for reports.

use alloc::vec::Vec;
use core::fmt;
use core::ops::Range;

use super::Layout;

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
    /// A block between two regions, which a modified kernel has set aside, as for swap.
    Gap,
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
            Self::Gap => f.write_str("gap"),
        }
    }
}

impl Layout {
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
            _ if block >= self.blocks || self.inode_table.contains(&block) => Region::Unused,
            _ => Region::Gap,
        }
    }

    /// Every block of the volume in order, by region: `boot`, `superblock`, `log`, `inodes`,
    /// `bitmap`, `data` or `gap`.
    pub fn regions(&self) -> Vec<(&'static str, Range<u32>)> {
        let named = [
            ("boot", 0..1),
            ("superblock", 1..2),
            ("log", self.log.clone()),
            ("inodes", self.inode_table.clone()),
            ("bitmap", self.bitmap.clone()),
            ("data", self.data.clone()),
        ];
        let edges = named
            .iter()
            .flat_map(|(_, blocks)| [blocks.start, blocks.end]);
        let mut edges = Vec::from_iter(edges.chain([self.blocks]));
        edges.sort_unstable();
        edges.dedup();
        let name = |block| {
            named
                .iter()
                .find(|(_, blocks)| blocks.contains(&block))
                .map_or("gap", |(name, _)| name)
        };
        edges
            .windows(2)
            .map(|edge| (name(edge[0]), edge[0]..edge[1]))
            .collect()
    }

    fn used_inode_blocks(&self) -> Range<u32> {
        self.inode_table.start..self.locate_inode(self.inodes - 1).0 + 1
    }
}
