//! Images as a modified xv6's own `mkfs` makes them, and a reader for them. Neither uses the file
//! system's code, so they check its idea of a layout from outside.

use std::collections::BTreeMap;
use std::sync::Arc;

use fs_core::BlockDevice;

use crate::support::{RamDisk, Random, noise};

pub(crate) const INODES: usize = 64;
const LOG_BLOCKS: usize = 30;
/// The value of each field that a fork has added to its inode.
pub(crate) const EXTRA: usize = 0o100_644;

/// Where a fork sets blocks aside.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Gap {
    None,
    BeforeLog,
    /// Before the log, but counted as data, so that the first files lie in it.
    Overlapping,
    AfterLog,
    AfterBitmap,
    /// After the bitmap, and marked, but counted as data.
    Marked,
    AtEnd,
}

#[derive(Clone, Debug)]
pub(crate) struct Fork {
    pub(crate) block: usize,
    pub(crate) magic: usize,
    pub(crate) inode: usize,
    pub(crate) links_at: usize,
    pub(crate) size_at: usize,
    pub(crate) addresses_at: usize,
    pub(crate) addresses: [usize; 4],
    pub(crate) name: usize,
    pub(crate) symlinks: bool,
    pub(crate) gap: Gap,
    /// Whether the superblock has the gap's length and start among the stock fields.
    pub(crate) swap_fields: bool,
}

pub(crate) const STOCK: Fork = Fork {
    block: 1024,
    magic: 0x1020_3040,
    inode: 64,
    links_at: 6,
    size_at: 8,
    addresses_at: 12,
    addresses: [12, 1, 0, 0],
    name: 14,
    symlinks: false,
    gap: Gap::None,
    swap_fields: false,
};

pub(crate) const X86: Fork = Fork {
    block: 512,
    magic: 0,
    ..STOCK
};

/// A fork's image, with the numbers that a test needs to damage it.
pub(crate) struct Image {
    pub(crate) fork: Fork,
    pub(crate) disk: Arc<RamDisk>,
    /// The regular files by path, each with its inode and contents.
    pub(crate) files: BTreeMap<String, (usize, Vec<u8>)>,
    /// The blocks that are set aside and hold no file.
    pub(crate) gap: std::ops::Range<usize>,
    inode_table: usize,
    bitmap: usize,
    pub(crate) next_block: usize,
    next_inode: usize,
}

impl Fork {
    pub(crate) fn random(random: &mut Random) -> Self {
        let inode = random.pick(&[64, 64, 64, 128, 128, 256, 96]);
        let (links_at, size_at, addresses_at) = random.pick(&[
            (6, 8, 12),
            (6, 8, 12),
            (6, 8, 12),
            (6, 12, 16),
            (6, 8, 20),
            (14, 16, 20),
        ]);
        let (indirect, double) = (random.pick(&[1, 1, 1, 2, 3]), random.below(2));
        let indirect = if double > 0 {
            indirect - random.below(2)
        } else {
            indirect
        };
        let direct = (inode - addresses_at) / 4 - indirect - double - random.pick(&[0, 0, 1, 2]);
        let gaps = [
            Gap::BeforeLog,
            Gap::Overlapping,
            Gap::AfterLog,
            Gap::AfterBitmap,
            Gap::Marked,
            Gap::AtEnd,
        ];
        let gap = if random.below(2) == 0 {
            Gap::None
        } else {
            random.pick(&gaps)
        };
        Self {
            block: random.pick(&[512, 512, 1024, 1024, 2048, 4096]),
            magic: random.pick(&[0, STOCK.magic, STOCK.magic, 0xfeed_f00d]),
            inode,
            links_at,
            size_at,
            addresses_at,
            addresses: [
                direct,
                if double > 0 {
                    indirect.min(2)
                } else {
                    indirect
                },
                double,
                0,
            ],
            name: random.pick(&[14, 14, 30, 62]),
            symlinks: random.below(3) == 0,
            gap,
            swap_fields: gap == Gap::BeforeLog && random.below(2) == 0,
        }
    }

    /// The number of data blocks under each address, and how many indirect blocks lead to one.
    fn slots(&self) -> impl Iterator<Item = (usize, u32)> {
        let depths = (0..4).flat_map(|depth| vec![depth; self.addresses[depth as usize]]);
        depths.map(|depth| ((self.block / 4).pow(depth), depth))
    }

    /// An image whose largest file goes a little way into the last address.
    pub(crate) fn image(&self) -> Image {
        let (direct, spans) = (self.addresses[0], Vec::from_iter(self.slots()));
        let before_last: usize = spans[..spans.len() - 1].iter().map(|(span, _)| span).sum();
        self.image_with(&[1, 3, direct + 5, direct + 9, before_last + 14])
    }

    /// An image with two directories, and files of these numbers of blocks.
    pub(crate) fn image_with(&self, lengths: &[usize]) -> Image {
        let needed = lengths.iter().sum::<usize>() * 102 / 100 + 50;
        let mut image = self.empty(needed);
        let root = image.create(1, None);
        let dir = image.create(1, Some((root, "dir")));
        image.create(1, Some((dir, "sub")));
        for (index, blocks) in lengths.iter().enumerate() {
            let name = format!(
                "{index:0width$}",
                width = [1, 7, self.name][index % 3].min(self.name)
            );
            let (parent, path) = [(root, "/"), (dir, "/dir/")][index % 2];
            let (file, data) = (
                image.create(2, Some((parent, &name))),
                noise(blocks * self.block - 7 - index),
            );
            image.append(file, &data);
            image.files.insert(format!("{path}{name}"), (file, data));
        }
        if self.symlinks {
            let link = image.create(4, Some((root, "link")));
            image.append(link, b"dir/sub");
        }
        (0..image.next_block).for_each(|block| image.flip(block));
        image
    }

    /// Lays out a volume with room for the first files, and for about as much again.
    fn empty(&self, needed: usize) -> Image {
        let gap = if self.gap == Gap::Overlapping {
            needed + 120
        } else {
            40
        };
        let gap_if = |places: &[Gap]| if places.contains(&self.gap) { gap } else { 0 };
        let blocks = 2 * needed + 300 + gap;
        let log = 2 + gap_if(&[Gap::BeforeLog, Gap::Overlapping]);
        let inode_table = log + LOG_BLOCKS + gap_if(&[Gap::AfterLog]);
        let bitmap = inode_table + INODES / (self.block / self.inode) + 1;
        let after = bitmap + blocks / (8 * self.block) + 1;
        let first = after + gap_if(&[Gap::AfterBitmap, Gap::Marked]) - gap_if(&[Gap::Overlapping]);
        let data_blocks = blocks - first - gap_if(&[Gap::AtEnd]) + gap_if(&[Gap::Marked]);
        let image = Image {
            fork: self.clone(),
            disk: RamDisk::new((blocks * self.block) as u64),
            files: BTreeMap::new(),
            gap: match self.gap {
                Gap::None => 0..0,
                Gap::BeforeLog => 2..log,
                Gap::Overlapping => first + needed..log,
                Gap::AfterLog => inode_table - gap..inode_table,
                Gap::AfterBitmap | Gap::Marked => after..first,
                Gap::AtEnd => blocks - gap..blocks,
            },
            inode_table,
            bitmap,
            next_block: first,
            next_inode: 1,
        };
        let mut fields = vec![
            blocks,
            data_blocks,
            INODES,
            LOG_BLOCKS,
            log,
            inode_table,
            bitmap,
        ];
        if self.swap_fields {
            fields.splice(3..4, [gap, LOG_BLOCKS, 2]);
        }
        fields.splice(..0, (self.magic != 0).then_some(self.magic));
        for (index, value) in fields.into_iter().enumerate() {
            image.set(self.block + 4 * index, 4, value);
        }
        image.disk.poke(
            (image.gap.start * self.block) as u64,
            &noise(image.gap.len() * self.block),
        );
        image
    }

    /// The offsets of the words that the fork has added to an inode.
    pub(crate) fn extra_fields(&self) -> Vec<usize> {
        let addresses = self.addresses_at..self.addresses_at + 4 * self.slots().count();
        let is_extra = |at: &usize| {
            !addresses.contains(at) && ![self.size_at, self.links_at & !3].contains(at)
        };
        (8..self.inode).step_by(4).filter(is_extra).collect()
    }
}

impl Image {
    pub(crate) fn get(&self, offset: usize, bytes: usize) -> usize {
        let bytes = self.disk.peek(offset as u64, bytes);
        bytes
            .iter()
            .rev()
            .fold(0, |high, &byte| high << 8 | usize::from(byte))
    }

    pub(crate) fn set(&self, offset: usize, bytes: usize, value: usize) {
        self.disk.poke(offset as u64, &value.to_le_bytes()[..bytes]);
    }

    pub(crate) fn bytes(&self) -> Vec<u8> {
        self.disk.peek(0, self.disk.size() as usize)
    }

    /// The byte offset of an inode.
    pub(crate) fn inode(&self, number: usize) -> usize {
        let per_block = self.fork.block / self.fork.inode;
        (self.inode_table + number / per_block) * self.fork.block
            + number % per_block * self.fork.inode
    }

    /// The byte offset of one of an inode's addresses.
    pub(crate) fn slot(&self, inode: usize, slot: usize) -> usize {
        self.inode(inode) + self.fork.addresses_at + 4 * slot
    }

    /// The byte offset of the block whose address is at `offset`.
    pub(crate) fn follow(&self, offset: usize) -> usize {
        self.get(offset, 4) * self.fork.block
    }

    /// The byte offset of the bitmap.
    pub(crate) fn bitmap(&self) -> usize {
        self.bitmap * self.fork.block
    }

    pub(crate) fn flip(&self, block: usize) {
        let offset = self.bitmap() + block / 8;
        self.set(offset, 1, self.get(offset, 1) ^ 1 << (block % 8));
    }

    /// Makes an inode of this type, with a name in a directory unless it is the root.
    pub(crate) fn create(&mut self, code: usize, place: Option<(usize, &str)>) -> usize {
        let (number, links_at) = (self.next_inode, self.fork.links_at);
        self.next_inode += 1;
        self.set(self.inode(number), 2, code);
        self.set(self.inode(number) + links_at, 2, 1);
        for offset in self.fork.extra_fields() {
            self.set(self.inode(number) + offset, 4, EXTRA);
        }
        if code == 1 {
            self.add_entry(number, ".", number);
            self.add_entry(number, "..", place.map_or(number, |(parent, _)| parent));
        }
        if let Some((parent, name)) = place {
            self.add_entry(parent, name, number);
            let links = self.inode(parent) + links_at;
            self.set(links, 2, self.get(links, 2) + usize::from(code == 1));
        }
        number
    }

    fn add_entry(&mut self, dir: usize, name: &str, inode: usize) {
        let mut entry = [&inode.to_le_bytes()[..2], name.as_bytes()].concat();
        entry.resize(2 + self.fork.name, 0);
        self.append(dir, &entry);
    }

    /// The offsets of the addresses that lead to block `index` of a file: the first in the inode,
    /// and each of the others within the block that the last named.
    fn route(&self, inode: usize, mut index: usize) -> Vec<usize> {
        let fanout = self.fork.block / 4;
        for (slot, (span, depth)) in self.fork.slots().enumerate() {
            if index < span {
                let entries = (0..depth)
                    .rev()
                    .map(|level| 4 * (index / fanout.pow(level) % fanout));
                return [self.slot(inode, slot)]
                    .into_iter()
                    .chain(entries)
                    .collect();
            }
            index -= span;
        }
        panic!("the file is too large for {:?}", self.fork);
    }

    /// Adds to a file. Either `data` fits in the last block, or the file is empty.
    fn append(&mut self, inode: usize, data: &[u8]) {
        let (block, size_at) = (self.fork.block, self.inode(inode) + self.fork.size_at);
        for piece in data.chunks(block) {
            let (size, mut start) = (self.get(size_at, 4), 0);
            for offset in self.route(inode, size / block) {
                if self.get(start + offset, 4) == 0 {
                    self.set(start + offset, 4, self.next_block);
                    self.next_block += 1;
                }
                start = self.follow(start + offset);
            }
            self.disk.poke((start + size % block) as u64, piece);
            self.set(size_at, 4, size + piece.len());
        }
    }

    /// Reads a file as the fork's kernel would.
    pub(crate) fn read(&self, inode: usize) -> Vec<u8> {
        let (block, size) = (
            self.fork.block,
            self.get(self.inode(inode) + self.fork.size_at, 4),
        );
        let contents = |index| {
            let route = self.route(inode, index).into_iter();
            self.disk.peek(
                route.fold(0, |start, offset| self.follow(start + offset)) as u64,
                block,
            )
        };
        Vec::from_iter((0..size.div_ceil(block)).map(contents)).concat()[..size].to_vec()
    }
}
