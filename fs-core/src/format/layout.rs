//! Where things are: the regions of a volume, its parameters, and how sure of them we are.

use alloc::string::{String, ToString};
use core::fmt;
use core::ops::Range;

use faultblk_units::RoundedSize;

use super::{Format, LayoutOptions, LogHeader, Spec, xv6};
use crate::disk::BlockDevice;
use crate::error::{Error, Result, require};

/// The most blocks in a volume, which bounds the checker's two bitmaps at 32 MiB each.
const MAX_BLOCKS: u32 = 1 << 28;
/// The most inodes in a volume.
const MAX_INODES: u32 = 1 << 24;
/// Stock kernels replay no more blocks than this, however long the log is.
const STOCK_LOG_CAPACITY: u32 = 30;
/// The shortest log that xv6 ever had. A shorter one might take a deletion but not its clean-up.
const MIN_WRITABLE_LOG_BLOCKS: usize = 10;

/// The geometry of a volume. Ranges count blocks.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Layout {
    /// The format. If the volume is a modified xv6, this is the closest preset: see [`Self::name`].
    pub format: Format,
    /// Whether the image reads equally well as `xv6` and `xv6-big`, so that `xv6` is a guess.
    /// [`Self::undetermined`] tells of every such guess.
    pub assumed: bool,
    /// The size of a block in bytes.
    pub block_size: u32,
    /// The size of the volume in blocks.
    pub blocks: u32,
    /// The number of inodes, counting the unused inode 0.
    pub inodes: u32,
    /// The root directory's inode number.
    pub root: u32,
    /// The log, header first. The oldest xv6 images have none.
    pub log: Range<u32>,
    /// The inodes.
    pub inode_table: Range<u32>,
    /// One bit for each block of the volume, set if it is in use.
    pub bitmap: Range<u32>,
    /// The blocks that are given to files.
    pub data: Range<u32>,
    pub(crate) spec: Spec,
    /// The lowest block that a file can have. Some modified kernels put files in a gap.
    pub(crate) first_file_block: u32,
    /// If the image does not show the meaning of every address, how long a file it does show.
    pub(crate) confirmed_blocks: Option<u64>,
    pub(crate) misfit: Option<&'static str>,
    /// Whether the user wants the volume used even if it does not fit, or has no log.
    pub(crate) forced: bool,
}

/// What an image does not show about its layout, because none of its files is large enough.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Undetermined {
    /// Files of up to this many bytes use only addresses whose meaning the image shows.
    pub confirmed_size: u64,
    /// The layout that is assumed for larger files. If there is none, they are refused.
    pub assumed: Option<String>,
}

impl fmt::Display for Undetermined {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let size = RoundedSize(self.confirmed_size);
        write!(
            f,
            "the image does not show how a file of over {size} is stored"
        )?;
        match &self.assumed {
            Some(layout) => write!(f, "; assuming {layout}"),
            None => f.write_str(", so none is written"),
        }
    }
}

impl Layout {
    /// A layout with no gap from the inodes on. `edges` are the starts of the inode table, the
    /// bitmap and the data, and the end of the data.
    pub(crate) fn new(
        spec: Spec,
        blocks: u32,
        inodes: u32,
        log: Range<u32>,
        edges: [u32; 4],
    ) -> Self {
        let [inode_table, bitmap, data, end] = edges;
        Self {
            format: spec.format,
            assumed: false,
            block_size: spec.block_size,
            blocks,
            inodes,
            root: spec.root,
            log,
            inode_table: inode_table..bitmap,
            bitmap: bitmap..data,
            data: data..end,
            spec,
            first_file_block: data,
            confirmed_blocks: None,
            misfit: None,
            forced: false,
        }
    }

    /// The format's name and the parameters that differ from it, as [`LayoutOptions`] reads them:
    /// `xv6`, or `xv6-x86,direct=11,double=1`.
    pub fn name(&self) -> String {
        match self.format {
            Format::UfsLog => self.format.to_string(),
            _ => LayoutOptions::describing(&self.spec).to_string(),
        }
    }

    /// The size of an inode in bytes.
    pub fn inode_size(&self) -> usize {
        self.spec.inode_size
    }

    /// How many direct, indirect, double-indirect and triple-indirect addresses an inode has.
    pub fn addresses(&self) -> [usize; 4] {
        self.spec.addresses
    }

    /// The longest name, in bytes.
    pub fn max_name(&self) -> usize {
        self.spec.max_name
    }

    /// Whether the volume stores symbolic links.
    pub fn has_symlinks(&self) -> bool {
        self.spec.symlinks
    }

    /// What shows that the volume is a modified xv6 which this layout misreads, if anything does.
    /// Such a volume is neither mounted nor repaired, unless it was read with `force`.
    pub fn misfit(&self) -> Option<&'static str> {
        self.misfit
    }

    /// What the volume does not show about its layout, if there is anything.
    pub fn undetermined(&self) -> Option<Undetermined> {
        let most = self.max_file_size();
        let confirmed_size = most.min(self.confirmed_blocks? * u64::from(self.block_size));
        let assumed = (confirmed_size < most).then(|| self.name());
        Some(Undetermined {
            confirmed_size,
            assumed,
        })
    }

    /// What is unusual about the volume without being damage.
    pub fn notes(&self) -> impl Iterator<Item = &'static str> {
        let notes = [
            (
                !self.spec.counts_subdirectories,
                "every directory's link count is 1, whatever its subdirectories; it is kept so",
            ),
            (
                self.first_file_block < self.bitmap.end,
                "files lie in a gap, where a kernel that swaps will overwrite them; no new block is put there",
            ),
        ];
        notes
            .into_iter()
            .filter_map(|(applies, note)| applies.then_some(note))
    }

    /// Whether the log is long enough to change the volume through.
    pub fn has_usable_log(&self) -> bool {
        self.log.len() >= MIN_WRITABLE_LOG_BLOCKS
    }

    /// The size of the volume in bytes.
    pub fn bytes(&self) -> u64 {
        u64::from(self.blocks) * u64::from(self.block_size)
    }

    /// The size of the largest file in bytes.
    pub fn max_file_size(&self) -> u64 {
        let fanout = u64::from(self.block_size / 4);
        let blocks = (self.spec.addresses.iter().rev())
            .fold(0, |deeper, &count| deeper * fanout + count as u64);
        self.spec.max_size.min(blocks * u64::from(self.block_size))
    }

    /// The most blocks that one commit writes.
    pub fn log_capacity(&self) -> u32 {
        match self.spec().log_header {
            LogHeader::Counted => self.log_slots().min(STOCK_LOG_CAPACITY),
            LogHeader::Checksummed => self.log_slots(),
        }
    }

    pub(crate) fn spec(&self) -> &Spec {
        &self.spec
    }

    /// Changes the parameters of an xv6 volume.
    pub(crate) fn set_spec(&mut self, spec: Spec) -> Result<()> {
        self.spec = xv6::checked(spec)?;
        self.format = self.spec.format;
        self.flaw()
            .map_or(Ok(()), |flaw| Err(Error::corrupt(1, flaw)))
    }

    pub(crate) fn with_addresses(&self, addresses: [usize; 4]) -> Result<Self> {
        let mut layout = self.clone();
        layout
            .set_spec(Spec {
                addresses,
                ..self.spec
            })
            .map(|()| layout)
    }

    /// Fails unless the layout is possible and the volume fits on `device`.
    pub(crate) fn require_usable(&self, device: &dyn BlockDevice) -> Result<()> {
        if let Some(flaw) = self.flaw() {
            return Err(Error::corrupt(1, flaw));
        }
        let short = Error::corrupt(1, "the image is shorter than its superblock says");
        require(self.bytes() <= device.size(), short)
    }

    /// Fails if the layout misreads the volume, unless the user insists.
    pub(crate) fn require_fit(&self) -> Result<()> {
        match self.misfit {
            Some(what) if !self.forced => Err(Error::Modified(what)),
            _ => Ok(()),
        }
    }

    /// Says what is impossible about this layout, if anything is. The other methods rely on it.
    pub(crate) fn flaw(&self) -> Option<&'static str> {
        let Self {
            log,
            inode_table,
            bitmap,
            data,
            ..
        } = self;
        let order = if log.start > bitmap.start {
            [inode_table, bitmap, data, log]
        } else {
            [log, inode_table, bitmap, data]
        };
        let edges = order.into_iter().flat_map(|range| [range.start, range.end]);
        let Spec {
            format,
            block_size,
            root,
            ..
        } = self.spec;
        if (format, block_size, root) != (self.format, self.block_size, self.root) {
            return Some("the layout's format, block size or root has been changed");
        }
        let bitmap_blocks =
            self.blocks.div_ceil(self.bits_per_block())..=self.blocks / self.bits_per_block() + 1;
        if self.blocks > MAX_BLOCKS {
            Some("the volume has more than 268,435,456 blocks")
        } else if self.inodes > MAX_INODES {
            Some("the volume has more than 16,777,216 inodes")
        } else if self.inodes <= self.root {
            Some("the volume has too few inodes for a root directory")
        } else if data.is_empty()
            || ![2]
                .into_iter()
                .chain(edges)
                .chain([self.blocks])
                .is_sorted()
        {
            Some("the log, inodes, bitmap and data do not fit in the volume")
        } else if self.inodes.div_ceil(self.inodes_per_block()) as usize > inode_table.len() {
            Some("the inodes do not fit in their blocks")
        } else if !bitmap_blocks.contains(&(bitmap.end - bitmap.start)) {
            Some("the bitmap is the wrong size for the volume")
        } else {
            None
        }
    }

    /// How many blocks both the log and its header have room for.
    pub(crate) fn log_slots(&self) -> u32 {
        let listed = (self.block_size - self.spec().log_header.list_offset() as u32) / 4;
        listed.min(self.log.len().saturating_sub(1) as u32)
    }

    /// The most blocks that one commit writes, even in a volume that is written without a log.
    pub(crate) fn commit_capacity(&self) -> u32 {
        if self.has_usable_log() {
            self.log_capacity()
        } else {
            STOCK_LOG_CAPACITY
        }
    }

    pub(crate) fn is_loggable(&self, block: u32) -> bool {
        self.inode_table.contains(&block)
            || self.bitmap.contains(&block)
            || self.is_file_block(block)
    }

    /// Whether a file can have `block`.
    pub(crate) fn is_file_block(&self, block: u32) -> bool {
        self.data.contains(&block)
            || ((self.first_file_block..self.blocks).contains(&block)
                && !self.log.contains(&block)
                && !(self.inode_table.start..self.bitmap.end).contains(&block))
    }

    /// The blocks that the bitmap marks only if a file has them: the data, and a gap with files.
    pub(crate) fn file_blocks(&self) -> impl Iterator<Item = Range<u32>> + use<> {
        let gap = self.first_file_block..self.log.start.min(self.inode_table.start);
        [gap, self.data.clone()]
            .into_iter()
            .filter(|blocks| !blocks.is_empty())
    }

    pub(crate) fn bits_per_block(&self) -> u32 {
        self.block_size * 8
    }
}
