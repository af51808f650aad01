//! Mounts and unmounts our disk.
//!
//! The host replaces the disk's contents between an unmount and the next mount. That is safe
//! because `unmount` returns only once the kernel has let go of the device and cached none of it.

use std::ffi::CString;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use faultblk_agent::protocol::{DISK, MountFailure, User};
use rustix::fs::{Advice, Mode, OFlags};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};

const DEVICE: &str = "/dev/vda";
/// How long the kernel may hold the device after it is unmounted.
const RELEASE_LIMIT: Duration = Duration::from_secs(20);
/// This many of the last lines of the kernel's log explain a failure to mount.
const KEPT_LINES: usize = 40;

/// The options that mount(8) turns into flags. The file system reads all others.
const FLAGS: [(&str, MountFlags); 15] = [
    ("defaults", MountFlags::empty()),
    ("rw", MountFlags::empty()),
    ("async", MountFlags::empty()),
    ("atime", MountFlags::empty()),
    ("ro", MountFlags::RDONLY),
    ("sync", MountFlags::SYNCHRONOUS),
    ("dirsync", MountFlags::DIRSYNC),
    ("lazytime", MountFlags::LAZYTIME),
    ("noatime", MountFlags::NOATIME),
    ("nodiratime", MountFlags::NODIRATIME),
    ("relatime", MountFlags::RELATIME),
    ("strictatime", MountFlags::STRICTATIME),
    ("nodev", MountFlags::NODEV),
    ("noexec", MountFlags::NOEXEC),
    ("nosuid", MountFlags::NOSUID),
];

pub(crate) struct Mounter {
    kernel_log: File,
}

impl Mounter {
    pub(crate) fn new() -> Result<Self> {
        let reading = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let kernel_log = rustix::fs::open("/dev/kmsg", reading, Mode::empty())?.into();
        Ok(Self { kernel_log })
    }

    pub(crate) fn mount(
        &self,
        file_system: &str,
        options: &str,
    ) -> Result<Result<(), MountFailure>> {
        let (mut flags, mut others) = (MountFlags::empty(), Vec::new());
        for option in options
            .split(',')
            .map(str::trim)
            .filter(|it| !it.is_empty())
        {
            match FLAGS.iter().find(|(name, _)| *name == option) {
                Some((_, flag)) => flags |= *flag,
                None => others.push(option),
            }
        }
        (&self.kernel_log).seek(SeekFrom::End(0))?;
        match rustix::mount::mount(
            DEVICE,
            DISK,
            file_system,
            flags,
            &*CString::new(others.join(","))?,
        ) {
            Ok(()) => Ok(Ok(())),
            Err(error) => {
                release_device()?;
                let error = error.to_string();
                let kernel_log = self.new_log_lines();
                Ok(Err(MountFailure { error, kernel_log }))
            }
        }
    }

    pub(crate) fn unmount(&self) -> Result<()> {
        rustix::mount::unmount(DISK, UnmountFlags::DETACH).context("cannot unmount the disk")?;
        release_device()
    }

    /// Each read of /dev/kmsg gives one record: `LEVEL,NUMBER,TIME,FLAGS;TEXT`, then other lines.
    fn new_log_lines(&self) -> String {
        let (mut lines, mut record) = (Vec::new(), [0; 8192]);
        loop {
            match (&self.kernel_log).read(&mut record) {
                Ok(length @ 1..) => {
                    let record = String::from_utf8_lossy(&record[..length]);
                    let text = record.split_once(';').and_then(|it| it.1.lines().next());
                    lines.extend(text.map(String::from));
                }
                // Some records were overwritten before they were read.
                Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => {}
                _ => break,
            }
        }
        lines[lines.len().saturating_sub(KEPT_LINES)..].join("\n")
    }
}

/// Waits until no file system holds the device, and drops what is cached of it.
fn release_device() -> Result<()> {
    let start = Instant::now();
    loop {
        match rustix::fs::open(DEVICE, OFlags::RDONLY | OFlags::EXCL, Mode::empty()) {
            Err(Errno::BUSY) if start.elapsed() < RELEASE_LIMIT => {
                std::thread::sleep(Duration::from_millis(1));
            }
            device => {
                let device = device.context("the kernel does not let go of the disk")?;
                return Ok(rustix::fs::fadvise(device, 0, None, Advice::DontNeed)?);
            }
        }
    }
}

pub(crate) fn claim(user: &User) -> Result<()> {
    // Only fsck uses it, and programs that want an empty folder or read all of it would stumble.
    let _ = std::fs::remove_dir(Path::new(DISK).join("lost+found"));
    std::os::unix::fs::chown(DISK, Some(user.uid), Some(user.gid))
        .context("cannot give the disk to the user")
}

pub(crate) fn sync() -> Result<()> {
    rustix::fs::syncfs(File::open(DISK)?).context("cannot sync the disk")
}
