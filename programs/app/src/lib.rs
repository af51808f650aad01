//! Crash-tests any Linux program, in a guest or a sandbox that sees the host's files.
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
//! The workload is recorded under the tracer. The explorer then has two sorts of state to check:
//!
//! ```text
//!                       ┌─ space → prober ─────────► the model's states of the files
//! commands → recording ─┤             └─ confirm ──► a failure, again on a real kernel
//!                       └─ checker → recovery ─────► the disks that each schedule can leave
//! ```
//!
//! All of them reach an agent through `agent`: in a `guest`, or with `native` in a `sandbox`.

mod agent;
mod checker;
mod commands;
mod config;
mod confirm;
mod explain;
mod fail_writes;
mod filesystem;
mod guest;
mod names;
mod pages;
mod prober;
mod recording;
mod recovery;
mod runner;
mod sandbox;
mod session;
mod silence;
mod space;
mod speed;
mod steps;
mod template;
mod upcalls;

use std::path::Path;
use std::process::ExitStatus;
use std::sync::{Arc, Mutex};

use anyhow::{Result, bail, ensure};
use faultblk_agent::protocol::Promises;
use faultblk_crash::space::{Pool, Space};
use faultblk_crash::{
    Checker, CrashImage, Explorer, Recording, Report, Settings, StateName, Tearing, Workload,
};
use faultblk_host::lock;
use faultblk_model::{BLOCK, Rules, Trace};

pub use agent::Keyboard;
pub use config::{Config, Notice};
pub use faultblk_agent::protocol::{Input, Stream, Window};
pub use faultblk_model::Model;
pub use faultblk_trace::Schedule;
pub use filesystem::{FileSystem, Volume};
pub use recording::Recordings;

use agent::{How, Lost};
use checker::AppChecker;
use confirm::Confirmer;
use prober::{Lab, Prober};
use recovery::CachedCheck;
use runner::Runner;
use sandbox::Launcher;
use session::{Machines, Session, Stage};
use space::{ModelSpace, NATIVE_STATES};
use template::Template;
use upcalls::Log;

/// Real disks and Linux's file systems both take a write of this size to be whole.
const DEFAULT_TEAR_UNIT: u32 = 4096;
/// For each schedule. A state costs a mount in the guest.
const DEFAULT_STATES: u64 = 500;

/// A test that is ready to run.
pub struct App {
    config: Arc<Config>,
    machines: Machines,
    check: CachedCheck,
    /// It has the guest that made the last recording, which can go on to check states.
    spare: Mutex<Session>,
}

impl App {
    /// Finds QEMU and a kernel, if the test needs them. Nothing is booted yet.
    pub fn new(config: Config) -> Result<Self> {
        let config = Arc::new(config);
        let template =
            (!config.native || config.confirms()).then(|| Template::new(config.clone(), &[]));
        let machines = match template.transpose()?.filter(|_| !config.native) {
            Some(template) => Machines::Guests(Box::new(template)),
            None => Machines::Sandboxes(Launcher::new(config.clone(), config.welcome()?)?),
        };
        Ok(Self {
            config,
            machines,
            check: CachedCheck::default(),
            spare: Mutex::default(),
        })
    }

    /// Records the workload, and checks the states that a power cut could leave.
    pub fn test(&self) -> Result<Report> {
        let folder = faultblk_vm::scratch::files()?;
        let recordings = self.record(folder.path())?;
        self.with_explorer(&self.settings(), &recordings, |mut explorer| {
            explorer.explore()
        })
    }

    /// How [`test`](Self::test) explores.
    pub fn settings(&self) -> Settings {
        let mut settings = Settings::default();
        let unit = self.config.volume.physical_block_size;
        settings.tear_unit = Some(unit.unwrap_or(DEFAULT_TEAR_UNIT).into());
        settings.max_states = if self.config.native {
            NATIVE_STATES
        } else {
            DEFAULT_STATES
        };
        settings.recovery_crashes = 0;
        settings
    }

    /// Runs the setup, and records the workload into the empty `folder`.
    pub fn record(&self, folder: &Path) -> Result<Recordings> {
        let mut runner = match &self.machines {
            Machines::Guests(template) => Runner::start(template, false)?,
            Machines::Sandboxes(launcher) => {
                return Recordings::record_natively(&launcher.start()?, folder);
            }
        };
        let recordings = Recordings::record(&mut runner, &self.config, folder)?;
        *lock(&self.spare) = Session::of(Some(runner.guest));
        Ok(recordings)
    }

    /// The checker for an [`Explorer`] of the schedules of `recordings`, without the model's states.
    pub fn checker(&self, recordings: &Recordings) -> Result<impl Checker + use<'_>> {
        self.checker_for(recordings)
    }

    fn checker_for(&self, recordings: &Recordings) -> Result<AppChecker<'_>> {
        ensure!(
            *recordings.volume() == self.config.volume,
            "the recording is of another volume"
        );
        self.require_check()?;
        Ok(AppChecker::new(&self.machines, &self.check, &self.spare))
    }

    /// Gives `act` an explorer of the schedules of `recordings`, and of the model's states. Those
    /// have the workload's number that [`model_workload`](Self::model_workload) gives.
    #[doc(hidden)]
    pub fn with_explorer<T>(
        &self,
        settings: &Settings,
        recordings: &Recordings,
        act: impl FnOnce(Explorer<'_, AppChecker<'_>>) -> Result<T>,
    ) -> Result<T> {
        let (config, number) = (&*self.config, self.model_workload(recordings));
        let (stage, sessions) = (Stage::new(recordings)?, Arc::new(Pool::default()));
        let lab = Lab {
            machines: &self.machines,
            check: &self.check,
            stage: &stage,
            settings,
        };
        let trace = match self.trace(settings, recordings)? {
            Err(why) if number == 0 || settings.workload == Some(number) => {
                bail!("there is no verdict: {why}")
            }
            trace => trace,
        };
        let checker = self.checker_for(recordings)?;
        let has_model = trace
            .as_ref()
            .map(|it| it.as_ref().map(|_| lab))
            .map_err(Clone::clone);
        let checker = checker.beside_model(self.rules(settings), has_model);
        let space = trace
            .ok()
            .flatten()
            .filter(|_| !config.verify_model)
            .map(|trace| ModelSpace {
                prober: Prober::new(lab, Arc::new(trace)),
                config,
                confirmer: Confirmer::new(self.config.clone()),
                sessions: Arc::clone(&sessions),
                first: &self.spare,
                number,
                causes: Mutex::default(),
                recognised: 0.into(),
            });
        let none = Vec::<Recording>::new();
        let workload: &dyn Workload = if number == 0 { &none } else { recordings };
        let space = space.as_ref().map(|it| it as &dyn Space);
        let explorer = Explorer::with_space(settings.clone(), workload, checker, space, sessions)?;
        act(explorer.cancel(config.explorer_cancel()))
    }

    /// The number that the model's states have among the workloads of a report.
    pub fn model_workload(&self, recordings: &Recordings) -> u64 {
        if self.config.native {
            0
        } else {
            recordings.count()
        }
    }

    fn rules(&self, settings: &Settings) -> Rules {
        let unit = match settings.tear {
            Tearing::None => BLOCK,
            Tearing::Sector => settings.tear_unit.unwrap_or(BLOCK).min(BLOCK),
            _ => 512,
        };
        Rules {
            model: self.config.model.unwrap_or_default(),
            unit,
        }
    }

    /// The run that the model's states come from, if they are wanted, or why it cannot be trusted.
    fn trace(
        &self,
        settings: &Settings,
        recordings: &Recordings,
    ) -> Result<Result<Option<Trace>, String>> {
        if self.config.model.is_none() || !recordings.has_pages() {
            let lacks =
                "the recording lacks the bytes of the files, which the model needs; record again";
            return Ok(if self.model_workload(recordings) == 0 {
                Err(lacks.into())
            } else {
                Ok(None)
            });
        }
        let trace = recordings.trace(self.rules(settings), self.config.max_trace)?;
        Ok(match explain::blind_spots(&trace) {
            spots if spots.is_empty() => Ok(Some(trace)),
            spots => Err(format!(
                "the model cannot be used, because its trace lacks {}",
                spots.join(", and ")
            )),
        })
    }

    /// How often the check has run. States with the same files and promises share one run.
    pub fn checks_run(&self) -> u64 {
        self.check.runs()
    }

    /// In place of power cuts, fails the data write of each sync in turn.
    pub fn fail_writes(&self, settings: &Settings) -> Result<Report> {
        self.require_check()?;
        fail_writes::run(self.machines.template()?, &self.check, settings)
    }

    /// Runs the workload under its faults with no check, and then a shell if there is a `keyboard`.
    /// Says whether both succeeded.
    pub fn run(&self, keyboard: Option<&mut dyn Keyboard>) -> Result<bool> {
        let mut runner = match &self.machines {
            Machines::Guests(template) => Runner::start(template, true)?,
            Machines::Sandboxes(launcher) => {
                let agent = launcher.start()?;
                agent.set_up(true)?;
                return self.unless_lost(|| {
                    let status = agent.run_plainly(None, Log::None)?;
                    let last = keyboard
                        .map(|it| agent.run_shell(Promises::default(), it))
                        .transpose()?;
                    Ok(status.success() && last.is_none_or(|it| it.success()))
                });
            }
        };
        runner.reset()?;
        let passed = self.unless_lost(|| {
            let status = runner.run_plainly()?;
            let last = match keyboard {
                Some(keyboard) => runner
                    .guest
                    .agent
                    .run_shell(Promises::default(), keyboard)?,
                // What the workload left in the cache meets the faults too.
                None => runner.guest.unmount().map(|()| status)?,
            };
            Ok(status.success() && last.success())
        })?;
        runner.disarm().map(|()| passed)
    }

    /// A workload whose agent is lost has failed.
    fn unless_lost(&self, run: impl FnOnce() -> Result<bool>) -> Result<bool> {
        run().or_else(|error| {
            // The device has told of a power cut already.
            let lost: Lost = error.downcast()?;
            if !matches!(lost.how, How::PowerCut) {
                self.config
                    .note(format_args!("the workload failed: {lost}"));
            }
            Ok(false)
        })
    }

    /// Recovers one state of a recording, and runs a shell there with the variables of a check.
    pub fn shell(&self, image: &CrashImage, keyboard: &mut dyn Keyboard) -> Result<ExitStatus> {
        let trace = steps::trace_of(image.timeline(), Rules::default())?;
        let guest = Session::default().take_showing(self.machines.template()?, image)?;
        guest.mount()?;
        guest
            .agent
            .run_shell(steps::promised_before(&trace, image.point()), keyboard)
    }

    /// The same on one of the model's states.
    pub fn shell_on_model(
        &self,
        settings: &Settings,
        recordings: &Recordings,
        name: &StateName,
        keyboard: &mut dyn Keyboard,
    ) -> Result<ExitStatus> {
        let Some(trace) = self
            .trace(settings, recordings)?
            .map_err(anyhow::Error::msg)?
            .map(Arc::new)
        else {
            bail!("this recording has no states of the model");
        };
        let (cut, stage, mut session) = (
            names::named(&trace, name)?,
            Stage::new(recordings)?,
            Session::default(),
        );
        let agent = stage.show(&self.machines, &mut session, &trace, &trace.files(&cut))?;
        agent.run_shell(steps::told(trace.promised_at(cut.point)), keyboard)
    }

    /// The states a second that a boot for each would check. It also notes a guest's memory.
    pub fn reboot_rate(&self, settings: Settings, recordings: &Recordings) -> Result<f64> {
        speed::measure(settings, recordings, self.machines.template()?)
    }

    fn require_check(&self) -> Result<()> {
        let script = self.config.check.to_string_lossy();
        ensure!(
            !script.trim().is_empty(),
            "the check is empty, so it would pass every state"
        );
        Ok(())
    }
}
