//! Watches over one machine until it ends, the power is cut, time runs out or it is cancelled.
//! Whichever it is, its process is gone afterwards.
//!
//! Each machine has a thread of its own, which spawns the process and lives as long as that does.
//! So a [`Vm`] may be started on one thread and used on others.

use std::fmt;
use std::future::{pending, poll_fn};
use std::os::unix::net::UnixStream;
use std::process::{Command, ExitStatus};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::task::Poll;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use faultblkd::{Control, Event, Events, Handle};
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::Child;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::time::{sleep, timeout};

use crate::error::{Context, Error, Result};
use crate::port::{Overflow, Port};
use crate::{Cancel, lock, process};

/// How long QEMU has to save its other drives after SIGTERM.
const GRACE: Duration = Duration::from_secs(2);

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
    fn set(&self, stop: Option<Stop>) {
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

/// A process that is ready to be started, with its ports and devices.
#[derive(Debug)]
pub(crate) struct Launch {
    pub(crate) command: Command,
    /// The signal that ends the process at once.
    pub(crate) kill: Signal,
    devices: Vec<Handle>,
    ports: Ports,
    stderr: Option<Port>,
}

/// The ports of a machine. Dropping this tells their readers that no more will come.
#[derive(Debug, Default)]
struct Ports {
    all: Vec<Port>,
    stop: Arc<StopCell>,
}

impl Drop for Ports {
    fn drop(&mut self) {
        self.all.iter().for_each(Port::close);
        self.stop.set(Some(Stop::Killed));
    }
}

impl Launch {
    pub(crate) fn new(command: Command) -> Self {
        Self {
            command,
            kill: Signal::KILL,
            devices: Vec::new(),
            ports: Ports::default(),
            stderr: None,
        }
    }

    /// A new port, and the socket at its other end, which is for the process.
    pub(crate) fn port(&mut self, overflow: Overflow, echo: bool) -> Result<(Port, UnixStream)> {
        let (ours, theirs) = UnixStream::pair().action("cannot make a socket")?;
        let port = Port::new(ours, self.ports.stop.clone(), overflow, echo)?;
        self.ports.all.push(port.clone());
        Ok((port, theirs))
    }

    /// Keeps what the process writes to its standard error, for [`Vm::stderr`].
    pub(crate) fn capture_stderr(&mut self) -> Result<()> {
        let (port, theirs) = self.port(Overflow::DropOldest, false)?;
        self.command.stderr(std::os::fd::OwnedFd::from(theirs));
        self.stderr = Some(port);
        Ok(())
    }

    /// Makes `device` one whose power cuts and events concern this machine.
    pub(crate) fn watch(&mut self, device: &Handle) {
        self.devices.push(device.clone());
    }

    pub(crate) fn start(mut self, supervision: &Supervision) -> Result<Vm> {
        supervision.cancel.check()?;
        let (requests, inbox) = unbounded_channel();
        let (stop, stderr) = (self.ports.stop.clone(), self.stderr.take());
        let (spawned, has_spawned) = std::sync::mpsc::channel();
        let supervision = supervision.clone();
        let thread = std::thread::Builder::new()
            .name("vm".into())
            .spawn(move || self.run(&supervision, inbox, &spawned))
            .action("cannot start a thread")?;
        let pid = has_spawned.recv().expect("the thread always reports")?;
        Ok(Vm {
            pid,
            requests,
            stop,
            stderr,
            thread: Some(thread),
        })
    }

    /// The machine's thread.
    fn run(
        mut self,
        supervision: &Supervision,
        inbox: UnboundedReceiver<Request>,
        spawned: &std::sync::mpsc::Sender<Result<u32>>,
    ) {
        let devices = self.devices.iter().map(Subscription::new).collect();
        let program = self.command.get_program().to_owned();
        process::tie_with(&mut self.command, self.kill);
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let started = builder.enable_all().build().and_then(|runtime| {
            let _entered = runtime.enter();
            // This drops the command, and with it our copies of the process's sockets.
            let child = tokio::process::Command::from(self.command).spawn()?;
            Ok((child, runtime))
        });
        let (child, runtime) = match started.context("cannot run", program) {
            Ok(started) => started,
            Err(error) => return drop(spawned.send(Err(error))),
        };
        let _ = spawned.send(Ok(child.id().unwrap_or_default()));
        let mut supervisor = Supervisor {
            child,
            kill: self.kill,
            devices,
            supervision,
        };
        let stop = runtime.block_on(supervisor.supervise(inbox));
        self.ports.all.iter().for_each(Port::close);
        self.ports.stop.set(stop);
    }
}

enum Request {
    Watch(Vec<Subscription>),
    PauseClock(bool),
    Terminate,
    Kill,
}

struct Subscription {
    device: Handle,
    events: Events,
}

impl Subscription {
    fn new(device: &Handle) -> Self {
        Self {
            device: device.clone(),
            events: device.subscribe(),
        }
    }

    /// Reports `event`, and says whether it ends the machine.
    fn report(&self, event: &Event, supervision: &Supervision) -> bool {
        if let Some(on_event) = supervision.on_event {
            on_event(event);
        }
        let cut = match event {
            Event::PowerCut(_) => true,
            Event::Missed { .. } => self.device.stats().is_ok_and(|stats| !stats.powered),
            _ => false,
        };
        cut && supervision.on_cut == OnCut::Kill
    }

    /// Reports events, and completes at one that ends the machine.
    async fn power_cut(&self, supervision: &Supervision) {
        while let Some(event) = self.events.recv_async().await {
            if self.report(&event, supervision) {
                return;
            }
            // A flood of events must not keep the time limit from being seen.
            tokio::task::coop::consume_budget().await;
        }
        pending().await
    }
}

struct Supervisor<'a> {
    child: Child,
    kill: Signal,
    devices: Vec<Subscription>,
    supervision: &'a Supervision,
}

impl Supervisor<'_> {
    /// Waits for the machine to stop, and makes sure of it. `None` stands for a cancellation.
    async fn supervise(&mut self, inbox: UnboundedReceiver<Request>) -> Option<Stop> {
        let mut stop = self.wait(inbox).await;
        if matches!(stop, None | Some(Stop::TimedOut)) {
            self.terminate().await;
        }
        self.signal(self.kill);
        let _ = self.child.wait().await;
        if self.report_backlog() && matches!(stop, Some(Stop::Exited(_))) {
            stop = Some(Stop::PowerCut);
        }
        // Ctrl-C reaches QEMU too, which may have ended before the token was cancelled.
        stop.filter(|_| !self.supervision.cancel.is_cancelled())
    }

    async fn wait(&mut self, mut inbox: UnboundedReceiver<Request>) -> Option<Stop> {
        let mut left = self.supervision.timeout.unwrap_or(Duration::MAX);
        let mut paused = false;
        loop {
            let start = Instant::now();
            let request = tokio::select! {
                biased;
                () = self.supervision.cancel.cancelled() => return None,
                request = inbox.recv() => request.unwrap_or(Request::Kill),
                status = self.child.wait() => return Some(status.map_or(Stop::Killed, Stop::Exited)),
                () = sleep(left), if !paused => return Some(Stop::TimedOut),
                () = any_power_cut(&self.devices, self.supervision) => return Some(Stop::PowerCut),
            };
            if !paused {
                left = left.saturating_sub(start.elapsed());
            }
            match request {
                Request::Watch(_) if self.report_backlog() => return Some(Stop::PowerCut),
                Request::Watch(devices) => self.devices = devices,
                Request::PauseClock(pause) => paused = pause,
                Request::Terminate => {
                    self.terminate().await;
                    return Some(Stop::Killed);
                }
                Request::Kill => return Some(Stop::Killed),
            }
        }
    }

    /// Reports the events that are waiting, and says whether one of them ends the machine.
    fn report_backlog(&self) -> bool {
        let mut cut = false;
        for device in &self.devices {
            while let Some(event) = device.events.recv_timeout(Duration::ZERO) {
                cut |= device.report(&event, self.supervision);
            }
        }
        cut
    }

    async fn terminate(&mut self) {
        self.signal(Signal::TERM);
        let _ = timeout(GRACE, self.child.wait()).await;
    }

    /// Does nothing once the process has been reaped.
    fn signal(&self, signal: Signal) {
        if let Some(pid) = self.child.id().and_then(|id| Pid::from_raw(id as i32)) {
            let _ = kill_process(pid, signal);
        }
    }
}

async fn any_power_cut(devices: &[Subscription], supervision: &Supervision) {
    let cuts = devices.iter().map(|device| device.power_cut(supervision));
    let mut cuts: Vec<_> = cuts.map(Box::pin).collect();
    poll_fn(|context| {
        let mut polled = cuts.iter_mut().map(|cut| cut.as_mut().poll(context));
        polled.find(Poll::is_ready).unwrap_or(Poll::Pending)
    })
    .await;
}

/// A running machine. Dropping it kills the machine, and waits until that is gone.
#[derive(Debug)]
pub struct Vm {
    pid: u32,
    requests: UnboundedSender<Request>,
    stop: Arc<StopCell>,
    stderr: Option<Port>,
    thread: Option<JoinHandle<()>>,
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
