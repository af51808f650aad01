//! Layer 7: open files. A regular file, a pipe and a device are all read and written as a [`File`],
//! and a [`Process`] names them by descriptor.

mod pipe;
mod process;

use alloc::sync::Arc;
use core::fmt;

use crate::access::Credentials;
use crate::error::{Error, Result, require};
use crate::format::DiskInode;
use crate::inode::Inode;
use crate::metadata::{DeviceNumber, FileKind, Metadata, Timestamp};
use crate::path::CharDevice;
use crate::sync::{Scheduler, SleepGuard, SleepLock};
use crate::util::flags;

use pipe::PipeEnd;
pub use process::{Fd, Process};

flags! {
    /// How to open a file.
    OpenFlags {
        /// Allow reading.
        READ = 1,
        /// Allow writing.
        WRITE = 2,
        /// Make a regular file if the name does not exist.
        CREATE = 4,
        /// With `CREATE`, fail if the name exists.
        EXCLUSIVE = 8,
        /// Empty a regular file.
        TRUNCATE = 16,
        /// Write at the end, wherever that is at the time.
        APPEND = 32,
        /// Fail if the last name is a symbolic link.
        NO_FOLLOW = 64,
        /// Fail unless it is a directory.
        DIRECTORY = 128,
    }
}

/// Where to move a file's offset.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SeekFrom {
    /// So far from the start.
    Start(u64),
    /// So far from where it is.
    Current(i64),
    /// So far from the end.
    End(i64),
}

/// An open file. Clones share its offset, and the last to be dropped closes it.
#[derive(Clone)]
pub struct File(Arc<Open>);

struct Open {
    flags: OpenFlags,
    object: Object,
}

enum Object {
    Stored(Stored),
    Pipe(PipeEnd),
    Device {
        driver: Arc<dyn CharDevice>,
        number: DeviceNumber,
        inode: Option<Inode>,
    },
}

/// A regular file or directory.
struct Stored {
    inode: Inode,
    offset: SleepLock<u64>,
}

impl Stored {
    fn lock_offset(&self) -> SleepGuard<'_, u64> {
        self.offset.lock(&*self.inode.volume().0.scheduler)
    }
}

impl File {
    /// Opens a device for reading and writing, with no need of a device file.
    pub fn device(driver: Arc<dyn CharDevice>, number: DeviceNumber) -> Self {
        let flags = OpenFlags::READ | OpenFlags::WRITE;
        Self::new(
            flags,
            Object::Device {
                driver,
                number,
                inode: None,
            },
        )
    }

    /// The inode, unless this is a pipe or a device that was opened without one.
    pub fn inode(&self) -> Option<&Inode> {
        match &self.0.object {
            Object::Stored(file) => Some(&file.inode),
            Object::Pipe(_) => None,
            Object::Device { inode, .. } => inode.as_ref(),
        }
    }

    /// The flags that it was opened with.
    pub fn flags(&self) -> OpenFlags {
        self.0.flags
    }

    /// Reads from the offset and advances it. Returns the bytes read: 0 is the end.
    pub fn read(&self, data: &mut [u8]) -> Result<usize> {
        require(self.flags().contains(OpenFlags::READ), Error::BadDescriptor)?;
        match &self.0.object {
            Object::Stored(file) => {
                let mut offset = file.lock_offset();
                let count = file.inode.read_at(*offset, data)?;
                *offset += count as u64;
                Ok(count)
            }
            Object::Pipe(end) => Ok(end.read(data)),
            Object::Device { driver, number, .. } => driver.read(number.minor, data),
        }
    }

    /// Writes at the offset and advances it. Returns the bytes written, which may be fewer.
    pub fn write(&self, who: &Credentials, data: &[u8]) -> Result<usize> {
        require(
            self.flags().contains(OpenFlags::WRITE),
            Error::BadDescriptor,
        )?;
        match &self.0.object {
            Object::Stored(file) => {
                let mut offset = file.lock_offset();
                let start = (!self.flags().contains(OpenFlags::APPEND)).then_some(*offset);
                let written = file.inode.write(who, start, data)?;
                *offset = written.end;
                Ok((written.end - written.start) as usize)
            }
            Object::Pipe(end) => end.write(data),
            Object::Device { driver, number, .. } => driver.write(number.minor, data),
        }
    }

    /// Moves the offset, which may pass the end, and returns it.
    pub fn seek(&self, to: SeekFrom) -> Result<u64> {
        let Object::Stored(file) = &self.0.object else {
            return Err(Error::NotSeekable);
        };
        let mut offset = file.lock_offset();
        let moved = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(distance) => offset.checked_add_signed(distance),
            SeekFrom::End(distance) => file.inode.metadata()?.size.checked_add_signed(distance),
        };
        *offset = moved.ok_or(Error::Invalid)?;
        Ok(*offset)
    }

    /// The file's type, size, owner and so on.
    pub fn metadata(&self) -> Result<Metadata> {
        let (kind, device) = match (self.inode(), &self.0.object) {
            (Some(inode), _) => return inode.metadata(),
            (None, Object::Device { number, .. }) => (FileKind::CharDevice, *number),
            (None, _) => (FileKind::Fifo, DeviceNumber::default()),
        };
        Ok(DiskInode {
            device,
            ..DiskInode::new(kind, Timestamp::default())
        }
        .metadata(0))
    }

    fn new(flags: OpenFlags, object: Object) -> Self {
        Self(Arc::new(Open { flags, object }))
    }

    fn stored(flags: OpenFlags, inode: Inode) -> Self {
        Self::new(
            flags,
            Object::Stored(Stored {
                inode,
                offset: SleepLock::default(),
            }),
        )
    }

    /// The two ends of a new pipe, the reading one first.
    fn pipe(scheduler: Arc<dyn Scheduler>) -> (Self, Self) {
        let (reader, writer) = PipeEnd::pair(scheduler);
        let reader = Self::new(OpenFlags::READ, Object::Pipe(reader));
        (reader, Self::new(OpenFlags::WRITE, Object::Pipe(writer)))
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("File")
            .field("flags", &self.flags())
            .field("inode", &self.inode())
            .finish()
    }
}
