//! Ctrl-C, SIGTERM and SIGHUP become an error that unwinds through the caller, so that children
//! are ended and scratch files removed. A second signal ends the program at once.

use std::sync::LazyLock;

use anyhow::{Result, ensure};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

static INTERRUPTED: LazyLock<watch::Sender<bool>> = LazyLock::new(|| watch::Sender::new(false));

/// A runtime that runs on the calling thread only.
pub(crate) fn runtime() -> Result<Runtime> {
    Ok(Builder::new_current_thread().enable_all().build()?)
}

/// Starts catching the signals.
pub(crate) fn install() -> Result<()> {
    let runtime = runtime()?;
    let entered = runtime.enter();
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    drop(entered);
    std::thread::spawn(move || {
        runtime.block_on(async {
            loop {
                tokio::select! {
                    _ = interrupt.recv() => {}
                    _ = terminate.recv() => {}
                    _ = hangup.recv() => {}
                }
                if INTERRUPTED.send_replace(true) {
                    std::process::exit(2);
                }
            }
        })
    });
    Ok(())
}

/// Fails once a signal has come. Every long loop calls this.
pub(crate) fn check() -> Result<()> {
    ensure!(!*INTERRUPTED.borrow(), "interrupted");
    Ok(())
}

/// Completes once a signal has come.
pub(crate) async fn wait() {
    let _ = INTERRUPTED.subscribe().wait_for(|&came| came).await;
}
