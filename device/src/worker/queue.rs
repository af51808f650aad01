//! One running queue: takes requests off its ring, starts them, and puts their answers back.

use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::execute::Executor;
use super::in_flight::InFlight;
use super::job::{RequestId, State};
use super::moderation::Moderation;
use super::submissions::{Linger, Submissions};
use crate::disk::Durability;
use crate::engine::Disk;
use crate::event::Event;
use crate::stats::Counters;
use crate::sys::Memory;
use crate::virtio::request::{self, Status};
use crate::virtio::{Broken, Ring, Settings, Vring};

/// The most requests taken before any is answered. A driver on another CPU refills the ring
/// while we work on the next batch.
const BATCH: u16 = 8;
/// A batch also ends once it covers this many bytes.
const BATCH_BYTES: u64 = 64 << 10;
/// QEMU kicks each queue this often as it starts. Further kicks come from the driver.
const STARTING_KICKS: u64 = 1;

pub(super) struct Queue {
    pub(super) number: u16,
    vring: Vring,
    pub(super) ring: Ring,
    pub(super) in_flight: InFlight,
    submissions: Arc<Submissions>,
    /// How many requests at the front of the ring were there at a power cut, and so must fail.
    cut_off: u16,
    /// When answers that linger are next looked at.
    lingers_until: Option<Instant>,
    /// The heads of the requests being started, and being answered. They are kept for their room.
    batch: Vec<usize>,
    ready: Vec<usize>,
    kicks: u64,
    moderation: Moderation,
}

impl Queue {
    /// Starts to serve a queue. If it goes on from where `paused` stopped, it keeps that one's
    /// requests.
    pub(super) fn start(
        number: u16,
        vring: &Vring,
        memory: &Memory,
        submissions: &Arc<Submissions>,
        paused: Option<Self>,
    ) -> Result<Self, Broken> {
        let ring = vring.start(memory)?;
        // A daemon before us may have died between answering and interrupting.
        vring.interrupt();
        let mut queue = match paused.filter(|paused| paused.ring.is_resumed_by(&ring)) {
            Some(paused) if paused.in_flight.len() > 0 => Self {
                vring: vring.clone(),
                ..paused
            },
            paused => Self {
                number,
                vring: vring.clone(),
                ring,
                in_flight: InFlight::default(),
                submissions: submissions.clone(),
                cut_off: paused.map_or(0, |paused| paused.cut_off),
                lingers_until: None,
                batch: Vec::new(),
                ready: Vec::new(),
                kicks: 0,
                moderation: Moderation::default(),
            },
        };
        queue.set_memory(memory);
        queue.cut_off = queue.cut_off.min(queue.ring.waiting());
        Ok(queue)
    }

    /// Leaves the ring as the next back end expects it. Returns the queue if it still has
    /// requests, which a power cut has failed or may yet fail.
    pub(super) fn stop(mut self, counters: &mut Counters) -> Option<Self> {
        self.interrupt(counters);
        counters.kicked(self.vring.take_kicks());
        self.ring.request_kick();
        self.vring.stop_at(&self.ring);
        self.submissions.unwatch(self.number);
        (self.in_flight.len() > 0 || self.ring.waiting() > 0).then_some(self)
    }

    pub(super) fn set_memory(&mut self, memory: &Memory) {
        self.ring.remap(memory);
        self.submissions.watch(self.number, &self.ring);
        self.in_flight.drop_idle_buffers();
    }

    /// When it next has something to do that no kick or completion will announce.
    pub(super) fn due(&self) -> Option<Instant> {
        [self.in_flight.due, self.lingers_until]
            .into_iter()
            .flatten()
            .min()
    }

    /// Counts kicks, and says, once, if the driver has kicked for a request that never showed.
    pub(super) fn seems_private(&mut self, kicks: u64) -> bool {
        let is_blank = self.in_flight.jobs.is_empty() && self.ring.is_unused();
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
        disk: &Disk,
        memory: &Memory,
        settings: &Settings,
        executor: &mut Executor,
    ) -> Option<Instant> {
        let waiting = self.ring.waiting();
        if waiting == 0 || !self.vring.is_live() {
            return None;
        }
        self.ring.refuse_kicks();
        let (now, before) = (Instant::now(), self.in_flight.len());
        if let Err(broken) = self.take(disk, memory, settings, waiting, now) {
            break_down(disk, self.number, &self.vring, broken);
        }
        let (taken, depth) = (self.in_flight.len() - before, before + usize::from(waiting));
        executor.counters.took(taken as u64, depth as u64);
        // Prefetching the whole batch first lets the CPU walk its page tables in parallel.
        for &head in &self.batch {
            if let Some(info) = self.in_flight.jobs[head].info() {
                disk.store.image.prefetch(info.range().start);
            }
        }
        self.start_batch(disk, executor);
        Some(now)
    }

    /// Parses and plans requests. A fault ends the batch, so no later request is planned before
    /// it has had its effect.
    fn take(
        &mut self,
        disk: &Disk,
        memory: &Memory,
        settings: &Settings,
        waiting: u16,
        now: Instant,
    ) -> Result<(), Broken> {
        let (mut rules, mut bytes) = (disk.shared.armed_rules(), 0);
        let (queue, geometry) = (self.number, disk.geometry());
        let durability = match settings.is_write_through() {
            true => Durability::OnCompletion,
            false => Durability::OnFlush,
        };
        let count = waiting.min(BATCH);
        if count > 1 {
            self.ring.prefetch(count, memory);
        }
        for _ in 0..count {
            let head = self.ring.peek()?;
            let job = self.in_flight.free_job(RequestId { queue, head });
            let job = job.ok_or(Broken("the driver offers a request still in flight"))?;
            let request =
                request::parse(&self.ring, queue, head, memory, &geometry, &mut job.buffers)?;
            let submitted = self
                .submissions
                .take(queue, self.ring.position(), &disk.store, now);
            self.ring.advance();
            job.begin(request, now);
            job.receipt.reset(submitted, durability);
            if self.cut_off > 0 {
                self.cut_off -= 1;
                job.state = State::Done(Status::IoError);
            } else if let Some(rules) = &mut rules {
                job.evaluate(disk, rules);
            }
            let (len, has_effect) = (
                job.info().map_or(0, |info| info.bytes),
                job.plan.effect.is_some(),
            );
            if self.in_flight.add(head.into()) {
                self.batch.push(head.into());
                bytes += len;
                if has_effect || bytes >= BATCH_BYTES {
                    break;
                }
            }
        }
        Ok(())
    }

    /// Starts the requests in `batch`, until one cuts the power.
    fn start_batch(&mut self, disk: &Disk, executor: &mut Executor) {
        let mut batch = mem::take(&mut self.batch);
        for head in batch.drain(..).take_while(|_| disk.is_powered()) {
            if self.in_flight.jobs[head].plan.cuts_power() {
                // What finished before the cut is answered, even if it is in the same batch.
                self.complete(disk, &mut executor.counters);
            }
            let job = &mut self.in_flight.jobs[head];
            if job.state == State::Running {
                executor.start(disk, job);
            }
        }
        self.batch = batch;
    }

    /// Lets go of the held requests that are due by `limit`, or ever.
    pub(super) fn release(&mut self, limit: Option<Instant>, disk: &Disk, executor: &mut Executor) {
        self.in_flight.release(limit, &mut self.batch);
        self.start_batch(disk, executor);
    }

    /// Fails every request that is not yet answered, whether it has been taken or is still in the
    /// ring. None may still be in the kernel's hands.
    pub(super) fn fail_all(&mut self, counters: &mut Counters) {
        self.interrupt(counters);
        self.in_flight.fail_all();
        self.cut_off = self.ring.waiting();
    }

    /// The power is about to return. Requests that were sent behind one that the cut has failed
    /// fail too, so that a commit cannot succeed by having reached the ring a moment after the cut.
    pub(super) fn fail_followers(&mut self) {
        if self.in_flight.len() > 0 || self.cut_off > 0 {
            self.cut_off = self.ring.waiting();
        }
    }

    /// Answers the requests that are ready. Returns whether there were any.
    pub(super) fn complete(&mut self, disk: &Disk, counters: &mut Counters) -> bool {
        self.lingers_until = None;
        if self.in_flight.has_started() && disk.is_powered() {
            let linger = self.submissions.linger(&disk.store);
            if let Linger::Holding { until, .. } = linger {
                self.lingers_until = Some(until);
            }
            self.in_flight
                .collect(self.ring.is_tracked(), &linger, &mut self.ready);
        }
        self.publish(disk, counters)
    }

    /// Answers every request at once, and fails those that hang. None may still be running.
    pub(super) fn complete_all(&mut self, disk: &Disk, counters: &mut Counters) {
        self.in_flight.end_holds();
        self.in_flight.collect(true, &Linger::Over, &mut self.ready);
        self.publish(disk, counters);
    }

    /// Shows the driver the answers in `ready`. Returns whether there were any.
    fn publish(&mut self, disk: &Disk, counters: &mut Counters) -> bool {
        if self.ready.is_empty() {
            self.interrupt(counters);
            return false;
        }
        let jobs = self.ready.iter().map(|&head| &self.in_flight.jobs[head]);
        let receipts = jobs.map(|job| (&job.receipt, job.has_flushed()));
        disk.store
            .complete(receipts, || self.submissions.look(&disk.store));
        let (now, count) = (Instant::now(), self.ready.len() as u32);
        let newest = self.in_flight.jobs[self.ready[self.ready.len() - 1]].arrived;
        for head in self.ready.drain(..) {
            let written = self.in_flight.jobs[head].finish(now, counters);
            self.ring.complete(head as u16, written);
        }
        if self.ring.publish() {
            self.moderation.want(now);
        }
        let work_left = || (now - newest) * u32::from(self.ring.waiting()) / count;
        if self.moderation.is_due(now, work_left) {
            self.interrupt(counters);
        }
        true
    }

    /// Sends the pending interrupt, if any.
    fn interrupt(&mut self, counters: &mut Counters) {
        if self.moderation.take() {
            self.vring.interrupt();
            counters.interrupts += 1;
        }
    }
}

pub(super) fn break_down(disk: &Disk, queue: u16, vring: &Vring, Broken(reason): Broken) {
    vring.break_down();
    disk.stopped_queues.fetch_add(1, Relaxed);
    disk.shared.events.send(Event::QueueStopped {
        queue,
        reason: disk.label(reason.to_owned()),
    });
}
