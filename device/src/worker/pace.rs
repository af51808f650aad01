//! When a worker spins and when it sleeps.
//!
//! Waking a thread takes tens of microseconds, which is longer than a cached request. So after
//! some work a worker watches its rings for a while, for as long as that has been paying off. It
//! also wakes early for a delayed request and spins out the rest, which keeps delays exact.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::time::{Duration, Instant};

use vmm_sys_util::timerfd::TimerFd;

/// How long before a delayed request is due the worker wakes.
const HEAD_START: Duration = Duration::from_micros(200);

pub(super) struct Pace {
    longest: Duration,
    /// How long to watch after the last work.
    window: Duration,
    last_work: Instant,
    has_slept: bool,
    timer: TimerFd,
    /// The moment for which the timer is set.
    alarm: Option<Instant>,
}

impl Pace {
    pub(super) fn new(longest: Duration) -> io::Result<Self> {
        let timer = TimerFd::new()?;
        Ok(Self {
            longest,
            window: longest,
            last_work: Instant::now(),
            has_slept: false,
            timer,
            alarm: None,
        })
    }

    pub(super) fn timer(&self) -> RawFd {
        self.timer.as_raw_fd()
    }

    /// After a sleep, learns whether watching for longer would have caught this work. The gap
    /// includes the time that waking took, hence the allowance.
    pub(super) fn worked(&mut self, now: Instant) {
        if self.has_slept {
            let was_close = now - self.last_work < 2 * self.longest;
            self.window = if was_close {
                self.longest
            } else {
                self.window / 2
            };
        }
        (self.last_work, self.has_slept) = (now, false);
    }

    /// `due` is when the next delayed request is.
    pub(super) fn should_spin(&self, now: Instant, due: Option<Instant>) -> bool {
        now - self.last_work < self.window || due.is_some_and(|due| due <= now + HEAD_START)
    }

    /// Sets the timer for a sleep. Setting it also silences one that has gone off.
    pub(super) fn sleep(&mut self, now: Instant, due: Option<Instant>) {
        self.has_slept = true;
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
