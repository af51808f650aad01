//! The handler for SIGBUS, which the kernel raises when a mapped page cannot be had.
//!
//! A fault in a copy to or from the image ends that copy (`guarded_copy`). A fault in memory that a
//! front end has shared gets a page of zeros (`truncation`). Any other SIGBUS goes to whoever
//! handled it before.

use std::ffi::{c_int, c_void};
use std::sync::OnceLock;
use std::{mem, ptr};

use super::{guarded_copy, truncation};

type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);

static PREVIOUS: OnceLock<Option<libc::sigaction>> = OnceLock::new();

/// Installs the handler, once. Returns whether it is in place.
pub(super) fn install() -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and the handler is safe at any moment.
    let install = || unsafe {
        let (mut action, mut previous): (libc::sigaction, _) = (mem::zeroed(), mem::zeroed());
        action.sa_sigaction = handle as *const () as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        (libc::sigaction(libc::SIGBUS, &action, &mut previous) == 0).then_some(previous)
    };
    PREVIOUS.get_or_init(install).is_some()
}

extern "C" fn handle(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
    // SAFETY: with SA_SIGINFO the kernel passes the signal's details and the thread's registers.
    let is_handled = unsafe {
        guarded_copy::end_at_fault(context.cast())
            || (*info).si_code == libc::BUS_ADRERR
                && truncation::replace_page((*info).si_addr().addr())
    };
    if is_handled {
        return;
    }
    // SAFETY: the previous action is used as its own flags describe it, and `sigaction`,
    // `signal` and `raise` may be called in a handler.
    unsafe {
        match PREVIOUS.get() {
            Some(Some(previous)) if previous.sa_flags & libc::SA_SIGINFO != 0 => {
                mem::transmute::<usize, Handler>(previous.sa_sigaction)(signal, info, context);
                return;
            }
            Some(Some(previous)) => _ = libc::sigaction(signal, previous, ptr::null_mut()),
            _ => _ = libc::signal(signal, libc::SIG_DFL),
        }
        libc::raise(signal);
    }
}
