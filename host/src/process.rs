//! Children that do not outlive us, or their time limit.

#![allow(unsafe_code)]

use std::io::{self, Read};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{
    Pid, Signal, getpid, getppid, kill_process_group, set_parent_process_death_signal,
};

use crate::text::Tail;

/// The longest wait between looks at whether a child has ended or is to be ended.
const TICK: Duration = Duration::from_millis(20);

/// Has the kernel kill `command`'s process when the thread that spawned it ends, so that it does
/// not outlive us even when we are killed and no destructor runs.
pub fn tie(command: &mut Command) -> &mut Command {
    tie_with(command, Signal::KILL)
}

/// Like [`tie`], for a process that must be told by another signal.
pub fn tie_with(command: &mut Command, signal: Signal) -> &mut Command {
    let parent = getpid();
    let ask_kernel = move || {
        set_parent_process_death_signal(Some(signal))?;
        // We may have died before the request was made.
        if getppid() != Some(parent) {
            return Err(io::ErrorKind::NotFound.into());
        }
        Ok(())
    };
    // SAFETY: between fork and exec the closure makes two system calls; it neither allocates nor locks.
    unsafe { command.pre_exec(ask_kernel) }
}

/// A child with all that it starts. They are killed when this is dropped, or when we are killed.
pub struct Group {
    leader: Child,
    /// It kills the group once its input closes, and until it is reaped the group's number is ours.
    watchdog: Option<Child>,
}

impl Group {
    /// Starts `command` in a process group of its own.
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        let mut leader = tie(command).process_group(0).spawn()?;
        let watchdog = Command::new("/bin/sh")
            .args(["-c", "read -r line; kill -s KILL 0"])
            .process_group(leader.id() as i32)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .inspect_err(|_| _ = kill_group(&mut leader))?;
        Ok(Self {
            leader,
            watchdog: Some(watchdog),
        })
    }

    /// The child's process id, which is also the group's.
    pub fn id(&self) -> Pid {
        Pid::from_child(&self.leader)
    }

    /// The child's status, if it has ended.
    pub fn try_wait(&mut self) -> io::Result<Option<ExitStatus>> {
        self.leader.try_wait()
    }

    /// Kills what is left of the group.
    pub fn kill(&mut self) {
        if let Some(mut watchdog) = self.watchdog.take() {
            let _ = kill_group(&mut self.leader);
            let _ = watchdog.wait();
        }
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.kill();
    }
}

fn kill_group(leader: &mut Child) -> io::Result<ExitStatus> {
    let _ = kill_process_group(Pid::from_child(leader), Signal::KILL);
    // It may have left its group.
    leader.kill()?;
    leader.wait()
}

/// Runs `command` with no input, adds all that it prints to `output`, and kills what it leaves
/// running. There is no status if `limit` passed first, or `is_cancelled` said so.
pub fn run<const KEPT: usize>(
    command: &mut Command,
    limit: Duration,
    is_cancelled: impl Fn() -> bool,
    output: &mut Tail<KEPT>,
) -> io::Result<Option<ExitStatus>> {
    let (mut pipe, writer) = io::pipe()?;
    let mut group = Group::spawn(
        command
            .stdin(Stdio::null())
            .stdout(writer.try_clone()?)
            .stderr(writer),
    )?;
    // This closes our own copies of the writing end.
    command.stdout(Stdio::null()).stderr(Stdio::null());
    let (start, mut buffer) = (Instant::now(), [0; 64 << 10]);
    loop {
        let status = group.try_wait()?;
        let patience = status.map_or(TICK, |_| Duration::ZERO).try_into().ok();
        if poll(&mut [PollFd::new(&pipe, PollFlags::IN)], patience.as_ref()).unwrap_or(0) > 0 {
            match pipe.read(&mut buffer)? {
                // Every writer has closed the pipe, so the child has probably ended, or soon will.
                0 if status.is_none() => std::thread::sleep(TICK.min(start.elapsed() / 16)),
                count => output.push(&buffer[..count]),
            }
        }
        if status.is_some() || is_cancelled() || start.elapsed() > limit {
            return Ok(status);
        }
    }
}
