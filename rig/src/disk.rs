//! An image that a guest can use, and whatever serves it.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::Result;
use faultblkd::{Config, Daemon, FaultOptions, Handle, RuleStatus};
use tempfile::TempDir;

use crate::backend::Backend;
use crate::{qemu, scratch};

/// Dropping a disk stops its server cleanly.
pub(crate) enum Disk {
    /// Our device, in this process.
    Device {
        daemon: Daemon,
        handle: Handle,
        folder: TempDir,
    },
    /// A vhost-user back end in another process.
    Process(Backend),
    /// QEMU's own virtio-blk.
    Builtin(PathBuf),
}

impl Disk {
    /// Serves `image` with our device.
    pub(crate) fn serve(image: &Path, faults: &FaultOptions) -> Result<Self> {
        let mut config = Config::new(image);
        config.faults = faults.clone();
        let folder = scratch::sockets()?;
        let daemon = Daemon::start(&config, scratch::socket_in(&folder))?;
        Ok(Self::Device {
            handle: daemon.handle(),
            daemon,
            folder,
        })
    }

    /// The controls, if the device is ours.
    pub(crate) fn control(&self) -> Option<&Handle> {
        match self {
            Self::Device { handle, .. } => Some(handle),
            Self::Process(_) | Self::Builtin(_) => None,
        }
    }

    /// The vhost-user socket, if there is one.
    pub(crate) fn socket(&self) -> Option<PathBuf> {
        match self {
            Self::Device { folder, .. } => Some(scratch::socket_in(folder)),
            Self::Process(backend) => Some(backend.socket()),
            Self::Builtin(_) => None,
        }
    }

    /// Stops serving, and returns the rules that never fired.
    pub(crate) fn stop(self) -> Result<Vec<RuleStatus>> {
        match self {
            Self::Device { daemon, .. } => Ok(daemon.stop()?),
            Self::Process(_) | Self::Builtin(_) => Ok(Vec::new()),
        }
    }

    /// The QEMU arguments that make this our guest's disk number `index`.
    pub(crate) fn qemu_arguments(&self, index: usize, queues: u32) -> Result<[OsString; 4]> {
        let shape = format!("num-queues={queues},queue-size=256");
        let socket = match self {
            Self::Device { folder, .. } => scratch::socket_in(folder),
            Self::Process(backend) => backend.socket(),
            Self::Builtin(image) => {
                let drive = format!("if=none,id=disk{index},format=raw,file=");
                return Ok([
                    "-drive".into(),
                    // QEMU would take what precedes a colon in a relative path for a protocol.
                    qemu::with_path(&drive, &std::path::absolute(image)?),
                    "-device".into(),
                    format!("virtio-blk-pci,drive=disk{index},{shape}").into(),
                ]);
            }
        };
        Ok(qemu::vhost_user_disk(
            index,
            &socket,
            &format!("vhost-user-blk-pci,{shape}"),
        ))
    }
}
