//! One running queue, and its requests from the ring and back.
//!
//! Requests are answered in the order in which they came. If the daemon dies, QEMU gives the next
//! one every request past the used index, and that is right only if they were. The exception is
//! a request that a rule holds back: it joins the line when it is released.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::execute::Executor;
use super::job::{Job, State, Ticket};
use crate::Event;
use crate::control::Meter;
use crate::device::Device;
use crate::sys::{Buffers, Memory};
use crate::vhost_user::Vring;
use crate::virtio::request::{self, Limits, Request, Status};
use crate::virtio::{Broken, Ring, Settings};

/// The most requests taken before any is answered. A driver on another CPU refills the ring
/// while we work on the next batch.
const BATCH: u16 = 8;
/// A batch also ends once it covers this many bytes.
const BATCH_BYTES: u64 = 64 << 10;
/// An interrupt costs us as much as several cached requests. So it waits until the requests still
/// in the ring are few beside those answered, and they keep us busy while the driver wakes.
const ANSWERED_PER_WAITING: usize = 3;
const MAX_INTERRUPT_DELAY: Duration = Duration::from_micros(100);
/// QEMU kicks each queue this often as it starts. Further kicks come from the driver.
const STARTING_KICKS: u64 = 1;

pub(super) struct Queue {
    pub(super) number: u16,
    vring: Vring,
    ring: Ring,
    /// Each request is kept at the index of its head descriptor, which no other may use meanwhile.
    jobs: Vec<Job>,
    /// The requests that have started, oldest first.
    line: VecDeque<usize>,
    held: Vec<usize>,
    /// When the first of `held` is released.
    pub(super) due: Option<Instant>,
    kicks: u64,
    owed: Option<Owed>,
}

/// An interrupt that the driver wants and has not yet had.
struct Owed {
    since: Instant,
    answers: usize,
}

impl Queue {
    pub(super) fn start(number: u16, vring: &Vring, memory: &Memory) -> Result<Self, Broken> {
        let ring = Ring::new(vring.state()?, memory)?;
        // A daemon before us may have died between answering and interrupting.
        vring.interrupt();
        Ok(Self {
            number,
            vring: vring.clone(),
            ring,
            jobs: Vec::new(),
            line: VecDeque::new(),
            held: Vec::new(),
            due: None,
            kicks: 0,
            owed: None,
        })
    }

    /// Leaves the ring as the next back end expects it.
    pub(super) fn stop(mut self, meter: &mut Meter) {
        self.interrupt(meter);
        meter.kicked(self.vring.take_kicks());
        self.ring.request_kick();
        self.vring.stop_at(self.ring.state());
    }

    pub(super) fn set_memory(&mut self, memory: &Memory) {
        self.ring.remap(memory);
        for job in self.jobs.iter_mut().filter(|job| job.state == State::Free) {
            job.buffers = Buffers::default();
        }
    }

    pub(super) fn in_flight(&self) -> usize {
        self.line.len() + self.held.len()
    }

    pub(super) fn job(&mut self, head: u16) -> &mut Job {
        &mut self.jobs[usize::from(head)]
    }

    /// Counts kicks, and says, once, if the driver has kicked for a request that never showed.
    pub(super) fn seems_private(&mut self, kicks: u64) -> bool {
        let is_blank = self.jobs.is_empty() && self.ring.state().next_avail == 0;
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
        device: &Device,
        memory: &Memory,
        settings: &Settings,
        executor: &mut Executor,
    ) -> Option<Instant> {
        let waiting = self.ring.waiting();
        if waiting == 0 || !self.vring.is_live() {
            return None;
        }
        self.ring.refuse_kicks();
        let (now, first, before) = (Instant::now(), self.line.len(), self.in_flight());
        if let Err(broken) = self.take(device, memory, settings, waiting, now) {
            break_down(device, self.number, &self.vring, broken);
        }
        let (taken, depth) = (self.in_flight() - before, before + usize::from(waiting));
        executor.meter.took(taken as u64, depth as u64);
        // Asked for together, the CPU looks up the pages of the whole batch side by side.
        for &head in self.line.range(first..) {
            if let Some(info) = self.jobs[head].info() {
                device.disk.image.prefetch(info.range().start);
            }
        }
        self.start_from(first, device, executor);
        Some(now)
    }

    /// Parses and judges requests. A fault ends the batch, so no later request is judged before
    /// it has had its effect.
    fn take(
        &mut self,
        device: &Device,
        memory: &Memory,
        settings: &Settings,
        waiting: u16,
        now: Instant,
    ) -> Result<(), Broken> {
        if waiting > self.ring.state().size {
            return Err(Broken("the driver claims more requests than fit"));
        }
        let (mut rules, mut bytes) = (device.armed_rules(), 0);
        for _ in 0..waiting.min(BATCH) {
            let (head, request) = self.parse_next(memory, &device.limits)?;
            let job = &mut self.jobs[head];
            job.begin(request, now, settings.is_write_through());
            job.judge(device, rules.as_deref_mut());
            if job.verdict.is_held() {
                self.due = [self.due, job.due()].into_iter().flatten().min();
                self.held.push(head);
                continue;
            }
            self.line.push_back(head);
            bytes += job.info().map_or(0, |info| info.bytes);
            if job.verdict.effect.is_some() || bytes >= BATCH_BYTES {
                break;
            }
        }
        Ok(())
    }

    /// Takes the next request off the ring, leaving its data in the job at its head.
    fn parse_next(&mut self, memory: &Memory, limits: &Limits) -> Result<(usize, Request), Broken> {
        let (queue, head) = (self.number, self.ring.peek()?);
        let missing = self.jobs.len() as u16..=head;
        self.jobs
            .extend(missing.map(|head| Job::new(Ticket { queue, head })));
        let Job { state, buffers, .. } = &mut self.jobs[usize::from(head)];
        if *state != State::Free {
            return Err(Broken("the driver offers a request still in flight"));
        }
        let request = request::parse(&self.ring, queue, head, memory, limits, buffers)?;
        self.ring.advance();
        Ok((head.into(), request))
    }

    /// Starts the requests in line from `first` on, until one cuts the power.
    fn start_from(&mut self, first: usize, device: &Device, executor: &mut Executor) {
        // Answering shortens the line at the front, so places are counted from the back.
        let mut left = self.line.len() - first;
        while left > 0 && device.is_powered() {
            let head = self.line[self.line.len() - left];
            if self.jobs[head].verdict.cuts_power() {
                // What finished before the cut is answered, even if it is in the same batch.
                self.answer(device, &mut executor.meter);
            }
            executor.start(device, &mut self.jobs[head]);
            left -= 1;
        }
    }

    /// Starts the held requests that are due by `limit`, or ever, in the order of their times.
    pub(super) fn release(
        &mut self,
        limit: Option<Instant>,
        device: &Device,
        executor: &mut Executor,
    ) {
        let (jobs, first) = (&self.jobs, self.line.len());
        let is_soon = |due| limit.is_none_or(|limit| due <= limit);
        let is_due = |head: &mut usize| jobs[*head].due().is_some_and(is_soon);
        self.line.extend(self.held.extract_if(.., is_due));
        self.line.make_contiguous()[first..].sort_by_key(|&head| jobs[head].due());
        self.find_next_due();
        self.start_from(first, device, executor);
    }

    pub(super) fn lift_holds(&mut self, rules: &[u64]) {
        for &head in &self.held {
            self.jobs[head].verdict.lift(rules);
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
            self.line.push_back(head);
        }
        self.due = None;
    }

    /// Fails every request that is not yet answered. None may still be in the kernel's hands.
    pub(super) fn fail_all(&mut self, meter: &mut Meter) {
        self.interrupt(meter);
        self.fail_held();
        for &head in &self.line {
            self.jobs[head].state = State::Done(Status::IoError);
        }
    }

    /// Answers the finished requests at the front of the line. Returns whether there were any.
    pub(super) fn answer(&mut self, device: &Device, meter: &mut Meter) -> bool {
        if self.finished().is_none() || !device.is_powered() {
            self.interrupt(meter);
            return false;
        }
        device.disk.commit_log();
        let (now, before) = (Instant::now(), self.line.len());
        while let Some((head, status)) = self.finished() {
            self.line.pop_front();
            let written = self.jobs[head].conclude(status, now, meter);
            self.ring.complete(head as u16, written);
        }
        if self.ring.publish() {
            let (since, answers) = (now, 0);
            self.owed.get_or_insert(Owed { since, answers });
        }
        if let Some(owed) = &mut self.owed {
            owed.answers += before - self.line.len();
            let is_early = usize::from(self.ring.waiting()) * ANSWERED_PER_WAITING > owed.answers;
            if !is_early || now - owed.since > MAX_INTERRUPT_DELAY {
                self.interrupt(meter);
            }
        }
        true
    }

    /// Sends the interrupt that is owed, if any.
    fn interrupt(&mut self, meter: &mut Meter) {
        if self.owed.take().is_some() {
            self.vring.interrupt();
            meter.interrupts += 1;
        }
    }

    fn finished(&self) -> Option<(usize, Status)> {
        let &head = self.line.front()?;
        match self.jobs[head].state {
            State::Done(status) => Some((head, status)),
            _ => None,
        }
    }
}

pub(super) fn break_down(device: &Device, queue: u16, vring: &Vring, Broken(reason): Broken) {
    vring.break_down();
    device.events.send(Event::QueueStopped {
        queue,
        reason: reason.to_owned(),
    });
}
