//! What all formats have in common: their names, their numbers, and inodes and entries once decoded.

use core::fmt;
use core::str::FromStr;

use crate::error::ParseError;
use crate::metadata::{DeviceNumber, FileKind, Metadata, Timestamp};

/// An image format. Each xv6 format is a preset that [`crate::LayoutOptions`] can modify.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Format {
    /// xv6-riscv.
    #[default]
    Xv6,
    /// xv6-riscv after MIT's file-system lab, with large files and symbolic links.
    Xv6Big,
    /// xv6-public, revisions 9 to 11.
    Xv6X86,
    /// xv6-public up to revision 8, with the log at the end.
    Xv6Rev8,
    /// The textbook UNIX layout, with a bitmap and a checksummed log.
    UfsLog,
}

impl Format {
    /// Every format.
    pub const ALL: &[Self] = &[
        Self::Xv6,
        Self::Xv6Big,
        Self::Xv6X86,
        Self::Xv6Rev8,
        Self::UfsLog,
    ];

    /// The name on a command line, such as `xv6-big`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Xv6 => "xv6",
            Self::Xv6Big => "xv6-big",
            Self::Xv6X86 => "xv6-x86",
            Self::Xv6Rev8 => "xv6-rev8",
            Self::UfsLog => "ufs-log",
        }
    }

    /// Whether it stores symbolic links.
    pub fn has_symlinks(self) -> bool {
        self.spec().symlinks
    }

    /// Whether it stores modes, owners and times.
    pub fn has_permissions(self) -> bool {
        self.spec().permissions
    }

    /// The longest name, in bytes.
    pub fn max_name(self) -> usize {
        self.spec().max_name
    }

    /// The highest link count.
    pub fn max_links(self) -> u32 {
        self.spec().max_links.into()
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl FromStr for Format {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let choices = "xv6, xv6-big, xv6-x86, xv6-rev8 or ufs-log";
        let mut formats = Self::ALL.iter().copied();
        formats
            .find(|format| format.name().eq_ignore_ascii_case(text.trim()))
            .ok_or_else(|| ParseError::new("format", text, choices))
    }
}

/// All that the layers need to know about a format.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Spec {
    /// The preset that is closest to these parameters.
    pub(crate) format: Format,
    pub(crate) block_size: u32,
    /// The number that opens an xv6 superblock, or 0 if there is none.
    pub(crate) magic: u32,
    pub(crate) inode_size: usize,
    /// The offsets of an inode's fields.
    pub(crate) links_at: usize,
    pub(crate) size_at: usize,
    pub(crate) addresses_at: usize,
    /// How many addresses an inode has of each depth of indirection, the direct ones first.
    pub(crate) addresses: [usize; 4],
    pub(crate) max_name: usize,
    pub(crate) symlinks: bool,
    /// Whether a subdirectory adds to its parent's link count.
    pub(crate) counts_subdirectories: bool,

    // No parameter changes the rest.
    pub(crate) root: u32,
    /// Whether inodes hold a mode, an owner, times and a count of blocks.
    pub(crate) permissions: bool,
    /// The largest size that an inode can record.
    pub(crate) max_size: u64,
    pub(crate) max_links: u16,
    /// One more than the highest inode number that an entry can hold.
    pub(crate) max_inodes: u32,
    /// The link count of a directory that has no subdirectory.
    pub(crate) directory_links: u16,
    pub(crate) log_header: LogHeader,
}

/// How a log header says that a transaction is committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogHeader {
    /// By a count that is not zero.
    Counted,
    /// By a checksum that matches.
    Checksummed,
}

impl LogHeader {
    pub(crate) fn count_offset(self) -> usize {
        match self {
            Self::Counted => 0,
            Self::Checksummed => 8,
        }
    }

    pub(crate) fn list_offset(self) -> usize {
        self.count_offset() + 4
    }
}

/// A directory entry. The entries of a block cover it exactly.
#[derive(Clone, Copy)]
pub(crate) struct Entry<'a> {
    /// 0 if the entry is unused.
    pub(crate) inode: u32,
    pub(crate) kind: Option<FileKind>,
    pub(crate) name: &'a [u8],
    /// The distance to the next entry.
    pub(crate) length: usize,
}

/// What one place in the inode table holds.
#[expect(
    clippy::large_enum_variant,
    reason = "nearly every slot that is decoded is in use"
)]
pub(crate) enum InodeSlot {
    Free,
    Used(DiskInode),
    /// An inode with this type, which the format does not have.
    UnknownType(u16),
}

pub(crate) const MAX_INODE_BYTES: usize = 512;
/// The most addresses in an inode of any format. The other fields take at least 12 bytes.
const ADDRESSES: usize = (MAX_INODE_BYTES - 12) / 4;

/// An inode, with the fields of every format.
#[derive(Clone, Copy)]
pub(crate) struct DiskInode {
    pub(crate) kind: FileKind,
    pub(crate) mode: u16,
    pub(crate) links: u16,
    pub(crate) uid: u32,
    pub(crate) gid: u32,
    pub(crate) size: u64,
    pub(crate) blocks: u32,
    pub(crate) device: DeviceNumber,
    pub(crate) atime: Timestamp,
    pub(crate) mtime: Timestamp,
    pub(crate) ctime: Timestamp,
    pub(crate) addresses: [u32; ADDRESSES],
    /// Set while blocks past the end have yet to be freed.
    pub(crate) truncating: bool,
}

impl DiskInode {
    /// An empty file that belongs to root and has no links.
    pub(crate) fn new(kind: FileKind, time: Timestamp) -> Self {
        Self {
            kind,
            mode: match kind {
                FileKind::Directory => 0o755,
                FileKind::Symlink => 0o777,
                _ => 0o644,
            },
            links: 0,
            uid: 0,
            gid: 0,
            size: 0,
            blocks: 0,
            device: DeviceNumber::default(),
            atime: time,
            mtime: time,
            ctime: time,
            addresses: [0; ADDRESSES],
            truncating: false,
        }
    }

    pub(crate) fn is_directory(&self) -> bool {
        self.kind == FileKind::Directory
    }

    pub(crate) fn metadata(&self, number: u32) -> Metadata {
        Metadata {
            inode: number,
            kind: self.kind,
            mode: self.mode,
            links: self.links.into(),
            uid: self.uid,
            gid: self.gid,
            size: self.size,
            blocks: self.blocks.into(),
            device: self.device,
            atime: self.atime,
            mtime: self.mtime,
            ctime: self.ctime,
        }
    }
}

/// The depth of each address, given how many there are of each depth.
pub(crate) fn depths(addresses: [usize; 4]) -> impl Iterator<Item = u32> {
    (0..)
        .zip(addresses)
        .flat_map(|(depth, count)| core::iter::repeat_n(depth, count))
}

/// Every format opens an inode with its type, which is zero if it is free.
pub(super) fn is_free(inode: &[u8]) -> bool {
    inode[..2] == [0, 0]
}
