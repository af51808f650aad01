//! Whatever serves one disk of a guest: our device, another process, or QEMU itself.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use faultblk_host::lock;
use faultblkd::{Config, Daemon, Handle, RuleStatus};
use tempfile::TempDir;

use crate::error::Result;
use crate::scratch;

/// What serves a disk. Dropping it stops our device cleanly.
#[derive(Debug)]
pub struct Backend {
    kind: Kind,
    /// The most queues that it offers.
    queues: u16,
    offers_packed_rings: bool,
}

#[derive(Debug)]
enum Kind {
    /// One of the disks of our device, by its socket.
    Device(Arc<Device>, PathBuf),
    External(PathBuf),
    Builtin(PathBuf),
}

/// Our device, which all its disks share.
#[derive(Debug)]
struct Device {
    /// Until it is stopped.
    daemon: Mutex<Option<Daemon>>,
    handle: Handle,
    _sockets: TempDir,
}

/// Where QEMU finds a disk.
pub(crate) enum Source<'a> {
    Socket(PathBuf),
    Image(&'a Path),
}

impl Backend {
    /// Starts our device in this process, on a private socket.
    pub fn serve(config: &Config) -> Result<Self> {
        Ok(Self::serve_all(std::slice::from_ref(config))?.remove(0))
    }

    /// Starts our device with several disks, which share their rules, their power and their
    /// controls. It runs until one of them is stopped, or all are dropped.
    pub fn serve_all(configs: &[Config]) -> Result<Vec<Self>> {
        let folder = scratch::sockets()?;
        let socket = |disk: usize| folder.path().join(format!("disk{disk}"));
        let disks: Vec<_> = configs.iter().cloned().zip((0..).map(socket)).collect();
        let daemon = Daemon::start_all(&disks)?;
        let device = Arc::new(Device {
            handle: daemon.handle(),
            daemon: Mutex::new(Some(daemon)),
            _sockets: folder,
        });
        let backend = |(config, socket): (Config, _)| {
            Self::new(Kind::Device(device.clone(), socket)).with_queues(config.num_queues)
        };
        Ok(disks.into_iter().map(backend).collect())
    }

    /// A vhost-user back end that already listens on `socket`.
    pub fn external(socket: impl Into<PathBuf>) -> Self {
        Self::new(Kind::External(socket.into()))
    }

    /// QEMU's own virtio-blk device, on the raw file `image`.
    pub fn builtin(image: impl Into<PathBuf>) -> Self {
        Self::new(Kind::Builtin(image.into()))
    }

    fn new(kind: Kind) -> Self {
        Self {
            kind,
            queues: u16::MAX,
            offers_packed_rings: false,
        }
    }

    /// Says that it offers only this many queues, so that a guest with more CPUs asks for no more.
    #[must_use]
    pub fn with_queues(self, queues: u16) -> Self {
        Self { queues, ..self }
    }

    /// Says whether the machines that this crate builds offer their guest packed rings on it.
    #[must_use]
    pub fn with_packed_rings(self, offers_packed_rings: bool) -> Self {
        Self {
            offers_packed_rings,
            ..self
        }
    }

    pub(crate) fn offers_packed_rings(&self) -> bool {
        self.offers_packed_rings
    }

    pub(crate) fn queues(&self) -> u32 {
        self.queues.into()
    }

    /// The controls, if the device is ours.
    pub fn control(&self) -> Option<&Handle> {
        match &self.kind {
            Kind::Device(device, _) => Some(&device.handle),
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

    /// Stops our device, with all its disks, and returns its rules that never fired.
    pub fn stop(self) -> Result<Vec<RuleStatus>> {
        let Kind::Device(device, _) = self.kind else {
            return Ok(Vec::new());
        };
        let daemon = lock(&device.daemon).take();
        Ok(daemon.map_or(Ok(Vec::new()), Daemon::stop)?)
    }

    pub(crate) fn source(&self) -> Source<'_> {
        match &self.kind {
            Kind::Device(_, socket) | Kind::External(socket) => Source::Socket(socket.clone()),
            Kind::Builtin(image) => Source::Image(image),
        }
    }
}
