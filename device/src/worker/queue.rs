//! One running queue, and its requests from the ring and back.
//!
//! Requests are answered in the order in which they came. If the daemon dies, QEMU gives the next
//! one every request past the used index, and that is right only if they were. The exception is
//! a request that a rule holds back: it joins the others when it is released.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::execute::Executor;
use super::job::{Job, RequestId, State};
use crate::block::Geometry;
use crate::drive::Drive;
use crate::event::Event;
use crate::stats::Counters;
use crate::sys::{Buffers, Memory};
use crate::virtio::request::{self, Request, Status};
use crate::virtio::{Broken, Ring, Settings, Vring};

/// The most requests taken before any is answered. A driver on another CPU refills the ring
/// while we work on the next batch.
const BATCH: u16 = 8;
/// A batch also ends once it covers this many bytes.
const BATCH_BYTES: u64 = 64 << 10;
/// An interrupt costs us as much as several cached requests. So it waits until the requests still
/// in the ring are few beside those answered, and they keep us busy while the driver wakes.
const COMPLETED_PER_WAITING: usize = 3;
const MAX_INTERRUPT_DELAY: Duration = Duration::from_micros(100);
/// QEMU kicks each queue this often as it starts. Further kicks come from the driver.
const STARTING_KICKS: u64 = 1;

pub(super) struct Queue {
    pub(super) number: u16,
    vring: Vring,
    pub(super) ring: Ring,
    /// Each request is kept at the index of its head descriptor, which no other may use meanwhile.
    jobs: Vec<Job>,
    /// The requests that have started, oldest first.
    started: VecDeque<usize>,
    held: Vec<usize>,
    /// When the first of `held` is released.
    pub(super) due: Option<Instant>,
    kicks: u64,
    pending: Option<PendingInterrupt>,
}

/// An interrupt that the driver wants and has not yet had.
struct PendingInterrupt {
    since: Instant,
    completions: usize,
}

impl Queue {
    pub(super) fn start(number: u16, vring: &Vring, memory: &Memory) -> Result<Self, Broken> {
        let ring = vring.start(memory)?;
        // A daemon before us may have died between answering and interrupting.
        vring.interrupt();
        Ok(Self {
            number,
            vring: vring.clone(),
            ring,
            jobs: Vec::new(),
            started: VecDeque::new(),
            held: Vec::new(),
            due: None,
            kicks: 0,
            pending: None,
        })
    }

    /// Leaves the ring as the next back end expects it.
    pub(super) fn stop(mut self, counters: &mut Counters) {
        self.interrupt(counters);
        counters.kicked(self.vring.take_kicks());
        self.ring.request_kick();
        self.vring.stop_at(&self.ring);
    }

    pub(super) fn set_memory(&mut self, memory: &Memory) {
        self.ring.remap(memory);
        for job in self.jobs.iter_mut().filter(|job| job.state == State::Free) {
            job.buffers = Buffers::default();
        }
    }

    pub(super) fn in_flight(&self) -> usize {
        self.started.len() + self.held.len()
    }

    pub(super) fn job(&mut self, head: u16) -> &mut Job {
        &mut self.jobs[usize::from(head)]
    }

    /// Counts kicks, and says, once, if the driver has kicked for a request that never showed.
    pub(super) fn seems_private(&mut self, kicks: u64) -> bool {
        let is_blank = self.jobs.is_empty() && self.ring.is_unused();
        let before = self.kicks;
        self.kicks = before.saturating_add(kicks);
        is_blank && self.ring.waiting() == 0 && (before..self.kicks).contains(&STARTING_KICKS)
    }

    /// Asks for a kick, and returns whether it is safe to sleep until then.
    pub(super) fn prepare_to_sleep(&mut self) -> bool {
        self.ring.request_kick();
        !self.vring.is_live() || self.ring.waiting() == 0
    }

    /// Takes a batch of requests and starts them. Returns when they arrived, if there were any.
    pub(super) fn serve(
        &mut self,
        drive: &Drive,
        memory: &Memory,
        settings: &Settings,
        executor: &mut Executor,
    ) -> Option<Instant> {
        let waiting = self.ring.waiting();
        if waiting == 0 || !self.vring.is_live() {
            return None;
        }
        self.ring.refuse_kicks();
        let (now, first, before) = (Instant::now(), self.started.len(), self.in_flight());
        if let Err(broken) = self.take(drive, memory, settings, waiting, now) {
            break_down(drive, self.number, &self.vring, broken);
        }
        let (taken, depth) = (self.in_flight() - before, before + usize::from(waiting));
        executor.counters.took(taken as u64, depth as u64);
        // Asked for together, the CPU looks up the pages of the whole batch side by side.
        for &head in self.started.range(first..) {
            if let Some(info) = self.jobs[head].info() {
                drive.storage.image.prefetch(info.range().start);
            }
        }
        self.start_from(first, drive, executor);
        Some(now)
    }

    /// Parses and plans requests. A fault ends the batch, so no later request is planned before
    /// it has had its effect.
    fn take(
        &mut self,
        drive: &Drive,
        memory: &Memory,
        settings: &Settings,
        waiting: u16,
        now: Instant,
    ) -> Result<(), Broken> {
        let (mut rules, mut bytes) = (drive.shared.armed_rules(), 0);
        for _ in 0..waiting.min(BATCH) {
            let (head, request) = self.parse_next(memory, &drive.geometry())?;
            let job = &mut self.jobs[head];
            job.begin(request, now, settings.is_write_through());
            job.evaluate(drive, rules.as_deref_mut());
            if job.plan.is_held() {
                self.due = [self.due, job.due()].into_iter().flatten().min();
                self.held.push(head);
                continue;
            }
            self.started.push_back(head);
            bytes += job.info().map_or(0, |info| info.bytes);
            if job.plan.effect.is_some() || bytes >= BATCH_BYTES {
                break;
            }
        }
        Ok(())
    }

    /// Takes the next request off the ring, leaving its data in the job at its head.
    fn parse_next(
        &mut self,
        memory: &Memory,
        geometry: &Geometry,
    ) -> Result<(usize, Request), Broken> {
        let (queue, head) = (self.number, self.ring.peek()?);
        let missing = self.jobs.len() as u16..=head;
        self.jobs
            .extend(missing.map(|head| Job::new(RequestId { queue, head })));
        let Job { state, buffers, .. } = &mut self.jobs[usize::from(head)];
        if *state != State::Free {
            return Err(Broken("the driver offers a request still in flight"));
        }
        let request = request::parse(&self.ring, queue, head, memory, geometry, buffers)?;
        self.ring.advance();
        Ok((head.into(), request))
    }

    /// Starts the requests that were queued from `first` on, until one cuts the power.
    fn start_from(&mut self, first: usize, drive: &Drive, executor: &mut Executor) {
        // Answering shortens `started` at the front, so places are counted from the back.
        let mut left = self.started.len() - first;
        while left > 0 && drive.is_powered() {
            let head = self.started[self.started.len() - left];
            if self.jobs[head].plan.cuts_power() {
                // What finished before the cut is answered, even if it is in the same batch.
                self.complete(drive, &mut executor.counters);
            }
            executor.start(drive, &mut self.jobs[head]);
            left -= 1;
        }
    }

    /// Starts the held requests that are due by `limit`, or ever, in the order of their times.
    pub(super) fn release(
        &mut self,
        limit: Option<Instant>,
        drive: &Drive,
        executor: &mut Executor,
    ) {
        let (jobs, first) = (&self.jobs, self.started.len());
        let is_soon = |due| limit.is_none_or(|limit| due <= limit);
        let is_due = |head: &mut usize| jobs[*head].due().is_some_and(is_soon);
        self.started.extend(self.held.extract_if(.., is_due));
        self.started.make_contiguous()[first..].sort_by_key(|&head| jobs[head].due());
        self.find_next_due();
        self.start_from(first, drive, executor);
    }

    pub(super) fn lift_holds(&mut self, rules: &[u64]) {
        for &head in &self.held {
            self.jobs[head].plan.lift(rules);
        }
        self.find_next_due();
    }

    fn find_next_due(&mut self) {
        let times = self.held.iter().filter_map(|&head| self.jobs[head].due());
        self.due = times.min();
    }

    pub(super) fn fail_held(&mut self) {
        for head in self.held.drain(..) {
            self.jobs[head].state = State::Done(Status::IoError);
            self.started.push_back(head);
        }
        self.due = None;
    }

    /// Fails every request that is not yet answered. None may still be in the kernel's hands.
    pub(super) fn fail_all(&mut self, counters: &mut Counters) {
        self.interrupt(counters);
        self.fail_held();
        for &head in &self.started {
            self.jobs[head].state = State::Done(Status::IoError);
        }
    }

    /// Completes the finished requests at the front of `started`. Returns whether there were any.
    pub(super) fn complete(&mut self, drive: &Drive, counters: &mut Counters) -> bool {
        if self.finished().is_none() || !drive.is_powered() {
            self.interrupt(counters);
            return false;
        }
        drive.storage.commit_log();
        let (now, before) = (Instant::now(), self.started.len());
        while let Some((head, status)) = self.finished() {
            self.started.pop_front();
            let written = self.jobs[head].finish(status, now, counters);
            self.ring.complete(head as u16, written);
        }
        if self.ring.publish() {
            let (since, completions) = (now, 0);
            self.pending
                .get_or_insert(PendingInterrupt { since, completions });
        }
        if let Some(pending) = &mut self.pending {
            pending.completions += before - self.started.len();
            let is_early =
                usize::from(self.ring.waiting()) * COMPLETED_PER_WAITING > pending.completions;
            if !is_early || now - pending.since > MAX_INTERRUPT_DELAY {
                self.interrupt(counters);
            }
        }
        true
    }

    /// Sends the pending interrupt, if any.
    fn interrupt(&mut self, counters: &mut Counters) {
        if self.pending.take().is_some() {
            self.vring.interrupt();
            counters.interrupts += 1;
        }
    }

    fn finished(&self) -> Option<(usize, Status)> {
        let &head = self.started.front()?;
        match self.jobs[head].state {
            State::Done(status) => Some((head, status)),
            _ => None,
        }
    }
}

pub(super) fn break_down(drive: &Drive, queue: u16, vring: &Vring, Broken(reason): Broken) {
    vring.break_down();
    drive.shared.events.send(Event::QueueStopped {
        queue,
        reason: reason.to_owned(),
    });
}
