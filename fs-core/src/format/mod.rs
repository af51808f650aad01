//! The image formats. A format is a [`Spec`] of numbers, an encoding of inodes and directory
//! entries, and a superblock that gives a [`Layout`]. The layers know nothing else about it.
//!
//! There are two encodings: `ufs` is fixed, and `xv6` has `parameters`. A [`Format`] is a preset.

mod inodes;
mod layout;
mod parameters;
mod region;
mod spec;
pub(crate) mod superblock;
pub(crate) mod ufs;
pub(crate) mod xv6;

use crate::metadata::FileKind;

pub(crate) use inodes::Tree;
pub use layout::{Layout, Undetermined};
pub use parameters::LayoutOptions;
pub use region::Region;
pub use spec::Format;
use spec::is_free;
pub(crate) use spec::{DiskInode, Entry, InodeSlot, LogHeader, MAX_INODE_BYTES, Spec, depths};

impl Format {
    pub(crate) fn spec(self) -> &'static Spec {
        match self {
            Self::Xv6 => &xv6::RISCV,
            Self::Xv6Big => &xv6::BIG,
            Self::Xv6X86 => &xv6::X86,
            Self::Xv6Rev8 => &xv6::REV8,
            Self::UfsLog => &ufs::SPEC,
        }
    }
}

impl Spec {
    fn is_ufs(&self) -> bool {
        self.format == Format::UfsLog
    }

    /// Whether there can be files of this kind.
    pub(crate) fn stores(&self, kind: FileKind) -> bool {
        match kind {
            FileKind::Symlink => self.symlinks,
            _ => self.is_ufs() || xv6::KINDS.contains(&kind),
        }
    }

    pub(crate) fn address_count(&self) -> usize {
        self.addresses.iter().sum()
    }

    /// How many words an inode has from its first address to its end.
    pub(crate) fn address_room(&self) -> usize {
        self.inode_size.saturating_sub(self.addresses_at) / 4
    }

    /// The most indirect blocks between an inode and a data block.
    pub(crate) fn depth(&self) -> usize {
        self.addresses
            .iter()
            .rposition(|&count| count > 0)
            .unwrap_or(0)
    }

    /// Reads the inode at the start of `bytes`.
    pub(crate) fn decode_inode(&self, bytes: &[u8]) -> InodeSlot {
        let bytes = &bytes[..self.inode_size];
        if self.is_ufs() {
            ufs::decode_inode(bytes)
        } else {
            xv6::decode_inode(self, bytes)
        }
    }

    /// Updates the inode at the start of `bytes`, or frees it if there is none. Fields that we do
    /// not know keep their values for the life of a file, and are zero in a new one.
    pub(crate) fn encode_inode(&self, inode: Option<&DiskInode>, bytes: &mut [u8]) {
        let bytes = &mut bytes[..self.inode_size];
        if inode.is_none() || is_free(bytes) {
            bytes.fill(0);
        }
        match inode {
            Some(inode) if self.is_ufs() => ufs::encode_inode(inode, bytes),
            Some(inode) => xv6::encode_inode(self, inode, bytes),
            None => {}
        }
    }

    /// The length of every directory entry, if they do not vary.
    pub(crate) fn fixed_entry(&self) -> Option<usize> {
        (!self.is_ufs()).then(|| xv6::entry_size(self))
    }

    /// The room that an entry needs for a name of this length.
    pub(crate) fn entry_size(&self, name_length: usize) -> usize {
        self.fixed_entry().unwrap_or(ufs::entry_size(name_length))
    }

    /// Reads the entry that opens `bytes`, the rest of a block. `None` means that it is malformed.
    pub(crate) fn decode_entry<'a>(&self, bytes: &'a [u8]) -> Option<Entry<'a>> {
        if self.is_ufs() {
            ufs::decode_entry(bytes)
        } else {
            xv6::decode_entry(self, bytes)
        }
    }

    /// Stores an entry in `bytes`, which are zero and as long as the entry.
    pub(crate) fn encode_entry(&self, entry: &Entry, bytes: &mut [u8]) {
        if self.is_ufs() {
            ufs::encode_entry(entry, bytes)
        } else {
            xv6::encode_entry(entry, bytes)
        }
    }
}
