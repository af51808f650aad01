//! Finds the superblock, and from it the block size and the regions.
//!
//! A modified xv6 may have any block size, another magic number or none, and fields of its own among
//! the stock ones. Numbers alone prove little, so an unusual superblock is believed only if its
//! regions meet exactly, or if a root directory is where it says.

use alloc::vec;
use alloc::vec::Vec;

use super::sample::find_root;
use crate::disk::{BlockDevice, BlockIo};
use crate::error::{Error, Result, require};
use crate::format::{Format, Layout, LayoutOptions, MAX_INODE_BYTES, Spec, superblock, ufs, xv6};
use crate::log::read_log;
use crate::util::{BitSet, u32_at};

/// Every superblock fits in the first sector of its block.
const SECTOR: usize = 512;
/// The stock fields are looked for among this many words.
const MAX_FIELDS: usize = 14;
/// The most ways in which one superblock is read.
const MAX_CANDIDATES: usize = 12;
/// A marked run of blocks before the first file is a gap if it is at least as long as a page.
const MIN_RESERVED_BLOCKS: u32 = 4;
/// The sizes that a stock `mkfs` allows an inode, the likeliest first.
const INODE_SIZES: [usize; 5] = [64, 128, 256, 512, 32];

pub(super) enum Found<'a> {
    Ufs(Layout),
    Xv6(Xv6<'a>),
}

/// An xv6 volume whose regions are known.
pub(super) struct Xv6<'a> {
    /// The volume, with its log replayed in memory.
    pub(super) disk: BlockIo<'a>,
    /// The regions. Unless there is a tag, the parameters are a first guess.
    pub(super) layout: Layout,
    /// The parameters that our `mkfs` recorded.
    pub(super) tag: Option<Spec>,
    /// Whether the data blocks that the superblock counts are just those after the bitmap.
    pub(super) exact: bool,
    /// How many data blocks the superblock counts.
    data_blocks: u32,
}

/// The stock fields of a superblock.
#[derive(Clone, Copy)]
struct Fields {
    spec: Spec,
    blocks: u32,
    data_blocks: u32,
    inodes: u32,
    log_blocks: u32,
    log: u32,
    inode_table: u32,
    bitmap: u32,
    /// Whether each field is where a stock `mkfs` puts it.
    in_place: bool,
}

/// Tries block 1 at each block size. The smaller sizes come first because a small-block volume
/// could hold anything further in, while a large-block one has only its boot block before.
pub(super) fn find<'a>(device: &'a dyn BlockDevice, options: &LayoutOptions) -> Result<Found<'a>> {
    let mut head = vec![0; ufs::BLOCK_SIZES[1] as usize + SECTOR];
    let length = (head.len() as u64).min(device.size()) as usize / SECTOR * SECTOR;
    if length > 0 {
        let outcome = device.read_at(0, &mut head[..length]);
        outcome.map_err(|cause| Error::Io {
            action: "reading",
            block: 1,
            cause,
        })?;
    }
    let sector = |size: u32| &head[size as usize..][..SECTOR];
    // The stock magic number in its stock place outweighs anything in that volume's boot block.
    let first = if u32_at(sector(1024), 0) == xv6::MAGIC {
        1024
    } else {
        512
    };
    let sizes = (0..5)
        .map(|doublings| first << doublings)
        .filter(|&size| size <= ufs::BLOCK_SIZES[1]);
    for size in sizes.filter(|&size| options.block_size.is_none_or(|given| given == size)) {
        if ufs::BLOCK_SIZES.contains(&size)
            && let Some(layout) = superblock::decode_ufs(sector(size), size)?
        {
            return Ok(Found::Ufs(layout));
        }
        if xv6::BLOCK_SIZES.contains(&size)
            && let Some(found) = find_xv6(device, sector(size), size, options)?
        {
            return Ok(Found::Xv6(found));
        }
    }
    Err(match (options.block_size, options.magic) {
        (None, None) => Error::UnknownFormat,
        _ => Error::Geometry("the image has no superblock of that block size and magic number"),
    })
}

/// Reads `sector` as the start of an xv6 superblock, in a volume with blocks of `block_size`.
fn find_xv6<'a>(
    device: &'a dyn BlockDevice,
    sector: &[u8],
    block_size: u32,
    options: &LayoutOptions,
) -> Result<Option<Xv6<'a>>> {
    let tag = superblock::decode_tag(sector).filter(|tag| tag.block_size == block_size);
    let mut candidates = candidates(sector, block_size);
    candidates.retain(|fields| options.magic.is_none_or(|magic| magic == fields.spec.magic));
    if let Some(tag) = tag {
        candidates.retain(|fields| fields.in_place && fields.matches(&tag));
        candidates.iter_mut().for_each(|fields| fields.spec = tag);
    }
    let (mut fallback, mut refusal) = (None, None);
    for fields in candidates.into_iter().take(MAX_CANDIDATES) {
        let has_magic = fields.spec.magic == xv6::MAGIC;
        let (layout, exact) = fields.layout();
        let credible = fields.in_place && (has_magic || exact);
        if let Err(error) = layout.require_usable(device) {
            // Without a magic number, impossible numbers may be no superblock at all.
            if credible && (has_magic || layout.flaw().is_none()) {
                refusal.get_or_insert(error);
            }
            continue;
        }
        let found = Xv6 {
            disk: replayed(device, &layout)?,
            layout,
            tag,
            exact,
            data_blocks: fields.data_blocks,
        };
        if tag.is_some() {
            return found.trust_tag().map(Some);
        } else if find_root(&found.disk, &found.layout)?.is_some() {
            return Ok(Some(found));
        } else if credible && fallback.is_none() {
            fallback = Some(found);
        }
    }
    match refusal {
        Some(error) if fallback.is_none() => Err(error),
        _ => Ok(fallback),
    }
}

/// The volume as it is once its log is replayed.
fn replayed<'a>(device: &'a dyn BlockDevice, layout: &Layout) -> Result<BlockIo<'a>> {
    let mut disk = BlockIo::borrowing(device, layout.block_size);
    match read_log(&disk, layout) {
        Ok((_, blocks)) => disk.overlay = blocks,
        // Whoever uses the layout will read the log again, and report this.
        Err(Error::Corrupt { .. }) => {}
        Err(error) => return Err(error),
    }
    Ok(disk)
}

/// The ways to read a superblock, the likeliest first.
fn candidates(sector: &[u8], block_size: u32) -> Vec<Fields> {
    let first = u32_at(sector, 0);
    let magics: &[u32] = match first {
        0 => &[],
        xv6::MAGIC => &[first],
        _ => &[0, first],
    };
    let (mut stock, mut moved) = (Vec::new(), Vec::new());
    for &magic in magics {
        let word = |index: usize| u32_at(sector, 4 * (index + usize::from(magic != 0)));
        let preset = if magic == 0 {
            Format::Xv6X86
        } else {
            Format::Xv6
        };
        let at = |places: [usize; 4]| Fields {
            spec: Spec {
                block_size,
                magic,
                ..*preset.spec()
            },
            blocks: word(0),
            data_blocks: word(1),
            inodes: word(2),
            log_blocks: word(places[0]),
            log: word(places[1]),
            inode_table: word(places[2]),
            bitmap: word(places[3]),
            in_place: places == [3, 4, 5, 6],
        };
        let fields = at([3, 4, 5, 6]);
        if magic == 0 && [fields.log, fields.inode_table, fields.bitmap] == [0; 3] {
            stock.extend(INODE_SIZES.map(|size| fields.as_rev8(size)));
            continue;
        }
        stock.push(fields.with_likely_inode_size());
        let later = |after: usize| after + 1..MAX_FIELDS;
        let logs = later(2).flat_map(|count| later(2).map(move |start| (count, start)));
        for (count, start) in logs.filter(|(count, start)| count != start && word(*count) > 0) {
            let log_end = word(start).checked_add(word(count));
            for inodes in later(start).filter(|&inodes| Some(word(inodes)) == log_end) {
                let all = later(inodes).map(|bitmap| at([count, start, inodes, bitmap]));
                moved.extend(
                    all.filter(Fields::has_likely_inode_table)
                        .map(Fields::with_likely_inode_size),
                );
            }
        }
    }
    // The log is the shortest of the regions that end where the inodes start.
    moved.sort_by_key(|fields| (fields.log < 2 || fields.log_blocks < 10, fields.log_blocks));
    stock.extend(moved.into_iter().filter(|fields| !fields.in_place));
    stock
}

impl Fields {
    fn matches(&self, tag: &Spec) -> bool {
        let is_rev8 = |spec: &Spec| spec.format == Format::Xv6Rev8;
        self.spec.magic == tag.magic && is_rev8(&self.spec) == is_rev8(tag)
    }

    /// The blocks that xv6's own `mkfs` gives to inodes of `size` bytes.
    fn inode_blocks(&self, size: usize) -> u32 {
        (self.inodes / (self.spec.block_size / size as u32)).saturating_add(1)
    }

    /// Up to revision 8 the superblock has no starts: the inodes come first and the log last.
    fn as_rev8(mut self, inode_size: usize) -> Self {
        self.spec.format = Format::Xv6Rev8;
        self.with_inode_size(inode_size)
    }

    fn with_inode_size(mut self, size: usize) -> Self {
        self.spec.inode_size = size;
        self.spec.addresses[0] = self.spec.address_room() - 1;
        self
    }

    /// Takes the inode size that gives the table its length, if one does.
    fn with_likely_inode_size(self) -> Self {
        let length = self.bitmap.saturating_sub(self.inode_table);
        let exact = INODE_SIZES
            .into_iter()
            .find(|&size| self.inode_blocks(size) == length);
        exact.map_or(self, |size| self.with_inode_size(size))
    }

    /// Whether the inode table is about as long as inodes of some size need.
    fn has_likely_inode_table(&self) -> bool {
        let length = self.bitmap.saturating_sub(self.inode_table);
        (self.inode_blocks(32)..=self.inode_blocks(MAX_INODE_BYTES)).contains(&length)
    }

    /// The regions, with every block after the bitmap taken for data and every gap allowed to hold
    /// files. Also says whether the superblock counts just those data blocks.
    fn layout(mut self) -> (Layout, bool) {
        if self.spec.format == Format::Xv6Rev8 {
            (self.log, self.inode_table) = (self.blocks.saturating_sub(self.log_blocks), 2);
            self.bitmap = self.inode_blocks(self.spec.inode_size).saturating_add(2);
        }
        let end = if self.log > self.bitmap {
            self.log
        } else {
            self.blocks
        };
        let bits = self.spec.block_size * 8;
        let bitmap_ends = [self.blocks / bits + 1, self.blocks.div_ceil(bits)]
            .map(|length| self.bitmap.saturating_add(length));
        let counted = end.checked_sub(self.data_blocks);
        let exact = counted.filter(|start| bitmap_ends.contains(start));
        // More data blocks than the volume has leave none, which no layout allows.
        let data = exact.unwrap_or(if counted.is_some() {
            bitmap_ends[0]
        } else {
            end
        });
        let log = self.log..self.log.saturating_add(self.log_blocks);
        let mut layout = Layout::new(
            self.spec,
            self.blocks,
            self.inodes,
            log,
            [self.inode_table, self.bitmap, data, end],
        );
        layout.first_file_block = exact.unwrap_or(2);
        (layout, exact.is_some())
    }
}

impl Xv6<'_> {
    /// Our `mkfs` leaves no gap after the bitmap, so a tagged superblock that has one is damaged.
    fn trust_tag(self) -> Result<Self> {
        let error = Error::corrupt(1, "the bitmap is the wrong size for the volume");
        require(self.exact, error).map(|()| self)
    }

    /// Decides which blocks are data, given the lowest block that a file was found to have.
    ///
    /// Kernels that set blocks aside, as for swap, often leave them in the superblock's count of
    /// data blocks, or take them out of it without saying where they are.
    pub(super) fn place_data(&self, layout: &mut Layout, lowest: Option<u32>, marked: &BitSet) {
        let (after_bitmap, end) = (layout.data.start, layout.data.end);
        let counted = end - self.data_blocks;
        let lowest = lowest.unwrap_or(counted);
        if (after_bitmap..counted).contains(&lowest) {
            layout.data.end = after_bitmap + self.data_blocks.max(1);
        } else {
            let start = after_bitmap.max(counted).min(end - 1);
            let reserved = (start + MIN_RESERVED_BLOCKS..end).contains(&lowest)
                && (start..lowest).all(|block| marked.contains(block));
            layout.data.start = if reserved { lowest } else { start };
        }
        layout.first_file_block = if lowest < after_bitmap {
            lowest.min(counted)
        } else {
            layout.data.start
        };
    }
}
