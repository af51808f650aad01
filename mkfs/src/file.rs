//! An image file or host block device, as the file system's disk.
//!
//! It is locked with flock(2) while open, as `faultblkd` locks it: one writer, or any readers.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use fs_core::{BlockDevice, DeviceError};
use rustix::fs::{OFlags, Stat};

use crate::error::{At, Cause, Result};

/// How long a lock is waited for: umount(8) returns just before `xv6fs mount` lets go of it.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);

/// What an image is opened for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// Reading, beside other readers. A committed log is replayed in memory only.
    Read,
    /// Reading and writing, alone.
    Write,
    /// Reading without a lock, for an image whose writer is known to be at rest.
    Peek,
}

/// A [`BlockDevice`] over a locked file.
#[derive(Debug)]
pub(crate) struct ImageFile {
    pub(crate) file: File,
    size: u64,
    access: Access,
}

impl ImageFile {
    /// Opens and locks a regular file or block device.
    pub(crate) fn open(path: &Path, access: Access) -> Result<Self> {
        let deadline = Instant::now() + LOCK_TIMEOUT;
        loop {
            match Self::try_open(path, access) {
                Err(Cause::InUse) if Instant::now() < deadline => sleep(Duration::from_millis(10)),
                outcome => return outcome.at(path.display()),
            }
        }
    }

    fn try_open(path: &Path, access: Access) -> Result<Self, Cause> {
        let kind = path.metadata()?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(Cause::NotADisk);
        }
        let writing = access == Access::Write;
        // On a block device, O_EXCL refuses one that the host has mounted.
        let flags = if writing && kind.is_block_device() {
            OFlags::EXCL
        } else {
            OFlags::empty()
        };
        let mut options = File::options();
        let mut file = options
            .read(true)
            .write(writing)
            .custom_flags(flags.bits() as i32)
            .open(path)?;
        lock(&file, access)?;
        // mkfs renames a new image over the one that it has locked.
        if FileId::at(path) != Some(FileId::of(&rustix::fs::fstat(&file)?)) {
            return Err(Cause::InUse);
        }
        let size = file.seek(SeekFrom::End(0))?;
        Ok(Self { file, size, access })
    }
}

fn lock(file: &File, access: Access) -> Result<(), Cause> {
    let attempt = match access {
        Access::Read => file.try_lock_shared(),
        Access::Write => file.try_lock(),
        Access::Peek => Ok(()),
    };
    attempt.map_err(|error| match error {
        TryLockError::Error(error) => error.into(),
        TryLockError::WouldBlock => Cause::InUse,
    })
}

impl Drop for ImageFile {
    fn drop(&mut self) {
        // Closing is not enough: a child that another thread has just forked shares the lock.
        let _ = self.file.unlock();
    }
}

impl BlockDevice for ImageFile {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, data: &mut [u8]) -> Result<(), DeviceError> {
        self.file.read_exact_at(data, offset).map_err(device_error)
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> Result<(), DeviceError> {
        self.file.write_all_at(data, offset).map_err(device_error)
    }

    fn flush(&self) -> Result<(), DeviceError> {
        self.file.sync_data().map_err(device_error)
    }

    fn is_read_only(&self) -> bool {
        self.access != Access::Write
    }
}

fn device_error(error: io::Error) -> DeviceError {
    match error.kind() {
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => DeviceError::NoSpace,
        _ => DeviceError::Failed,
    }
}

/// Identifies a host file by its device and inode numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct FileId(u64, u64);

impl FileId {
    pub(crate) fn of(stat: &Stat) -> Self {
        Self(stat.st_dev, stat.st_ino)
    }

    pub(crate) fn at(path: &Path) -> Option<Self> {
        rustix::fs::stat(path).ok().as_ref().map(Self::of)
    }
}
