//! Ctrl-C, SIGTERM and SIGHUP become an error that unwinds through the caller, so that children
//! are ended and scratch files removed. A second signal ends the program at once.

use std::sync::LazyLock;

use anyhow::Result;
use faultblk_vm::Cancel;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

static INTERRUPTED: LazyLock<Cancel> = LazyLock::new(Cancel::new);

/// Starts catching the signals.
pub(crate) fn install() -> Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
    std::thread::Builder::new().spawn(move || {
        for _ in signals.forever() {
            if INTERRUPTED.is_cancelled() {
                std::process::exit(2);
            }
            INTERRUPTED.cancel();
        }
    })?;
    Ok(())
}

/// Fails once a signal has come. Every long loop calls this.
pub(crate) fn check() -> Result<()> {
    Ok(INTERRUPTED.check()?)
}

/// The token that a signal cancels.
pub(crate) fn token() -> Cancel {
    INTERRUPTED.clone()
}
