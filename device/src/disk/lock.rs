//! Keeps a second writer off the image: `flock` for our own programs, QEMU's byte locks for
//! QEMU's, and an exclusive open for a block device, which also fails if it is mounted.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::Path;

use crate::sys::os;

// QEMU shares a lock on byte 100 + N for each permission N that it uses, and on 200 + N for each
// that it denies to others.
const READS: u8 = 100;
const WRITES: u8 = 101;
const DENIES_WRITES: u8 = 201;
const DENIES_RESIZE: u8 = 203;

/// The locks on an image. They have an open file to themselves, since io_uring lets go of its
/// files only some time after the process dies, and a restart must not wait for that.
#[derive(Debug)]
pub(super) struct Lock(File);

/// Keeps faultblkd, xv6fs and QEMU from writing to an image or a log, until it is dropped.
#[derive(Debug)]
pub struct ReadLock {
    _lock: Lock,
}

impl ReadLock {
    /// Fails with [`ErrorKind::ResourceBusy`] if one of them has the file open for writing.
    pub fn take(path: impl AsRef<Path>) -> io::Result<Self> {
        Lock::take(File::open(path)?, false).map(|_lock| Self { _lock })
    }
}

impl Lock {
    pub(super) fn take(file: File, writable: bool) -> io::Result<Self> {
        let lock = Self(file);
        let file = &lock.0;
        let flock = if writable {
            file.try_lock()
        } else {
            file.try_lock_shared()
        };
        // A file system that has no locks is no reason to refuse the image.
        let mut busy = matches!(flock, Err(TryLockError::WouldBlock));
        for byte in [READS, DENIES_WRITES, DENIES_RESIZE]
            .into_iter()
            .chain(writable.then_some(WRITES))
        {
            let _ = os::share_byte(file, byte);
        }
        busy |= os::byte_is_locked(file, WRITES);
        busy |= writable && os::byte_is_locked(file, DENIES_WRITES);
        if busy {
            let why =
                "it is locked: another program, such as faultblkd, xv6fs or QEMU, is using it";
            return Err(io::Error::new(ErrorKind::ResourceBusy, why));
        }
        Ok(lock)
    }
}

impl Drop for Lock {
    /// Closing is not enough while a child that another thread is starting shares the file.
    fn drop(&mut self) {
        let _ = self.0.unlock();
        for byte in [READS, WRITES, DENIES_WRITES, DENIES_RESIZE] {
            let _ = os::unlock_byte(&self.0, byte);
        }
    }
}
