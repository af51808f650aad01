//! The host's handle on a guest: its disk, and a method for each thing that its agent can do.
//!
//! After an error the guest's state is unknown, and it must be dropped.

use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use faultblk_agent::protocol::{
    Answer, Digest, Input, Message, MountFailure, Promises, Reply, Request, Stream, Upcall, Window,
};
use faultblk_crash::ImageFile;
use faultblk_trace::Snapshot;
use faultblk_vm::linux::Linux;
use faultblk_vm::{Backend, Stop};
use faultblkd::{Handle, RuleStatus};

use crate::config::{Config, Notice};
use crate::silence::Silence;

/// The kernel has this long to mount, read or unmount a disk, or as long as a check if that is more.
const KERNEL_LIMIT: Duration = Duration::from_secs(60);

/// Takes what a command sends while it runs.
pub(crate) trait Listener {
    fn printed(&mut self, stream: Stream, text: &[u8]);

    /// The command waits until this returns.
    fn called(&mut self, _: Upcall) -> Result<u64> {
        Ok(0)
    }
}

impl<F: FnMut(Stream, &[u8])> Listener for F {
    fn printed(&mut self, stream: Stream, text: &[u8]) {
        self(stream, text);
    }
}

/// The user of a shell in the guest.
pub trait Keyboard: Send {
    /// Is called as the shell starts. Gives the size of the user's terminal, if there is one.
    fn open(&mut self) -> Option<Window>;

    /// What the user has done. It must return within a moment, with nothing if need be.
    fn read(&mut self) -> Option<Input>;
}

/// A guest that stopped answering.
#[derive(Debug, thiserror::Error)]
#[error("{}", format!("{}\n{console}", self.summary()).trim_end())]
pub(crate) struct Lost {
    pub(crate) how: How,
    /// The kernel's last words.
    pub(crate) console: String,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum How {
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
pub(crate) struct Guest {
    pub(crate) linux: Linux,
    pub(crate) backend: Backend,
    /// The user's rules, which the device has accepted.
    pub(crate) rules: Vec<RuleStatus>,
    /// It may be changed only while it is not mounted.
    pub(crate) disk: ImageFile,
    pub(crate) config: Arc<Config>,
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
    pub(crate) fn device(&self) -> &Handle {
        self.backend.control().expect("the device is ours")
    }

    /// Ends the machine and its device now, which frees the control socket for a successor.
    pub(crate) fn retire(&mut self) {
        self.linux.kill();
        self.backend = Backend::builtin(self.disk.path());
    }

    pub(crate) fn try_mount(&self) -> Result<Result<(), MountFailure>> {
        match self.ask(&Request::Mount)? {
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

    pub(crate) fn claim(&self) -> Result<()> {
        expect!(self.ask(&Request::Claim), Reply::Done => ())
    }

    pub(crate) fn sync(&self) -> Result<()> {
        expect!(self.ask(&Request::Sync), Reply::Done => ())
    }

    pub(crate) fn unmount(&self) -> Result<()> {
        expect!(self.ask(&Request::Unmount), Reply::Done => ())
    }

    pub(crate) fn digest(&self) -> Result<Digest> {
        expect!(self.ask(&Request::Digest), Reply::Digest(digest) => digest)
    }

    /// Mounts the disk and lists its files, unless it does not mount.
    pub(crate) fn recovered_files(&self) -> Result<Option<Snapshot>> {
        if self.try_mount()?.is_err() {
            return Ok(None);
        }
        let files = expect!(self.ask(&Request::Snapshot), Reply::Snapshot(files) => files)?;
        self.unmount()?;
        Ok(Some(files))
    }

    pub(crate) fn memory_in_use(&self) -> Result<u64> {
        expect!(self.ask(&Request::Memory), Reply::Memory(bytes) => bytes)
    }

    /// Runs the command that `request` names.
    pub(crate) fn run(
        &self,
        request: &Request,
        limit: Duration,
        listener: &mut dyn Listener,
    ) -> Result<ExitStatus> {
        self.linux.send(request)?;
        self.wait_for_command(request, limit, listener)
    }

    /// Runs a shell that has the variables of a check. The guest can do nothing else afterwards.
    pub(crate) fn run_shell(
        &self,
        promises: Promises,
        keyboard: &mut dyn Keyboard,
    ) -> Result<ExitStatus> {
        let (request, has_ended) = (
            Request::Shell(promises, keyboard.open()),
            AtomicBool::new(false),
        );
        let linux = &self.linux;
        linux.send(&request)?;
        std::thread::scope(|scope| {
            // An error here also ends the wait below, which reports it.
            scope.spawn(|| {
                while !has_ended.load(Relaxed) {
                    match keyboard.read() {
                        Some(Input::End) => return linux.send(&Input::End),
                        input => input.iter().try_for_each(|input| linux.send(input))?,
                    }
                }
                Ok(())
            });
            let status = self.wait_for_command(&request, Duration::MAX, &mut self.echo());
            has_ended.store(true, Relaxed);
            // That ends a send of input which the shell did not read.
            linux.kill();
            status
        })
    }

    /// Passes a command's output on to the user.
    pub(crate) fn echo(&self) -> impl Listener {
        |stream, text: &[u8]| (self.config.on_notice)(Notice::Printed(stream, text))
    }

    /// Waits for the end of the command that `request` has started.
    fn wait_for_command(
        &self,
        request: &Request,
        limit: Duration,
        listener: &mut dyn Listener,
    ) -> Result<ExitStatus> {
        expect!(self.reply(request, limit, listener), Reply::Ended(status) => ExitStatus::from_raw(status))
    }

    fn ask(&self, request: &Request) -> Result<Reply> {
        let limit = self.config.check_timeout.max(KERNEL_LIMIT);
        self.linux
            .send(request)
            .map_err(|error| self.lost(error, limit))?;
        self.reply(request, limit, &mut |_, _: &[u8]| {})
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
            let patience = left.min(silence.tell(&self.config, request, limit));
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
                Message::Upcall(call) => {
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
