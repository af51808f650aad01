//! What a child process is given between fork and exec.

#![allow(unsafe_code)]

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::{Signal, getpid, getppid, set_parent_process_death_signal};

/// Has the kernel kill `command`'s process when the thread that spawned it ends, so that it does
/// not outlive us even when we are killed and no destructor runs.
pub fn tie(command: &mut Command) -> &mut Command {
    tie_with(command, Signal::KILL)
}

/// Like [`tie`], for a process that must be told by another signal.
pub(crate) fn tie_with(command: &mut Command, signal: Signal) -> &mut Command {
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

/// Passes `descriptor` to `command`'s process under its present number, and to no other child.
pub(crate) fn inherit(command: &mut Command, descriptor: OwnedFd) {
    let keep_open = move || Ok(fcntl_setfd(&descriptor, FdFlags::empty())?);
    // SAFETY: between fork and exec the closure makes one system call; it neither allocates nor locks.
    unsafe { command.pre_exec(keep_open) };
}
