//! `faultblk`: launches QEMU on the device, steers faults, explores crashes and benchmarks.
#![allow(dead_code, unused_macros)]

#[macro_use]
mod output;

mod child;
mod crash;
mod interrupt;
mod scratch;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

/// A virtual disk that fails on command.
#[derive(Parser)]
#[command(name = "faultblk", version)]
enum Command {
    Crash(crash::Args),
}

/// How the thing under test did. Being unable to run the test is an error instead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Verdict {
    Fine,
    Failed,
}

fn dispatch(command: Command) -> Result<Verdict> {
    interrupt::install()?;
    match command {
        Command::Crash(args) => crash::main(args),
    }
}

fn main() -> ExitCode {
    match dispatch(Command::parse()) {
        Ok(Verdict::Fine) => ExitCode::SUCCESS,
        Ok(Verdict::Failed) => ExitCode::from(1),
        Err(error) => {
            note!("{error:#}");
            ExitCode::from(2)
        }
    }
}
