//! A running machine, as its caller sees it.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use faultblkd::Handle;
use tokio::sync::mpsc::UnboundedSender;

use crate::error::Result;
use crate::port::{Port, StopCell};
use crate::stop::Stop;
use crate::supervisor::{Request, Subscription};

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

    /// Like [`wait`](Self::wait), but fails with [`Timeout`](crate::Error::Timeout) after `limit`.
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
        let _ = self
            .requests
            .send(Request::Watch(Subscription::all(devices)));
    }

    /// Stops or restarts the clock of the time limit.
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
