//! Tasks: kernel threads that each stay on one CPU and run until they sleep or yield.
//!
//! Each CPU goes round its own tasks, and halts when none can run. The one way to block is `sleep`,
//! which waits for a word of memory to change. Never call it, or `yield_now`, holding a spin lock.

use alloc::boxed::Box;
use alloc::collections::VecDeque;
use alloc::sync::Arc;
use alloc::vec::Vec;
use core::ptr;
use core::sync::atomic::Ordering::{Relaxed, SeqCst};
use core::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};

use spin::mutex::SpinMutex;

use crate::platform::context::{self, Coroutine, Unstarted};
use crate::platform::cpu::{self, MAX_CPUS};
use crate::platform::{clock, interrupts};

/// The most tasks alive at once.
pub(crate) const MAX_TASKS: usize = 128;
/// The deadline of a sleep that has none.
pub(crate) const NEVER: u64 = u64::MAX;
/// How long a CPU with work to do may leave interrupts waiting.
const POLL_NANOS: u64 = 50_000;

static CPUS: [Cpu; MAX_CPUS] = [const { Cpu::new() }; MAX_CPUS];
static ALIVE: AtomicUsize = AtomicUsize::new(0);
/// Each sleeping task, with the address of its word.
static SLEEPERS: SpinMutex<Vec<(usize, Arc<Task>)>> = SpinMutex::new(Vec::new());

struct Task {
    cpu: usize,
    /// When it may next run: 0 for now.
    ready_at: AtomicU64,
}

#[repr(align(64))]
struct Cpu {
    new_tasks: SpinMutex<Vec<(Arc<Task>, Unstarted)>>,
    running: SpinMutex<Option<Arc<Task>>>,
    /// Set before the last look for work, so that whoever adds work later sends an interrupt.
    halting: AtomicBool,
}

impl Cpu {
    const fn new() -> Self {
        Self {
            new_tasks: SpinMutex::new(Vec::new()),
            running: SpinMutex::new(None),
            halting: AtomicBool::new(false),
        }
    }
}

/// Why a task could not start.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SpawnError {
    #[error("more than the limit of {MAX_TASKS} tasks at once")]
    TooMany,
    #[error("no memory for another task")]
    OutOfMemory,
}

/// A count of events. Read it, test a condition, then sleep: an event in between is not lost.
pub(crate) struct EventCount(AtomicU32);

impl EventCount {
    pub(crate) const fn new() -> Self {
        Self(AtomicU32::new(0))
    }

    pub(crate) fn count(&self) -> u32 {
        self.0.load(SeqCst)
    }

    pub(crate) fn sleep(&self, seen: u32, deadline: u64) {
        sleep(&self.0, seen, deadline);
    }

    pub(crate) fn notify(&self) {
        self.0.fetch_add(1, SeqCst);
        wake(&self.0);
    }

    /// Calls `attempt` now and after each event, until it gives something.
    pub(crate) fn wait_for<T>(&self, mut attempt: impl FnMut() -> Option<T>) -> T {
        loop {
            let seen = self.count();
            match attempt() {
                Some(value) => return value,
                None => self.sleep(seen, NEVER),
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
        static ALL: [Irq; MAX_CPUS * interrupts::LINES] = [const {
            Irq {
                events: EventCount::new(),
                interrupts: AtomicU64::new(0),
            }
        }; _];
        &ALL[cpu * interrupts::LINES + line]
    }

    pub(crate) fn raise(&self) {
        self.interrupts.fetch_add(1, Relaxed);
        self.events.notify();
    }

    pub(crate) fn interrupts(&self) -> u64 {
        self.interrupts.load(Relaxed)
    }
}

/// The result of a task, when it has one. Dropping this leaves the task running.
pub(crate) struct Handle<T>(Arc<(SpinMutex<Option<T>>, EventCount)>);

impl<T> Handle<T> {
    pub(crate) fn join(self) -> T {
        self.0.1.wait_for(|| self.try_join())
    }

    /// Waits for the result, but not past `deadline`. May return early.
    pub(crate) fn join_by(&self, deadline: u64) -> Option<T> {
        let seen = self.0.1.count();
        self.try_join().or_else(|| {
            self.0.1.sleep(seen, deadline);
            self.try_join()
        })
    }

    pub(crate) fn try_join(&self) -> Option<T> {
        self.0.0.lock().take()
    }
}

/// Starts a task on the next CPU in turn.
pub(crate) fn spawn<T: Send + 'static>(
    body: impl FnOnce() -> T + Send + 'static,
) -> Result<Handle<T>, SpawnError> {
    static NEXT_CPU: AtomicUsize = AtomicUsize::new(0);
    spawn_on(NEXT_CPU.fetch_add(1, Relaxed) % cpu::count(), body)
}

/// Runs the first body on CPU 0, the next on CPU 1 and so on, and waits for all that started.
pub(crate) fn run_all<T: Send + 'static>(
    bodies: impl Iterator<Item = impl FnOnce() -> T + Send + 'static>,
) -> Result<Vec<T>, SpawnError> {
    let cpus = (0..cpu::count()).cycle();
    let tasks: Vec<_> = cpus
        .zip(bodies)
        .map(|(cpu, body)| spawn_on(cpu, body))
        .collect();
    let results: Vec<_> = tasks
        .into_iter()
        .map(|task| task.map(Handle::join))
        .collect();
    results.into_iter().collect()
}

fn spawn_on<T: Send + 'static>(
    cpu: usize,
    body: impl FnOnce() -> T + Send + 'static,
) -> Result<Handle<T>, SpawnError> {
    let one_more = |alive| (alive < MAX_TASKS).then_some(alive + 1);
    ALIVE
        .fetch_update(Relaxed, Relaxed, one_more)
        .map_err(|_| SpawnError::TooMany)?;
    let outcome = Arc::new((SpinMutex::new(None), EventCount::new()));
    let handle = Handle(outcome.clone());
    let coroutine = Unstarted::new(Box::new(move || {
        let result = body();
        ALIVE.fetch_sub(1, Relaxed);
        *outcome.0.lock() = Some(result);
        outcome.1.notify();
    }));
    let Some(coroutine) = coroutine else {
        ALIVE.fetch_sub(1, Relaxed);
        return Err(SpawnError::OutOfMemory);
    };
    let task = Arc::new(Task {
        cpu,
        ready_at: AtomicU64::new(0),
    });
    CPUS[cpu].new_tasks.lock().push((task, coroutine));
    wake_cpu(cpu);
    Ok(handle)
}

/// Unless `word` has changed from `seen`, sleeps until `wake(word)` or `deadline`.
pub(crate) fn sleep(word: &AtomicU32, seen: u32, deadline: u64) {
    let task = CPUS[cpu::index()]
        .running
        .lock()
        .clone()
        .expect("only a task can sleep");
    {
        let mut sleepers = SLEEPERS.lock();
        if word.load(SeqCst) != seen {
            return;
        }
        task.ready_at.store(deadline, SeqCst);
        sleepers.push((ptr::from_ref(word).addr(), task.clone()));
    }
    context::suspend();
    if task.ready_at.load(SeqCst) != 0 {
        SLEEPERS
            .lock()
            .retain(|(_, sleeper)| !Arc::ptr_eq(sleeper, &task));
        task.ready_at.store(0, SeqCst);
    }
}

/// Wakes every task that sleeps on `word`. Change the word first.
pub(crate) fn wake(word: &AtomicU32) {
    let mut cpus = 0u32;
    SLEEPERS.lock().retain(|(address, task)| {
        let woken = *address == ptr::from_ref(word).addr();
        if woken {
            task.ready_at.store(0, SeqCst);
            cpus |= 1 << task.cpu;
        }
        !woken
    });
    (0..cpu::count())
        .filter(|cpu| cpus & 1 << cpu != 0)
        .for_each(wake_cpu);
}

pub(crate) fn pause(nanoseconds: u64) {
    sleep(
        &AtomicU32::new(0),
        0,
        clock::now().saturating_add(nanoseconds),
    );
}

/// Lets the other tasks on this CPU run.
pub(crate) fn yield_now() {
    context::suspend();
}

fn wake_cpu(cpu: usize) {
    if CPUS[cpu].halting.swap(false, SeqCst) {
        interrupts::send_wakeup(cpu);
    }
}

/// Runs this CPU's tasks for ever.
pub(crate) fn schedule() -> ! {
    let cpu = &CPUS[cpu::index()];
    let mut scheduler = Scheduler {
        cpu,
        tasks: VecDeque::new(),
        timer_deadline: NEVER,
        polled: 0,
    };
    loop {
        let now = clock::now();
        if !scheduler.run_ready(now) {
            scheduler.idle(now);
        } else if now >= scheduler.polled + POLL_NANOS {
            scheduler.deliver(&interrupts::poll(), now);
        }
    }
}

struct Scheduler {
    cpu: &'static Cpu,
    tasks: VecDeque<(Arc<Task>, Coroutine)>,
    /// When the timer will fire.
    timer_deadline: u64,
    /// When interrupts were last taken.
    polled: u64,
}

impl Scheduler {
    /// Gives each task that is ready one turn, and returns whether any was.
    fn run_ready(&mut self, now: u64) -> bool {
        for (task, coroutine) in self.cpu.new_tasks.lock().drain(..) {
            self.tasks.push_back((task, coroutine.into()));
        }
        let mut ran = false;
        for _ in 0..self.tasks.len() {
            let ready = |(task, _): &(Arc<Task>, _)| task.ready_at.load(SeqCst) <= now;
            if !self.tasks.front().is_some_and(ready) {
                self.tasks.rotate_left(1);
            } else if let Some((task, coroutine)) = self.tasks.pop_front() {
                *self.cpu.running.lock() = Some(task.clone());
                self.tasks
                    .extend(coroutine.resume().map(|suspended| (task, suspended)));
                ran = true;
            }
        }
        ran
    }

    fn idle(&mut self, now: u64) {
        self.cpu.halting.swap(true, SeqCst);
        let times = self
            .tasks
            .iter()
            .map(|(task, _)| task.ready_at.load(SeqCst));
        let next = times.min().unwrap_or(NEVER);
        if next <= now || !self.cpu.new_tasks.lock().is_empty() {
            return self.cpu.halting.store(false, SeqCst);
        }
        // Setting the timer is slow under emulation, so one that will fire sooner is left alone.
        if next < self.timer_deadline {
            self.timer_deadline = now + interrupts::set_timer(next - now);
        }
        let raised = interrupts::halt();
        self.cpu.halting.store(false, SeqCst);
        self.deliver(&raised, clock::now());
    }

    fn deliver(&mut self, raised: &interrupts::Raised, now: u64) {
        self.polled = now;
        if raised.timer() {
            self.timer_deadline = NEVER;
        }
        for line in raised.lines() {
            Irq::get(cpu::index(), line).raise();
        }
    }
}
