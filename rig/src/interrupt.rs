//! Ctrl-C, SIGTERM and SIGHUP become an error that unwinds through the caller, so that children
//! are ended and scratch files removed. A second signal ends the program at once.

use std::io::pipe;
use std::sync::LazyLock;

use anyhow::Result;
use faultblk_vm::Cancel;
use tokio::runtime::Builder;
use tokio::signal::unix::{SignalKind, signal};

static INTERRUPTED: LazyLock<Cancel> = LazyLock::new(Cancel::new);

/// Starts catching the signals.
pub(crate) fn install() -> Result<()> {
    // tokio panics if it cannot open its first descriptors, so this tries as many.
    drop([pipe()?, pipe()?, pipe()?, pipe()?]);
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let entered = runtime.enter();
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    drop(entered);
    std::thread::Builder::new().spawn(move || {
        runtime.block_on(async {
            loop {
                tokio::select! {
                    _ = interrupt.recv() => {}
                    _ = terminate.recv() => {}
                    _ = hangup.recv() => {}
                }
                if INTERRUPTED.is_cancelled() {
                    std::process::exit(2);
                }
                INTERRUPTED.cancel();
            }
        })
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
