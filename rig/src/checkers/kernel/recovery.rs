//! Boots the kernel on a disk, so that its own recovery runs, and types the `--observe` lines.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Result, bail};
use faultblk_crash::Failure;
use faultblk_vm::{Error, Stop};

use super::observe::shown;
use crate::workloads::kernel::{Kernel, Machine, Transcript};

/// Once a hang is certain, or harmless, a prompt gets this many times the recorded boot's time.
const SHORT_WAIT_BOOTS: u32 = 10;
const MIN_SHORT_WAIT: Duration = Duration::from_secs(5);

/// What one boot showed.
pub(super) struct Boot {
    /// The console's last lines.
    pub(super) console: String,
    /// What each `--observe` line printed, or how the kernel failed.
    pub(super) observed: Result<Vec<String>, Failure>,
}

pub(super) struct Recovery<'a> {
    kernel: Kernel,
    transcript: &'a Transcript,
    /// States are booted with one CPU, though the recording had more.
    pub(super) on_one_cpu: bool,
    /// A state has used up the whole timeout, so the kernel has failed whatever the others do.
    has_hung: AtomicBool,
}

impl<'a> Recovery<'a> {
    pub(super) fn new(kernel: &Kernel, transcript: &'a Transcript) -> Self {
        Self {
            kernel: kernel.clone(),
            transcript,
            on_one_cpu: false,
            has_hung: AtomicBool::new(false),
        }
    }

    /// Repeats the recording's first boot, on a fresh copy of the base from `base`. Unless it comes
    /// out the same, no difference could be blamed on a cut.
    ///
    /// Idle CPUs that spin make a boot several times dearer, so one CPU is tried first.
    pub(super) fn calibrate(
        &mut self,
        try_one_cpu: bool,
        mut base: impl FnMut() -> Result<PathBuf>,
    ) -> Result<()> {
        let recorded = &self.transcript.steps[0].observed;
        if let Some(single) = self.kernel.with_one_cpu()?.filter(|_| try_one_cpu) {
            let disk = base()?;
            let boot = self.boot_as(&single, &disk, None, self.short_wait());
            if boot.is_ok_and(|boot| boot.observed.as_ref() == Ok(recorded)) {
                (self.kernel, self.on_one_cpu) = (single, true);
                return Ok(());
            }
        }
        let Boot { console, observed } = self.boot(&base()?, None)?;
        let observed = match observed {
            Ok(observed) => observed,
            Err(failure) => bail!(
                "on the base image, before any crash, {}:\n{console}",
                failure.cause
            ),
        };
        for ((line, now), then) in self.transcript.observe.iter().zip(&observed).zip(recorded) {
            if now != then {
                let (now, then) = (shown(now), shown(then));
                bail!(
                    "--observe `{line}` prints something else at each boot, even with no crash: \
                     {then}, and then {now}"
                );
            }
        }
        Ok(())
    }

    /// With `log`, what the kernel writes is recorded there.
    pub(super) fn boot(&self, disk: &Path, log: Option<&Path>) -> Result<Boot> {
        let limit = match self.has_hung.load(Relaxed) {
            true => self.short_wait(),
            false => self.kernel.timeout,
        };
        self.boot_as(&self.kernel, disk, log, limit)
    }

    fn short_wait(&self) -> Duration {
        let boot = Duration::from_millis(self.transcript.boot_milliseconds.into());
        (boot * SHORT_WAIT_BOOTS)
            .max(MIN_SHORT_WAIT)
            .min(self.kernel.timeout)
    }

    fn boot_as(
        &self,
        kernel: &Kernel,
        disk: &Path,
        log: Option<&Path>,
        limit: Duration,
    ) -> Result<Boot> {
        let machine = kernel.start(disk, log.map(Path::to_owned))?;
        let mut when = "while it boots".to_owned();
        let observed = machine
            .guest
            .wait_for_prompt(limit)
            .and_then(|_| self.observe(&machine, limit, &mut when));
        let has_hung = matches!(observed, Err(Error::NoPrompt { .. })) && limit == kernel.timeout;
        self.has_hung.fetch_or(has_hung, Relaxed);
        let observed = observed
            .map(Ok)
            .or_else(|error| kernel_failure(error, &when).map(Err))?;
        let console = machine.guest.tail().trim().to_owned();
        machine.stop()?;
        Ok(Boot { console, observed })
    }

    /// Types each line, and keeps `when` saying which.
    fn observe(
        &self,
        machine: &Machine,
        limit: Duration,
        when: &mut String,
    ) -> Result<Vec<String>, Error> {
        let mut observed = Vec::new();
        for (index, line) in self.transcript.observe.iter().enumerate() {
            let mut recorded = self
                .transcript
                .steps
                .iter()
                .map(|step| &step.observed[index]);
            *when = format!("in `{line}`");
            let mut output = machine.guest.type_line(line, limit)?;
            // A late message from the boot may have landed in the output.
            if !recorded.any(|known| *known == output) {
                output = machine.guest.type_line(line, limit)?;
            }
            observed.push(output);
        }
        Ok(observed)
    }
}

/// The failure that `error` stands for. An error that is not the kernel's doing is returned.
fn kernel_failure(error: Error, when: &str) -> Result<Failure> {
    Ok(match error {
        Error::Panicked { console } => {
            let message = console
                .lines()
                .find(|line| line.to_lowercase().contains("panic"));
            Failure::new(format!("the kernel panics {when}")).detail(message.unwrap_or_default())
        }
        Error::NoPrompt { .. } => Failure::new(format!("the kernel shows no prompt {when}")),
        // Without a status, a signal ended QEMU, which no guest can send.
        Error::GuestEnded {
            stop: Stop::Exited(status),
            ..
        } if status.code().is_some() => {
            Failure::new(format!("the machine resets or switches off {when}"))
        }
        error => return Err(error.into()),
    })
}
