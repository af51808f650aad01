//! `faultblk`: launches QEMU on the device, steers faults, explores crashes and benchmarks.

#[macro_use]
mod output;

mod app;
mod backend;
mod bench;
mod checkers;
mod crash;
mod ctl;
mod demo;
mod given;
mod guest;
mod interrupt;
mod manuals;
mod mutex;
mod placeholders;
mod run;
mod soak;
mod usage;
mod workloads;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, Result, anyhow};
use clap::{CommandFactory, FromArgMatches, Parser};
use faultblk_vm::{scratch, stdout};
use given::Given;

/// A virtual disk that fails on command
#[derive(Parser)]
#[command(name = "faultblk", version)]
#[command(
    after_help = "Exit status: 0 fine, 1 the thing under test failed, 2 wrong use or could not run."
)]
enum Command {
    /// Tear a write under a running guest and watch its file system recover
    Demo,
    Run(Box<run::Args>),
    Ctl(ctl::Args),
    Crash(Box<crash::Args>),
    App(Box<app::Args>),
    Mark(app::mark::Args),
    Bench(Box<bench::Args>),
    Soak(soak::Args),
    /// Be faultblkd, so that measuring it needs no second program
    #[command(hide = true, disable_help_flag = true)]
    Serve {
        #[arg(allow_hyphen_values = true)]
        args: Vec<OsString>,
    },
    /// Be the first process of a guest of `faultblk app`
    #[command(hide = true)]
    Agent,
    /// Write man pages and shell completions, for packaging
    #[command(hide = true)]
    Manuals {
        folder: PathBuf,
    },
}

/// How the thing under test did. Being unable to run the test is an error instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    Fine,
    Failed,
}

impl Verdict {
    fn fine_if(passed: bool) -> Self {
        if passed { Self::Fine } else { Self::Failed }
    }
}

/// Runs a command that has children or scratch files to clean up after a signal.
fn interruptible(command: impl FnOnce() -> Result<Verdict>) -> Result<Verdict> {
    interrupt::install().context("cannot start")?;
    // Ctrl-C reaches our children too, so report it instead of the errors that their deaths cause.
    command().or_else(|error| interrupt::check().and(Err(error)))
}

fn main() -> ExitCode {
    faultblk_vm::run_if_helper();
    let mut program = Command::command();
    let parsed = program
        .try_get_matches_from_mut(std::env::args_os())
        .and_then(|matches| Ok((Command::from_arg_matches(&matches)?, matches)));
    let (command, given) = match parsed {
        Ok((command, matches)) => (command, &Given::of(&program, &matches)),
        Err(usage) => {
            stdout::remember(usage.print());
            return status(Ok(Verdict::Fine))
                .max(usage.exit_code() as u8)
                .into();
        }
    };
    let verdict = match command {
        Command::Demo => interruptible(demo::main),
        Command::Run(args) => interruptible(|| run::main(*args, given)),
        Command::Ctl(args) => ctl::main(args),
        Command::Crash(args) => interruptible(|| crash::main(*args, given)),
        Command::App(args) => interruptible(|| app::main(&args, given)),
        Command::Mark(args) => app::mark::main(&args),
        Command::Agent => app::agent::main(),
        Command::Bench(args) => interruptible(|| bench::main(*args, given)),
        Command::Soak(args) => interruptible(|| soak::main(args)),
        Command::Serve { args } => {
            return faultblkd::cli::main(std::iter::once("faultblkd".into()).chain(args));
        }
        Command::Manuals { folder } => manuals::write(&folder).map(|()| Verdict::Fine),
    };
    status(verdict).into()
}

fn status(verdict: Result<Verdict>) -> u8 {
    let unprinted =
        stdout::error().map(|error| anyhow!("cannot write to standard output: {error}"));
    match verdict.and_then(|verdict| unprinted.map_or(Ok(verdict), Err)) {
        Ok(Verdict::Fine) => 0,
        Ok(Verdict::Failed) => 1,
        Err(error) => {
            note!("{error:#}");
            2
        }
    }
}
