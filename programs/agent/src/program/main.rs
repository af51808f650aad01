//! The guest's first process, which does what the host requests, one thing at a time.
//!
//! It runs as root. The user's commands run as the user, each in a [`Sandbox`] of its own. To them,
//! this same program is `faultblk mark`.

mod digest;
mod link;
mod mount;
mod processes;
mod sandbox;
mod streams;

use std::ffi::{OsStr, OsString};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Command, ExitCode, ExitStatus};
use std::sync::Arc;

use anyhow::{Context, Result};
use faultblk_agent::protocol::{DISK, Message, Reply, Request, Role, User, Welcome};
use faultblk_agent::{boot, mark};
use faultblk_host::shell::which;
use faultblk_trace::{Plan, Snapshot};
use rustix::time::{ClockId, clock_settime};

use link::Link;
use mount::Mounter;
use sandbox::Sandbox;

fn main() -> ExitCode {
    let words = Vec::from_iter(std::env::args_os().skip(1));
    let result = match &words[..] {
        _ if words.is_empty() || std::process::id() == 1 => serve_host(),
        [command, dashes, text @ ..] if command == "mark" && dashes == "--" => mark::send(text),
        [command, first, ..] if command == "mark" && first != "--help" => mark::send(&words[1..]),
        _ => become_faultblk(&words),
    };
    let Err(error) = result else {
        return ExitCode::SUCCESS;
    };
    eprintln!("faultblk: {error:#}");
    ExitCode::from(2)
}

/// Passes any command but `mark` to the `faultblk` that this program hides on the PATH.
fn become_faultblk(words: &[OsString]) -> Result<()> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let others =
        std::env::split_paths(&path).filter(|it| !Path::new(boot::PROGRAM).starts_with(it));
    let program = which("faultblk".as_ref(), &std::env::join_paths(others)?);
    let program = program.context("in the guest, the only command is `faultblk mark TEXT`")?;
    Err(Command::new(program).args(words).exec().into())
}

/// Serves the host until it ends the guest. An error ends the guest too, and shows on its console.
fn serve_host() -> Result<()> {
    let channel = boot::start(&[DISK, link::FOLDER, sandbox::FOLDER])?;
    let welcome: Welcome = channel.receive()?;
    clock_settime(ClockId::Realtime, welcome.time.try_into()?)?;
    sandbox::prepare_kernel(&welcome.user)?;
    let agent = Agent {
        link: Link::start(channel)?,
        mounter: Mounter::new(welcome.file_system, &welcome.mount_options)?,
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
    mounter: Mounter,
    user: User,
}

impl Agent {
    fn serve(&self, request: Request) -> Result<Reply> {
        let done = |()| Reply::Done;
        let ended = |status: ExitStatus| Reply::Ended(status.into_raw());
        Ok(match request {
            Request::Mount => self.mounter.mount()?.map_or_else(Reply::NotMounted, done),
            Request::Claim => done(mount::claim(&self.user)?),
            Request::Sync => done(mount::sync()?),
            Request::Unmount => done(self.mounter.unmount()?),
            Request::Execute(role, script) => ended(self.execute(&role, &script)?),
            Request::Trace(plan, script) => ended(self.trace(plan, &script)?),
            Request::Shell(promises, window) => {
                let shell = |it: &Sandbox| streams::run_shell(it, window, &self.link);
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
            faultblk_trace::run(command, Path::new(DISK), plan, &mut &*self.link)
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
