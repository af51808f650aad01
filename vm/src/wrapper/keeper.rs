//! A process that stands between us and a user's command, so that all which that starts can be ended.
//!
//! The keeper is a child subreaper: whatever the command starts stays among its descendants, even
//! after `setsid` or a double fork. It passes SIGTERM on to them all. On [`KILL`], which the kernel
//! also sends it if we die, it kills them all. Otherwise it lives until the command has ended and
//! no QEMU is left, and exits with the command's status.

use std::ffi::OsString;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::time::{Duration, Instant};

use faultblk_host::process;
use rustix::process::{
    Pid, Signal, WaitOptions, WaitStatus, getpid, kill_process, set_child_subreaper, setpgid, wait,
};
use tokio::signal::unix::{SignalKind, signal};

use super::tree;
use crate::error::{Context, Result};
use crate::launch::Launch;

/// The `argv[0]` by which this program knows that it is to be a keeper.
pub(super) const NAME: &str = "faultblk-keeper";
const KILL: Signal = Signal::USR1;
/// How long a command's background jobs are given to start a QEMU once the command has ended.
const GRACE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(100);

/// Prepares to run `words` under a keeper.
pub(crate) fn launch(words: &[OsString]) -> Result<Launch> {
    let mut command = Command::new(std::env::current_exe().action("cannot find this program")?);
    command.arg0(NAME).args(words);
    let mut launch = Launch::new(command);
    launch.kill = KILL;
    Ok(launch)
}

/// Acts as the keeper of the command in our arguments, and returns the status to exit with.
pub(super) fn main() -> io::Result<i32> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let status = builder.enable_all().build()?.block_on(keep());
    kill_all();
    status
}

async fn keep() -> io::Result<i32> {
    let mut kill = signal(SignalKind::from_raw(KILL.as_raw()))?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut child_ended = signal(SignalKind::child())?;
    set_child_subreaper(Some(getpid()))?;
    let command = spawn()?;
    // The command stays in the terminal's foreground group. We leave it, so that a signal to the
    // whole group, even SIGKILL, spares us.
    let _ = setpgid(None, None);

    let (mut status, mut ended_at, mut qemus) = (0, None, Vec::new());
    loop {
        tokio::select! {
            _ = kill.recv() => return Ok(128 + Signal::KILL.as_raw()),
            _ = terminate.recv() => drop(signal_all(Signal::TERM)),
            _ = child_ended.recv() => {}
            () = tokio::time::sleep(POLL), if ended_at.is_some() => {}
        }
        let (ended, has_children) = reap();
        for (pid, code) in ended {
            if pid == command {
                (status, ended_at) = (code, Some(Instant::now()));
            } else if status == 0 && qemus.contains(&pid) {
                status = code;
            }
        }
        if !has_children {
            return Ok(status);
        }
        if let Some(ended_at) = ended_at {
            let had_qemu = !qemus.is_empty();
            let left = tree::descendants(getpid()).into_iter();
            qemus = left
                .filter(tree::Process::is_qemu)
                .map(|qemu| qemu.pid)
                .collect();
            if qemus.is_empty() && !had_qemu && ended_at.elapsed() > GRACE {
                return Ok(status);
            }
        }
    }
}

fn spawn() -> io::Result<Pid> {
    let mut words = std::env::args_os().skip(1);
    let program = words.next().unwrap_or_default();
    let child = process::tie(Command::new(&program).args(words)).spawn();
    let child = child
        .context("cannot run", program)
        .map_err(io::Error::other)?;
    Ok(Pid::from_child(&child))
}

/// The children that have ended, with their statuses as a shell gives them, and whether any is left.
fn reap() -> (Vec<(Pid, i32)>, bool) {
    let code = |status: WaitStatus| {
        let killed = || 128 + status.terminating_signal().unwrap_or_default();
        status.exit_status().unwrap_or_else(killed)
    };
    let mut ended = Vec::new();
    loop {
        match wait(WaitOptions::NOHANG) {
            Ok(Some((pid, status))) => ended.push((pid, code(status))),
            result => return (ended, result.is_ok()),
        }
    }
}

/// Signals parents before their children, so that a script does not go on to its next line.
/// Returns how many were signalled, which leaves out those that run as another user.
fn signal_all(signal: Signal) -> usize {
    let all = tree::descendants(getpid()).into_iter();
    all.flat_map(|process| kill_process(process.pid, signal))
        .count()
}

/// Repeats, because a process may fork between being listed and being killed.
fn kill_all() {
    while reap().1 && signal_all(Signal::KILL) > 0 {
        std::thread::sleep(Duration::from_millis(2));
    }
    reap();
}
