//! What is known about a file apart from its contents.

use alloc::string::String;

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

impl Metadata {
    /// The type and mode as `ls -l` shows them, such as `drwxr-sr-t`.
    pub fn mode_letters(&self) -> String {
        let mut letters = String::from(match self.kind {
            FileKind::Directory => 'd',
            FileKind::File => '-',
            FileKind::CharDevice => 'c',
            FileKind::Symlink => 'l',
            FileKind::BlockDevice => 'b',
            FileKind::Fifo => 'p',
            FileKind::Socket => 's',
        });
        // Set-uid, set-gid and sticky each share a place with one class's execute bit.
        for (class, execute) in [(2, b"-xSs"), (1, b"-xSs"), (0, b"-xTt")] {
            let (bits, special) = (self.mode >> (3 * class), self.mode >> (9 + class) & 1);
            letters.push(if bits & 4 != 0 { 'r' } else { '-' });
            letters.push(if bits & 2 != 0 { 'w' } else { '-' });
            letters.push(execute[usize::from(2 * special + (bits & 1))].into());
        }
        letters
    }
}
