//! Runs a command and reports its file system calls and its output, in order with the disk's writes.
//!
//! This is the guest's half; [`explain`](super::explain) reads the events on the host. A seccomp
//! filter stops the command, its threads and all its descendants at the calls that change or sync
//! a file, and at no others. A stopped thread stays stopped until the [`Host`] has put the event in
//! the write log. Descriptors and paths are resolved through `/proc` at each call, so it does not
//! matter how the program came by them.
//!
//! The stops are also where a [`Schedule`] writes early, and where a sync is made to fail.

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

use std::ops::Range;
use std::path::Path;
use std::process::{Command, ExitStatus};
use std::thread;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

pub(crate) use event::{Call, Effect, Event, Outcome};
pub(crate) use schedule::Schedule;
pub(crate) use snapshot::{BLOCK, Content, Kind, Snapshot, ZEROS};

use observer::Observer;
use output::Channel;

/// What the tracer does besides watching.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Plan {
    pub(crate) schedule: Schedule,
    /// Fails the data write of the call with this [`Call::sync`].
    pub(crate) fail_sync: Option<u32>,
}

/// The side that owns the disk.
pub(crate) trait Host {
    /// Keeps `event`, and returns once the write log has an entry for it.
    fn record(&mut self, event: Event) -> Result<()>;

    /// Fails each write that touches these 512-byte sectors, from now on.
    fn fail(&mut self, sectors: &[Range<u64>]) -> Result<()>;

    /// Undoes [`fail`](Self::fail), and says how many writes failed.
    fn heal(&mut self) -> Result<u64>;
}

/// Runs `command` to its end, kills what it left running, and reports what it did under `root`.
///
/// Its standard output and error become [`Event::Output`]. No other thread of this process may
/// wait for "any child" meanwhile, since it would take the tracer's stops.
pub(crate) fn run(
    mut command: Command,
    root: &Path,
    plan: Plan,
    host: &mut (dyn Host + Send),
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
