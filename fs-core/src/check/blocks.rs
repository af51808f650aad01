//! The checker's first pass: every inode's type, size and blocks, and the bitmap both ways.
//!
//! No block is entered twice, so the work is bounded by the volume's size whatever it holds.

use alloc::collections::BTreeSet;
use alloc::vec::Vec;

use super::file::File;
use super::findings::{At, Findings, Fix, Pointer};
use super::{MAX_PROBLEMS, ProblemKind};
use crate::disk::BlockIo;
use crate::error::Result;
use crate::format::{DiskInode, InodeSlot, Layout, Tree};
use crate::metadata::FileKind;
use crate::util::{BitSet, words};

pub(super) struct BlockScan {
    /// The inodes in use, in order.
    pub(super) files: Vec<File>,
    /// The blocks that ought to be marked.
    pub(super) used: BitSet,
    pub(super) used_blocks: u32,
}

struct BlockChecker<'a> {
    disk: &'a BlockIo<'a>,
    layout: &'a Layout,
    findings: &'a mut Findings,
    marked: BitSet,
    scan: BlockScan,
    /// The blocks that were found to be held twice.
    shared: BTreeSet<u32>,
}

/// What one inode was found to hold.
#[derive(Default)]
struct FileBlocks {
    inode: u32,
    count: u32,
    /// How many blocks the file must have for none of these to be past its end.
    extent: u64,
    /// For a directory, the index and address of each data block.
    data: Option<Vec<(u64, u32)>>,
}

impl BlockScan {
    pub(super) fn run(disk: &BlockIo, layout: &Layout, findings: &mut Findings) -> Result<Self> {
        let before = findings.clone();
        let BlockChecker { scan, shared, .. } =
            BlockChecker::run(disk, layout, findings, BTreeSet::new())?;
        if !shared.is_empty() {
            // Sharing shows only at a block's second holder. Scan again to report the first too.
            *findings = before;
            BlockChecker::run(disk, layout, findings, shared)?;
        }
        Ok(scan)
    }
}

impl<'a> BlockChecker<'a> {
    fn run(
        disk: &'a BlockIo,
        layout: &'a Layout,
        findings: &'a mut Findings,
        shared: BTreeSet<u32>,
    ) -> Result<Self> {
        let marked = BitSet(disk.read_range(layout.bitmap.clone())?);
        let used = BitSet::new(marked.0.len() as u32 * 8);
        let scan = BlockScan {
            files: Vec::new(),
            used,
            used_blocks: 0,
        };
        let mut checker = Self {
            disk,
            layout,
            findings,
            marked,
            scan,
            shared,
        };
        layout.scan_inodes(disk, |number, slot| checker.check_inode(number, slot))?;
        checker.check_metadata_marks();
        checker.check_leaks();
        Ok(checker)
    }

    fn check_inode(&mut self, number: u32, slot: InodeSlot) -> Result<()> {
        let at = At::inode(self.layout, number);
        let inode = match slot {
            InodeSlot::Used(inode) => inode,
            InodeSlot::UnknownType(code) => {
                self.scan.files.push(File::unknown(number, code));
                return Ok(());
            }
            InodeSlot::Free => return Ok(()),
        };
        let data = inode.is_directory().then(Vec::new);
        let mut blocks = FileBlocks {
            inode: number,
            data,
            ..FileBlocks::default()
        };
        let limit = self.layout.blocks_for(self.layout.max_size(inode.kind));
        for (slot, tree) in self.layout.trees().enumerate() {
            if inode.addresses[slot] != 0 {
                let pointer = Pointer::Inode { number, slot };
                self.claim(&mut blocks, pointer, inode.addresses[slot], tree, limit)?;
            }
        }
        self.check_size(&inode, &blocks);
        if self.layout.spec().permissions && inode.blocks != blocks.count {
            let detail = format_args!("counts {} blocks but holds {}", inode.blocks, blocks.count);
            let fix = Fix::SetBlockCount(number, blocks.count);
            self.findings
                .add(ProblemKind::BadBlockCount, at, detail, fix);
        }
        self.scan
            .files
            .push(File::new(number, &inode, blocks.data.unwrap_or_default()));
        Ok(())
    }

    /// Records that a file holds `block` and all below it. Its kind allows `limit` blocks.
    fn claim(
        &mut self,
        blocks: &mut FileBlocks,
        pointer: Pointer,
        block: u32,
        tree: Tree,
        limit: u64,
    ) -> Result<()> {
        let at = At::file(blocks.inode, block);
        if !self.layout.is_file_block(block) {
            let detail = "the address is outside the data blocks";
            self.findings
                .add(ProblemKind::BadAddress, at, detail, Fix::Cut(pointer));
            return Ok(());
        }
        if tree.first >= limit {
            let detail = "the block is past the end of any file of this type";
            self.findings
                .add(ProblemKind::BadSize, at, detail, Fix::Cut(pointer));
            return Ok(());
        }
        blocks.count = blocks.count.saturating_add(1);
        blocks.extent = blocks.extent.max(tree.first + 1);
        if !self.take(at, block, pointer) {
            return Ok(());
        }
        if tree.depth == 0 {
            blocks
                .data
                .iter_mut()
                .for_each(|data| data.push((tree.first, block)));
            return Ok(());
        }
        let table = self.disk.read_block(block)?;
        for (entry, child) in words(&table).enumerate().filter(|&(_, child)| child != 0) {
            let pointer = Pointer::Indirect { block, entry };
            self.claim(blocks, pointer, child, tree.child(entry), limit)?;
        }
        Ok(())
    }

    /// Counts a block as used. Returns whether this is the first claim to it.
    fn take(&mut self, at: At, block: u32, pointer: Pointer) -> bool {
        if self.scan.used.contains(block) {
            if self.shared.len() < MAX_PROBLEMS {
                self.shared.insert(block);
            }
            let fix = Fix::Copy(pointer, block);
            self.findings.add(
                ProblemKind::SharedBlock,
                at,
                "the block is already held",
                fix,
            );
            return false;
        }
        if self.shared.contains(&block) {
            self.findings
                .note(ProblemKind::SharedBlock, at, "the block is held again");
        }
        self.scan.used_blocks += 1;
        self.require_marked(at, block);
        true
    }

    fn require_marked(&mut self, at: At, block: u32) {
        self.scan.used.insert(block);
        if !self.marked.contains(block) {
            let detail = "the block is in use but marked free";
            self.findings
                .add(ProblemKind::UnmarkedBlock, at, detail, Fix::RewriteBitmap);
        }
    }

    fn check_size(&mut self, inode: &DiskInode, blocks: &FileBlocks) {
        let (layout, number, size) = (self.layout, blocks.inode, inode.size);
        let at = At::inode(layout, number);
        let most = layout.max_size(inode.kind);
        let held = most.min(blocks.extent * u64::from(layout.block_size));
        let unit = if inode.is_directory() {
            layout.directory_unit()
        } else {
            1
        };
        let being_freed = inode.truncating || inode.links == 0;
        let (detail, fix) = if size > most {
            ("is too large", Fix::SetSize(number, held))
        } else if !size.is_multiple_of(unit) {
            (
                "ends inside an entry",
                Fix::SetSize(number, size.next_multiple_of(unit)),
            )
        } else if blocks.extent > layout.blocks_for(size) && !being_freed {
            (
                "ends before the file's last block",
                Fix::SetSize(number, held),
            )
        } else if inode.kind == FileKind::Symlink && blocks.count == 0 && !being_freed {
            (
                "is that of a symbolic link with no target",
                Fix::FreeInode(number),
            )
        } else {
            if inode.truncating && inode.links > 0 {
                let detail = "a truncation is unfinished; the next mount will finish it";
                self.findings
                    .add(ProblemKind::UnfinishedTruncate, at, detail, Fix::Mount);
            }
            return;
        };
        self.findings.add(
            ProblemKind::BadSize,
            at,
            format_args!("the size {size} {detail}"),
            fix,
        );
    }

    /// Stock kernels would hand out metadata that is marked free. A log at the end is excused,
    /// because xv6's own `mkfs` left it so, and so is all that follows a gap with files in it.
    fn check_metadata_marks(&mut self) {
        let layout = self.layout;
        let was_wiped = !self.marked.contains(1);
        for (name, blocks) in layout.regions() {
            let required = blocks.start..blocks.end.min(layout.first_file_block);
            for block in required {
                if name != "gap" {
                    self.require_marked(At::block(block), block);
                } else if was_wiped {
                    self.scan.used.insert(block);
                }
            }
        }
        if layout.log.start >= layout.data.end {
            layout
                .log
                .clone()
                .for_each(|block| self.scan.used.insert(block));
        }
    }

    /// Reports the marked blocks that nothing holds, and adopts the other marks as they are. An
    /// inode of unknown type may hold any block, so while there is one, no block counts as leaked.
    fn check_leaks(&mut self) {
        const STRIDE: usize = 512;
        let all_known = self.scan.files.iter().all(File::is_known);
        for (index, marked) in self.marked.0.chunks(STRIDE).enumerate() {
            if *marked == self.scan.used.0[index * STRIDE..][..STRIDE] {
                continue;
            }
            let first = (index * STRIDE * 8) as u32;
            for block in first..self.layout.blocks.min(first + STRIDE as u32 * 8) {
                if !self.marked.contains(block) || self.scan.used.contains(block) {
                    continue;
                }
                if all_known
                    && self
                        .layout
                        .file_blocks()
                        .any(|blocks| blocks.contains(&block))
                {
                    let (at, fix) = (At::block(block), Fix::RewriteBitmap);
                    let detail = "the block is marked in use but nothing holds it";
                    self.findings.add(ProblemKind::LeakedBlock, at, detail, fix);
                } else {
                    self.scan.used.insert(block);
                }
            }
        }
    }
}
