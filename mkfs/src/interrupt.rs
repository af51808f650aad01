//! Ctrl-C, SIGTERM and SIGHUP become an error, so that a copy removes what it has not finished. A
//! second signal ends the program at once. Only the command line asks for this.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::flag;

use crate::error::Cause;

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Starts catching the signals.
pub(crate) fn catch() {
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        // These fail only for a signal that cannot be caught.
        let _ = flag::register_conditional_default(signal, INTERRUPTED.clone());
        let _ = flag::register(signal, INTERRUPTED.clone());
    }
}

/// Fails once a signal has come. Every loop that copies calls this.
pub(crate) fn check() -> Result<(), Cause> {
    match INTERRUPTED.load(Relaxed) {
        true => Err(Cause::Interrupted),
        false => Ok(()),
    }
}
