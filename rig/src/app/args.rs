//! The command line of `faultblk app`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ArgGroup;
use faultblk_crash::{Discard, Invocation, Settings, path_word};
use faultblk_units::{parse_duration, parse_size};
use faultblk_vm::Accel;
use faultblk_vm::linux::Hardware;
use faultblkd::{FaultOptions, Rule};
use serde_json::json;

use super::filesystem::{FileSystem, Volume};
use super::recording::Recordings;
use super::session::Commands;
use super::trace::Schedule;
use crate::crash::{Exploration, Options};

/// Real disks and Linux's file systems both take a write of this size to be whole.
const DEFAULT_TEAR_UNIT: u64 = 4096;
/// For each schedule. A state costs a mount in the guest.
const DEFAULT_STATES: u64 = 500;
/// Long enough for an emulated kernel to send all that it will without waiting.
const DEFAULT_LINGER: Duration = Duration::from_millis(1);
/// Below this the kernel, its modules and the agent do not fit.
const LEAST_MEMORY: u64 = 256 << 20;

const EXAMPLE: &str = "Example:
  faultblk app --fs xfs --setup 'seq 5000 > f' --run 'gzip f' --check 'test -s f || gzip -t f.gz'";

/// Crash-test a Linux program
///
/// The commands run under sh in a Linux guest, in the root of an empty disk, as you and with your
/// environment. The host's files are there read-only, and $HOST_PWD is the folder that you are in.
#[derive(clap::Args)]
#[command(after_help = EXAMPLE)]
#[command(group = ArgGroup::new("task").args(["run", "recording", "shell"]).required(true).multiple(true))]
#[command(mut_arg("max_states", |it| it.help("The most states for each schedule, over all shards [default: 500]")))]
#[command(mut_arg("tear_unit", |it| it.help("With --tear sector, the aligned bytes that the disk stores whole [default: 4096]")))]
#[command(mut_arg("seed", |it| it.help("Seeds the sample of states, and the faults")))]
#[command(mut_arg("workload", |it| it.help("Take only this schedule of the recording, from 0; with --fail-writes, this sync, from 1")))]
pub(crate) struct Args {
    #[command(flatten)]
    pub(super) workload: Workload,
    #[command(flatten)]
    pub(super) checks: Checks,
    #[command(flatten)]
    pub(super) machine: Machine,
    #[command(flatten)]
    faults: Faults,
    #[command(flatten)]
    pub(super) options: Options,
    /// Also time a boot for each of some states, and measure the guest's memory
    #[arg(long, requires = "check", conflicts_with_all = ["state", "shard", "fail_writes"])]
    pub(super) compare_reboot: bool,
}

#[derive(clap::Args)]
#[group(id = "new_workload")]
#[command(next_help_heading = "Workload")]
pub(super) struct Workload {
    /// The program under test
    #[arg(long, value_name = "CMD", allow_hyphen_values = true)]
    pub(super) run: Option<OsString>,
    /// Prepares the disk, and is made durable before --run starts
    #[arg(long, value_name = "CMD", allow_hyphen_values = true)]
    setup: Option<OsString>,
    /// The disk's file system
    #[arg(long, value_enum, default_value_t)]
    fs: FileSystem,
    /// More options for its mkfs
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    mkfs_options: Option<String>,
    /// Its mount options, for the workload and for recovery
    #[arg(long, value_name = "OPTIONS")]
    mount: Option<String>,
    // Every mkfs takes this, and below 512 MiB ext4 would get 1 KiB blocks, unlike any real disk.
    /// The size of the disk
    #[arg(long, default_value = "1GiB", value_parser = parse_size)]
    size: u64,
    /// How long --setup, and each run of --run, may take
    #[arg(long, value_name = "TIME", default_value = "30min", value_parser = parse_duration)]
    run_timeout: Duration,
    /// Record under this schedule of writeback (may be repeated) [default: all]
    #[arg(
        long,
        value_enum,
        value_delimiter = ',',
        conflicts_with = "fail_writes"
    )]
    pub(super) schedule: Vec<Schedule>,
    /// Only record, into this new folder, for --recording
    #[arg(long, value_name = "DIR", requires = "run", conflicts_with_all = ["check", "shell"])]
    pub(super) save_recording: Option<PathBuf>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Checks")]
pub(super) struct Checks {
    /// Exits with 0 if a recovered disk is acceptable. The files $FAULTBLK_OUTPUT and
    /// $FAULTBLK_MARKS hold what the workload had printed and marked. Without it, --run just runs
    #[arg(long, value_name = "CMD", allow_hyphen_values = true)]
    pub(super) check: Option<String>,
    /// How long one run of --check may take
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_duration, requires = "check")]
    pub(super) timeout: Duration,
    /// In place of power cuts, fail the data write of each sync in turn
    #[arg(long, requires_all = ["run", "check"], conflicts_with_all = ["state", "shell"])]
    pub(super) fail_writes: bool,
    /// Explore the recording that an earlier run left, in place of making one
    #[arg(long, value_name = "DIR", conflicts_with_all = ["new_workload", "device"])]
    pub(super) recording: Option<PathBuf>,
    /// Open a shell: on --state, on the first state that fails --check, or else after --run
    #[arg(long, conflicts_with_all = ["json", "save", "shard"])]
    pub(super) shell: bool,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Guest")]
pub(super) struct Machine {
    /// The Linux kernel to boot [default: an installed one, or else the distribution's, fetched once]
    #[arg(long, value_name = "PATH")]
    pub(super) kernel: Option<PathBuf>,
    /// The memory of each guest, which also holds its scratch space [default: 1GiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,
    /// How the guest's instructions are run
    #[arg(long, value_enum, default_value_t)]
    accel: Accel,
}

/// These hold while `--run` runs, and not for the setup or the checks.
#[derive(clap::Args)]
#[group(id = "device")]
#[command(next_help_heading = "Faults during --run, and the disk")]
struct Faults {
    /// Arm a fault rule, such as error,op=write,nth=3 (may be repeated)
    #[arg(long, value_name = "RULE")]
    fault: Vec<Rule>,
    /// Arm the rules in a file, one a line, with # comments
    #[arg(long, value_name = "FILE")]
    fault_file: Option<PathBuf>,
    /// Take commands from `faultblk ctl` on this Unix socket
    #[arg(long, value_name = "SOCKET")]
    control: Option<PathBuf>,
    /// Without --check, log the workload's writes and marks
    #[arg(long, value_name = "LOG", conflicts_with_all = ["check", "save_recording"])]
    record: Option<PathBuf>,
    /// Let a rule's power cut lose writes that have not been flushed
    #[arg(long)]
    volatile_cache: bool,
    /// How much the volatile cache holds [default: 64MiB]
    #[arg(long, value_name = "SIZE", value_parser = parse_size, requires = "volatile_cache")]
    cache_size: Option<u64>,
    /// Hold answers until the kernel has sent nothing for this long [default: 1ms when recording]
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    linger: Option<Duration>,
    /// The logical block size: 512, 1024, 2048 or 4096
    #[arg(long, value_name = "N", default_value = "512", value_parser = block_size)]
    block_size: u32,
    /// The physical block size, which is then the default --tear-unit
    #[arg(long, value_name = "N", value_parser = block_size)]
    physical_block_size: Option<u32>,
}

fn block_size(text: &str) -> Result<u32> {
    Ok(parse_size(text)?.try_into()?)
}

impl Args {
    /// Refuses what clap cannot: options that would be ignored, or would mislead.
    pub(super) fn validate(&self) -> Result<()> {
        let Options {
            states,
            one,
            output,
        } = &self.options;
        let Checks {
            check,
            recording,
            shell,
            ..
        } = &self.checks;
        let needs_recording = [
            ("--shard", states.shard.is_some()),
            ("--state", one.state.is_some()),
        ];
        for (option, is_given) in needs_recording {
            ensure!(
                !is_given || recording.is_some() || self.checks.fail_writes,
                "{option} needs --recording, because no two recordings of Linux are alike. A run \
                 leaves one in its --out folder, and --save-recording DIR only makes one"
            );
        }
        let opens_state = one.state.is_some() && (*shell || one.save.is_some());
        for (option, is_given) in [
            ("--recording", recording.is_some() && !opens_state),
            (
                "--schedule",
                !self.workload.schedule.is_empty() && self.workload.save_recording.is_none(),
            ),
            ("--max-states", states.max_states.is_some()),
            ("--out", output.out.is_some()),
            ("--json", output.json),
        ] {
            ensure!(!is_given || check.is_some(), "{option} needs --check");
        }
        let has_workload = self.workload.run.is_some() || recording.is_some();
        ensure!(
            check.is_none() || has_workload,
            "--check needs --run or --recording"
        );
        ensure!(
            check.as_ref().is_none_or(|check| !check.trim().is_empty()),
            "--check is empty, so it would pass every state"
        );
        ensure!(
            !self.checks.timeout.is_zero() && !self.workload.run_timeout.is_zero(),
            "a timeout of 0 would let nothing run"
        );
        ensure!(
            self.hardware().memory >= LEAST_MEMORY,
            "--memory must be at least {}MiB",
            LEAST_MEMORY >> 20
        );
        Ok(())
    }

    pub(super) fn hardware(&self) -> Hardware {
        let mut hardware = Hardware::default();
        hardware.memory = self.machine.memory.unwrap_or(hardware.memory);
        hardware.accel = self.machine.accel;
        hardware
    }

    pub(super) fn volume(&self) -> Volume {
        Volume {
            file_system: self.workload.fs,
            size: self.workload.size,
            block_size: self.faults.block_size,
            physical_block_size: self.faults.physical_block_size,
            mount_options: self.workload.mount.clone().unwrap_or_default(),
        }
    }

    /// With `is_recorded`, the device lingers unless the user said otherwise.
    pub(super) fn commands(&self, is_recorded: bool) -> Commands {
        let (given, states) = (&self.faults, &self.options.states);
        let mut faults = FaultOptions::default();
        faults.fault = given.fault.clone();
        faults.fault_file = given.fault_file.clone();
        faults.control = given.control.clone();
        faults.record = given.record.clone();
        faults.volatile_cache = given.volatile_cache;
        faults.cache_size = given.cache_size;
        faults.linger = given.linger.or(is_recorded.then_some(DEFAULT_LINGER));
        faults.seed = Some(states.seed);
        if states.discard == Discard::Keep {
            faults.discard = faultblkd::Discard::Keep;
        }
        Commands {
            mkfs_options: self.workload.mkfs_options.clone().unwrap_or_default(),
            setup: self.workload.setup.clone(),
            run: self.workload.run.clone().unwrap_or_default(),
            limit: self.workload.run_timeout,
            faults,
        }
    }

    /// How to explore `recordings`, and how a report names the command that does so again.
    pub(super) fn exploration(&self, recordings: Option<&Recordings>) -> Exploration<'_> {
        let mut defaults = Settings::default();
        let physical = recordings.and_then(|it| it.volume().physical_block_size);
        defaults.tear_unit = Some(physical.map_or(DEFAULT_TEAR_UNIT, u64::from));
        defaults.max_states = DEFAULT_STATES;
        defaults.recovery_crashes = 0;

        let mut invocation = Invocation::default();
        invocation.program = vec!["faultblk".into(), "app".into()];
        let mut inputs = Vec::from_iter(self.machine.kernel.clone());
        inputs.extend(self.faults.fault_file.clone());
        match &self.checks.recording {
            Some(folder) => {
                invocation.input = vec!["--recording".into(), path_word(folder)];
                inputs.extend(recordings.iter().flat_map(|it| it.files()));
            }
            None => invocation.recording = recordings.map(|it| it.folder().into()),
        }
        invocation.options.extend([
            ("check".into(), json!(self.checks.check)),
            (
                "timeout_seconds".into(),
                json!(self.checks.timeout.as_secs_f64()),
            ),
            (
                "kernel".into(),
                json!(self.machine.kernel.as_deref().map(path_word)),
            ),
            ("memory".into(), json!(self.machine.memory)),
        ]);
        if self.checks.fail_writes {
            self.name_workload(&mut invocation);
        }
        Exploration {
            options: &self.options,
            defaults,
            invocation,
            inputs,
        }
    }

    /// Adds the options that run the workload again, for a report that has no recording.
    fn name_workload(&self, invocation: &mut Invocation) {
        let (workload, faults) = (&self.workload, &self.faults);
        let text =
            |script: &Option<OsString>| json!(script.as_ref().map(|it| it.to_string_lossy()));
        let rules: Vec<_> = faults.fault.iter().map(Rule::to_string).collect();
        let has_rules = !rules.is_empty() || faults.fault_file.is_some();
        let options = [
            ("fail_writes", json!(true)),
            ("setup", text(&workload.setup)),
            ("run", text(&workload.run)),
            ("fs", json!(workload.fs.name())),
            ("mkfs_options", json!(workload.mkfs_options)),
            ("mount", json!(workload.mount)),
            ("size", json!(workload.size)),
            ("block_size", json!(faults.block_size)),
            ("physical_block_size", json!(faults.physical_block_size)),
            ("fault", json!(rules)),
            (
                "fault_file",
                json!(faults.fault_file.as_deref().map(path_word)),
            ),
        ];
        invocation
            .options
            .extend(options.map(|(name, value)| (name.into(), value)));
        if has_rules {
            invocation.input = vec!["--seed".into(), self.options.states.seed.to_string()];
        }
    }
}
