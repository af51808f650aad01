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
use serde_json::{Map, Value, json};

use super::filesystem::{FileSystem, Volume};
use super::recording::Recordings;
use super::session::Commands;
use super::trace::Schedule;
use crate::crash::{Destination, Exploration, Options};
use crate::given::Given;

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
    pub(super) fn validate(&self, given: &Given) -> Result<()> {
        let Options { states, one, .. } = &self.options;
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
        ensure!(
            recording.is_none() || opens_state || check.is_some(),
            "--recording needs --check"
        );
        let (is_checked, only_records) = (check.is_some(), self.workload.save_recording.is_some());
        given.refuse(!is_checked && !only_records, "schedule", "without --check")?;
        given.refuse(
            !is_checked,
            "max-states out json compare-reboot fail-writes",
            "without --check",
        )?;
        given.refuse(one.state.is_none(), "save", "without --state")?;
        let why = "without --check, since no power cut is explored";
        let explores = is_checked || recording.is_some();
        given.warn(!explores, "cache tear tear-unit jobs workload", why);
        given.warn(!is_checked, "strict timeout", "without --check");
        let why = "with --fail-writes, which cuts no power and has one guest";
        given.warn(self.checks.fail_writes, "cache tear tear-unit jobs", why);
        given.warn(one.save.is_some(), "json strict check", "with --save");
        given.warn(
            one.state.is_some() && *shell,
            "strict check",
            "with --state and --shell",
        );
        given.warn(one.state.is_some(), "seed", "with --state");
        if explores && !self.checks.fail_writes {
            self.options.warn_of_needless(given);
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

    /// Takes the output folder, if there is to be a report.
    pub(super) fn destination(&self) -> Result<Destination> {
        let named = [&self.machine.kernel, &self.faults.fault_file];
        let mut inputs = Vec::from_iter(named.into_iter().flatten().cloned());
        inputs.extend(
            self.checks
                .recording
                .as_deref()
                .into_iter()
                .flat_map(Recordings::files),
        );
        self.options
            .destination(self.checks.check.is_some(), inputs)
    }

    /// How to explore `recordings`, and how a report names the command that does so again.
    pub(super) fn exploration<'a>(
        &'a self,
        given: &Given,
        destination: &'a Destination,
        recordings: Option<&Recordings>,
    ) -> Exploration<'a> {
        let mut defaults = Settings::default();
        let physical = recordings.and_then(|it| it.volume().physical_block_size);
        defaults.tear_unit = Some(physical.map_or(DEFAULT_TEAR_UNIT, u64::from));
        defaults.max_states = DEFAULT_STATES;
        defaults.recovery_crashes = 0;

        let mut invocation = Invocation::default();
        invocation.program = vec!["faultblk".into(), "app".into()];
        match &self.checks.recording {
            Some(folder) => invocation.input = vec!["--recording".into(), path_word(folder)],
            None => invocation.recording = recordings.map(|it| it.folder().into()),
        }
        invocation.options = self.repeated_options(given);
        if self.checks.fail_writes && given.all().any(|(name, _)| name == "seed") {
            invocation.input = vec!["--seed".into(), self.options.states.seed.to_string()];
        }
        Exploration {
            options: &self.options,
            defaults,
            invocation,
            destination,
        }
    }

    /// The options that a failure's command repeats. Without a recording, it runs the workload again.
    fn repeated_options(&self, given: &Given) -> Map<String, Value> {
        let mut left_out = vec![options_of::<Options>(), options_of::<Checks>()];
        if !self.checks.fail_writes {
            left_out.extend([options_of::<Workload>(), options_of::<Faults>()]);
        }
        left_out.push(vec!["control".into(), "compare-reboot".into()]);
        let left_out = left_out.concat();
        let typed = given
            .all()
            .filter(|(name, _)| !left_out.iter().any(|it| it == name));
        let mut options =
            Map::from_iter(typed.map(|(name, it)| (name.replace('-', "_"), it.clone())));

        // The report's JSON has these as numbers, and whether they were typed or not.
        let (checks, volume) = (&self.checks, self.volume());
        let mut add = |name: &str, value: Value| options.insert(name.into(), value);
        add("check", json!(checks.check));
        add("timeout_seconds", json!(checks.timeout.as_secs_f64()));
        add("memory", json!(self.machine.memory));
        if checks.fail_writes {
            add("fail_writes", json!(true));
            add("fs", json!(volume.file_system.name()));
            add("size", json!(volume.size));
            add("block_size", json!(volume.block_size));
            add("physical_block_size", json!(volume.physical_block_size));
        }
        options
    }
}

/// The names of the options in one group.
fn options_of<Group: clap::Args>() -> Vec<String> {
    let command = Group::augment_args(clap::Command::new(""));
    let names = command.get_arguments().filter_map(clap::Arg::get_long);
    names.map(Into::into).collect()
}
