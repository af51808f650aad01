//! A throwaway copy of an image.
//!
//! The copy is in no folder, so its space is freed when we are, however we end. It is a reflink where the file
//! system can make one, and otherwise leaves holes for holes and zeros.

use std::fs::File;
use std::io::{Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, symlink};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use faultblk_host::sparse;
use rustix::fs::ioctl_ficlone;
use tempfile::TempDir;

use crate::error::{Context, Error, Result};
use crate::launch::Launch;
use crate::{Cancel, Stop, Supervision, scratch};

/// A raw copy of an image, which lasts as long as this value.
#[derive(Debug)]
pub struct Snapshot {
    file: File,
    /// Leads to the file, under a name that means something in a message.
    link: PathBuf,
    _folder: TempDir,
}

impl Snapshot {
    /// Copies the bytes of `image`, which may be a block device.
    pub fn copy(image: &Path, cancel: &Cancel) -> Result<Self> {
        let source = File::open(image).context("cannot open", image)?;
        // A reflink must be on the image's own file system.
        let beside = image.canonicalize().ok();
        let beside = beside.and_then(|image| tempfile::tempfile_in(image.parent()?).ok());
        if let Some(copy) = beside.filter(|copy| ioctl_ficlone(copy, &source).is_ok()) {
            return Self::new(copy, image);
        }
        let copy = Self::empty(image)?;
        let copied = copy_data(&source, &copy.file, cancel).context("cannot copy", image);
        cancel.check().and(copied).map(|()| copy)
    }

    /// Converts `image`, which is in a `format` of qemu-img's such as `qcow2`.
    pub fn convert(image: &Path, format: &str, cancel: &Cancel) -> Result<Self> {
        let copy = Self::empty(image)?;
        let mut command = Command::new("qemu-img");
        command.args(["convert", "-f", format, "-O", "raw"]);
        // It would take what precedes a colon in a relative path for a protocol.
        command.arg(std::path::absolute(image).context("cannot find", image)?);
        command.arg(copy.path()).stdin(Stdio::null());
        let mut launch = Launch::new(command);
        launch.capture_stderr()?;
        let converter = match launch.start(&Supervision::new(cancel.clone())) {
            Err(error @ Error::Io { .. }) => Err(Error::NotInstalled(format!(
                "{error}; it converts {format} images (on Debian or Ubuntu, `apt install qemu-utils`)"
            ))),
            started => started,
        }?;
        match converter.wait()? {
            Stop::Exited(status) if status.success() => Ok(copy),
            _ => Err(Error::Refused(format!(
                "cannot convert {}: {}",
                image.display(),
                converter.stderr()
            ))),
        }
    }

    /// A path by which this process and its children can open the copy.
    pub fn path(&self) -> PathBuf {
        self.link.clone()
    }

    fn new(file: File, image: &Path) -> Result<Self> {
        let folder = scratch::sockets()?;
        let link = folder
            .path()
            .join(image.file_name().unwrap_or("image".as_ref()));
        let target = format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd());
        symlink(target, &link).context("cannot make", &link)?;
        Ok(Self {
            file,
            link,
            _folder: folder,
        })
    }

    /// Like QEMU, this prefers `/var/tmp` to `/tmp`, which is often held in memory.
    fn empty(image: &Path) -> Result<Self> {
        let folder = std::env::temp_dir();
        let usual = std::env::var_os("TMPDIR").is_none();
        let file = usual
            .then(|| tempfile::tempfile_in("/var/tmp").ok())
            .flatten();
        let file = file.map_or_else(|| tempfile::tempfile_in(&folder), Ok);
        Self::new(file.context("cannot make a copy in", &folder)?, image)
    }
}

fn copy_data(mut source: &File, copy: &File, cancel: &Cancel) -> std::io::Result<()> {
    let size = source.seek(SeekFrom::End(0))?;
    copy.set_len(size)?;
    for chunk in sparse::read(source, 0..size, 1).take_while(|_| !cancel.is_cancelled()) {
        let (offset, chunk) = chunk?;
        if !sparse::is_zero(&chunk) {
            copy.write_all_at(&chunk, offset)?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn a_copy_of_a_huge_sparse_image_is_exact_and_small() {
        let image = tempfile::NamedTempFile::new().unwrap();
        let places = [0, (256 << 10) - 2, 5 << 30, (64 << 30) + 86];
        for place in places {
            image.as_file().write_all_at(b"data", place).unwrap();
        }
        let copy = Snapshot::copy(image.path(), &Cancel::new()).unwrap();
        let file = File::open(copy.path()).unwrap();
        for place in places {
            let mut bytes = [0; 4];
            file.read_exact_at(&mut bytes, place).unwrap();
            assert_eq!(&bytes, b"data");
        }
        let metadata = file.metadata().unwrap();
        assert_eq!(metadata.len(), (64 << 30) + 90);
        assert!(metadata.blocks() < 4096);
    }
}
