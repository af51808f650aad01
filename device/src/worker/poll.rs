//! Adaptive polling: when a worker spins and when it sleeps.
//!
//! Waking a thread takes tens of microseconds, which is longer than a cached request. So after
//! some work a worker polls its rings for a while, and does so less often if that finds nothing.
//! It also wakes early for a delayed request and spins out the rest, which keeps delays exact.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};

use vmm_sys_util::timerfd::TimerFd;

/// How long before a delayed request is due the worker wakes.
const HEAD_START: Duration = Duration::from_micros(200);
/// However seldom polling finds work, it is tried again after this many sleeps.
const MAX_BACKOFF: u32 = 63;

pub(super) struct AdaptivePoll {
    /// How long to poll after the last work.
    window: Duration,
    last_work: Instant,
    phase: Phase,
    /// How many times to go straight to sleep after polling found nothing, and how many are left.
    backoff: u32,
    skips: u32,
    timer: TimerFd,
    /// The moment for which the timer is set.
    alarm: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Working,
    Polling,
    Sleeping,
}

impl AdaptivePoll {
    pub(super) fn new(window: Duration) -> io::Result<Self> {
        let timer = TimerFd::new()?;
        Ok(Self {
            window,
            last_work: Instant::now(),
            phase: Phase::Sleeping,
            backoff: 0,
            skips: 0,
            timer,
            alarm: None,
        })
    }

    pub(super) fn timer(&self) -> RawFd {
        self.timer.as_raw_fd()
    }

    pub(super) fn worked(&mut self, now: Instant) {
        if self.phase == Phase::Polling {
            self.backoff /= 2;
        }
        (self.last_work, self.phase) = (now, Phase::Working);
    }

    /// Called after a pass that found nothing. `due` is when the next delayed request is.
    pub(super) fn should_spin(&mut self, now: Instant, due: Option<Instant>) -> bool {
        if due.is_some_and(|due| due <= now + HEAD_START) {
            return true;
        }
        self.phase = match self.phase {
            Phase::Working if self.skips > 0 => {
                self.skips -= 1;
                Phase::Sleeping
            }
            Phase::Working | Phase::Polling if now - self.last_work < self.window => Phase::Polling,
            // The driver is slow or idle, or else is waiting for this very CPU.
            Phase::Polling => {
                self.skips = self.backoff;
                self.backoff = (2 * self.backoff + 1).min(MAX_BACKOFF);
                Phase::Sleeping
            }
            _ => Phase::Sleeping,
        };
        self.phase == Phase::Polling
    }

    /// Sets the timer for a sleep. Setting it also silences one that has gone off.
    pub(super) fn sleep(&mut self, now: Instant, due: Option<Instant>) {
        if due != self.alarm {
            self.alarm = due;
            let wait = due.map(|due| {
                (due - now)
                    .saturating_sub(HEAD_START)
                    .max(Duration::from_nanos(1))
            });
            // It fails only for a time that is out of range, and delays are capped.
            let _ = self.timer.reset(wait.unwrap_or(Duration::ZERO), None);
        }
    }
}
