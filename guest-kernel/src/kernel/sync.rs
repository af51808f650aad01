//! Ways for tasks to wait, built on `task::sleep`.

use core::ops::{Deref, DerefMut};
use core::sync::atomic::{AtomicU32, AtomicU64, Ordering};

use spin::mutex::{SpinMutex, SpinMutexGuard};

use crate::platform::cpu::MAX_CPUS;
use crate::platform::interrupts::LINES;
use crate::task;

/// A count of events. Read it, test a condition, then sleep: an event in between is not lost.
pub(crate) struct EventCount(AtomicU32);

impl EventCount {
    pub(crate) const fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    pub(crate) fn count(&self) -> u32 {
        self.0.load(Ordering::SeqCst)
    }

    pub(crate) fn sleep(&self, seen: u32, deadline: u64) {
        task::sleep(&self.0, seen, deadline);
    }

    pub(crate) fn notify(&self) {
        self.0.fetch_add(1, Ordering::SeqCst);
        task::wake(&self.0);
    }

    /// Calls `attempt` now and after each event, until it gives something.
    pub(crate) fn wait_for<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> T {
        loop {
            let seen = self.count();
            match attempt() {
                Some(value) => return value,
                None => self.sleep(seen, task::NEVER),
            }
        }
    }
}

/// One CPU's interrupt line.
pub(crate) struct Irq {
    /// Notified at each interrupt.
    pub(crate) events: EventCount,
    interrupts: AtomicU64,
}

impl Irq {
    pub(crate) fn get(cpu: usize, line: usize) -> &'static Self {
        static ALL: [Irq; MAX_CPUS * LINES] = [const {
            Irq {
                events: EventCount::new(),
                interrupts: AtomicU64::new(0),
            }
        }; _];
        &ALL[cpu * LINES + line]
    }

    pub(crate) fn raise(&self) {
        self.interrupts.fetch_add(1, Ordering::Relaxed);
        self.events.notify();
    }

    pub(crate) fn interrupts(&self) -> u64 {
        self.interrupts.load(Ordering::Relaxed)
    }
}

/// A lock that may be held while sleeping. Tasks get it in the order they asked.
pub(crate) struct SleepLock<T> {
    value: SpinMutex<T>,
    tickets: AtomicU32,
    served: EventCount,
}

impl<T> SleepLock<T> {
    pub(crate) const fn new(value: T) -> Self {
        Self {
            value: SpinMutex::new(value),
            tickets: AtomicU32::new(0),
            served: EventCount::new(),
        }
    }

    pub(crate) fn lock(&self) -> SleepGuard<'_, T> {
        let ticket = self.tickets.fetch_add(1, Ordering::SeqCst);
        self.served
            .wait_for(|| (self.served.count() == ticket).then_some(()));
        SleepGuard {
            value: self.value.lock(),
            _ticket: Ticket(&self.served),
        }
    }
}

/// Fields drop in order, so the value is free before the next task is served.
pub(crate) struct SleepGuard<'a, T> {
    value: SpinMutexGuard<'a, T>,
    _ticket: Ticket<'a>,
}

struct Ticket<'a>(&'a EventCount);

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.0.notify();
    }
}

impl<T> Deref for SleepGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for SleepGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}
