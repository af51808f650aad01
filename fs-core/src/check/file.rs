//! What the checker remembers of each inode between its two passes.

use alloc::vec::Vec;

use crate::format::DiskInode;
use crate::metadata::FileKind;

/// An inode in use, and what the directories say of it.
pub(super) struct File {
    pub(super) number: u32,
    /// The kind, or else the unknown type's number.
    pub(super) kind: Result<FileKind, u16>,
    pub(super) links: u16,
    pub(super) size: u64,
    /// For a directory, the index and address of each data block.
    pub(super) blocks: Vec<(u64, u32)>,
    /// Whether a walk has come to it.
    pub(super) reached: bool,
    /// The directory in which it was first found, and the name there.
    pub(super) name: Option<(u32, Vec<u8>)>,
    /// The names that it has, or for a directory the subdirectories.
    pub(super) references: u16,
}

impl File {
    pub(super) fn new(number: u32, inode: &DiskInode, blocks: Vec<(u64, u32)>) -> Self {
        let DiskInode {
            kind, links, size, ..
        } = *inode;
        Self {
            kind: Ok(kind),
            links,
            size,
            blocks,
            ..Self::unknown(number, 0)
        }
    }

    /// An inode of unknown type, none of whose other fields can be trusted.
    pub(super) fn unknown(number: u32, code: u16) -> Self {
        Self {
            number,
            kind: Err(code),
            links: 0,
            size: 0,
            blocks: Vec::new(),
            reached: false,
            name: None,
            references: 0,
        }
    }

    pub(super) fn is_known(&self) -> bool {
        self.kind.is_ok()
    }

    pub(super) fn is_directory(&self) -> bool {
        self.kind == Ok(FileKind::Directory)
    }

    pub(super) fn is_lost(&self) -> bool {
        !self.reached && self.links > 0
    }
}
