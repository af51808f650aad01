//! The host's handle on a guest: its disk, and a method for each thing that its agent can do.
//!
//! After an error the guest's state is unknown, and it must be dropped.

use std::ffi::OsStr;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, anyhow, bail};
use faultblk_crash::ImageFile;
use faultblk_vm::linux::{Hardware, Initramfs, Kernel, Linux, Search};
use faultblk_vm::{Backend, Stop, Supervision};
use faultblkd::{Config, Control, Event, FaultOptions, Handle, RuleStatus};
use rustix::fs::{MemfdFlags, Mode};
use rustix::process::{self, Resource};

use super::filesystem::Volume;
use super::protocol::{
    Answer, Bytes, Call, Digest, Message, MountFailure, Reply, Request, Role, Stream, User, Welcome,
};
use super::silence::Silence;
use super::trace::{Plan, Snapshot};
use crate::interrupt;

/// The least time that the kernel is given to mount, read or unmount a disk.
const KERNEL_LIMIT: Duration = Duration::from_secs(60);

/// All that is needed to boot guests for one kind of volume.
pub(super) struct Template {
    pub(super) kernel: Kernel,
    pub(super) volume: Volume,
    initramfs: Initramfs,
    hardware: Hardware,
    user: User,
    kernel_limit: Duration,
}

impl Template {
    /// A user who allows a check more than the usual `patience` allows the kernel as much.
    pub(super) fn new(
        kernel: Option<&Path>,
        hardware: Hardware,
        volume: Volume,
        patience: Duration,
    ) -> Result<Self> {
        faultblk_vm::qemu::find()?;
        let user = current_user()?;
        let modules = [volume.file_system.name()];
        let mut search = Search::new(&modules);
        search.image = kernel;
        search.on_fetch = &|text| note!("{text}");
        search.cancel = interrupt::token();
        let kernel = Kernel::find(&search)?;
        Ok(Self {
            initramfs: Initramfs::new(&kernel, &modules)?,
            kernel_limit: patience.max(KERNEL_LIMIT),
            kernel,
            volume,
            hardware,
            user,
        })
    }

    /// Boots a guest whose disk is all zeros. Of `faults`, the rules, the log and the lingering are
    /// left for the caller to start.
    pub(super) fn boot(&self, faults: &FaultOptions) -> Result<Guest> {
        // In memory, the guest's flushes cost nothing, and nothing is left if we are killed.
        let file = File::from(rustix::fs::memfd_create("disk", MemfdFlags::CLOEXEC)?);
        file.set_len(self.volume.size)?;
        let path = PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()));
        let mut config = Config::new(&path);
        config.num_queues = 1;
        config.block_size = self.volume.block_size;
        config.physical_block_size = self.volume.physical_block_size;
        config.faults = faults.clone();
        (config.faults.record, config.faults.linger) = (None, None);
        let backend = Backend::serve(&config)?;
        let device = backend.control().expect("the device is ours");
        let rules = device.list()?;
        device.clear()?;

        let mut supervision = Supervision::new(interrupt::token());
        supervision.on_event = Some(narrate);
        let (kernel, initramfs) = (&self.kernel, &self.initramfs);
        let linux = Linux::boot(
            kernel,
            initramfs,
            "agent",
            self.hardware,
            &backend,
            &supervision,
        )?;
        linux.send(&Welcome {
            user: self.user.clone(),
            file_system: self.volume.file_system.name().into(),
            mount_options: self.volume.mount_options.clone(),
            time: SystemTime::UNIX_EPOCH.elapsed()?,
        })?;
        Ok(Guest {
            linux,
            backend,
            rules,
            disk: ImageFile::adopt(file, path),
            kernel_limit: self.kernel_limit,
        })
    }
}

fn narrate(event: &Event) {
    if !matches!(event, Event::Connected | Event::Disconnected) {
        note!("{event}");
    }
}

fn current_user() -> Result<User> {
    let umask = process::umask(Mode::from_raw_mode(0o077));
    process::umask(umask);
    let open_files = process::getrlimit(Resource::Nofile);
    let directory = std::env::current_dir().context("cannot tell the current directory")?;
    Ok(User {
        uid: process::geteuid().as_raw(),
        gid: process::getegid().as_raw(),
        groups: process::getgroups()?
            .into_iter()
            .map(|it| it.as_raw())
            .collect(),
        umask: umask.as_raw_mode(),
        open_files: [open_files.current, open_files.maximum],
        hostname: Bytes(rustix::system::uname().nodename().to_bytes().into()),
        directory: directory.into(),
        environment: std::env::vars_os().collect(),
    })
}

/// Takes what a command sends while it runs.
pub(super) trait Listener {
    fn printed(&mut self, stream: Stream, text: &[u8]);

    /// The command waits until this returns.
    fn called(&mut self, call: Call) -> Result<u64> {
        drop(call);
        Ok(0)
    }
}

impl Listener for () {
    fn printed(&mut self, _: Stream, _: &[u8]) {}
}

/// A guest that stopped answering.
#[derive(Debug, thiserror::Error)]
#[error("{}", format!("{}\n{console}", self.summary()).trim_end())]
pub(super) struct Lost {
    pub(super) how: How,
    /// The kernel's last words.
    pub(super) console: String,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum How {
    /// It was still running at this limit.
    Hung(Duration),
    PowerCut,
    Died,
}

impl Lost {
    fn summary(&self) -> String {
        match self.how {
            How::Hung(limit) => format!("it did not end within {limit:?}"),
            How::PowerCut => "the power was cut".into(),
            How::Died => "the guest died".into(),
        }
    }
}

/// A running guest. Dropping it ends it.
pub(super) struct Guest {
    pub(super) linux: Linux,
    backend: Backend,
    /// The user's rules, which the device has accepted.
    pub(super) rules: Vec<RuleStatus>,
    /// It may be changed only while it is not mounted.
    pub(super) disk: ImageFile,
    kernel_limit: Duration,
}

/// Takes the reply that a request must have.
macro_rules! expect {
    ($reply:expr, $pattern:pat => $value:expr) => {
        match $reply? {
            $pattern => Ok($value),
            _ => Err(anyhow!("the guest's agent gave the wrong kind of reply")),
        }
    };
}

impl Guest {
    pub(super) fn device(&self) -> &Handle {
        self.backend.control().expect("the device is ours")
    }

    /// Ends the machine and its device now, which frees the control socket for a successor.
    pub(super) fn retire(&mut self) {
        self.linux.kill();
        self.backend = Backend::builtin(self.disk.path());
    }

    pub(super) fn try_mount(&self) -> Result<Result<(), MountFailure>> {
        match self.ask(&Request::Mount)? {
            Reply::NotMounted(failure) => Ok(Err(failure)),
            _ => Ok(Ok(())),
        }
    }

    /// Mounts a disk that has no reason not to.
    pub(super) fn mount(&self) -> Result<()> {
        self.try_mount()?
            .map_err(|MountFailure { error, kernel_log }| {
                anyhow!("the volume does not mount: {error}\n{kernel_log}")
            })
    }

    pub(super) fn claim(&self) -> Result<()> {
        expect!(self.ask(&Request::Claim), Reply::Done => ())
    }

    pub(super) fn sync(&self) -> Result<()> {
        expect!(self.ask(&Request::Sync), Reply::Done => ())
    }

    pub(super) fn unmount(&self) -> Result<()> {
        expect!(self.ask(&Request::Unmount), Reply::Done => ())
    }

    pub(super) fn digest(&self) -> Result<Digest> {
        expect!(self.ask(&Request::Digest), Reply::Digest(digest) => digest)
    }

    /// Mounts the disk and lists its files, unless it does not mount.
    pub(super) fn recovered_files(&self) -> Result<Option<Snapshot>> {
        if self.try_mount()?.is_err() {
            return Ok(None);
        }
        let files = expect!(self.ask(&Request::Snapshot), Reply::Snapshot(files) => files)?;
        self.unmount()?;
        Ok(Some(files))
    }

    pub(super) fn memory_in_use(&self) -> Result<u64> {
        expect!(self.ask(&Request::Memory), Reply::Memory(bytes) => bytes)
    }

    pub(super) fn execute(
        &self,
        role: Role,
        script: &OsStr,
        limit: Duration,
        listener: &mut dyn Listener,
    ) -> Result<ExitStatus> {
        self.run(&Request::Execute(role, script.into()), limit, listener)
    }

    pub(super) fn trace(
        &self,
        plan: Plan,
        script: &OsStr,
        limit: Duration,
        listener: &mut dyn Listener,
    ) -> Result<ExitStatus> {
        self.run(&Request::Trace(plan, script.into()), limit, listener)
    }

    fn run(
        &self,
        request: &Request,
        limit: Duration,
        listener: &mut dyn Listener,
    ) -> Result<ExitStatus> {
        self.linux.send(request)?;
        self.wait_for_command(request, limit, listener)
    }

    /// Waits for the end of the command that `request` has started.
    pub(super) fn wait_for_command(
        &self,
        request: &Request,
        limit: Duration,
        listener: &mut dyn Listener,
    ) -> Result<ExitStatus> {
        expect!(self.reply(request, limit, listener), Reply::Ended(status) => ExitStatus::from_raw(status))
    }

    fn ask(&self, request: &Request) -> Result<Reply> {
        let sent = self.linux.send(request);
        sent.map_err(|error| self.lost(error, self.kernel_limit))?;
        self.reply(request, self.kernel_limit, &mut ())
    }

    fn reply(
        &self,
        request: &Request,
        limit: Duration,
        listener: &mut dyn Listener,
    ) -> Result<Reply> {
        let (start, lost) = (Instant::now(), |error| self.lost(error, limit));
        let mut silence = Silence::new();
        loop {
            // A command that never stops printing must meet its limit too.
            let left = limit.checked_sub(start.elapsed());
            let left = left.ok_or(faultblk_vm::Error::Timeout).map_err(lost)?;
            let patience = left.min(silence.tell(request, limit));
            if !self.linux.has_message(patience).map_err(lost)? {
                continue;
            }
            let message = self.linux.receive(left).map_err(lost)?;
            if !matches!(message, Message::Processes(_)) {
                silence = Silence::new();
            }
            match message {
                Message::Processes(processes) => silence.processes = processes,
                Message::Printed(stream, text) => listener.printed(stream, &text.0),
                Message::Call(call) => {
                    let answer = Answer(listener.called(call)?);
                    self.linux.send(&answer).map_err(lost)?;
                }
                Message::Reply(Reply::Error(error)) => bail!("in the guest: {error}"),
                Message::Reply(reply) => return Ok(reply),
            }
        }
    }

    fn lost(&self, error: faultblk_vm::Error, limit: Duration) -> anyhow::Error {
        let how = match error {
            faultblk_vm::Error::Timeout => How::Hung(limit),
            faultblk_vm::Error::Stopped(Stop::PowerCut) => How::PowerCut,
            faultblk_vm::Error::Stopped(_) => How::Died,
            other => return other.into(),
        };
        let console = self.linux.console_tail();
        Lost { how, console }.into()
    }
}
