//! The command line of `faultblk crash`.

use std::ffi::OsString;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, value_parser};
use faultblkd::units::{parse_duration, parse_size};
use fs_core::Format;

use super::report::{Settings, Shard};
use super::states::{Cache, Name, Tearing};
use super::subject::Trial;
use super::workload::{Durable, Generator, Recording, Start, Workloads, mount_options};

/// A command is far slower than the built-in check.
const DEFAULT_CHECKED_STATES: u64 = 2_000;
const MAX_SEQUENCE: i64 = 8;

/// Try every state that a power cut could leave, and check each.
#[derive(clap::Args)]
#[command(args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[command(group = ArgGroup::new("input").required(true))]
pub(crate) struct Args {
    #[command(subcommand)]
    pub(super) merge: Option<Merge>,
    #[command(flatten)]
    pub(super) input: Input,
    #[command(flatten)]
    pub(super) states: States,
    #[command(flatten)]
    pub(super) checks: Checks,
    #[command(flatten)]
    pub(super) one: OneState,
    #[command(flatten)]
    pub(super) output: Output,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Input")]
pub(super) struct Input {
    /// Run this workload in our guest, and record it
    #[arg(long, value_name = "FILE", group = "input")]
    script: Option<PathBuf>,
    /// A dm-log-writes log, from faultblkd, QEMU or Linux
    #[arg(long, group = "input", requires = "base")]
    log: Option<PathBuf>,
    /// The recording that a run with --script left in its --out folder
    #[arg(long, value_name = "DIR", group = "input", conflicts_with_all = ["base", "mount"])]
    recording: Option<PathBuf>,
    /// Generate every sequence of this many operations, out of 20
    #[arg(long, value_name = "LENGTH", group = "input", value_parser = value_parser!(u32).range(1..=MAX_SEQUENCE))]
    sequences: Option<u32>,
    /// Generate this many seeded workloads
    #[arg(long, value_name = "COUNT", group = "input", value_parser = value_parser!(u64).range(1..))]
    random: Option<u64>,
    /// The operations in each workload of --random
    #[arg(long, value_name = "N", default_value_t = 50, conflicts_with_all = ["script", "log", "recording", "sequences"])]
    length: u32,
    /// The image before the workload; never modified [default: an empty volume]
    #[arg(long, value_name = "IMAGE")]
    base: Option<PathBuf>,
    /// The format of the empty volume [default: xv6]
    #[arg(long, value_name = "F", conflicts_with_all = ["base", "recording"])]
    format: Option<Format>,
    /// The size of the empty volume
    #[arg(long, conflicts_with_all = ["base", "recording"], value_parser = parse_size)]
    size: Option<u64>,
    /// Mount options for the workload and for recovery, such as noflush, nolog or lazy
    #[arg(long, value_name = "OPTIONS")]
    mount: Option<String>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "States")]
pub(super) struct States {
    /// When a completed write becomes durable
    #[arg(long, value_enum, default_value_t)]
    cache: Cache,
    /// How much of a write at risk may be kept
    #[arg(long, value_enum, default_value_t)]
    tear: Tearing,
    /// Seeds the sample and --random
    #[arg(long, value_name = "N", default_value_t = Settings::default().seed)]
    pub(super) seed: u64,
    /// The most states for each workload, over all shards [default: 100000, or 2000 with --check]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    max_states: Option<u64>,
    /// Check only share K of N, from 1; `faultblk crash merge` joins the reports
    #[arg(long, value_name = "K/N", conflicts_with = "state")]
    pub(super) shard: Option<Shard>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Checks")]
pub(super) struct Checks {
    /// A shell command that exits with 0 if the image {} is sound; {mark} is the last mark
    #[arg(long, value_name = "COMMAND")]
    check: Option<String>,
    /// How long one run of --check may take
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_duration, requires = "check")]
    timeout: Duration,
    /// What acknowledges a call [default: call, or fsync with --mount lazy]
    #[arg(long, value_enum, conflicts_with_all = ["check", "log"])]
    durable: Option<Durable>,
    /// The most crashes of the recovery from each prefix; other states get one, and 0 gives none
    #[arg(long, value_name = "N", default_value_t = Settings::default().recovery_crashes, conflicts_with = "check")]
    recovery_crashes: u64,
    /// How many checks run at once [default: one for each core]
    #[arg(long, value_name = "N")]
    pub(super) jobs: Option<NonZeroUsize>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "One state")]
pub(super) struct OneState {
    /// Check this state alone, as a report names it
    #[arg(long, value_name = "NAME")]
    pub(super) state: Option<Name>,
    /// Take only this generated workload, from 0
    #[arg(long, value_name = "N", conflicts_with_all = ["script", "log", "recording"])]
    workload: Option<u64>,
    /// Write the state's image here, in place of checking it
    #[arg(long, value_name = "IMAGE", requires = "state")]
    pub(super) save: Option<PathBuf>,
    /// Boot a copy of the state, in place of checking it: our guest's shell, or the command after --
    #[arg(long, requires = "state")]
    pub(super) boot: bool,
    /// Have our guest run this on the state
    #[arg(long, value_name = "FILE", requires = "boot", conflicts_with = "qemu")]
    pub(super) boot_script: Option<PathBuf>,
    /// A QEMU command for --boot, to which the disk is added
    #[arg(last = true, value_name = "QEMU COMMAND", requires = "boot")]
    pub(super) qemu: Vec<OsString>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub(super) struct Output {
    /// The folder for the reports and failing images [default: crash-out, and only on failure]
    #[arg(long, value_name = "DIR", conflicts_with = "state")]
    pub(super) out: Option<PathBuf>,
    /// Print the report as JSON
    #[arg(long)]
    pub(super) json: bool,
    /// Also time our guest booting on some of the states, and compare the rates
    #[arg(long, conflicts_with_all = ["state", "check", "shard"])]
    pub(super) compare_reboot: bool,
}

#[derive(clap::Subcommand)]
pub(super) enum Merge {
    /// Join the reports of all the shards of one exploration
    Merge {
        /// Each shard's --out folder
        #[arg(value_name = "DIR", required = true)]
        shards: Vec<PathBuf>,
        /// The folder for the joined report [default: crash-out, and only on failure]
        #[arg(long, value_name = "DIR")]
        out: Option<PathBuf>,
        /// Print the report as JSON
        #[arg(long)]
        json: bool,
    },
}

impl Args {
    /// The user's files, which nothing that we write may replace.
    pub(super) fn inputs(&self) -> Vec<PathBuf> {
        let recorded = self
            .input
            .recording
            .iter()
            .flat_map(|folder| Recording(folder.clone()).files());
        let named = [
            &self.input.script,
            &self.input.log,
            &self.input.base,
            &self.one.boot_script,
        ];
        named
            .into_iter()
            .flatten()
            .cloned()
            .chain(recorded)
            .collect()
    }

    fn settings(&self) -> Settings {
        let Self { states, checks, .. } = self;
        let usual_states = if checks.check.is_some() {
            DEFAULT_CHECKED_STATES
        } else {
            Settings::default().max_states
        };
        Settings {
            cache: states.cache,
            tear: states.tear,
            seed: states.seed,
            max_states: states.max_states.unwrap_or(usual_states),
            check: checks.check.clone(),
            timeout_seconds: checks.check.as_ref().map(|_| checks.timeout.as_secs_f64()),
            durable: checks.durable,
            recovery_crashes: checks.recovery_crashes,
            workload: self.one.workload,
        }
    }

    pub(super) fn trial(&self) -> Result<Trial> {
        Trial::new(self.input.workloads(self.states.seed)?, self.settings())
    }
}

impl Input {
    fn generator(&self, seed: u64) -> Option<Generator> {
        let random = self.random.map(|count| Generator::Random {
            count,
            length: self.length,
            seed,
        });
        random.or(self.sequences.map(|length| Generator::Sequences { length }))
    }

    fn workloads(&self, seed: u64) -> Result<Workloads> {
        let mount = self.mount.as_deref().unwrap_or_default();
        ensure!(
            !mount_options(mount)?.read_only,
            "a volume mounted ro has no writes to explore"
        );
        let mut recipe = xv6fs::Recipe::new(self.format.unwrap_or_default());
        recipe.size = self.size;
        let start = self
            .base
            .as_deref()
            .map_or(Start::Empty(recipe), Start::Copy);
        if let Some(generator) = self.generator(seed) {
            Workloads::from_generator(generator, &start, mount)
        } else if let Some(path) = &self.script {
            Workloads::from_script(&crate::run::read_script(path)?, &start, mount)
        } else if let Some(folder) = &self.recording {
            Workloads::from_recording(&Recording(folder.clone()))
        } else {
            let (base, log) = self
                .base
                .as_ref()
                .zip(self.log.as_ref())
                .context("give --base with --log")?;
            Workloads::from_log(base, log, mount)
        }
    }

    /// The words that name the input again. A script is named by its recording instead.
    pub(super) fn words(&self, seed: u64) -> Vec<String> {
        if self.script.is_some() {
            return Vec::new();
        }
        let path = |path: &Option<PathBuf>| path.as_deref().map(path_word);
        let random = |value: u64| self.random.map(|_| value.to_string());
        let options = [
            ("--recording", path(&self.recording)),
            ("--base", path(&self.base)),
            ("--log", path(&self.log)),
            (
                "--sequences",
                self.sequences.map(|length| length.to_string()),
            ),
            ("--random", self.random.map(|count| count.to_string())),
            ("--length", random(self.length.into())),
            ("--seed", random(seed)),
            ("--format", self.format.map(|format| format.to_string())),
            ("--size", self.size.map(|size| size.to_string())),
            ("--mount", self.mount.clone()),
        ];
        options
            .into_iter()
            .filter_map(|(name, value)| Some([name.to_owned(), value?]))
            .flatten()
            .collect()
    }
}

/// Spells a path so that it cannot be taken for an option.
pub(super) fn path_word(path: &Path) -> String {
    let word = path.to_string_lossy();
    if word.starts_with('-') {
        format!("./{word}")
    } else {
        word.into()
    }
}
