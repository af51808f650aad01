//! What is known about a file apart from its contents.

/// A time, counted from the start of 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Timestamp {
    /// Whole seconds.
    pub seconds: i64,
    /// Nanoseconds after that, fewer than a thousand million.
    pub nanos: u32,
}

impl Timestamp {
    pub(crate) const MAX_NANOS: u32 = 999_999_999;
}

/// Tells the time. A [`Timestamp`] is a clock that stands still.
pub trait Clock: Send + Sync {
    /// The time now.
    fn now(&self) -> Timestamp;
}

impl Clock for Timestamp {
    fn now(&self) -> Timestamp {
        *self
    }
}

/// The type of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FileKind {
    /// A directory.
    Directory,
    /// A regular file.
    File,
    /// A character device, which is xv6's only kind of device.
    CharDevice,
    /// A symbolic link.
    Symlink,
    /// A block device.
    BlockDevice,
    /// A named pipe.
    Fifo,
    /// A socket.
    Socket,
}

/// Which device a special file stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DeviceNumber {
    /// Picks the driver.
    pub major: u16,
    /// Is passed to the driver.
    pub minor: u16,
}

/// What `stat` returns. The xv6 formats store no mode, owner or times, and report fixed ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// The inode number, or 0 for a pipe or device that is on no volume.
    pub inode: u32,
    /// The type.
    pub kind: FileKind,
    /// The permission, sticky and set-id bits.
    pub mode: u16,
    /// The link count.
    pub links: u32,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The size in bytes.
    pub size: u64,
    /// The blocks held, indirect ones included. The xv6 formats estimate this from the size.
    pub blocks: u64,
    /// The device that a special file stands for.
    pub device: DeviceNumber,
    /// When the contents were last read.
    pub atime: Timestamp,
    /// When the contents last changed.
    pub mtime: Timestamp,
    /// When the contents or the inode last changed.
    pub ctime: Timestamp,
}
