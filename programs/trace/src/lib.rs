//! Runs a command and reports its file system calls and its output, in order with the disk's writes.
//!
//! A seccomp filter stops the command, its threads and all its descendants at the calls that change
//! or sync a file, and at no others. A stopped thread stays stopped until the [`DiskOwner`] has put
//! the event in the write log. Descriptors and paths are resolved through `/proc` at each call, so
//! it does not matter how the program came by them.
//!
//! The stops are also where a [`Schedule`] writes early, and where a sync is made to fail.
//! This crate is a part of `faultblk-app`, and offers no interface to other programs.

#![allow(missing_docs)]

mod contents;
mod disk;
mod event;
mod fail;
mod follow;
mod observer;
mod output;
mod schedule;
mod snapshot;
mod sys;
mod syscalls;
mod tracee;

use std::path::Path;
use std::process::{Command, ExitStatus};
use std::thread;

use anyhow::{Context, Result};

pub use event::{Call, Effect, Event, Outcome};
pub use output::DiskOwner;
pub use schedule::{Plan, Schedule};
pub use snapshot::{BLOCK, Content, Kind, Snapshot, ZEROS};

use observer::Observer;
use output::Channel;

/// Runs `command` to its end, kills what it left running, and reports what it did under `root`.
///
/// Its standard output and error become [`Event::Output`]. No other thread of this process may
/// wait for "any child" meanwhile, since it would take the tracer's stops.
pub fn run(
    mut command: Command,
    root: &Path,
    plan: Plan,
    host: &mut (dyn DiskOwner + Send),
) -> Result<ExitStatus> {
    let channel = Channel::attach(&mut command, host).context("cannot capture the output")?;
    let mut observer = Observer::start(root, plan, &channel)?;
    let status = thread::scope(|scope| {
        let pump = scope.spawn(|| channel.pump());
        let status = follow::follow(command, &mut observer);
        channel.stop_pump();
        pump.join().expect("the pump does not panic").and(status)
    })?;
    observer.finish()?;
    Ok(status)
}
