//! The image formats. A format is a [`Spec`] of numbers, an [`Encoding`] of inodes and directory
//! entries, and a superblock that gives a [`Layout`]. The layers know nothing else about it.

mod detect;
mod layout;
pub(crate) mod ufs;
pub(crate) mod xv6;

use core::fmt;
use core::str::FromStr;

use crate::metadata::{DeviceNumber, FileKind, Metadata, Timestamp};
use crate::options::ParseError;

pub(crate) use layout::Tree;
pub use layout::{Layout, Region};

/// An image format.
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
        self.spec().name
    }

    /// Whether it stores symbolic links.
    pub fn has_symlinks(self) -> bool {
        self.spec().kinds.contains(&FileKind::Symlink)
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
pub(crate) struct Spec {
    name: &'static str,
    /// The block sizes allowed, the default first.
    pub(crate) block_sizes: &'static [u32],
    pub(crate) root: u32,
    pub(crate) inode_size: usize,
    /// An inode has this many direct addresses, and then one for each depth of indirection.
    direct: usize,
    pub(crate) depth: usize,
    pub(crate) kinds: &'static [FileKind],
    /// Whether inodes hold a mode, an owner, times and a count of blocks.
    pub(crate) permissions: bool,
    pub(crate) max_name: usize,
    pub(crate) max_links: u16,
    /// One more than the highest inode number that an entry can hold.
    pub(crate) max_inodes: u32,
    /// The link count of a directory that has no subdirectory.
    pub(crate) directory_links: u16,
    /// The length of every directory entry, if they do not vary.
    pub(crate) fixed_entry: Option<usize>,
    pub(crate) log_header: LogHeader,
    pub(crate) encoding: &'static dyn Encoding,
}

/// How a log header says that a transaction is committed.
#[derive(Clone, Copy, PartialEq, Eq)]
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

/// How a format spells inodes and directory entries.
pub(crate) trait Encoding: Sync {
    fn decode_inode(&self, bytes: &[u8]) -> InodeSlot;

    /// Stores an inode in `bytes`, which are zero.
    fn encode_inode(&self, inode: &DiskInode, bytes: &mut [u8]);

    /// The room that an entry needs for a name of this length.
    fn entry_size(&self, name_length: usize) -> usize;

    /// Reads the entry that opens `bytes`, the rest of a block. `None` means that it is malformed.
    fn decode_entry<'a>(&self, bytes: &'a [u8]) -> Option<Entry<'a>>;

    /// Stores an entry in `bytes`, which are zero and as long as the entry.
    fn encode_entry(&self, entry: &Entry, bytes: &mut [u8]);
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
pub(crate) enum InodeSlot {
    Free,
    Used(DiskInode),
    UnknownType,
}

/// The most addresses in an inode of any format.
const ADDRESSES: usize = 15;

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

impl Spec {
    pub(crate) fn decode_inode(&self, bytes: &[u8]) -> InodeSlot {
        match self.encoding.decode_inode(&bytes[..self.inode_size]) {
            InodeSlot::Used(inode) if !self.kinds.contains(&inode.kind) => InodeSlot::UnknownType,
            slot => slot,
        }
    }

    /// Stores an inode at the start of `bytes`, or a free slot if there is none.
    pub(crate) fn encode_inode(&self, inode: Option<&DiskInode>, bytes: &mut [u8]) {
        let bytes = &mut bytes[..self.inode_size];
        bytes.fill(0);
        if let Some(inode) = inode {
            self.encoding.encode_inode(inode, bytes);
        }
    }
}
