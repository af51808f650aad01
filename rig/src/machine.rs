//! Watches over one QEMU process until it ends, the power is cut, time runs out or we are
//! interrupted. Whichever it is, QEMU is gone afterwards.

use std::future::pending;
use std::process::{Command, ExitStatus};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use faultblkd::{Control, Event, Events, Handle};
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::Child;
use tokio::time::{sleep, timeout};

use crate::{child, interrupt};

/// How long QEMU has to save its other drives after SIGTERM.
const GRACE: Duration = Duration::from_secs(2);

/// What a power cut does to the machine.
#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum OnCut {
    /// The machine loses power with its disk
    #[default]
    Kill,
    /// Only the disk does; `faultblk ctl SOCKET power-on` brings it back
    Keep,
}

/// When to end a machine that has not ended by itself.
#[derive(Clone, Copy, Default)]
pub(crate) struct Watch {
    pub(crate) timeout: Option<Duration>,
    pub(crate) on_cut: OnCut,
    /// Report the device's faults and warnings on stderr.
    pub(crate) narrate: bool,
}

/// Why a machine stopped.
pub(crate) enum Stop {
    Exited(ExitStatus),
    PowerCut,
    TimedOut,
}

/// A running QEMU.
pub(crate) struct Machine {
    pub(crate) qemu: Child,
    device: Option<(Handle, Events)>,
}

impl Machine {
    /// Starts `command`, whose disk is `device` if that is ours. Needs a runtime.
    pub(crate) fn start(mut command: Command, device: Option<&Handle>) -> Result<Self> {
        let device = device.map(|handle| (handle.clone(), handle.subscribe()));
        let program = command.get_program().to_owned();
        child::tie(&mut command);
        let qemu = tokio::process::Command::from(command)
            .kill_on_drop(true)
            .spawn()
            .with_context(|| format!("cannot run {}", program.display()))?;
        Ok(Self { qemu, device })
    }

    /// Waits for the machine to stop. `trouble` completes only if it must be stopped early.
    pub(crate) async fn supervise(
        mut self,
        watch: Watch,
        trouble: impl Future<Output = anyhow::Error>,
    ) -> Result<Stop> {
        let stop = tokio::select! {
            biased;
            () = interrupt::wait() => Err(anyhow::anyhow!("interrupted")),
            () = power_cut(&mut self.device, watch) => Ok(Stop::PowerCut),
            status = self.qemu.wait() => Ok(Stop::Exited(status?)),
            () = sleep(watch.timeout.unwrap_or(Duration::MAX)) => Ok(Stop::TimedOut),
            error = trouble => Err(error),
        };
        if !matches!(stop, Ok(Stop::PowerCut))
            && let Some(pid) = self.qemu.id().and_then(|id| Pid::from_raw(id as i32))
        {
            let _ = kill_process(pid, Signal::TERM);
            let _ = timeout(GRACE, self.qemu.wait()).await;
        }
        if self.qemu.try_wait()?.is_none() && self.qemu.kill().await.is_err() {
            bail!("cannot end QEMU");
        }
        stop
    }
}

/// Completes when a power cut should end the machine.
async fn power_cut(device: &mut Option<(Handle, Events)>, watch: Watch) {
    if let Some((handle, events)) = device {
        while let Some(event) = events.recv_async().await {
            if watch.narrate && !matches!(event, Event::Connected | Event::Disconnected) {
                note!("{event}");
            }
            let cut = match event {
                Event::PowerCut(_) => true,
                Event::Missed { .. } => handle.stats().is_ok_and(|stats| !stats.powered),
                _ => false,
            };
            if cut && watch.on_cut == OnCut::Kill {
                return;
            }
        }
    }
    pending().await
}
