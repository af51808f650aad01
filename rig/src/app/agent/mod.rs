//! The guest's first process, which does what the host requests, one thing at a time.
//!
//! It runs as root. The user's commands run as the user, each in a [`Sandbox`] of its own.

mod digest;
mod link;
mod processes;
mod sandbox;
mod streams;
mod volume;

use std::ffi::OsStr;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::ExitStatus;
use std::sync::Arc;

use anyhow::{Context, Result};
use faultblk_vm::linux::init;
use rustix::time::{ClockId, clock_settime};

use super::protocol::{DISK, Message, Reply, Request, Role, User, Welcome};
use super::trace::{self, Plan, Snapshot};
use crate::Verdict;
use link::Link;
use sandbox::Sandbox;
use volume::Volume;

/// Serves the host until it ends the guest. An error ends the guest too, and shows on its console.
pub(crate) fn main() -> Result<Verdict> {
    let channel = init::start(&[DISK, link::FOLDER, sandbox::FOLDER])?;
    let welcome: Welcome = channel.receive()?;
    clock_settime(ClockId::Realtime, welcome.time.try_into()?)?;
    sandbox::prepare_kernel(&welcome.user)?;
    let agent = Agent {
        link: Link::start(channel)?,
        volume: Volume::new(welcome.file_system, &welcome.mount_options)?,
        user: welcome.user,
    };
    loop {
        let reply = agent.serve(agent.link.receive()?);
        let reply = reply.unwrap_or_else(|error| Reply::Error(format!("{error:#}")));
        agent.link.send(&Message::Reply(reply))?;
    }
}

struct Agent {
    link: Arc<Link>,
    volume: Volume,
    user: User,
}

impl Agent {
    fn serve(&self, request: Request) -> Result<Reply> {
        let done = |()| Reply::Done;
        let ended = |status: ExitStatus| Reply::Ended(status.into_raw());
        Ok(match request {
            Request::Mount => self.volume.mount()?.map_or_else(Reply::NotMounted, done),
            Request::Claim => done(volume::claim(&self.user)?),
            Request::Sync => done(volume::sync()?),
            Request::Unmount => done(self.volume.unmount()?),
            Request::Execute(role, script) => ended(self.execute(&role, &script)?),
            Request::Trace(plan, script) => ended(self.trace(plan, &script)?),
            Request::Shell(promises, window) => {
                let shell = |it: &Sandbox| streams::converse(it, window, &self.link);
                ended(Sandbox::run(&self.user, &Role::Check(promises), shell)?)
            }
            Request::Digest => Reply::Digest(digest::of(Path::new(DISK))),
            Request::Snapshot => Reply::Snapshot(Snapshot::take(Path::new(DISK))?),
            Request::Memory => Reply::Memory(memory_in_use()?),
        })
    }

    fn execute(&self, role: &Role, script: &OsStr) -> Result<ExitStatus> {
        self.link.pass_marks(!matches!(role, Role::Check(_)));
        Sandbox::run(&self.user, role, |sandbox| {
            // What a check prints is quoted in one piece, in the order in which it was printed.
            let is_merged = matches!(role, Role::Check(_));
            streams::relay(sandbox, sandbox.script(script), is_merged, &self.link)
        })
    }

    fn trace(&self, plan: Plan, script: &OsStr) -> Result<ExitStatus> {
        self.link.pass_marks(true);
        Sandbox::run(&self.user, &Role::Workload, |sandbox| {
            let command = sandbox.script(script);
            trace::run(command, Path::new(DISK), plan, &mut &*self.link)
        })
    }
}

fn memory_in_use() -> Result<u64> {
    // Otherwise the figure would include caches and freed objects, which come and go.
    std::fs::write("/proc/sys/vm/drop_caches", "3")?;
    std::fs::write("/proc/sys/vm/stat_refresh", "1")?;
    let figures = std::fs::read_to_string("/proc/meminfo")?;
    let kib = |name: &str| {
        let line = figures.lines().find_map(|line| line.strip_prefix(name));
        let number = line.and_then(|rest| rest.split_whitespace().next()?.parse::<u64>().ok());
        number.with_context(|| format!("/proc/meminfo has no {name}"))
    };
    let kinds = [
        "AnonPages:",
        "Shmem:",
        "SUnreclaim:",
        "PageTables:",
        "VmallocUsed:",
        "Percpu:",
    ];
    Ok(kinds.into_iter().map(kib).sum::<Result<u64>>()? << 10)
}
