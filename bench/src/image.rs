//! The scratch file, and the state in which the host's page cache holds it.

use std::fs::File;
use std::io::{self, IoSliceMut, Read, Seek};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use faultblk_host::usage;
use faultblk_vm::{Cancel, scratch};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use rustix::fs::{Advice, fadvise};
use rustix::io::{Errno, ReadWriteFlags, preadv2};
use tempfile::TempDir;

const SECTOR: usize = 512;
const PAGE: usize = 4096;
/// The file is made, copied and read in pieces of this size.
const PIECE: usize = 4 << 20;
/// How many pages are tried to see whether the host still caches the file.
const PROBES: u64 = 512;

/// What stands between a back end and the host's disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Cache {
    /// The page cache, holding the whole file
    #[default]
    Warm,
    /// The page cache, emptied before each run
    Cold,
    /// Nothing: O_DIRECT
    Direct,
}

/// How the file came into the page cache. That sets the size of its folios, and a small write to
/// a large folio is many times slower.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Fill {
    /// Written 4 KiB at a time
    #[default]
    Pages,
    /// Copied, as by cp
    Copy,
    /// Read from the disk in large pieces
    Read,
}

/// What a scratch file is like at the start of each run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Disk {
    File {
        size: u64,
        cache: Cache,
        fill: Fill,
    },
    /// The back end moves no data, so the file is all holes.
    Null {
        size: u64,
    },
}

impl Disk {
    pub(crate) const fn cached(size: u64, fill: Fill) -> Self {
        let cache = Cache::Warm;
        Self::File { size, cache, fill }
    }

    pub(crate) fn size(self) -> u64 {
        let (Self::File { size, .. } | Self::Null { size }) = self;
        size / PAGE as u64 * PAGE as u64
    }

    pub(crate) fn cache(self) -> Option<Cache> {
        match self {
            Self::File { cache, .. } => Some(cache),
            Self::Null { .. } => None,
        }
    }

    /// Refuses a file that would crowd `parent`, or could not stay cached.
    pub(crate) fn check_room(self, parent: &Path) -> Result<()> {
        let Some(cache) = self.cache() else {
            return Ok(());
        };
        let (size, needed) = (self.size() >> 20, self.size() / 4 * 5);
        let free = rustix::fs::statvfs(parent).map(|free| free.f_bavail * free.f_frsize);
        ensure!(
            free.unwrap_or(needed) >= needed,
            "{} has no room for a scratch file of {size} MiB",
            parent.display()
        );
        ensure!(
            cache != Cache::Warm || usage::available_memory().unwrap_or(needed) >= needed,
            "there is too little free memory to cache a scratch file of {size} MiB"
        );
        Ok(())
    }
}

/// A file in which no two sectors are alike, and which removes itself.
pub(crate) struct ScratchImage {
    pub(crate) disk: Disk,
    pub(crate) file: File,
    is_filled: bool,
    /// The host has dropped some of a file that should be cached.
    is_evicted: bool,
    folder: TempDir,
    cancel: Cancel,
}

impl ScratchImage {
    /// It is all holes until it is prepared.
    pub(crate) fn new(parent: &Path, disk: Disk, cancel: Cancel) -> Result<Self> {
        disk.check_room(parent)?;
        let folder = scratch::within(parent)?;
        let file = File::create_new(folder.path().join("image"))?;
        file.set_len(disk.size())?;
        Ok(Self {
            disk,
            file,
            is_filled: false,
            is_evicted: false,
            folder,
            cancel,
        })
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.folder.path().join("image")
    }

    /// Leaves it clean, and cached as its `disk` says, whatever the last run or the host did to it.
    pub(crate) fn prepare(&mut self, was_written: bool) -> Result<()> {
        let Disk::File { cache, fill, .. } = self.disk else {
            return Ok(());
        };
        if !std::mem::replace(&mut self.is_filled, true) {
            self.write(fill)?;
            if fill == Fill::Read && cache == Cache::Warm {
                self.read()?;
            }
        } else if cache == Cache::Warm && (self.was_evicted() || was_written && fill != Fill::Pages)
        {
            self.is_evicted = false;
            match fill {
                Fill::Read => self.read()?,
                _ => self.write(fill)?,
            }
        }
        match cache {
            Cache::Warm => Ok(self.file.sync_all()?),
            _ => self.leave_page_cache(),
        }
    }

    /// Whether the host has dropped any of a warm file since it was filled. The answer is kept,
    /// because asking for a page starts to read it.
    pub(crate) fn was_evicted(&mut self) -> bool {
        self.is_evicted |= self.disk.cache() == Some(Cache::Warm) && !self.is_cached();
        self.is_evicted
    }

    fn write(&mut self, fill: Fill) -> Result<()> {
        self.file.set_len(0)?;
        self.file.rewind()?;
        let mut source = tempfile::tempfile_in(self.folder.path())?;
        let mut piece = vec![0; PIECE];
        ChaCha8Rng::seed_from_u64(0).fill_bytes(&mut piece);
        for start in (0..self.disk.size()).step_by(PIECE) {
            self.cancel.check()?;
            let piece = &mut piece[..PIECE.min((self.disk.size() - start) as usize)];
            for (sector, offset) in piece.chunks_mut(SECTOR).zip((start..).step_by(SECTOR)) {
                sector[..8].copy_from_slice(&offset.to_le_bytes());
            }
            let mut store = || match fill {
                Fill::Pages => (piece.chunks(PAGE).zip((start..).step_by(PAGE)))
                    .try_for_each(|(page, offset)| self.file.write_all_at(page, offset)),
                Fill::Read => self.file.write_all_at(piece, start),
                Fill::Copy => {
                    source.write_all_at(piece, 0)?;
                    source.rewind()?;
                    io::copy(&mut (&source).take(piece.len() as u64), &mut self.file).map(drop)
                }
            };
            store().context("cannot fill the scratch file")?;
        }
        Ok(())
    }

    fn read(&mut self) -> Result<()> {
        self.leave_page_cache()?;
        self.file.rewind()?;
        let mut piece = vec![0; PIECE];
        while self.file.read(&mut piece)? > 0 {
            self.cancel.check()?;
        }
        Ok(())
    }

    fn is_cached(&self) -> bool {
        (0..PROBES).all(|probe| {
            let (offset, flags) = (self.disk.size() / PROBES * probe, ReadWriteFlags::NOWAIT);
            preadv2(&self.file, &mut [IoSliceMut::new(&mut [0])], offset, flags)
                != Err(Errno::AGAIN)
        })
    }

    fn leave_page_cache(&self) -> Result<()> {
        self.file.sync_all()?;
        Ok(fadvise(&self.file, 0, None, Advice::DontNeed)?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_evicted_file_is_noticed_and_filled_again() {
        // A tmpfs drops nothing, and /tmp may be one.
        let (program, disk) = (
            std::env::current_exe().unwrap(),
            Disk::cached(4 << 20, Fill::Pages),
        );
        let mut scratch =
            ScratchImage::new(program.parent().unwrap(), disk, Cancel::new()).unwrap();
        for _ in 0..2 {
            scratch.prepare(false).unwrap();
            assert!(!scratch.was_evicted());
            scratch.leave_page_cache().unwrap();
            assert!(scratch.was_evicted());
        }
    }
}
