//! A running machine, as its caller sees it: when it is to be ended, and how it stopped.

use std::fmt;
use std::process::ExitStatus;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::Duration;

use faultblkd::{Event, Handle};
use tokio::sync::mpsc::UnboundedSender;

use crate::error::{Error, Result};
use crate::supervisor::{Request, Subscription};
use crate::{Cancel, Port, lock};

/// What a power cut does to the machine.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum OnCut {
    /// The machine loses power with its disk
    #[default]
    Kill,
    /// Only the disk does; `faultblk ctl SOCKET power-on` brings it back
    Keep,
}

/// When to end a machine that has not ended by itself.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Supervision {
    /// The longest that it may run.
    pub timeout: Option<Duration>,
    /// What a power cut on one of its disks does to it.
    pub on_cut: OnCut,
    /// Ends it when cancelled.
    pub cancel: Cancel,
    /// Is told of each event of our devices, on the machine's own thread.
    pub on_event: Option<fn(&Event)>,
}

impl Supervision {
    /// No time limit, and a power cut ends the machine.
    pub fn new(cancel: Cancel) -> Self {
        Self {
            timeout: None,
            on_cut: OnCut::Kill,
            cancel,
            on_event: None,
        }
    }
}

/// Why a machine stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stop {
    /// Its process ended by itself.
    Exited(ExitStatus),
    /// One of its disks lost power.
    PowerCut,
    /// [`Supervision::timeout`] passed.
    TimedOut,
    /// [`Vm::kill`] or [`Vm::terminate`] was called.
    Killed,
}

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Exited(status) => write!(f, "QEMU ended ({status})"),
            Self::PowerCut => write!(f, "the power was cut"),
            Self::TimedOut => write!(f, "the guest timed out"),
            Self::Killed => write!(f, "the guest was killed"),
        }
    }
}

/// How a machine stopped, once it has. Its ports and its [`Vm`] all wait on this.
#[derive(Debug, Default)]
pub(crate) struct StopCell {
    /// The inner `None` stands for a cancellation.
    value: Mutex<Option<Option<Stop>>>,
    changed: Condvar,
}

impl StopCell {
    pub(crate) fn set(&self, stop: Option<Stop>) {
        lock(&self.value).get_or_insert(stop);
        self.changed.notify_all();
    }

    pub(crate) fn wait(&self, limit: Duration) -> Result<Stop> {
        let woken = self
            .changed
            .wait_timeout_while(lock(&self.value), limit, |value| value.is_none());
        let value = *woken.unwrap_or_else(PoisonError::into_inner).0;
        value.ok_or(Error::Timeout)?.ok_or(Error::Cancelled)
    }
}

/// A running machine. Dropping it kills the machine, and waits until that is gone.
#[derive(Debug)]
pub struct Vm {
    pub(crate) pid: u32,
    pub(crate) requests: UnboundedSender<Request>,
    pub(crate) stop: Arc<StopCell>,
    pub(crate) stderr: Option<Port>,
    pub(crate) thread: Option<JoinHandle<()>>,
}

impl Vm {
    /// Waits until the machine has stopped and its process is gone.
    pub fn wait(&self) -> Result<Stop> {
        self.wait_timeout(Duration::MAX)
    }

    /// Like [`wait`](Self::wait), but fails with [`Error::Timeout`] after `limit`.
    pub fn wait_timeout(&self, limit: Duration) -> Result<Stop> {
        self.stop.wait(limit)
    }

    /// Ends the machine at once. [`wait`](Self::wait) tells when it is gone.
    pub fn kill(&self) {
        let _ = self.requests.send(Request::Kill);
    }

    /// Like [`kill`](Self::kill), but first lets QEMU save its other drives.
    pub fn terminate(&self) {
        let _ = self.requests.send(Request::Terminate);
    }

    /// The process's id.
    pub fn pid(&self) -> u32 {
        self.pid
    }

    /// The last lines that QEMU wrote to its standard error.
    pub fn stderr(&self) -> String {
        let tail = self.stderr.as_ref().map(|port| port.tail(20));
        tail.unwrap_or_default()
    }

    /// Makes `devices` the machine's disks, in the place of those that it had.
    pub(crate) fn watch(&self, devices: &[Handle]) {
        let devices = devices.iter().map(Subscription::new).collect();
        let _ = self.requests.send(Request::Watch(devices));
    }

    /// Stops or restarts the clock of [`Supervision::timeout`].
    pub(crate) fn pause_clock(&self, paused: bool) {
        let _ = self.requests.send(Request::PauseClock(paused));
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        self.kill();
        self.thread.take().map(JoinHandle::join);
    }
}
