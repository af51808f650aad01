//! What a child process is given between fork and exec, and how this one was started.

#![allow(unsafe_code)]

use std::ffi::{CStr, OsStr};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::io::{FdFlags, fcntl_setfd};
use rustix::process::{
    Pid, Signal, getpid, getppid, kill_process_group, set_parent_process_death_signal,
};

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

/// A child with all that it starts. They are killed when this is dropped, or when we are killed.
#[doc(hidden)]
pub struct Group {
    leader: Child,
    /// It kills the group once its input closes, and until it is reaped the group's number is ours.
    watchdog: Option<Child>,
}

impl Group {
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

/// Passes `descriptor` to `command`'s process under its present number, and to no other child.
pub(crate) fn inherit(command: &mut Command, descriptor: OwnedFd) {
    let keep_open = move || Ok(fcntl_setfd(&descriptor, FdFlags::empty())?);
    // SAFETY: between fork and exec the closure makes one system call; it neither allocates nor locks.
    unsafe { command.pre_exec(keep_open) };
}

/// The path by which this program was started. Unlike `current_exe`, it may be a link.
pub(crate) fn executed_path() -> Option<&'static Path> {
    // SAFETY: the entry is 0 or the address of a C string that lasts as long as the process.
    let path = unsafe {
        let address = libc::getauxval(libc::AT_EXECFN) as *const libc::c_char;
        (!address.is_null()).then(|| CStr::from_ptr(address))?
    };
    Some(Path::new(OsStr::from_bytes(path.to_bytes())))
}
