//! Measures how well one reading fits an image, and tells damage from a format that it misreads.
//!
//! The right reading accounts for the blocks that the bitmap marks, and gives each file the blocks
//! that its size calls for. Damage strikes files at random. A misread format is *systematic*: it
//! strikes all the files of some class, such as those that reach a certain address.

use alloc::collections::BTreeSet;
use alloc::vec;
use alloc::vec::Vec;

use crate::disk::BlockIo;
use crate::error::Result;
use crate::format::{DiskInode, InodeSlot, Layout, Tree};
use crate::util::{BitSet, count_set, u32_at, words};

/// The most blocks that are remembered because a word outside an inode's addresses names them.
const MAX_POINTERS: usize = 4096;

pub(super) struct Fit {
    /// Higher is better: the marked blocks that files hold, plus the files that fit exactly, less
    /// those that hold something impossible.
    pub(super) score: i64,
    /// Whether every file fits exactly and every marked block is held.
    pub(super) perfect: bool,
    /// How many of an inode's addresses some sound file uses.
    pub(super) slots_shown: usize,
    /// Whether a file is too large for the addresses, and goes on in the word after them.
    pub(super) overflows: bool,
    /// Whether hardly any inode fits, although the inode table has not been overwritten.
    pub(super) few_fit: bool,
    /// What is systematically wrong, if anything is.
    pub(super) misfit: Option<&'static str>,
}

/// The files of one class, and how many of them do not fit.
#[derive(Clone, Copy, Default)]
struct Class {
    files: u64,
    wrong: u64,
    /// Files that only lack blocks. Those are holes, unless the bitmap marks about as many.
    sparse: u64,
}

/// What is found under one address of a file.
#[derive(Clone, Copy, Default)]
struct Held {
    wrong: bool,
    /// The data blocks that are within the file's size.
    leaves: u64,
}

struct Meter<'a> {
    disk: &'a BlockIo<'a>,
    layout: &'a Layout,
    marked: &'a BitSet,
    held: BitSet,
    fit: Fit,
    /// How many of the held blocks are marked.
    explained: u64,
    inodes: u64,
    /// The files that have a size, and those of them that fit exactly.
    nonempty_files: u64,
    exact_files: u64,
    /// The files that reach each address.
    reaching: Vec<Class>,
    /// The files that end under each indirect address. The wrong ones go on past it.
    ending: Vec<Class>,
    /// The files that are small enough to be kept in the inode.
    tiny: Class,
    /// All files, of which the wrong ones have an impossible link count.
    links: Class,
    root_links_are_wrong: bool,
    /// The blocks that files lack: in holes, and past the end of the largest file.
    missing: u64,
    excess: u64,
    pointers: BTreeSet<u32>,
}

impl Fit {
    pub(super) fn measure(disk: &BlockIo, layout: &Layout, marked: &BitSet) -> Result<Self> {
        let mut meter = Meter {
            disk,
            layout,
            marked,
            held: BitSet::new(layout.blocks),
            fit: Self {
                score: 0,
                perfect: true,
                slots_shown: 0,
                overflows: false,
                few_fit: false,
                misfit: None,
            },
            explained: 0,
            inodes: 0,
            nonempty_files: 0,
            exact_files: 0,
            reaching: vec![Class::default(); layout.spec().address_count()],
            ending: vec![Class::default(); layout.spec().address_count()],
            tiny: Class::default(),
            links: Class::default(),
            root_links_are_wrong: false,
            missing: 0,
            excess: 0,
            pointers: BTreeSet::new(),
        };
        layout.scan_table(disk, |number, bytes| meter.inode(number, bytes))?;
        let marks = layout
            .file_blocks()
            .map(|blocks| u64::from(count_set(&marked.0, &blocks)));
        let leaked = marks.sum::<u64>().saturating_sub(meter.explained);
        Ok(Self {
            score: meter.fit.score + meter.explained as i64,
            perfect: meter.fit.perfect && leaked == 0,
            few_fit: meter.few_fit()?,
            misfit: meter.misfit(leaked),
            ..meter.fit
        })
    }
}

impl Class {
    fn add(&mut self, wrong: bool, sparse: bool) {
        self.files += 1;
        self.wrong += u64::from(wrong);
        self.sparse += u64::from(sparse && !wrong);
    }

    /// Whether at least two of the files do not fit, and three quarters of them.
    fn is_systematic(&self, holes_are_wrong: bool) -> bool {
        let misfits = self.wrong + if holes_are_wrong { self.sparse } else { 0 };
        misfits >= 2 && 4 * misfits >= 3 * self.files
    }
}

impl Meter<'_> {
    fn inode(&mut self, number: u32, bytes: &[u8]) -> Result<()> {
        let (layout, spec) = (self.layout, self.layout.spec());
        self.inodes += 1;
        let InodeSlot::Used(inode) = spec.decode_inode(bytes) else {
            return Ok(());
        };
        let impossible = inode.links == 0 || u32::from(inode.links) > layout.inodes;
        self.links.add(impossible, false);
        self.root_links_are_wrong |= impossible && number == layout.root;

        let (wrong, sparse) = self.file(&inode)?;
        self.fit.score += if wrong { -1 } else { i64::from(!sparse) };
        self.fit.perfect &= !wrong && !sparse;
        self.nonempty_files += u64::from(inode.size > 0);
        self.exact_files += u64::from(!wrong && !sparse && inode.size > 0);
        if (1..=4 * spec.address_room() as u64).contains(&inode.size) && !inode.is_directory() {
            let first = inode.addresses[0];
            let is_address =
                first == 0 || (layout.is_file_block(first) && self.marked.contains(first));
            self.tiny.add(wrong && !is_address, false);
        }

        let end = spec.addresses_at + 4 * spec.address_count();
        if inode.size > layout.max_file_size() {
            self.excess += layout.blocks_for(inode.size - layout.max_file_size());
            self.fit.overflows |=
                end < bytes.len() && u32_at(bytes, end) != 0 && u32_at(bytes, end - 4) != 0;
        }
        let before = words(&bytes[..spec.addresses_at]).enumerate().skip(2);
        let before = before
            .filter(|(index, _)| 4 * index != spec.size_at)
            .map(|(_, word)| word);
        for word in before.chain(words(&bytes[end..])) {
            if layout.is_file_block(word) && self.pointers.len() < MAX_POINTERS {
                self.pointers.insert(word);
            }
        }
        Ok(())
    }

    /// Follows a file's addresses. Returns whether it holds something impossible, and whether it
    /// lacks blocks.
    fn file(&mut self, inode: &DiskInode) -> Result<(bool, bool)> {
        let blocks = self.layout.blocks_for(inode.size);
        let being_freed = inode.links == 0 || inode.truncating;
        let (mut wrong, mut sparse, mut used) = (false, false, 0);
        for (slot, tree) in self.layout.trees().enumerate() {
            let address = inode.addresses[slot];
            let held = self.walk(address, tree, if being_freed { u64::MAX } else { blocks })?;
            let wanted = blocks.saturating_sub(tree.first).min(tree.span);
            let missing = if being_freed { 0 } else { wanted - held.leaves };
            if wanted > 0 && inode.size <= self.layout.bytes() {
                // An indirect block of zeros has been wiped: no format leaves one.
                let wiped = address != 0 && held.leaves == 0;
                self.reaching[slot].add(held.wrong, missing > 0 && !wiped);
            }
            let is_last = slot + 1 == self.ending.len();
            if tree.depth > 0 && address != 0 && wanted > 0 && (blocks <= tree.end() || is_last) {
                let goes_on = if is_last {
                    blocks > tree.end()
                } else {
                    inode.addresses[slot + 1] != 0
                };
                self.ending[slot].add(goes_on && !being_freed, false);
            }
            self.missing += missing;
            (wrong, sparse) = (wrong || held.wrong, sparse || missing > 0);
            used = if address == 0 { used } else { slot + 1 };
        }
        if !wrong {
            self.fit.slots_shown = self.fit.slots_shown.max(used);
        }
        Ok((wrong || inode.size > self.layout.max_file_size(), sparse))
    }

    /// Takes `block` and all below it, for a file of `blocks` blocks.
    fn walk(&mut self, block: u32, tree: Tree, blocks: u64) -> Result<Held> {
        if block == 0 {
            return Ok(Held::default());
        } else if !self.layout.is_file_block(block) || self.held.contains(block) {
            return Ok(Held {
                wrong: true,
                leaves: 0,
            });
        }
        self.held.insert(block);
        self.explained += u64::from(self.marked.contains(block));
        let within = tree.first < blocks;
        let mut held = Held {
            wrong: !within,
            leaves: u64::from(within && tree.depth == 0),
        };
        if tree.depth > 0 {
            for (entry, child) in words(&self.disk.read_block(block)?)
                .enumerate()
                .filter(|&(_, child)| child != 0)
            {
                let below = self.walk(child, tree.child(entry), blocks)?;
                held.wrong |= below.wrong;
                held.leaves += below.leaves;
            }
        }
        Ok(held)
    }

    /// Says what is systematically wrong, given how many marked blocks no file holds.
    fn misfit(&self, leaked: u64) -> Option<&'static str> {
        // Holes are real if the bitmap shows that no blocks fill them, and it has not been wiped.
        let bitmap_is_wrong =
            2 * self.explained < u64::from(count_set(&self.held.0, &(0..self.layout.blocks)));
        let holes_are_wrong = bitmap_is_wrong || (leaked > 0 && 2 * leaked >= self.missing);
        let unheld = |&&block: &&u32| self.marked.contains(block) && !self.held.contains(block);
        let pointers = self.pointers.iter().filter(unheld).count() as u64;
        let mut by_address = self.reaching.iter().chain(&self.ending);
        let signs = [
            (
                self.root_links_are_wrong && self.links.is_systematic(false),
                "the link counts are not where they are expected",
            ),
            (
                by_address.any(|class| class.is_systematic(holes_are_wrong)),
                "the files that reach one of an inode's addresses all go wrong there",
            ),
            (
                self.excess > 0 && (self.excess..2 * self.excess + 8).contains(&leaked),
                "a file is larger than its addresses allow, and the bitmap agrees with its size",
            ),
            (
                self.tiny.is_systematic(false),
                "the smallest files seem to be kept in their inodes",
            ),
            (
                pointers > 0 && leaked <= 4 * pointers,
                "inodes hold blocks in a field that is not among their addresses",
            ),
        ];
        signs
            .into_iter()
            .find_map(|(seen, sign)| seen.then_some(sign))
    }

    fn few_fit(&self) -> Result<bool> {
        if self.inodes < 2 || 8 * self.exact_files >= self.nonempty_files.max(1) {
            return Ok(false);
        }
        // No xv6 uses inode 0, so anything there shows that the block was overwritten.
        let block = self.disk.read_block(self.layout.inode_table.start)?;
        Ok(block[..16] == [0; 16])
    }
}
