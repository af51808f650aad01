//! Crash-tests any Linux program, in a guest that sees the host's files.
//!
//! ```no_run
//! use faultblk_app::{App, Config};
//!
//! let mut config = Config::new("gzip f", "test -s f || gzip -t f.gz");
//! config.setup = Some("seq 5000 > f".into());
//! let report = App::new(config)?.test()?;
//! assert!(report.passed(), "{report}");
//! # anyhow::Ok(())
//! ```
//!
//! One boot serves the setup, a recording under each schedule, and then checks:
//!
//! ```text
//! host    runner → recording → the explorer → checker → recovery → explain
//!            │                                             │
//!          guest ─────────────── protocol ─────────────── guest
//!            │                                             │
//! guest   agent → trace → the workload                  agent → the check
//! ```

mod checker;
mod config;
mod explain;
mod fail_writes;
mod filesystem;
mod guest;
mod recording;
mod recovery;
mod runner;
mod silence;
mod speed;
mod steps;
mod template;
mod upcalls;

use std::path::Path;
use std::process::ExitStatus;
use std::sync::Mutex;

use anyhow::{Result, ensure};
use faultblk_agent::protocol::Promises;
use faultblk_crash::{Checker, CrashImage, Explorer, Report, Settings};
use faultblk_host::lock;

pub use config::{Config, Notice};
pub use faultblk_agent::protocol::{Input, Stream, Window};
pub use faultblk_trace::Schedule;
pub use filesystem::{FileSystem, Volume};
pub use guest::Keyboard;
pub use recording::Recordings;

use checker::AppChecker;
use guest::{Guest, How, Lost};
use recovery::CachedCheck;
use runner::Runner;
use steps::History;
use template::Template;

/// Real disks and Linux's file systems both take a write of this size to be whole.
const DEFAULT_TEAR_UNIT: u32 = 4096;
/// For each schedule. A state costs a mount in the guest.
const DEFAULT_STATES: u64 = 500;

/// A test that is ready to run.
pub struct App {
    template: Template,
    check: CachedCheck,
    /// The guest that made the last recording, which can go on to check states.
    spare: Mutex<Option<Guest>>,
}

impl App {
    /// Finds QEMU and a kernel. Nothing is booted yet.
    pub fn new(config: Config) -> Result<Self> {
        Ok(Self {
            template: Template::new(config)?,
            check: CachedCheck::default(),
            spare: Mutex::default(),
        })
    }

    /// Records the workload, and checks the states that a power cut could leave.
    pub fn test(&self) -> Result<Report> {
        let folder = faultblk_vm::scratch::files()?;
        let recordings = self.record(folder.path())?;
        let explorer = Explorer::new(self.settings(), &recordings, self.checker(&recordings)?)?;
        explorer
            .cancel(self.template.config.explorer_cancel())
            .explore()
    }

    /// How [`test`](Self::test) explores.
    pub fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        let unit = self.template.config.volume.physical_block_size;
        settings.tear_unit = Some(unit.unwrap_or(DEFAULT_TEAR_UNIT).into());
        (settings.max_states, settings.recovery_crashes) = (DEFAULT_STATES, 0);
        settings
    }

    /// Runs the setup, and records the workload into the empty `folder`.
    pub fn record(&self, folder: &Path) -> Result<Recordings> {
        let mut runner = Runner::start(&self.template, false)?;
        let recordings = Recordings::record(&mut runner, &self.template.config, folder)?;
        *lock(&self.spare) = Some(runner.guest);
        Ok(recordings)
    }

    /// The checker for an [`Explorer`] of `recordings`.
    pub fn checker(&self, recordings: &Recordings) -> Result<impl Checker + use<'_>> {
        ensure!(
            *recordings.volume() == self.template.config.volume,
            "the recording is of another volume"
        );
        self.require_check()?;
        Ok(AppChecker::new(
            &self.template,
            &self.check,
            lock(&self.spare).take(),
        ))
    }

    /// How often the check has run. States with the same files and promises share one run.
    pub fn checks_run(&self) -> u64 {
        self.check.runs()
    }

    /// In place of power cuts, fails the data write of each sync in turn.
    pub fn fail_writes(&self, settings: &Settings) -> Result<Report> {
        self.require_check()?;
        fail_writes::run(&self.template, &self.check, settings)
    }

    /// Runs the workload under its faults with no check, and then a shell if there is a `keyboard`.
    /// Says whether both succeeded.
    pub fn run(&self, keyboard: Option<&mut dyn Keyboard>) -> Result<bool> {
        let (config, mut runner) = (&self.template.config, Runner::start(&self.template, true)?);
        runner.reset()?;
        let run = || {
            let status = runner.run_plainly()?;
            if !status.success() {
                config.note(format_args!("the workload failed ({status})"));
            }
            let last = match keyboard {
                Some(keyboard) => runner.guest.run_shell(Promises::default(), keyboard)?,
                // What the workload left in the cache meets the faults too.
                None => runner.guest.unmount().map(|()| status)?,
            };
            anyhow::Ok(status.success() && last.success())
        };
        let passed = run().or_else(|error| {
            // The device has told of a power cut already.
            let lost: Lost = error.downcast()?;
            if !matches!(lost.how, How::PowerCut) {
                config.note(format_args!("the workload failed: {lost}"));
            }
            anyhow::Ok(false)
        })?;
        runner.disarm().map(|()| passed)
    }

    /// Recovers one state of a recording, and runs a shell there with the variables of a check.
    pub fn shell(&self, image: &CrashImage, keyboard: &mut dyn Keyboard) -> Result<ExitStatus> {
        let promises = History::of(image.timeline())?.promised_at(image.point());
        let guest = self.template.showing(None, image)?;
        guest.mount()?;
        guest.run_shell(promises, keyboard)
    }

    /// The states a second that a boot for each would check. It also notes a guest's memory.
    pub fn reboot_rate(&self, settings: Settings, recordings: &Recordings) -> Result<f64> {
        speed::measure(settings, recordings, &self.template)
    }

    fn require_check(&self) -> Result<()> {
        let script = self.template.config.check.to_string_lossy();
        ensure!(
            !script.trim().is_empty(),
            "the check is empty, so it would pass every state"
        );
        Ok(())
    }
}
