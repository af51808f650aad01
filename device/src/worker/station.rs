//! Shares a worker between the thread that runs it and those that must briefly interrupt it.
//!
//! A running worker takes no lock per request: it holds its own the whole time, and gives it up
//! when it sees a visitor waiting. The visitor rings the bell on leaving, and the worker resumes.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use super::{Outage, Worker};
use crate::device::Device;
use crate::lock;
use crate::vhost_user::Vring;
use crate::virtio::Settings;

/// A busy worker goes back to its event loop this often, to hear of queues that have started.
const TIME_SLICE: Duration = Duration::from_millis(2);

/// Why a worker's thread has woken.
#[derive(Clone, Copy)]
pub(crate) enum Wakeup<'a> {
    /// The queue with this number was kicked, or has started.
    Kick(u16, &'a Vring),
    Bell,
    /// Its timer or its io_uring.
    Other,
}

pub(crate) struct Station {
    worker: Mutex<Worker>,
    visitors: AtomicUsize,
    bell: EventFd,
}

impl Station {
    pub(crate) fn new(worker: Worker) -> io::Result<Self> {
        let bell = EventFd::new(EFD_CLOEXEC | EFD_NONBLOCK)?;
        Ok(Self {
            worker: Mutex::new(worker),
            visitors: AtomicUsize::new(0),
            bell,
        })
    }

    pub(crate) fn bell(&self) -> RawFd {
        self.bell.as_raw_fd()
    }

    pub(crate) fn ring_bell(&self) {
        // It can only fail by having been rung 2^64 times unanswered.
        let _ = self.bell.write(1);
    }

    /// Acts on the worker between two of its passes.
    pub(crate) fn visit<T>(&self, act: impl FnOnce(&mut Worker) -> T) -> T {
        self.visitors.fetch_add(1, SeqCst);
        let mut worker = lock(&self.worker);
        self.visitors.fetch_sub(1, SeqCst);
        let result = act(&mut worker);
        drop(worker);
        self.ring_bell();
        result
    }

    /// Runs the worker until it may sleep or must make way. Returns the cut that a rule began.
    pub(crate) fn run(
        &self,
        device: &Device,
        wakeup: Wakeup,
        settings: &Settings,
    ) -> Option<Outage> {
        let mut worker = lock(&self.worker);
        match wakeup {
            Wakeup::Kick(number, vring) => worker.kicked(device, number, vring),
            Wakeup::Bell => _ = self.bell.read(),
            Wakeup::Other => {}
        }
        let end = Instant::now() + TIME_SLICE;
        while device.is_powered() && self.visitors.load(SeqCst) == 0 {
            let worked = worker.pass(device, settings);
            let now = Instant::now();
            if worker.may_sleep(worked, now) {
                break;
            } else if now > end {
                self.ring_bell();
                break;
            }
        }
        worker.take_outage()
    }
}
