//! What a child process is given between fork and exec, and how this one was started.

#![allow(unsafe_code)]

use std::ffi::{CStr, OsStr};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

pub use faultblk_host::process::tie;
use rustix::io::{FdFlags, fcntl_setfd};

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
