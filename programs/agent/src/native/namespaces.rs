//! Leaves the host's namespaces, and becomes the first process of new ones.
//!
//! The user keeps their own id. Root keeps every id, so that a server can still drop to another.

#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::fd::AsFd;

use anyhow::{Context, Result, ensure};
use faultblk_agent::channel::Channel;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{self, Pid, PidfdFlags, Signal, WaitOptions};
use rustix::thread::{UnshareFlags, unshare_unsafe};

pub(crate) const ADVICE: &str = "--native confines the commands in a user namespace, and never runs them \
    without one. This machine does not allow that. On Ubuntu, allow it with \
    `sudo sysctl kernel.apparmor_restrict_unprivileged_userns=0`; elsewhere, see \
    user.max_user_namespaces and kernel.unprivileged_userns_clone; in Docker, give --privileged. \
    Or leave out --native, and the same states are checked in a guest. The cause";

/// Moves the channel away from standard input, and closes all else that the host left open.
pub(crate) fn take_channel() -> Result<Channel> {
    // SAFETY: the program has just started, and owns no descriptor above the standard three.
    let closed = unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) };
    ensure!(closed == 0, "--native needs Linux 5.12 or later");
    let channel = io::stdin().as_fd().try_clone_to_owned()?;
    rustix::stdio::dup2_stdin(File::open("/dev/null")?)?;
    Ok(Channel(channel.into()))
}

pub(crate) fn unshare(flags: UnshareFlags) -> io::Result<()> {
    // SAFETY: only `FILES` is unsafe, as it would part this thread's descriptors from the others'.
    Ok(unsafe { unshare_unsafe(flags - UnshareFlags::FILES) }?)
}

/// Gives the child's id in the parent, and nothing in the child.
fn fork() -> io::Result<Option<Pid>> {
    // SAFETY: the program has started no thread yet.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        child => Ok(Pid::from_raw(child)),
    }
}

/// Returns in a new process. The calling one stays to end that when the host closes the channel.
pub(crate) fn enter(channel: &Channel) -> Result<()> {
    use UnshareFlags as New;
    enter_user_namespace().context(ADVICE)?;
    unshare(New::NEWNS | New::NEWPID | New::NEWNET | New::NEWIPC | New::NEWUTS).context(ADVICE)?;
    let Some(child) = fork()? else {
        ensure!(
            std::process::id() == 1,
            "the sandbox has no process namespace of its own"
        );
        process::set_parent_process_death_signal(Some(Signal::KILL))?;
        // That leaves the user's terminal, and the host's process group.
        process::setsid()?;
        return Ok(());
    };
    let ending = process::pidfd_open(child, PidfdFlags::empty())?;
    let mut either = [
        PollFd::new(&ending, PollFlags::IN),
        PollFd::new(&channel.0, PollFlags::RDHUP),
    ];
    rustix::io::retry_on_intr(|| poll(&mut either, None))?;
    // The kernel ends every process of a namespace before it lets the first one go.
    process::kill_process(child, Signal::KILL)?;
    process::waitpid(Some(child), WaitOptions::empty())?;
    std::process::exit(0)
}

/// Only a process that stays outside can give the namespace more than one id, so a child does.
fn enter_user_namespace() -> Result<()> {
    let (us, (mut entered, mut tell)) = (std::process::id(), io::pipe()?);
    let Some(mapper) = fork()? else {
        drop(tell);
        let mapped = entered.read_exact(&mut [0]).and_then(|()| map_ids(us));
        std::process::exit(
            mapped.map_or_else(|error| error.raw_os_error().unwrap_or(libc::EPIPE), |()| 0),
        );
    };
    let unshared = unshare(UnshareFlags::NEWUSER).and_then(|()| tell.write_all(&[0]));
    drop(tell);
    let status = process::waitpid(Some(mapper), WaitOptions::empty())?;
    unshared.context("cannot make the namespace")?;
    match status.and_then(|(_, status)| status.exit_status()) {
        Some(0) => Ok(()),
        errno => Err(io::Error::from_raw_os_error(errno.unwrap_or(libc::EINTR)))
            .context("cannot map the user's ids"),
    }
}

fn map_ids(process: u32) -> io::Result<()> {
    let write = |name: &str, text: &str| fs::write(format!("/proc/{process}/{name}"), text);
    for (name, own) in [
        ("uid_map", process::geteuid().as_raw()),
        ("gid_map", process::getegid().as_raw()),
    ] {
        let known = fs::read_to_string(format!("/proc/self/{name}"))?;
        let unchanged = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
            [first, _, count] => format!("{first} {first} {count}\n"),
            _ => String::new(),
        };
        if write(name, &String::from_iter(known.lines().map(unchanged))).is_err() {
            write("setgroups", "deny")?;
            write(name, &format!("{own} {own} 1"))?;
        }
    }
    Ok(())
}
