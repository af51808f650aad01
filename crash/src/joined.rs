//! Several disks as one [`Source`], laid end to end, and as files again.
//!
//! So a state of several disks is searched, hashed and shrunk just as that of one.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;

use crate::regions::RegionMap;
use crate::settings::MAX_TEAR_UNIT;
use crate::source::{FileSource, Source, bounded, clip, part, union, without};

/// The most disks that are crashed together.
pub const MAX_DISKS: usize = 16;

/// Each disk starts at a multiple of every tear unit. The gaps are zeros.
pub struct Joined(Vec<(Range<u64>, Arc<dyn Source>)>);

impl Joined {
    /// One disk stays as it is.
    pub fn of(disks: impl IntoIterator<Item = Arc<dyn Source>>) -> Arc<dyn Source> {
        let mut end = 0_u64;
        let mut parts = Vec::from_iter(disks.into_iter().map(|disk| {
            let start = end.next_multiple_of(MAX_TEAR_UNIT);
            end = start + disk.size();
            (start..end, disk)
        }));
        match parts.len() {
            1 => parts.remove(0).1,
            _ => Arc::new(Self(parts)),
        }
    }
}

/// Opens the files that [`disk_paths`] names.
pub fn open_disks(path: &Path, count: usize) -> Result<Vec<Arc<dyn Source>>> {
    let open = |path| Ok(Arc::new(FileSource::open(path)?) as Arc<dyn Source>);
    disk_paths(path, count).into_iter().map(open).collect()
}

/// The files of `count` disks: `path` for one, and else that with each number after a dot.
pub fn disk_paths(path: &Path, count: usize) -> Vec<PathBuf> {
    let numbered = |disk| {
        let mut name = path.as_os_str().to_owned();
        name.push(format!(".{disk}"));
        name.into()
    };
    match count {
        1 => vec![path.into()],
        _ => (0..count).map(numbered).collect(),
    }
}

impl Source for Joined {
    fn size(&self) -> u64 {
        self.0.last().map_or(0, |(bytes, _)| bytes.end)
    }

    fn read_at(&self, offset: u64, data: &mut [u8]) -> Result<()> {
        let wanted = bounded(offset, data.len(), self.size())?;
        data.fill(0);
        for (bytes, disk) in &self.0 {
            for common in clip(std::slice::from_ref(bytes), wanted.clone()) {
                disk.read_at(common.start - bytes.start, &mut data[part(&common, offset)])?;
            }
        }
        Ok(())
    }

    fn extents(&self) -> Result<Vec<Range<u64>>> {
        let mut all = Vec::new();
        for (Range { start, .. }, disk) in &self.0 {
            all.extend((disk.extents()?.iter()).map(|it| start + it.start..start + it.end));
        }
        Ok(all)
    }

    fn verify(&self) -> Result<()> {
        self.0.iter().try_for_each(|(_, disk)| disk.verify())
    }

    fn disks(&self) -> Vec<Range<u64>> {
        self.0.iter().map(|(bytes, _)| bytes.clone()).collect()
    }
}

/// One disk of a source that may have several.
pub(crate) struct Member<'a> {
    whole: &'a dyn Source,
    bytes: Range<u64>,
}

impl<'a> Member<'a> {
    pub(crate) fn new(whole: &'a dyn Source, disk: usize) -> Self {
        let bytes = whole.disks()[disk].clone();
        Self { whole, bytes }
    }

    /// Where those parts of the whole's `ranges` that are on this disk lie there.
    pub(crate) fn own(&self, ranges: &[Range<u64>]) -> Vec<Range<u64>> {
        let start = self.bytes.start;
        let ranges = clip(ranges, self.bytes.clone());
        ranges.map(|it| it.start - start..it.end - start).collect()
    }
}

impl Source for Member<'_> {
    fn size(&self) -> u64 {
        self.bytes.end - self.bytes.start
    }

    fn read_at(&self, offset: u64, data: &mut [u8]) -> Result<()> {
        bounded(offset, data.len(), self.size())?;
        self.whole.read_at(self.bytes.start + offset, data)
    }

    fn extents(&self) -> Result<Vec<Range<u64>>> {
        Ok(self.own(&self.whole.extents()?))
    }

    fn verify(&self) -> Result<()> {
        self.whole.verify()
    }
}

/// Disks on which these ranges, ascending and disjoint, hold nothing but this byte.
pub(crate) struct Filled(
    pub(crate) Arc<dyn Source>,
    pub(crate) Vec<Range<u64>>,
    pub(crate) u8,
);

impl Source for Filled {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, offset: u64, data: &mut [u8]) -> Result<()> {
        self.0.read_at(offset, data)?;
        for bytes in clip(&self.1, offset..offset + data.len() as u64) {
            data[part(&bytes, offset)].fill(self.2);
        }
        Ok(())
    }

    fn extents(&self) -> Result<Vec<Range<u64>>> {
        Ok(match self.2 {
            0 => without(&self.0.extents()?, &self.1),
            _ => union([self.0.extents()?, self.1.clone()].concat()),
        })
    }

    fn verify(&self) -> Result<()> {
        self.0.verify()
    }

    fn disks(&self) -> Vec<Range<u64>> {
        self.0.disks()
    }
}

/// Names sectors by their disk.
pub(crate) struct DiskMap {
    pub(crate) disks: Vec<Range<u64>>,
    pub(crate) sector: u64,
}

impl RegionMap for DiskMap {
    fn block_size(&self) -> u64 {
        self.sector
    }

    fn regions(&self) -> Vec<(String, Range<u64>)> {
        let sectors = |it: &Range<u64>| it.start / self.sector..it.end / self.sector;
        let disks = self.disks.iter().enumerate();
        Vec::from_iter(disks.map(|(disk, bytes)| (format!("disk {disk}"), sectors(bytes))))
    }

    fn name(&self, block: u64) -> (String, Range<u64>) {
        let disk = self
            .disks
            .partition_point(|it| it.start <= block * self.sector)
            - 1;
        let sector = block - self.disks[disk].start / self.sector;
        (format!("disk {disk} sector"), sector..sector + 1)
    }
}
