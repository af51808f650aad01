//! What the checker found.

use alloc::string::String;
use alloc::vec::Vec;
use core::fmt;

use crate::format::Layout;
use crate::log::LogState;

/// The most problems that a [`Report`] lists. The rest are only counted.
pub const MAX_PROBLEMS: usize = 10_000;

/// The state of a volume once its log is replayed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The format and geometry.
    pub layout: Layout,
    /// What the log held.
    pub log: LogState,
    /// What is wrong, in the order in which it was found.
    pub problems: Vec<Problem>,
    /// How many more problems there are.
    pub omitted: u64,
    /// The inodes in use.
    pub used_inodes: u32,
    /// How many of those are directories.
    pub directories: u32,
    /// The data blocks that files hold.
    pub used_blocks: u32,
    pub(super) repairable: bool,
}

impl Report {
    /// Whether nothing at all is wrong.
    pub fn is_clean(&self) -> bool {
        self.problems.is_empty()
    }

    /// Whether [`repair`](crate::repair) would put anything right.
    pub fn is_repairable(&self) -> bool {
        self.repairable
    }

    /// Whether nothing is wrong but what a crash leaves and the next mount clears.
    pub fn is_consistent(&self) -> bool {
        use ProblemKind::{Orphan, UnfinishedTruncate};
        let mut kinds = self.problems.iter().map(|problem| problem.kind);
        self.omitted == 0 && kinds.all(|kind| matches!(kind, Orphan | UnfinishedTruncate))
    }
}

/// One thing that is wrong. It displays as a line that says where and what.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Problem {
    /// What sort of thing.
    pub kind: ProblemKind,
    /// The inode concerned.
    pub inode: Option<u32>,
    /// The block concerned.
    pub block: Option<u32>,
    /// A path to the inode, or to the entry concerned, if the root leads there.
    pub path: Option<Vec<u8>>,
    pub(super) detail: String,
    /// The name of the entry concerned, in the directory `inode`.
    pub(super) entry: Option<Vec<u8>>,
    pub(super) kept: bool,
}

impl Problem {
    /// Whether repair leaves this as it is, since it may be the work of a modified kernel.
    pub fn is_kept(&self) -> bool {
        self.kept
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(path) = &self.path {
            write!(f, "{}: ", Escaped(path))?;
        }
        match (self.inode, self.block) {
            (Some(inode), Some(block)) => write!(f, "inode {inode}, block {block}: ")?,
            (Some(inode), None) => write!(f, "inode {inode}: ")?,
            (None, Some(block)) => write!(f, "block {block}: ")?,
            (None, None) => {}
        }
        f.write_str(&self.detail)
    }
}

/// Shows bytes from the disk with control characters escaped.
pub(super) struct Escaped<'a>(pub(super) &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut chunks = self.0.utf8_chunks();
        chunks.try_for_each(|chunk| {
            write!(
                f,
                "{}{}",
                chunk.valid().escape_debug(),
                chunk.invalid().escape_ascii()
            )
        })
    }
}

/// The sorts of problem.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum ProblemKind {
    /// The log header cannot be replayed.
    BadLog,
    /// The root inode is not a directory.
    BadRoot,
    /// An inode's type is unknown.
    BadType,
    /// An address is outside the data blocks.
    BadAddress,
    /// A size is impossible, or the file has blocks past it.
    BadSize,
    /// An inode miscounts its blocks.
    BadBlockCount,
    /// A block is held twice.
    SharedBlock,
    /// A block is in use but marked free.
    UnmarkedBlock,
    /// A block is marked in use but nothing holds it.
    LeakedBlock,
    /// A directory entry is malformed, or has an impossible name or the wrong type.
    BadEntry,
    /// A directory entry names an inode that is free or out of range.
    DanglingEntry,
    /// A directory has the same name twice.
    DuplicateName,
    /// `.` or `..` is missing or wrong.
    BadDots,
    /// A directory has a second name, which may close a cycle.
    LinkedDirectory,
    /// A file has links, but no path leads to it.
    Unreachable,
    /// A link count disagrees with the directories.
    BadLinkCount,
    /// A file was unlinked while in use, and has yet to be freed.
    Orphan,
    /// A file was truncated, and has yet to free its blocks.
    UnfinishedTruncate,
    /// The volume is in a format that its layout misreads, so the other problems may not be real.
    Modified,
}

impl ProblemKind {
    /// A name for reports, such as `leaked-block`.
    pub fn name(self) -> &'static str {
        match self {
            Self::BadLog => "bad-log",
            Self::BadRoot => "bad-root",
            Self::BadType => "bad-type",
            Self::BadAddress => "bad-address",
            Self::BadSize => "bad-size",
            Self::BadBlockCount => "bad-block-count",
            Self::SharedBlock => "shared-block",
            Self::UnmarkedBlock => "unmarked-block",
            Self::LeakedBlock => "leaked-block",
            Self::BadEntry => "bad-entry",
            Self::DanglingEntry => "dangling-entry",
            Self::DuplicateName => "duplicate-name",
            Self::BadDots => "bad-dots",
            Self::LinkedDirectory => "linked-directory",
            Self::Unreachable => "unreachable",
            Self::BadLinkCount => "bad-link-count",
            Self::Orphan => "orphan",
            Self::UnfinishedTruncate => "unfinished-truncate",
            Self::Modified => "modified-format",
        }
    }
}
