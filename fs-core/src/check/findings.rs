//! What one pass of the checker collects: problems, and the fixes that must come first.

use alloc::string::ToString;
use alloc::vec::Vec;
use core::fmt::Display;

use super::report::{MAX_PROBLEMS, Problem, ProblemKind};
use crate::format::Layout;
use crate::metadata::FileKind;

/// The most fixes that one pass of a repair remembers. Later passes find the rest.
const MAX_FIXES: usize = 1 << 18;

/// Where a problem is.
#[derive(Clone, Copy, Default)]
pub(super) struct At<'a> {
    pub(super) inode: Option<u32>,
    pub(super) block: Option<u32>,
    pub(super) entry: Option<&'a [u8]>,
}

impl At<'_> {
    pub(super) fn block(block: u32) -> Self {
        Self {
            block: Some(block),
            ..Self::default()
        }
    }

    pub(super) fn file(inode: u32, block: u32) -> Self {
        Self {
            inode: Some(inode),
            ..Self::block(block)
        }
    }

    /// An inode, and the block that it is stored in.
    pub(super) fn inode(layout: &Layout, inode: u32) -> Self {
        Self::file(inode, layout.locate_inode(inode).0)
    }
}

#[derive(Clone, Default)]
pub(super) struct Findings {
    pub(super) count: u64,
    pub(super) problems: Vec<Problem>,
    pub(super) fixes: Vec<Fix>,
}

impl Findings {
    pub(super) fn add(&mut self, kind: ProblemKind, at: At, detail: impl Display, fix: Fix) {
        self.note(kind, at, detail);
        // A fix is safe only once those of earlier stages are made, so only the earliest are kept.
        if self
            .fixes
            .first()
            .is_some_and(|first| fix.stage() < first.stage())
        {
            self.fixes.clear();
        }
        let current = self
            .fixes
            .first()
            .is_none_or(|first| fix.stage() == first.stage());
        if current && self.fixes.len() < MAX_FIXES {
            self.fixes.push(fix);
        }
    }

    /// Records a problem that repair leaves as it is.
    pub(super) fn keep(&mut self, kind: ProblemKind, at: At, detail: impl Display) {
        let index = self.problems.len();
        self.note(kind, at, detail);
        if let Some(problem) = self.problems.get_mut(index) {
            problem.kept = true;
        }
    }

    /// Records a problem that needs no fix of its own.
    pub(super) fn note(&mut self, kind: ProblemKind, at: At, detail: impl Display) {
        self.count += 1;
        if self.problems.len() < MAX_PROBLEMS {
            self.problems.push(Problem {
                kind,
                inode: at.inode,
                block: at.block,
                path: None,
                detail: detail.to_string(),
                entry: at.entry.map(<[u8]>::to_vec),
                kept: false,
            });
        }
    }
}

/// Where a block's address is stored.
#[derive(Clone, Copy)]
pub(super) enum Pointer {
    Inode { number: u32, slot: usize },
    Indirect { block: u32, entry: usize },
}

/// Where a directory entry is stored.
#[derive(Clone, Copy)]
pub(super) struct EntryAt {
    pub(super) block: u32,
    pub(super) offset: usize,
}

/// The repair for a problem. A `u32` in the first field is an inode number.
#[derive(Clone, Copy)]
pub(super) enum Fix {
    EmptyLog,
    FreeInode(u32),
    NewRoot,
    /// Give the second holder of this block a copy.
    Copy(Pointer, u32),
    /// Leave a hole.
    Cut(Pointer),
    SetSize(u32, u64),
    SetBlockCount(u32, u32),
    RewriteBitmap,
    /// Give up the rest of a directory block.
    EraseEntries(EntryAt),
    RemoveEntry(EntryAt),
    Retarget(EntryAt, u32, FileKind),
    SetLinks(u32, u16),
    AddDot {
        number: u32,
        name: &'static str,
        inode: u32,
    },
    /// Name a file in `lost+found`.
    Adopt(u32),
    /// Mount the volume, which frees orphans and finishes truncations.
    Mount,
    /// Free an inode of unknown type that has no name.
    FreeUnnamed(u32),
}

/// The order of fixes: each trusts what the earlier ones have made sound.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Stage {
    Log,
    Types,
    /// Before anything is written to a data block, which might belong to another file too.
    Sharing,
    Addresses,
    Sizes,
    Bitmap,
    Entries,
    /// Before mounting, which would free a file that has a name but counts no links.
    Links,
    Dots,
    Names,
    /// Last, since any earlier fix may bring a name to light.
    Unnamed,
}

impl Fix {
    pub(super) fn stage(&self) -> Stage {
        match self {
            Self::EmptyLog => Stage::Log,
            Self::FreeInode(_) | Self::NewRoot => Stage::Types,
            Self::Copy(..) => Stage::Sharing,
            Self::Cut(_) => Stage::Addresses,
            Self::SetSize(..) | Self::SetBlockCount(..) => Stage::Sizes,
            Self::RewriteBitmap => Stage::Bitmap,
            Self::EraseEntries(_) | Self::RemoveEntry(_) | Self::Retarget(..) => Stage::Entries,
            Self::SetLinks(..) => Stage::Links,
            Self::AddDot { .. } => Stage::Dots,
            Self::Adopt(_) | Self::Mount => Stage::Names,
            Self::FreeUnnamed(_) => Stage::Unnamed,
        }
    }
}
