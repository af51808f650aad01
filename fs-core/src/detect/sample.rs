//! What a few inodes and directory blocks show of an xv6 format.
//!
//! The root is the anchor: it is inode 1, its type is 1, and its first block opens with the entry
//! `.` for inode 1. Where that is found gives the size of an inode and the place of its addresses.

use alloc::collections::{BTreeMap, BTreeSet};
use alloc::vec;
use alloc::vec::Vec;

use crate::disk::BlockIo;
use crate::error::Result;
use crate::format::{InodeSlot, Layout, LayoutOptions, MAX_INODE_BYTES, Spec, xv6};
use crate::util::{u16_at, u32_at, until_nul, words};

const DIRECTORY: u16 = 1;
const FILE: u16 = 2;
const SYMLINK: u16 = 4;

/// The most inodes of each sort that are looked at closely.
const MAX_SAMPLES: usize = 32;
/// The smallest inode has a type, device numbers, links, a size and two addresses.
const MIN_INODE_BYTES: usize = 20;
/// Two letters of a name, read as an inode number, are at least this.
const TWO_LETTERS: u32 = 0x2000;

/// Where the root inode was found.
pub(super) struct Root {
    inode_size: usize,
    addresses_at: usize,
    block: u32,
}

/// Whether a directory block opens with the entry `.` for `inode`.
fn opens_with_dot(block: &[u8], inode: u32) -> bool {
    u32::from(u16_at(block, 0)) == inode && block[2..4] == *b".\0"
}

fn is_dot_dot(entry: &[u8]) -> bool {
    entry[2..5] == *b"..\0"
}

/// Either of the root's first two entries identifies its block, so one may be damaged.
fn is_root_block(block: &[u8]) -> bool {
    let is_parent = |size: &usize| u16_at(block, *size) == 1 && is_dot_dot(&block[*size..]);
    opens_with_dot(block, 1) || xv6::ENTRY_SIZES.iter().any(is_parent)
}

pub(super) fn find_root(disk: &BlockIo, layout: &Layout) -> Result<Option<Root>> {
    // Inode 1 is in the second block if an inode fills one.
    let table = disk.read_range(layout.inode_table.start..layout.inode_table.start + 2)?;
    let fit_their_table =
        |size| layout.inodes as usize <= layout.inode_table.len() * (disk.block_size / size);
    let sizes = [layout.spec().inode_size]
        .into_iter()
        .chain((MIN_INODE_BYTES..=MAX_INODE_BYTES).step_by(4));
    for inode_size in sizes
        .filter(|&size| u16_at(&table, size) == DIRECTORY && fit_their_table(size))
        .take(3)
    {
        for addresses_at in (12..inode_size - 4).step_by(4) {
            let block = u32_at(&table, inode_size + addresses_at);
            if layout.is_file_block(block) && is_root_block(&disk.read_block(block)?) {
                return Ok(Some(Root {
                    inode_size,
                    addresses_at,
                    block,
                }));
            }
        }
    }
    Ok(None)
}

/// Finds the size of an inode and the places of its fields. The addresses fill the rest.
pub(super) fn inode_fields(
    disk: &BlockIo,
    layout: &Layout,
    options: &LayoutOptions,
) -> Result<Spec> {
    let mut given = LayoutOptions::default();
    let root = find_root(disk, layout)?;
    let found = root
        .as_ref()
        .map(|root| (root.inode_size as u32, root.addresses_at as u32));
    given.inode_size = options.inode_size.or(found.map(|(size, _)| size));
    given.addresses_at = options.addresses_at.or(found.map(|(_, offset)| offset));
    (given.size_at, given.links_at) = (options.size_at, options.links_at);
    let mut layout = layout.clone();
    layout.set_spec(given.apply(layout.spec())?)?;
    let mut spec = *layout.spec();
    if spec.addresses_at == spec.size_at + 4 && options.size_at.is_none() {
        return Ok(spec);
    }

    let mut inodes = Vec::new();
    layout.scan_table(disk, |_, bytes| {
        if inodes.len() < MAX_SAMPLES && [DIRECTORY, FILE].contains(&u16_at(bytes, 0)) {
            inodes.push(bytes.to_vec());
        }
        Ok(())
    })?;
    let count = |fits: &dyn Fn(&[u8]) -> bool| inodes.iter().filter(|inode| fits(inode)).count();
    if options.size_at.is_none() {
        let places = (spec.size_at..spec.addresses_at).step_by(4);
        let best = places.max_by_key(|&at| count(&|inode| could_be_size(&layout, inode, at)));
        spec.size_at = best.unwrap_or(spec.size_at);
    }
    if options.links_at.is_none() {
        // Nearly every file has one link. Of equals the last wins, which is the stock place.
        let places = (spec.links_at..spec.size_at).step_by(2).rev();
        let could_be_links = |inode: &[u8], at| match u16_at(inode, 0) {
            FILE => (1..=4).contains(&u16_at(inode, at)),
            _ => (1..layout.inodes).contains(&u16_at(inode, at).into()),
        };
        let best = places.max_by_key(|&at| count(&|inode| could_be_links(inode, at)));
        spec.links_at = best.unwrap_or(spec.links_at);
    }
    Ok(spec)
}

/// Whether the word at `offset` of an inode agrees with the number of addresses that it has.
fn could_be_size(layout: &Layout, inode: &[u8], offset: usize) -> bool {
    let size = u64::from(u32_at(inode, offset));
    let addresses = words(&inode[layout.spec().addresses_at..]);
    let used = addresses.take_while(|&word| word != 0).count() as u64;
    let blocks = layout.blocks_for(size);
    let whole_entries =
        u16_at(inode, 0) != DIRECTORY || size.is_multiple_of(xv6::ENTRY_SIZES[0] as u64);
    whole_entries && (blocks == used || (used > 1 && blocks > used && size <= layout.bytes()))
}

/// An inode's size, and every word that may be an address.
pub(super) struct Words {
    pub(super) size: u64,
    pub(super) words: Vec<u32>,
}

impl Words {
    /// How many words there are before the first zero.
    pub(super) fn used(&self) -> usize {
        self.words.iter().take_while(|&&word| word != 0).count()
    }
}

/// What one pass over the inode table keeps.
pub(super) struct Sample {
    /// The files that use the most addresses, those with the most first.
    pub(super) largest: Vec<Words>,
    /// How many words of an inode may be addresses. Small files use the next, so it is a field.
    pub(super) address_words: usize,
    /// The lowest block that starts a file, if the root has it or cannot be found.
    pub(super) lowest_block: Option<u32>,
    pub(super) has_root: bool,
    /// The first blocks of some directories, each with its inode number.
    directories: Vec<(u32, Vec<u8>)>,
    type_4: Vec<Words>,
}

impl Sample {
    pub(super) fn take(disk: &BlockIo, layout: &Layout) -> Result<Self> {
        let (spec, root) = (layout.spec(), find_root(disk, layout)?);
        let (mut largest, mut directories, mut type_4) = (BTreeMap::new(), Vec::new(), Vec::new());
        let (mut strays, mut files, mut lowest) = (vec![0; spec.address_room()], 0, u32::MAX);
        layout.scan_table(disk, |number, bytes| {
            let (code, size) = (u16_at(bytes, 0), u32_at(bytes, spec.size_at).into());
            let file = Words {
                size,
                words: words(&bytes[spec.addresses_at..]).collect(),
            };
            let (first, blocks) = (file.words[0], layout.blocks_for(size));
            if code == SYMLINK && type_4.len() < MAX_SAMPLES && u16_at(bytes, spec.links_at) > 0 {
                type_4.push(file);
            } else if [DIRECTORY, FILE].contains(&code) {
                files += 1;
                // No file can need an address that comes after both its end and an empty one.
                let past_the_end = file.used().max(blocks as usize);
                for (count, &word) in strays.iter_mut().zip(&file.words).skip(past_the_end) {
                    *count += usize::from(word != 0);
                }
                if layout.is_file_block(first) {
                    lowest = lowest.min(first);
                    if code == DIRECTORY && directories.len() < MAX_SAMPLES {
                        directories.push((number, disk.read_block(first)?));
                    }
                }
                largest.insert((file.used(), blocks), file);
                if largest.len() > MAX_SAMPLES {
                    largest.pop_first();
                }
            }
            Ok(())
        })?;
        let field = strays.iter().position(|&count| count >= files.clamp(1, 2));
        Ok(Self {
            largest: largest.into_values().rev().collect(),
            address_words: field.unwrap_or(strays.len()),
            lowest_block: match &root {
                Some(root) => {
                    Some(root.block).filter(|&block| block <= lowest.max(layout.data.start))
                }
                None => Some(lowest).filter(|&block| block != u32::MAX),
            },
            has_root: root.is_some(),
            directories,
            type_4,
        })
    }

    /// The length of a name, by the size of entry that finds the most names. A smaller size finds
    /// the same ones if they are short, so of equals the largest wins, given enough to go by.
    pub(super) fn max_name(&self, layout: &Layout) -> usize {
        let stock = layout.spec().max_name + 2;
        let is_entry = |entry: &&[u8]| {
            (1..layout.inodes.min(TWO_LETTERS)).contains(&u16_at(entry, 0).into()) && entry[2] != 0
        };
        let blocks = || self.directories.iter().map(|(_, block)| block);
        let rank = |&size: &usize| {
            let names = blocks()
                .flat_map(|block| block.chunks(size))
                .filter(is_entry)
                .count();
            let parents = blocks().filter(|block| is_dot_dot(&block[size..])).count();
            let enough = names >= self.directories.len() + 2;
            (
                names,
                parents,
                if enough {
                    size
                } else {
                    usize::from(size == stock)
                },
            )
        };
        xv6::ENTRY_SIZES
            .into_iter()
            .max_by_key(rank)
            .unwrap_or(stock)
            - 2
    }

    /// Whether type 4 is a symbolic link: a path in one block. `None` if no inode has that type.
    pub(super) fn has_symlinks(&self, disk: &BlockIo, layout: &Layout) -> Result<Option<bool>> {
        let mut paths = 0;
        for Words { size, words } in &self.type_4 {
            if layout.blocks_for(*size) == 1 && layout.is_file_block(words[0]) && words[1] == 0 {
                let block = disk.read_block(words[0])?;
                let (contents, target) = (
                    &block[..*size as usize],
                    until_nul(&block[..*size as usize]),
                );
                // Some kernels store the path's length before it, and could not follow our links.
                let counted = target.len() == 1
                    && contents.len() > 4
                    && contents[1..4] == [0; 3]
                    && contents[4] != 0;
                paths += usize::from(
                    !target.is_empty() && !counted && !target.iter().any(u8::is_ascii_control),
                );
            }
        }
        Ok((!self.type_4.is_empty()).then_some(4 * paths >= 3 * self.type_4.len()))
    }

    /// Says what about the root suggests a format that `layout` cannot read, if anything does.
    pub(super) fn misfit(&self, layout: &Layout, regions_meet: bool) -> Option<&'static str> {
        let size = layout.spec().entry_size(2);
        let root = self
            .directories
            .iter()
            .find(|(number, _)| *number == layout.root);
        let misplaced_dots = root.is_some_and(|(_, block)| {
            let somewhere = block[..256].windows(4).any(|bytes| bytes == b"\0..\0");
            somewhere && !block.chunks(size).any(is_dot_dot)
        });
        if misplaced_dots {
            Some("the root directory's entries have another shape")
        } else if !self.has_root && !regions_meet {
            Some("there is no root directory where the superblock says")
        } else {
            None
        }
    }
}

/// Whether the image keeps every directory's link count at 1, so that most parents have that count.
pub(super) fn links_are_all_one(disk: &BlockIo, layout: &Layout) -> Result<bool> {
    let spec = layout.spec();
    let links_of_directory = |number| {
        let (block, offset) = layout.locate_inode(number);
        Ok(
            match spec.decode_inode(&disk.read_block(block)?[offset..]) {
                InodeSlot::Used(inode) if inode.is_directory() => Some(inode.links),
                _ => None,
            },
        )
    };
    if links_of_directory(layout.root)? != Some(1) {
        return Ok(false);
    }
    let (mut parents, mut read) = (BTreeSet::new(), 0);
    layout.scan_inodes(disk, |number, slot| {
        if let InodeSlot::Used(inode) = slot
            && inode.is_directory()
            && inode.links > 0
            && number != layout.root
            && layout.is_file_block(inode.addresses[0])
            && read < MAX_SAMPLES
        {
            read += 1;
            let block = disk.read_block(inode.addresses[0])?;
            let second = &block[spec.entry_size(2)..];
            if opens_with_dot(&block, number) && is_dot_dot(second) {
                parents.insert(u32::from(u16_at(second, 0)));
            }
        }
        Ok(())
    })?;
    parents.retain(|parent| layout.inode_numbers().contains(parent));
    let mut ones = 0;
    for &parent in &parents {
        ones += usize::from(links_of_directory(parent)? == Some(1));
    }
    Ok(2 * ones > parents.len())
}
