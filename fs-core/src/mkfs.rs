//! Making an empty volume. The same options always give the same bytes.

use alloc::vec;

use crate::directory::DirBlock;
use crate::disk::{BlockDevice, BlockIo};
use crate::error::{Error, Result, require};
use crate::format::{DiskInode, Format, Layout, LayoutOptions, Spec, superblock};
use crate::metadata::{FileKind, Timestamp};
use crate::util::BitSet;

/// The shortest log in which every write of 4096 bytes is one transaction.
const MIN_LOG_BLOCKS: u32 = 24;
/// What xv6's own `mkfs` gives a volume.
const STOCK_INODES: u32 = 200;
/// Unless told otherwise, a larger volume has an inode for every so many bytes.
const BYTES_PER_INODE: u64 = 32 << 10;
/// Mounting reads every inode, so the default stops here.
const MAX_DEFAULT_INODES: u32 = 1 << 20;

/// What volume to make. `None` asks for the format's default.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FormatOptions {
    /// The format.
    pub format: Format,
    /// The size in bytes, which is rounded down to whole blocks.
    pub size: Option<u64>,
    /// The number of inodes, counting the unused inode 0.
    pub inodes: Option<u32>,
    /// The block size of `ufs-log`. That of xv6 is one of the parameters in `layout`.
    pub block_size: Option<u32>,
    /// The length of the log, counting its header.
    pub log_blocks: Option<u32>,
    /// The root directory's times.
    pub time: Timestamp,
    /// Whether the device already reads as zeros, so that none need be written.
    pub zeroed: bool,
    /// How the volume differs from `format`. A format that is named here replaces that one.
    pub layout: LayoutOptions,
}

impl FormatOptions {
    /// The defaults for `format`.
    pub fn new(format: Format) -> Self {
        Self {
            format,
            ..Self::default()
        }
    }

    /// The layout that [`mkfs`] would make.
    pub fn layout(&self) -> Result<Layout> {
        let spec = self.spec()?;
        let (format, block_size) = (self.preset(), spec.block_size);
        let expect = |condition, what| require(condition, Error::Geometry(what));
        let size = self.size.unwrap_or(self.default_size(block_size));
        let blocks = u32::try_from(size / u64::from(block_size)).unwrap_or(u32::MAX);
        let inodes = self.inodes.unwrap_or(self.default_inodes(size));
        expect(
            inodes <= spec.max_inodes,
            "the xv6 formats hold at most 65,536 inodes",
        )?;
        let log_blocks = self.log_blocks.unwrap_or(self.default_log_blocks(blocks));
        expect(
            log_blocks >= MIN_LOG_BLOCKS,
            "the log needs at least 24 blocks",
        )?;

        // The sizes are rounded as xv6's own mkfs rounds them.
        let inode_blocks = inodes / (block_size / spec.inode_size as u32) + 1;
        let bitmap_blocks = blocks / (block_size * 8) + 1;
        let start = self.layout.gap.unwrap_or(0).saturating_add(2);
        expect(
            start == 2 || format != Format::Xv6Rev8,
            "xv6-rev8 cannot have a gap",
        )?;
        let (log, inode_table, data_end) = match format {
            Format::Xv6Rev8 => {
                let log = blocks.saturating_sub(log_blocks);
                (log, 2, log)
            }
            _ => (start, log_blocks.saturating_add(start), blocks),
        };
        let bitmap = inode_table.saturating_add(inode_blocks);
        let data = bitmap.saturating_add(bitmap_blocks);
        let log = log..log.saturating_add(log_blocks);
        let layout = Layout::new(
            spec,
            blocks,
            inodes,
            log,
            [inode_table, bitmap, data, data_end],
        );
        layout
            .flaw()
            .map_or(Ok(layout), |flaw| Err(Error::Geometry(flaw)))
    }

    fn preset(&self) -> Format {
        self.layout.format.unwrap_or(self.format)
    }

    fn spec(&self) -> Result<Spec> {
        let (preset, mut layout) = (self.preset().spec(), self.layout);
        if preset.format == Format::UfsLog {
            layout.block_size = layout.block_size.or(self.block_size);
        }
        let spec = layout.apply(preset)?;
        let error = Error::Geometry("the format has no such block size; a layout can change it");
        require(
            self.block_size.is_none_or(|size| size == spec.block_size),
            error,
        )
        .map(|()| spec)
    }

    /// The gap is added, so that it takes no room from files.
    fn default_size(&self, block_size: u32) -> u64 {
        let blocks = match self.preset() {
            Format::Xv6 => 2000,
            Format::Xv6Big => 200_000,
            Format::Xv6X86 => 1000,
            Format::Xv6Rev8 => 1024,
            Format::UfsLog => return 16 << 20,
        };
        (blocks + u64::from(self.layout.gap.unwrap_or(0))) * u64::from(block_size)
    }

    fn default_inodes(&self, size: u64) -> u32 {
        if self.size.is_none() && self.preset() != Format::UfsLog {
            return STOCK_INODES;
        }
        let most = MAX_DEFAULT_INODES.min(self.preset().spec().max_inodes);
        (size / BYTES_PER_INODE).clamp(STOCK_INODES.into(), most.into()) as u32
    }

    fn default_log_blocks(&self, blocks: u32) -> u32 {
        match self.preset() {
            Format::Xv6 | Format::Xv6Big => 31,
            Format::Xv6X86 | Format::Xv6Rev8 => 30,
            Format::UfsLog => (blocks / 32).clamp(32, 256),
        }
    }
}

/// Writes an empty volume to `device`. Free data blocks keep whatever they held.
pub fn mkfs(device: &dyn BlockDevice, options: &FormatOptions) -> Result<Layout> {
    let layout = options.layout()?;
    let small = Error::Geometry("the device is smaller than the volume");
    require(layout.bytes() <= device.size(), small)?;
    let disk = BlockIo::borrowing(device, layout.block_size);
    if !options.zeroed {
        for piece in disk
            .pieces(0..layout.data.start)
            .chain(disk.pieces(layout.log.clone()))
        {
            disk.write_from(piece.start, &vec![0; piece.len() * disk.block_size])?;
        }
    }
    write_root(&disk, &layout, options.time)?;
    write_bitmap(&disk, &layout)?;

    // The superblock goes last, so that half a volume is not taken for a whole one.
    let mut superblock = vec![0; disk.block_size];
    superblock::encode(&layout, &mut superblock);
    disk.flush(1)?;
    disk.write_from(1, &superblock)?;
    disk.flush(1)?;
    Ok(layout)
}

fn write_root(disk: &BlockIo, layout: &Layout, time: Timestamp) -> Result<()> {
    let mut entries = DirBlock::empty(layout);
    for name in [&b"."[..], b".."] {
        entries.insert(name, layout.root, FileKind::Directory);
    }
    disk.write_from(layout.data.start, entries.bytes())?;

    let mut root = DiskInode::new(FileKind::Directory, time);
    root.links = layout.spec().directory_links;
    root.size = layout.block_size.into();
    root.blocks = 1;
    root.addresses[0] = layout.data.start;
    let (block, offset) = layout.locate_inode(layout.root);
    let mut inodes = vec![0; disk.block_size];
    layout
        .spec()
        .encode_inode(Some(&root), &mut inodes[offset..]);
    disk.write_from(block, &inodes)
}

/// Marks all that is not free data: the metadata, the root's block, and a log at the end.
fn write_bitmap(disk: &BlockIo, layout: &Layout) -> Result<()> {
    let mut used = BitSet::new(layout.bitmap.len() as u32 * layout.bits_per_block());
    for block in (0..=layout.data.start).chain(layout.log.clone()) {
        used.insert(block);
    }
    disk.write_from(layout.bitmap.start, &used.0)
}
