//! The host's handle on a guest: its agent, its disks, and what only a guest can do with those.

use std::collections::BTreeSet;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use faultblk_agent::protocol::{
    Digest, MountFailure, Ran, Reply, Request, StackRequest, VolumeRequest,
};
use faultblk_crash::{
    CrashImage, Failure, FileSource, ImageFile, Joined, Source, disk_paths, open_disks, save_image,
};
use faultblk_model::Snapshot;
use faultblk_vm::linux::Linux;
use faultblk_vm::{Backend, Error, scratch};
use faultblkd::{Control, Handle, RuleStatus};

use crate::agent::{Agent, Connection, replied};
use crate::filesystem::Volume;
use crate::fsck::{Choice, Fsck};

/// While recording. It is long enough for an emulated kernel to send all that it will without waiting.
pub(crate) const DEFAULT_LINGER: Duration = Duration::from_millis(1);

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

/// The bytes of one disk, or of several that are [`Joined`].
pub(crate) type Disks = Arc<dyn Source>;

/// A running guest. Dropping it ends it.
pub(crate) struct Guest {
    pub(crate) agent: Agent,
    /// One for each disk, all of one device.
    pub(crate) backends: Vec<Backend>,
    /// The user's rules, which the device has accepted.
    pub(crate) rules: Vec<RuleStatus>,
    /// They may be changed only while the volume is not mounted.
    pub(crate) disks: Vec<ImageFile>,
    /// The one that the stack must do without.
    pub(crate) lost_disk: Option<usize>,
    /// What the disks are mounted as.
    pub(crate) volume: Volume,
    pub(crate) fsck: Arc<Fsck>,
}

impl Guest {
    pub(crate) fn device(&self) -> &Handle {
        self.backends[0].control().expect("the device is ours")
    }

    /// Ends the machine and its device now, which frees the control socket for a successor.
    pub(crate) fn retire(&mut self) {
        self.agent.connection.kill();
        self.backends.clear();
    }

    /// Makes the disks a copy of `image`.
    pub(crate) fn load(&mut self, image: &dyn Source) -> Result<()> {
        let cancel = self.agent.config.explorer_cancel();
        self.lost_disk = None;
        self.disks
            .iter_mut()
            .try_for_each(|disk| disk.load(image, &cancel))
    }

    /// The same for a state, at the cost of only what differs from the last one.
    pub(crate) fn show(&mut self, image: &CrashImage) -> Result<()> {
        let changes = self.device().take_changed();
        self.lost_disk = image.timeline().lost_disk();
        (self.disks.iter_mut().zip(changes)).try_for_each(|(disk, changed)| match changed {
            Some(changed) => disk.show_after(image, &changed),
            None => disk.show(image),
        })
    }

    /// The disks' own files.
    pub(crate) fn open(&self) -> Result<Vec<Disks>> {
        let open = |disk: &ImageFile| Ok(Arc::new(FileSource::open(disk.path())?) as Disks);
        self.disks.iter().map(open).collect()
    }

    /// Writes the disks, as they are now, to new files, and opens those.
    pub(crate) fn save(&self, path: &Path) -> Result<Vec<Disks>> {
        for (disk, copy) in self.open()?.iter().zip(disk_paths(path, self.disks.len())) {
            save_image(&**disk, &copy, &self.agent.config.explorer_cancel())?;
        }
        open_disks(path, self.disks.len())
    }

    /// A copy of the disks as they are now. It lives on as open files.
    pub(crate) fn copy(&self) -> Result<Disks> {
        self.save(&scratch::files()?.path().join("disk"))
            .map(Joined::of)
    }

    /// Arms the user's rules, and has answers linger.
    pub(crate) fn arm(&self, linger: Option<Duration>) -> Result<()> {
        self.device().set_linger(linger)?;
        (self.rules.iter()).try_for_each(|rule| Ok(self.device().add(&rule.rule).map(drop)?))
    }

    /// Ends the faults and the recording, and gives the rules that never fired.
    pub(crate) fn disarm(&self) -> Result<Vec<String>> {
        let device = self.device();
        let idle = device.list()?.into_iter().filter(|rule| rule.fired == 0);
        device.clear()?;
        device.set_linger(None)?;
        device.record_to(None)?;
        Ok(idle.map(|rule| rule.rule).collect())
    }

    pub(crate) fn ask(&self, request: VolumeRequest) -> Result<Reply> {
        self.agent.ask(&Request::Volume(request))
    }

    /// Gives the type that was mounted.
    pub(crate) fn try_mount(&self) -> Result<Result<String, MountFailure>> {
        let reply = self.ask(VolumeRequest::Stack(StackRequest::Mount {
            attach: self.volume.how_to_attach(),
            lost: self.lost_disk,
            detach: self.volume.detach.clone(),
        }))?;
        if let Reply::NotMounted(failure) = reply {
            return Ok(Err(failure));
        }
        let file_system = replied!(anyhow::Ok(reply), Reply::Mounted(it) => it)?;
        self.fsck.choose(&self.agent.config, &file_system);
        Ok(Ok(file_system))
    }

    /// Mounts a volume that has no reason not to.
    pub(crate) fn mount(&self) -> Result<String> {
        self.try_mount()?
            .map_err(|MountFailure { error, kernel_log }| {
                anyhow!("the volume does not mount: {error}\n{kernel_log}")
            })
    }

    /// Makes an empty volume, mounts it, and gives its root to the user.
    pub(crate) fn format(&mut self) -> Result<String> {
        let (config, volume, folder) = (
            self.agent.config.clone(),
            self.volume.clone(),
            scratch::files()?,
        );
        let path = folder.path().join("empty");
        for (disk, path) in disk_paths(&path, volume.disks).iter().enumerate() {
            match disk == 0 && volume.make.is_none() {
                true => volume.mkfs(path, &config.mkfs_options, &config.cancel)?,
                false => File::create_new(path)?.set_len(volume.size)?,
            }
        }
        self.load(&*Joined::of(open_disks(&path, volume.disks)?))?;
        if let Some(make) = volume.make.clone() {
            let detach = volume.detach.clone();
            let reply = self.ask(VolumeRequest::Stack(StackRequest::Make { make, detach }));
            let Ran { status, output } =
                replied!(reply.context("--make failed"), Reply::Ran(Some(ran)) => ran)?;
            ensure!(
                status == 0,
                "--make failed ({})\n{output}",
                ExitStatus::from_raw(status)
            );
        }
        let suspects = if volume.is_stack() {
            "--make or --attach"
        } else {
            "--mount or --mkfs-options"
        };
        let file_system = self
            .mount()
            .with_context(|| format!("{suspects} may be wrong"))?;
        replied!(self.ask(VolumeRequest::Claim), Reply::Done => file_system)
    }

    pub(crate) fn sync(&self) -> Result<()> {
        replied!(self.ask(VolumeRequest::Sync), Reply::Done => ())
    }

    fn unmount_with(&self, fsck: Option<String>) -> Result<Option<Ran>> {
        let detach = self.volume.detach.clone();
        let reply = self.ask(VolumeRequest::Stack(StackRequest::Unmount { fsck, detach }));
        replied!(reply, Reply::Ran(ran) => ran)
    }

    pub(crate) fn unmount(&self) -> Result<()> {
        self.unmount_with(None).map(drop)
    }

    /// Unmounts the volume, and says what fsck finds wrong with it.
    pub(crate) fn unmount_and_fsck(&self) -> Result<Option<Failure>> {
        let fsck = self.fsck.chosen();
        let in_guest = fsck.filter(|it| !it.is_on_host).map(Choice::script);
        match (fsck, self.unmount_with(in_guest)?) {
            (None, _) => Ok(None),
            (Some(fsck), Some(ran)) => fsck.judge(ran),
            (Some(fsck), None) => {
                let (process, file) = (std::process::id(), self.disks[0].file().as_raw_fd());
                fsck.run_on_host(
                    &self.agent.config,
                    format!("/proc/{process}/fd/{file}").as_ref(),
                )
            }
        }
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
