//! Runs the setup once, and then the workload as often as needed, each time from the same disk.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::ExitStatus;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use faultblk_agent::protocol::{Promises, Request, Role, Stream};
use faultblk_crash::stored::RecordingFolder;
use faultblk_crash::{Failure, FileSource, save_image};
use faultblk_host::text::Tail;
use faultblk_trace::Plan;
use faultblk_vm::scratch;
use faultblkd::Control;
use tempfile::TempDir;

use crate::config::Config;
use crate::guest::{Guest, Listener};
use crate::recovery::CachedCheck;
use crate::steps::{Step, promises};
use crate::template::Template;
use crate::upcalls::{Log, UpcallHandler};

/// While recording. It is long enough for an emulated kernel to send all that it will without waiting.
const DEFAULT_LINGER: Duration = Duration::from_millis(1);

/// One run of the workload under the tracer.
pub(crate) struct Run {
    pub(crate) status: ExitStatus,
    pub(crate) steps: Vec<Step>,
}

impl Run {
    /// All that it promised.
    pub(crate) fn promises(&self) -> Promises {
        promises(&self.steps)
    }

    /// Fails, quoting the end of its output, unless it succeeded.
    pub(crate) fn succeeded(self) -> Result<Self> {
        let output = Tail::of(&self.promises().output.0);
        ensure!(
            self.status.success(),
            "the workload failed ({})\n{output}",
            self.status
        );
        Ok(self)
    }
}

pub(crate) struct Runner<'a> {
    template: &'a Template,
    config: &'a Config,
    pub(crate) guest: Guest,
    /// Holds the disk as the setup left it.
    folder: TempDir,
    /// The marks that the setup made, which every state inherits.
    first_steps: Vec<Step>,
    /// Whether a run has been seen to change a file.
    has_written: bool,
}

impl<'a> Runner<'a> {
    /// Makes the volume, boots, and runs the setup. With `is_loud`, its output is shown.
    pub(crate) fn start(template: &'a Template, is_loud: bool) -> Result<Self> {
        let (config, folder) = (&*template.config, scratch::files()?);
        let empty = folder.path().join("empty.img");
        config
            .volume
            .make(&empty, &config.mkfs_options, &config.cancel)?;
        let mut guest = template.boot(&config.faults)?;
        guest
            .disk
            .load(&FileSource::open(&empty)?, &config.explorer_cancel())?;
        guest
            .mount()
            .context("--mount or --mkfs-options may be wrong")?;
        guest.claim()?;
        let mut runner = Self {
            template,
            config,
            guest,
            folder,
            first_steps: Vec::new(),
            has_written: false,
        };
        if let Some(setup) = &config.setup {
            runner.first_steps = runner.set_up(setup, is_loud)?;
        }
        runner
            .guest
            .sync()
            .context("the setup could not be made durable")?;
        runner.guest.unmount()?;
        runner.save(&runner.prepared())?;
        Ok(runner)
    }

    fn set_up(&self, script: &OsStr, is_loud: bool) -> Result<Vec<Step>> {
        let (mut tail, mut echo) = (Tail::of(b""), self.guest.echo());
        let mut output = |_, text: &[u8]| match is_loud {
            // Standard output is kept for the workload's.
            true => echo.printed(Stream::Error, text),
            false => tail.push(text),
        };
        let mut handler = UpcallHandler::new(self.guest.device(), &mut output, Log::None);
        let request = Request::Execute(Role::Setup, script.into());
        let status = self.run_command(&request, &mut handler);
        let steps = handler.steps;
        let status = status.with_context(|| tail.after("the setup failed"))?;
        ensure!(
            status.success(),
            tail.after(format!("the setup failed ({status})"))
        );
        Ok(steps)
    }

    fn prepared(&self) -> PathBuf {
        self.folder.path().join("prepared.img")
    }

    /// Writes the disk, as it is now, to a new file.
    pub(crate) fn save(&self, path: &Path) -> Result<()> {
        let disk = FileSource::open(self.guest.disk.path())?;
        save_image(&disk, path, &self.config.explorer_cancel()).map(drop)
    }

    /// Makes the disk, which is not mounted, a copy of `image`.
    pub(crate) fn load(&mut self, image: &FileSource) -> Result<()> {
        self.guest.disk.load(image, &self.config.explorer_cancel())
    }

    /// Mounts the disk as the setup left it, and lets the mount's own writes finish.
    pub(crate) fn reset(&mut self) -> Result<()> {
        self.load(&FileSource::open(self.prepared())?)?;
        self.guest.mount()?;
        self.guest.sync()
    }

    /// Runs the workload untraced on the mounted disk, showing its output. Its faults stay armed.
    pub(crate) fn run_plainly(&self) -> Result<ExitStatus> {
        let (device, faults) = (self.guest.device(), &self.config.faults);
        device.record_to(faults.record.as_deref())?;
        self.arm(faults.linger)?;
        let log = faults.record.as_ref().map_or(Log::None, |_| Log::Users);
        let mut echo = self.guest.echo();
        let mut handler = UpcallHandler::new(device, &mut echo, log);
        let request = Request::Execute(Role::Workload, self.config.run.clone());
        self.run_command(&request, &mut handler)
    }

    fn run_command(&self, request: &Request, handler: &mut UpcallHandler) -> Result<ExitStatus> {
        self.guest.run(request, self.config.run_timeout, handler)
    }

    /// Runs the workload under the tracer, and then unmounts the disk, so that nothing of it is
    /// cached. With a `folder`, all from the workload's start to the end of that is recorded there.
    pub(crate) fn run(&mut self, plan: Plan, folder: Option<&RecordingFolder>) -> Result<Run> {
        self.reset()?;
        let before = (!self.has_written)
            .then(|| self.guest.digest())
            .transpose()?;
        folder
            .map(|folder| self.start_recording(folder))
            .transpose()?;
        self.arm(self.config.faults.linger.or(folder.map(|_| DEFAULT_LINGER)))?;
        let run = self.trace(plan, folder.map_or(Log::None, |_| Log::Ours))?;
        if let Some(before) = before.filter(|_| run.status.success()) {
            ensure!(
                self.guest.digest()?.written != before.written,
                "nothing was tested: the workload changed no file on the disk. The disk is the \
                 folder in which it starts, so give it relative paths"
            );
            self.has_written = true;
        }
        self.guest.unmount()?;
        self.disarm()?;
        Ok(run)
    }

    fn trace(&self, plan: Plan, log: Log) -> Result<Run> {
        let mut output = |_, _: &[u8]| {};
        let mut handler = UpcallHandler::new(self.guest.device(), &mut output, log);
        for step in &self.first_steps {
            handler.add(step.clone())?;
        }
        let status = self.run_command(&Request::Trace(plan, self.config.run.clone()), &mut handler);
        let output = || Tail::of(&promises(&handler.steps).output.0).after("the workload failed");
        Ok(Run {
            status: status.with_context(output)?,
            steps: handler.steps,
        })
    }

    /// Saves the base and starts the log, with no write between the two.
    fn start_recording(&self, folder: &RecordingFolder) -> Result<()> {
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
            self.save(&folder.base())?;
            device.record_to(Some(&folder.log()))?;
            if before.is_some() && changes()? == before {
                return Ok(());
            }
            device.record_to(None)?;
        }
        bail!("the file system does not stop writing, even before the workload starts")
    }

    fn arm(&self, linger: Option<Duration>) -> Result<()> {
        let device = self.guest.device();
        device.set_linger(linger)?;
        for rule in &self.guest.rules {
            device.add(&rule.rule)?;
        }
        Ok(())
    }

    /// Ends the recording and the faults, and warns of rules that did nothing.
    pub(crate) fn disarm(&self) -> Result<()> {
        let device = self.guest.device();
        for rule in device.list()?.iter().filter(|rule| rule.fired == 0) {
            self.config
                .note(format_args!("the rule {} never fired", rule.rule));
        }
        device.clear()?;
        device.set_linger(None)?;
        Ok(device.record_to(None)?)
    }

    /// Checks the disk as the last run left it.
    pub(crate) fn check(
        &mut self,
        check: &CachedCheck,
        promises: &Promises,
    ) -> Result<Option<Failure>> {
        let checked = check.examine(&self.guest, promises)?;
        if !checked.is_guest_sound {
            self.guest.retire();
            self.guest = self.template.boot(&self.config.faults)?;
        }
        Ok(checked.failure)
    }
}
