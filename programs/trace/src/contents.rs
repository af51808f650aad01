//! What each file held when the tracer last looked, so that a call's effect is what differs now.
//!
//! The tracer reads a file back after each change, whatever call made it. It keeps its descriptors
//! open between calls, because on ext4, XFS and btrfs closing one can start writeback.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::snapshot::{hash_blocks, open_quietly};
use crate::{BLOCK, Content, Effect, Snapshot, ZEROS};

/// The most files kept open. Past it, the one that was used longest ago is closed.
const MAX_OPEN: usize = 512;

pub(crate) const WHOLE: Range<u64> = 0..u64::MAX;

/// Regular files, by inode number.
pub(crate) struct Contents {
    known: HashMap<u64, Content>,
    /// The most recently used is last.
    open: Vec<(u64, File)>,
}

impl Contents {
    pub(crate) fn new(start: &Snapshot) -> Self {
        let known = start
            .0
            .values()
            .map(|node| (node.inode, node.content.clone()));
        Self {
            known: known.collect(),
            open: Vec::new(),
        }
    }

    pub(crate) fn size(&self, inode: u64) -> Option<u64> {
        self.known.get(&inode).map(|content| content.size)
    }

    /// Notes that `inode` belongs to a new, empty file.
    pub(crate) fn create(&mut self, inode: u64) {
        self.known.insert(inode, Content::default());
    }

    /// Opens the file at `path`, unless it is open already.
    pub(crate) fn open(&mut self, inode: u64, path: &Path) {
        let file = self.close(inode).or_else(|| open_quietly(path).ok());
        self.open.extend(file.map(|file| (inode, file)));
        if self.open.len() > MAX_OPEN {
            self.open.remove(0);
        }
    }

    /// Gives up a file, so that the tracer does not keep it alive once its last name goes.
    pub(crate) fn close(&mut self, inode: u64) -> Option<File> {
        let index = self.open.iter().rposition(|(open, _)| *open == inode)?;
        Some(self.open.remove(index).1)
    }

    pub(crate) fn file(&self, inode: u64) -> Option<&File> {
        self.newest_first()
            .find_map(|(open, file)| (open == inode).then_some(file))
    }

    pub(crate) fn newest_first(&self) -> impl Iterator<Item = (u64, &File)> {
        self.open.iter().rev().map(|(inode, file)| (*inode, file))
    }

    /// The bytes that an open file takes on the disk, which is about what reading it costs.
    pub(crate) fn allocated(&self, inode: u64) -> Option<u64> {
        Some(self.file(inode)?.metadata().ok()?.blocks() * 512)
    }

    /// Reads `bytes` of an open file again, and what it has grown by. Returns the change, if any.
    pub(crate) fn reread(&mut self, inode: u64, bytes: Range<u64>) -> Option<Effect> {
        let (file, known) = (self.file(inode)?, self.known.get(&inode)?);
        let size = file.metadata().ok()?.len();
        let mut blocks = BTreeSet::new();
        for bytes in [bytes.start..bytes.end.min(size), known.size..size] {
            if bytes.is_empty() {
                continue;
            }
            let old = known
                .blocks
                .range(bytes.start / BLOCK..bytes.end.div_ceil(BLOCK));
            let new = hash_blocks(file, bytes).ok()?;
            let zeroed = old.filter(|(number, _)| !new.contains_key(number));
            blocks.extend(zeroed.map(|(&number, _)| (number, ZEROS)));
            blocks.extend(
                new.into_iter()
                    .filter(|&(number, hash)| known.block(number) != hash),
            );
        }
        if blocks.is_empty() && size == known.size {
            return None;
        }
        let blocks = Vec::from_iter(blocks);
        self.known.get_mut(&inode)?.write(size, &blocks);
        Some(Effect::Write {
            inode,
            size,
            blocks,
        })
    }
}
