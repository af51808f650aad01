//! Joins the explorer to our file system: a block device over any disk, and the names of its regions.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Result, anyhow, bail};
use faultblk_crash::{Recorder, RegionMap, Source};
use fs_core::{
    BlockDevice, DeviceError, Layout, LayoutOptions, MountOptions, Region, Report, Timestamp,
    Unthreaded, Volume,
};

pub(crate) fn mount_options(text: &str) -> Result<MountOptions> {
    text.parse()
        .map_err(|error| anyhow!("cannot mount with {text:?}: {error}"))
}

/// Mounts `device` for one thread, with a clock that stands still so that runs repeat.
pub(crate) fn mount(
    device: Arc<dyn BlockDevice>,
    layout: &Layout,
    options: MountOptions,
) -> fs_core::Result<Volume> {
    let clock = Arc::new(Timestamp::default());
    Volume::mount_as(layout.clone(), device, options, Arc::new(Unthreaded), clock)
}

/// A copy-on-write block device, which records what the file system does to it.
pub(crate) struct Overlay {
    pub(crate) recorder: Arc<Recorder>,
    /// The host's failure to read an input, which must not pass for damage to the state.
    host_error: Mutex<Option<anyhow::Error>>,
}

impl Overlay {
    pub(crate) fn new(recorder: Recorder) -> Arc<Self> {
        Arc::new(Self {
            recorder: Arc::new(recorder),
            host_error: Mutex::default(),
        })
    }

    /// A private view of `disk`.
    pub(crate) fn over(disk: Arc<dyn Source>) -> Arc<Self> {
        Self::new(Recorder::new(disk))
    }

    /// Fails if the inputs could not be read at some time.
    pub(crate) fn inputs_were_read(&self) -> Result<()> {
        self.host_error().take().map_or(Ok(()), Err)
    }

    fn host_error(&self) -> MutexGuard<'_, Option<anyhow::Error>> {
        self.host_error
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
    }

    /// The result of a request for `length` bytes at `offset`. One past the end is the volume's fault.
    fn result(&self, offset: u64, length: usize, done: Result<()>) -> Result<(), DeviceError> {
        done.map_err(|error| {
            if offset.saturating_add(length as u64) <= self.size() {
                *self.host_error() = Some(error);
            }
            DeviceError::Failed
        })
    }
}

impl BlockDevice for Overlay {
    fn size(&self) -> u64 {
        self.recorder.size()
    }

    fn read_at(&self, offset: u64, data: &mut [u8]) -> Result<(), DeviceError> {
        self.result(offset, data.len(), self.recorder.read_at(offset, data))
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> Result<(), DeviceError> {
        self.result(offset, data.len(), self.recorder.write_at(offset, data))
    }

    fn flush(&self) -> Result<(), DeviceError> {
        self.recorder.flush();
        Ok(())
    }
}

/// The layout of `image`, if it is in one of our formats.
pub(crate) fn layout(image: &Arc<dyn Source>, options: &LayoutOptions) -> fs_core::Result<Layout> {
    Layout::read_as(&*Overlay::over(image.clone()), options)
}

/// Refuses a base on which states would fail for reasons other than a crash.
pub(crate) fn require_sound(base: &Arc<dyn Source>, layout: &Layout) -> Result<()> {
    let overlay = Overlay::over(base.clone());
    let mut read_only = MountOptions::default();
    read_only.read_only = true;
    let checked = mount(overlay.clone(), layout, read_only)
        .and_then(|_| fs_core::check_as(&*overlay, layout));
    overlay.inputs_were_read()?;
    let damage = match checked {
        Ok(report) if report.is_consistent() => return Ok(()),
        Ok(report) => quote_problems(&report),
        Err(error @ fs_core::Error::Modified { .. }) => {
            bail!("cannot mount the base image: {error}")
        }
        Err(error) => error.to_string(),
    };
    bail!("the base image is damaged before any crash: {damage}")
}

/// The first few problems that fsck found, a line each.
pub(crate) fn quote_problems(report: &Report) -> String {
    const QUOTED: usize = 5;
    let mut lines = Vec::from_iter(report.problems.iter().take(QUOTED).map(ToString::to_string));
    let more = (report.problems.len() - lines.len()) as u64 + report.omitted;
    lines.extend((more > 0).then(|| format!("and {more} more")));
    lines.join("\n")
}

/// Names the blocks of a volume.
pub(crate) struct Regions(pub(crate) Layout);

impl RegionMap for Regions {
    fn block_size(&self) -> u64 {
        self.0.block_size.into()
    }

    fn regions(&self) -> Vec<(String, Range<u64>)> {
        let layout = &self.0;
        let header_end = layout.log.end.min(layout.log.start + 1);
        let regions = [
            (
                "superblock",
                0..layout.log.start.min(layout.inode_table.start),
            ),
            ("log header", layout.log.start..header_end),
            ("log", header_end..layout.log.end),
            ("inodes", layout.inode_table.clone()),
            ("bitmap", layout.bitmap.clone()),
            ("data", layout.data.clone()),
        ];
        regions
            .map(|(name, blocks)| (name.into(), blocks.start.into()..blocks.end.into()))
            .into()
    }

    fn name(&self, block: u64) -> (String, Range<u64>) {
        let itself = block..block + 1;
        let (noun, numbers) = match self.0.region(block.try_into().unwrap_or(u32::MAX)) {
            Region::Boot => ("boot block", 0..0),
            Region::Superblock => ("superblock", 0..0),
            Region::LogHeader => ("log header", 0..0),
            Region::Log(number) => ("log block", number.into()..u64::from(number) + 1),
            Region::Inodes { first, last } => ("inode", first.into()..u64::from(last) + 1),
            Region::Bitmap => ("bitmap block", itself),
            Region::Data => ("data block", itself),
            _ => ("block", itself),
        };
        (noun.into(), numbers)
    }
}
