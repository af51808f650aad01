//! The host's handle on a guest: its agent, its disk, and what only a guest can do with that.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, anyhow};
use faultblk_agent::protocol::{Digest, MountFailure, Reply, Request, VolumeRequest};
use faultblk_crash::{CrashImage, FileSource, ImageFile, Source, save_image};
use faultblk_model::Snapshot;
use faultblk_vm::linux::Linux;
use faultblk_vm::{Backend, Error};
use faultblkd::{Handle, RuleStatus};

use crate::agent::{Agent, Connection, replied};
use crate::filesystem::FileSystem;

impl Connection for Linux {
    fn send_frame(&self, frame: &[u8]) -> Result<(), Error> {
        self.send_frame(frame)
    }

    fn has_message(&self, limit: Duration) -> Result<bool, Error> {
        self.has_message(limit)
    }

    fn receive_body(&self, limit: Duration) -> Result<Vec<u8>, Error> {
        self.receive_body(limit)
    }

    fn kill(&self) {
        self.kill();
    }

    fn last_words(&self) -> String {
        self.console_tail()
    }
}

/// A running guest. Dropping it ends it.
pub(crate) struct Guest {
    pub(crate) agent: Agent,
    pub(crate) backend: Backend,
    /// The user's rules, which the device has accepted.
    pub(crate) rules: Vec<RuleStatus>,
    /// It may be changed only while it is not mounted.
    pub(crate) disk: ImageFile,
    /// What the disk is mounted as.
    pub(crate) file_system: FileSystem,
}

impl Guest {
    pub(crate) fn device(&self) -> &Handle {
        self.backend.control().expect("the device is ours")
    }

    /// Ends the machine and its device now, which frees the control socket for a successor.
    pub(crate) fn retire(&mut self) {
        self.agent.connection.kill();
        self.backend = Backend::builtin(self.disk.path());
    }

    /// Makes the disk a copy of `image`.
    pub(crate) fn load(&mut self, image: &dyn Source) -> Result<()> {
        self.disk.load(image, &self.agent.config.explorer_cancel())
    }

    /// The same for a state, at the cost of only what differs from the last one.
    pub(crate) fn show(&mut self, image: &CrashImage) -> Result<()> {
        match self.device().take_changed() {
            Some(changed) => self.disk.show_after(image, &changed),
            None => self.disk.show(image),
        }
    }

    /// Writes the disk, as it is now, to a new file.
    pub(crate) fn save(&self, path: &Path) -> Result<()> {
        let disk = FileSource::open(self.disk.path())?;
        save_image(&disk, path, &self.agent.config.explorer_cancel()).map(drop)
    }

    fn ask(&self, request: VolumeRequest) -> Result<Reply> {
        self.agent.ask(&Request::Volume(request))
    }

    pub(crate) fn try_mount(&self) -> Result<Result<(), MountFailure>> {
        let (file_system, options) = (
            self.file_system.to_string(),
            self.agent.config.volume.mount_options.clone(),
        );
        match self.ask(VolumeRequest::Mount {
            file_system,
            options,
        })? {
            Reply::NotMounted(failure) => Ok(Err(failure)),
            _ => Ok(Ok(())),
        }
    }

    /// Mounts a disk that has no reason not to.
    pub(crate) fn mount(&self) -> Result<()> {
        self.try_mount()?
            .map_err(|MountFailure { error, kernel_log }| {
                anyhow!("the volume does not mount: {error}\n{kernel_log}")
            })
    }

    /// Mounts a volume that mkfs has just left in `image`, and gives its root to the user.
    pub(crate) fn claim(&mut self, image: &Path) -> Result<()> {
        self.load(&FileSource::open(image)?)?;
        self.mount()
            .map_err(|error| error.context("--mount or --mkfs-options may be wrong"))?;
        replied!(self.ask(VolumeRequest::Claim), Reply::Done => ())
    }

    pub(crate) fn sync(&self) -> Result<()> {
        replied!(self.ask(VolumeRequest::Sync), Reply::Done => ())
    }

    pub(crate) fn unmount(&self) -> Result<()> {
        replied!(self.ask(VolumeRequest::Unmount), Reply::Done => ())
    }

    /// With `names`, each file or directory that has another is left out.
    pub(crate) fn digest(&self, names: Option<&BTreeSet<String>>) -> Result<Digest> {
        replied!(self.agent.ask(&Request::Digest(names.cloned())), Reply::Digest(digest) => digest)
    }

    /// Mounts the disk and lists its files, unless it does not mount.
    pub(crate) fn recovered_files(&self) -> Result<Option<Snapshot>> {
        if self.try_mount()?.is_err() {
            return Ok(None);
        }
        let files = replied!(self.agent.ask(&Request::Snapshot), Reply::Snapshot(files) => files)?;
        self.unmount()?;
        Ok(Some(files))
    }

    pub(crate) fn memory_in_use(&self) -> Result<u64> {
        replied!(self.ask(VolumeRequest::Memory), Reply::Memory(bytes) => bytes)
    }
}
