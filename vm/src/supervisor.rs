//! Watches over one machine until it ends, the power is cut, time runs out or it is cancelled.
//! Whichever it is, its process is gone afterwards.

use std::future::{pending, poll_fn};
use std::task::Poll;
use std::time::{Duration, Instant};

use faultblkd::{Control, Event, Events, Handle};
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::Child;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{sleep, timeout};

use crate::{Cancel, Stop};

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

/// What a [`Vm`](crate::Vm) asks of its supervisor.
pub(crate) enum Request {
    Watch(Vec<Subscription>),
    PauseClock(bool),
    Terminate,
    Kill,
}

/// The events of one of the machine's devices.
pub(crate) struct Subscription {
    device: Handle,
    events: Events,
}

impl Subscription {
    /// One for each of `devices`, though several disks may name the same.
    pub(crate) fn all(devices: &[Handle]) -> Vec<Self> {
        let firsts = (0..devices.len()).filter(|&at| !devices[..at].contains(&devices[at]));
        let subscribe = |at: usize| Self {
            device: devices[at].clone(),
            events: devices[at].subscribe(),
        };
        firsts.map(subscribe).collect()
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

pub(crate) struct Supervisor<'a> {
    pub(crate) child: Child,
    pub(crate) kill: Signal,
    pub(crate) devices: Vec<Subscription>,
    pub(crate) supervision: &'a Supervision,
}

impl Supervisor<'_> {
    /// Waits for the machine to stop, and makes sure of it. `None` stands for a cancellation.
    pub(crate) async fn supervise(&mut self, inbox: UnboundedReceiver<Request>) -> Option<Stop> {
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
