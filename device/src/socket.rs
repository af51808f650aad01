//! Unix sockets in the file system, at paths of any length. A stale socket is replaced; a live
//! one, or any other kind of file, never is.

use std::fs;
use std::io::{self, ErrorKind};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{Mode, OFlags};
use rustix::net::{AddressFamily, SocketAddrUnix, SocketFlags, SocketType};

/// The longest path that fits a socket address.
const MAX_ADDRESS: usize = 107;
const BACKLOG: i32 = 128;
/// How long to wait after `accept` fails, as it does while descriptors run short.
pub(crate) const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Who may connect.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Access {
    Owner,
    /// Whoever the umask allows, since QEMU may run as another user.
    Umask,
}

/// Removes a socket's file when dropped, unless another has taken its place.
#[derive(Debug)]
pub(crate) struct SocketFile {
    path: PathBuf,
    inode: u64,
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if self
            .path
            .symlink_metadata()
            .is_ok_and(|found| found.ino() == self.inode)
        {
            let _ = fs::remove_file(&self.path);
        }
    }
}

pub(crate) fn listen(path: &Path, access: Access) -> io::Result<(UnixListener, SocketFile)> {
    remove_stale(path)?;
    let socket = stream_socket(SocketFlags::empty())?;
    if access == Access::Owner {
        // The file takes the socket's mode, so it is never open to others, even for a moment.
        rustix::fs::fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
    }
    at_short_path(path, |path| {
        Ok(rustix::net::bind(&socket, &SocketAddrUnix::new(path)?)?)
    })?;
    rustix::net::listen(&socket, BACKLOG)?;
    let file = SocketFile {
        path: std::path::absolute(path)?,
        inode: path.symlink_metadata()?.ino(),
    };
    Ok((socket.into(), file))
}

pub(crate) fn connect(path: &Path) -> io::Result<UnixStream> {
    at_short_path(path, |path| UnixStream::connect(path))
}

pub(crate) fn stream_socket(flags: SocketFlags) -> io::Result<OwnedFd> {
    Ok(rustix::net::socket_with(
        AddressFamily::UNIX,
        SocketType::STREAM,
        flags | SocketFlags::CLOEXEC,
        None,
    )?)
}

fn remove_stale(path: &Path) -> io::Result<()> {
    let Ok(found) = path.symlink_metadata() else {
        return Ok(());
    };
    if !found.file_type().is_socket() {
        return Err(io::Error::new(
            ErrorKind::AlreadyExists,
            "it exists and is not a socket",
        ));
    }
    // A live stream socket turns a datagram socket away as the wrong type, and never notices.
    match at_short_path(path, |path| UnixDatagram::unbound()?.connect(path)) {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => Err(error),
        _ => Err(io::Error::new(
            ErrorKind::AddrInUse,
            "another program is listening there",
        )),
    }
}

/// Reaches a path that is too long for a socket address through a descriptor of its directory.
fn at_short_path<T>(path: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    if path.as_os_str().len() <= MAX_ADDRESS {
        return act(path);
    }
    let parent = path
        .parent()
        .filter(|parent| !parent.as_os_str().is_empty());
    let directory = rustix::fs::open(
        parent.unwrap_or(".".as_ref()),
        OFlags::PATH | OFlags::CLOEXEC,
        Mode::empty(),
    )?;
    act(
        &Path::new(&format!("/proc/self/fd/{}", directory.as_raw_fd()))
            .join(path.file_name().unwrap_or_default()),
    )
}
