//! Runs the setup once, and then the workload as often as needed, each time from the same disk.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use faultblk_crash::{Failure, FileSource, save_image};
use faultblk_vm::scratch;
use faultblkd::{Control, FaultOptions};
use tempfile::TempDir;

use super::check::Check;
use super::guest::{Guest, Listener, Template};
use super::host::{Host, Log};
use super::printed::{Echo, Tail};
use super::promises::{Promises, Step};
use super::protocol::Role;
use super::recording::Take;
use super::trace::{Plan, Snapshot};
use crate::workloads::on_interrupt;

/// The user's commands, and the faults under which the workload runs.
pub(super) struct Commands {
    pub(super) mkfs_options: String,
    pub(super) setup: Option<OsString>,
    pub(super) run: OsString,
    /// For the setup, and for each run of the workload.
    pub(super) limit: Duration,
    pub(super) faults: FaultOptions,
}

/// One run of the workload under the tracer.
pub(super) struct Ran {
    pub(super) status: ExitStatus,
    pub(super) steps: Vec<Step>,
}

impl Ran {
    /// All that it promised.
    pub(super) fn promises(&self) -> Promises {
        Promises::after(&self.steps)
    }

    /// Fails, quoting the end of its output, unless it succeeded.
    pub(super) fn succeeded(self) -> Result<Self> {
        let output = Tail::of(&self.promises().output.0);
        ensure!(
            self.status.success(),
            "the workload failed ({})\n{output}",
            self.status
        );
        Ok(self)
    }
}

pub(super) struct Session<'a> {
    template: &'a Template,
    commands: &'a Commands,
    guest: Guest,
    /// Holds the disk as the setup left it.
    folder: TempDir,
    /// The marks that the setup made, which every state inherits.
    first_steps: Vec<Step>,
    /// Whether a run has been seen to change a file.
    has_written: bool,
}

impl<'a> Session<'a> {
    /// Makes the volume, boots, and runs the setup. With `is_loud`, its output is shown.
    pub(super) fn start(
        template: &'a Template,
        commands: &'a Commands,
        is_loud: bool,
    ) -> Result<Self> {
        let folder = scratch::files()?;
        let empty = folder.path().join("empty.img");
        template.volume.make(&empty, &commands.mkfs_options)?;
        let mut guest = template.boot(&commands.faults)?;
        guest
            .disk
            .load(&FileSource::open(&empty)?, &on_interrupt())?;
        guest
            .mount()
            .context("--mount or --mkfs-options may be wrong")?;
        guest.claim()?;
        let mut session = Self {
            template,
            commands,
            guest,
            folder,
            first_steps: Vec::new(),
            has_written: false,
        };
        if let Some(setup) = &commands.setup {
            session.first_steps = session.set_up(setup, is_loud)?;
        }
        session
            .guest
            .sync()
            .context("the setup could not be made durable")?;
        session.guest.unmount()?;
        session.save(&session.prepared())?;
        Ok(session)
    }

    fn set_up(&self, script: &OsStr, is_loud: bool) -> Result<Vec<Step>> {
        let (mut tail, mut echo) = (Tail::default(), Echo::ToStderr);
        let output: &mut dyn Listener = if is_loud { &mut echo } else { &mut tail };
        let mut host = Host::new(self.guest.device(), output, Log::None);
        let status = self
            .guest
            .execute(Role::Setup, script, self.commands.limit, &mut host);
        let steps = host.steps;
        let status = status.with_context(|| format!("the setup failed{}", tail.quoted()))?;
        ensure!(
            status.success(),
            "the setup failed ({status}){}",
            tail.quoted()
        );
        Ok(steps)
    }

    fn prepared(&self) -> PathBuf {
        self.folder.path().join("prepared.img")
    }

    pub(super) fn guest(&self) -> &Guest {
        &self.guest
    }

    pub(super) fn into_guest(self) -> Guest {
        self.guest
    }

    /// Writes the disk, as it is now, to a new file.
    pub(super) fn save(&self, path: &Path) -> Result<()> {
        let disk = FileSource::open(self.guest.disk.path())?;
        save_image(&disk, path, &on_interrupt()).map(drop)
    }

    /// Makes the disk, which is not mounted, a copy of `image`.
    pub(super) fn load(&mut self, image: &FileSource) -> Result<()> {
        self.guest.disk.load(image, &on_interrupt())
    }

    /// Mounts the disk as the setup left it, and lets the mount's own writes finish.
    pub(super) fn reset(&mut self) -> Result<()> {
        self.load(&FileSource::open(self.prepared())?)?;
        self.guest.mount()?;
        self.guest.sync()
    }

    /// Runs the workload untraced on the mounted disk, showing its output. Its faults stay armed.
    pub(super) fn run_plainly(&self) -> Result<ExitStatus> {
        let (device, faults) = (self.guest.device(), &self.commands.faults);
        device.record_to(faults.record.as_deref())?;
        self.arm()?;
        let log = faults.record.as_ref().map_or(Log::None, |_| Log::Users);
        let mut echo = Echo::AsPrinted;
        let mut host = Host::new(device, &mut echo, log);
        let Commands { run, limit, .. } = self.commands;
        self.guest.execute(Role::Workload, run, *limit, &mut host)
    }

    /// Runs the workload under the tracer, and then unmounts the disk, so that nothing of it is
    /// cached. With a `take`, all from the workload's start to the end of that is recorded there.
    pub(super) fn run(&mut self, plan: Plan, take: Option<&Take>) -> Result<Ran> {
        self.reset()?;
        let before = (!self.has_written)
            .then(|| self.guest.digest())
            .transpose()?;
        take.map(|take| self.start_recording(take)).transpose()?;
        self.arm()?;
        let ran = self.trace(plan, take.map_or(Log::None, |_| Log::Ours))?;
        if let Some(before) = before.filter(|_| ran.status.success()) {
            ensure!(
                self.guest.digest()?.written != before.written,
                "nothing was tested: the workload changed no file on the disk. The disk is the \
                 folder in which it starts, so give it relative paths"
            );
            self.has_written = true;
        }
        self.guest.unmount()?;
        self.disarm()?;
        take.map(|take| take.save_steps(&ran.steps)).transpose()?;
        Ok(ran)
    }

    fn trace(&self, plan: Plan, log: Log) -> Result<Ran> {
        let mut output = ();
        let mut host = Host::new(self.guest.device(), &mut output, log);
        for step in &self.first_steps {
            host.add(step.clone())?;
        }
        let Commands { run, limit, .. } = self.commands;
        let status = self.guest.trace(plan, run, *limit, &mut host);
        let output = || Tail::of(&Promises::after(&host.steps).output.0).quoted();
        Ok(Ran {
            status: status.with_context(|| format!("the workload failed{}", output()))?,
            steps: host.steps,
        })
    }

    /// Saves the base and starts the log, with no write between the two.
    fn start_recording(&self, take: &Take) -> Result<()> {
        let device = self.guest.device();
        let changes =
            || {
                let stats = device.stats()?;
                let quiet = stats.in_flight == 0;
                anyhow::Ok(quiet.then_some(
                    stats.write.requests + stats.discard.requests + stats.zeroes.requests,
                ))
            };
        for _ in 0..10 {
            self.guest.sync()?;
            let before = changes()?;
            self.save(&take.base())?;
            device.record_to(Some(&take.log()))?;
            if before.is_some() && changes()? == before {
                return Ok(());
            }
            device.record_to(None)?;
        }
        bail!("the file system does not stop writing, even before the workload starts")
    }

    fn arm(&self) -> Result<()> {
        let device = self.guest.device();
        device.set_linger(self.commands.faults.linger)?;
        for rule in &self.guest.rules {
            device.add(&rule.rule)?;
        }
        Ok(())
    }

    /// Ends the recording and the faults, and warns of rules that did nothing.
    pub(super) fn disarm(&self) -> Result<()> {
        let device = self.guest.device();
        for rule in device.list()?.iter().filter(|rule| rule.fired == 0) {
            note!("the rule {} never fired", rule.rule);
        }
        device.clear()?;
        device.set_linger(None)?;
        Ok(device.record_to(None)?)
    }

    /// Checks the disk as the last run left it.
    pub(super) fn check(&mut self, check: &Check, promises: &Promises) -> Result<Option<Failure>> {
        let checked = check.examine(&self.guest, promises)?;
        if !checked.is_guest_sound {
            self.guest.retire();
            self.guest = self.template.boot(&self.commands.faults)?;
        }
        Ok(checked.failure)
    }

    /// The files on the disk as the last run left it, if it mounts.
    pub(super) fn snapshot(&self) -> Result<Option<Snapshot>> {
        self.guest.recovered_files()
    }
}
