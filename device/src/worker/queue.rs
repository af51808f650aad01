//! One running queue, and its requests from the ring and back.
//!
//! Requests are answered in the order in which they came. If the daemon dies, QEMU gives the next
//! one every request past the used index, and that is right only if they were. The exception is
//! a request that a rule holds back: it joins the line when it is released.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::execute::{Executor, Job, State, Ticket};
use crate::config::SERIAL_BYTES;
use crate::control::Meter;
use crate::device::Device;
use crate::sys::{Buffers, Memory, segment};
use crate::vhost_user::Vring;
use crate::virtio::request::{self, Request, Status};
use crate::virtio::{Broken, Ring};
use crate::{Event, Op};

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
    pub(super) vring: Vring,
    ring: Ring,
    /// Each request is kept at the index of its head descriptor, which no other may use meanwhile.
    jobs: Vec<Job>,
    /// The requests that have started, oldest first.
    line: VecDeque<u16>,
    held: Vec<u16>,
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
        write_through: bool,
        executor: &mut Executor,
        meter: &mut Meter,
    ) -> Option<Instant> {
        let waiting = self.ring.waiting();
        if waiting == 0 || !self.vring.is_live() {
            return None;
        }
        self.ring.refuse_kicks();
        let (now, first, before) = (Instant::now(), self.line.len(), self.in_flight());
        if let Err(broken) = self.take(device, memory, waiting, write_through, now) {
            break_down(device, self.number, &self.vring, broken);
        }
        let taken = (self.in_flight() - before) as u64;
        if taken > 0 {
            meter.took(taken, before as u64 + u64::from(waiting));
        }
        // Asked for together, the CPU looks up the pages of the whole batch side by side.
        for &head in self.line.range(first..) {
            if let Request::Disk { info, .. } = &self.jobs[usize::from(head)].request {
                device.disk.image.prefetch(info.range().start);
            }
        }
        self.start_from(first, device, executor, meter);
        Some(now)
    }

    /// Parses and judges requests. A fault ends the batch, so no later request is judged before
    /// it has had its effect.
    fn take(
        &mut self,
        device: &Device,
        memory: &Memory,
        waiting: u16,
        write_through: bool,
        now: Instant,
    ) -> Result<(), Broken> {
        if waiting > self.ring.state().size {
            return Err(Broken(
                "the driver claims more requests than the ring holds",
            ));
        }
        let (mut rules, mut bytes) = (device.armed_rules(), 0);
        for _ in 0..waiting.min(BATCH) {
            let head = self.ring.peek()?;
            if self.jobs.len() <= head.into() {
                self.jobs
                    .resize_with(usize::from(head) + 1, || Job::new(now));
            }
            let job = &mut self.jobs[usize::from(head)];
            if job.state != State::Free {
                return Err(Broken(
                    "the driver offers a request that is still in flight",
                ));
            }
            job.request = request::parse(
                &self.ring,
                self.number,
                head,
                memory,
                &device.limits,
                &mut job.buffers,
            )?;
            self.ring.advance();
            (job.state, job.arrived, job.write_through) = (State::Running, now, write_through);
            (job.verdict, job.barrier) = Default::default();

            if let Request::Disk { info, .. } = &job.request {
                bytes += info.bytes;
                if let Some(rules) = &mut rules {
                    rules.judge(info, now, &mut job.verdict, &device.events);
                }
                // What this batch writes has not completed, so its flush does not cover that.
                if info.op == Op::Flush && job.verdict.effect.is_none() {
                    job.barrier = device.disk.begin_flush();
                }
            }
            if job.verdict.is_held() {
                self.due = [self.due, job.due()].into_iter().flatten().min();
                self.held.push(head);
            } else {
                self.line.push_back(head);
                if job.verdict.effect.is_some() || bytes >= BATCH_BYTES {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Starts the requests in line from `first` on, until one cuts the power.
    fn start_from(
        &mut self,
        first: usize,
        device: &Device,
        executor: &mut Executor,
        meter: &mut Meter,
    ) {
        // Answering shortens the line at the front, so places are counted from the back.
        for behind in (1..=self.line.len() - first)
            .rev()
            .take_while(|_| device.is_powered())
        {
            let head = self.line[self.line.len() - behind];
            if self.job(head).verdict.cuts_power() {
                // What came before the cut is answered, however the requests fell into batches.
                self.answer(device, meter);
            }
            executor.start(
                device,
                Ticket {
                    queue: self.number,
                    head,
                },
                self.job(head),
            );
        }
    }

    /// Starts the held requests that are due by `limit`, in the order of their times.
    pub(super) fn release(
        &mut self,
        limit: Option<Instant>,
        device: &Device,
        executor: &mut Executor,
        meter: &mut Meter,
    ) {
        let (jobs, first) = (&self.jobs, self.line.len());
        let due = |head: &u16| jobs[usize::from(*head)].due();
        let is_due =
            |head: &mut u16| due(head).is_some_and(|due| limit.is_none_or(|limit| due <= limit));
        self.line.extend(self.held.extract_if(.., is_due));
        self.line.make_contiguous()[first..].sort_by_key(due);
        self.due = self.held.iter().filter_map(due).min();
        self.start_from(first, device, executor, meter);
    }

    pub(super) fn lift_holds(&mut self, rules: &[u64]) {
        for &head in &self.held {
            self.jobs[usize::from(head)].verdict.lift(rules);
        }
        self.due = self
            .held
            .iter()
            .filter_map(|&head| self.jobs[usize::from(head)].due())
            .min();
    }

    /// Fails the requests that are held. If `all`, also those that started, which must be over.
    pub(super) fn fail(&mut self, all: bool) {
        let first = if all { 0 } else { self.line.len() };
        self.line.extend(self.held.drain(..));
        self.due = None;
        for &head in self.line.range(first..) {
            self.jobs[usize::from(head)].state = State::Done(Status::IoError);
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
            let job = &mut self.jobs[usize::from(head)];
            let mut written = 0;
            match job.request {
                Request::Disk { info, .. } => {
                    written = if info.op == Op::Read {
                        info.bytes as usize
                    } else {
                        0
                    };
                    meter.answered(&info, status == Status::Ok, now - job.arrived);
                }
                Request::GetId => {
                    written = segment::total_len(job.buffers.data()).min(SERIAL_BYTES)
                }
                Request::Invalid(_) => meter.invalid += 1,
            }
            job.buffers.write_status(status as u8);
            job.state = State::Free;
            self.ring.complete(
                head,
                1 + if status == Status::Ok {
                    written as u32
                } else {
                    0
                },
            );
        }
        if self.ring.publish() {
            self.owed.get_or_insert(Owed {
                since: now,
                answers: 0,
            });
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
    pub(super) fn interrupt(&mut self, meter: &mut Meter) {
        if self.owed.take().is_some() {
            self.vring.interrupt();
            meter.interrupts += 1;
        }
    }

    fn finished(&self) -> Option<(u16, Status)> {
        let &head = self.line.front()?;
        match self.jobs[usize::from(head)].state {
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
