//! Whatever serves one disk of a guest: our device, another process, or QEMU itself.

use std::path::{Path, PathBuf};

use faultblkd::{Config, Daemon, Handle, RuleStatus};
use tempfile::TempDir;

use crate::error::Result;
use crate::scratch;

/// What serves a disk. Dropping it stops our device cleanly.
#[derive(Debug)]
pub struct Backend(Kind);

#[derive(Debug)]
enum Kind {
    Device {
        daemon: Daemon,
        handle: Handle,
        folder: TempDir,
    },
    External(PathBuf),
    Builtin(PathBuf),
}

/// Where QEMU finds a disk.
pub(crate) enum Source<'a> {
    Socket(PathBuf),
    Image(&'a Path),
}

impl Backend {
    /// Starts our device in this process, on a private socket.
    pub fn serve(config: &Config) -> Result<Self> {
        let folder = scratch::sockets()?;
        let daemon = Daemon::start(config, scratch::socket_in(&folder))?;
        Ok(Self(Kind::Device {
            handle: daemon.handle(),
            daemon,
            folder,
        }))
    }

    /// A vhost-user back end that already listens on `socket`.
    pub fn external(socket: impl Into<PathBuf>) -> Self {
        Self(Kind::External(socket.into()))
    }

    /// QEMU's own virtio-blk device, on the raw file `image`.
    pub fn builtin(image: impl Into<PathBuf>) -> Self {
        Self(Kind::Builtin(image.into()))
    }

    /// The controls, if the device is ours.
    pub fn control(&self) -> Option<&Handle> {
        match &self.0 {
            Kind::Device { handle, .. } => Some(handle),
            Kind::External(_) | Kind::Builtin(_) => None,
        }
    }

    /// The vhost-user socket, if there is one.
    pub fn socket(&self) -> Option<PathBuf> {
        match self.source() {
            Source::Socket(socket) => Some(socket),
            Source::Image(_) => None,
        }
    }

    /// Stops our device, and returns its rules that never fired.
    pub fn stop(self) -> Result<Vec<RuleStatus>> {
        match self.0 {
            Kind::Device { daemon, .. } => Ok(daemon.stop()?),
            Kind::External(_) | Kind::Builtin(_) => Ok(Vec::new()),
        }
    }

    pub(crate) fn source(&self) -> Source<'_> {
        match &self.0 {
            Kind::Device { folder, .. } => Source::Socket(scratch::socket_in(folder)),
            Kind::External(socket) => Source::Socket(socket.clone()),
            Kind::Builtin(image) => Source::Image(image),
        }
    }
}
