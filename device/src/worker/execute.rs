//! Carries out a request as the rules have left it.
//!
//! What can be done at once is; what would block goes to io_uring; and where io_uring is
//! forbidden, full, or came back short, the same thing is done by a call that blocks.

use std::fs::File;
use std::io;
use std::mem;
use std::ops::Range;
use std::time::Instant;

use crate::config::SERIAL_BYTES;
use crate::device::Device;
use crate::disk::{Attempt, Change, Disk};
use crate::fault::{Effect, Then, Verdict, damage};
use crate::powercut::Barrier;
use crate::sys::{Buffers, Operation, Segment, Uring, segment};
use crate::virtio::request::{Invalid, Request, Status};
use crate::{Config, Lose, Op, RequestInfo};

/// The most failed requests that a worker explains for one front end.
const MAX_WARNINGS: u32 = 100;

/// A request in flight.
pub(super) struct Job {
    pub(super) state: State,
    pub(super) request: Request,
    pub(super) buffers: Buffers,
    pub(super) verdict: Verdict,
    pub(super) arrived: Instant,
    pub(super) write_through: bool,
    /// What it covers, if it is a flush.
    pub(super) barrier: Barrier,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum State {
    Free,
    Running,
    Done(Status),
}

/// Finds a job again.
#[derive(Clone, Copy)]
pub(super) struct Ticket {
    pub(super) queue: u16,
    pub(super) head: u16,
}

/// A power cut that a rule has begun.
pub(crate) struct Outage {
    pub(crate) rule: u64,
    pub(crate) lose: Lose,
}

/// What a job needs next.
enum Step {
    Answer(Status),
    /// The change is made, and must be durable before it is answered.
    Sync,
    Wait(Operation),
    Cut(Outage),
}

pub(super) struct Executor {
    /// A sync has no ticket: it serves all of `syncing`.
    pub(super) uring: Option<Uring<Option<(Ticket, Operation)>>>,
    sync_file: File,
    /// One sync runs at a time, so that its error cannot go to another. The jobs that arrive
    /// meanwhile share the next.
    syncing: Vec<Ticket>,
    awaiting_sync: Vec<Ticket>,
    pub(super) outage: Option<Outage>,
    pub(super) warnings: u32,
}

/// Where the executor finds the job of a ticket.
pub(super) trait Jobs {
    fn job(&mut self, ticket: Ticket) -> &mut Job;
}

impl Job {
    pub(super) fn new(arrived: Instant) -> Self {
        Self {
            state: State::Free,
            request: Request::default(),
            buffers: Buffers::default(),
            verdict: Verdict::default(),
            arrived,
            write_through: false,
            barrier: Barrier::default(),
        }
    }

    /// When the rules let it start, unless it hangs.
    pub(super) fn due(&self) -> Option<Instant> {
        self.verdict.wait().map(|wait| self.arrived + wait)
    }

    /// The bytes of the disk that it reaches, which a rule may have moved.
    fn range(&self, info: &RequestInfo) -> Range<u64> {
        match self.verdict.effect {
            Some(Effect::Misdirect { offset }) => offset..offset + info.bytes,
            _ => info.range(),
        }
    }

    /// The step after its data has been moved.
    fn after_transfer(&self, info: &RequestInfo) -> Step {
        if self.write_through && info.op != Op::Read {
            Step::Sync
        } else {
            Step::Answer(Status::Ok)
        }
    }

    /// Does all of it that can be done now.
    fn attempt(&self, device: &Device, may_wait: bool) -> io::Result<Step> {
        let (disk, data) = (&device.disk, self.buffers.data());
        let (info, unmap) = match self.request {
            Request::Disk { info, unmap } => (info, unmap),
            Request::Invalid(Invalid(status, _)) => return Ok(Step::Answer(status)),
            Request::GetId => {
                let mut serial = device.config.serial.clone().into_bytes();
                serial.resize(SERIAL_BYTES, 0);
                segment::scatter(data, &serial);
                return Ok(Step::Answer(Status::Ok));
            }
        };
        let (range, durable) = (self.range(&info), self.write_through);
        match self.verdict.effect {
            None | Some(Effect::Misdirect { .. }) if info.op == Op::Flush => return Ok(Step::Sync),
            None | Some(Effect::Misdirect { .. }) => {
                if let Attempt::WouldBlock(operation) =
                    transfer(disk, info.op, &range, data, unmap, durable, may_wait)?
                {
                    return Ok(Step::Wait(operation));
                }
            }
            Some(Effect::Fail) => return Ok(Step::Answer(Status::IoError)),
            Some(Effect::Drop) => return Ok(Step::Answer(Status::Ok)),
            Some(Effect::Cut { rule, lose }) => return Ok(Step::Cut(Outage { rule, lose })),
            Some(Effect::Corrupt(ref bits)) if info.op == Op::Read => {
                damage::corrupt_read(disk, &range, data, bits)?
            }
            Some(Effect::Corrupt(ref bits)) => {
                damage::corrupt_write(disk, &range, data, bits, durable)?
            }
            Some(Effect::Tear { rule, tear, then }) => {
                // The part stored as the power fails is on the disk by definition.
                let durable = durable || matches!(then, Then::Cut(_));
                damage::tear(
                    disk,
                    &range,
                    data,
                    tear,
                    device.limits.block as usize,
                    durable,
                )?;
                match then {
                    Then::Cut(lose) => return Ok(Step::Cut(Outage { rule, lose })),
                    Then::Error => return Ok(Step::Answer(Status::IoError)),
                    Then::Ok => {}
                }
            }
        }
        Ok(self.after_transfer(&info))
    }
}

fn transfer(
    disk: &Disk,
    op: Op,
    range: &Range<u64>,
    data: &[Segment],
    unmap: bool,
    durable: bool,
    may_wait: bool,
) -> io::Result<Attempt> {
    let change = match op {
        _ if range.is_empty() => return Ok(Attempt::Done),
        Op::Read if may_wait => return disk.image.try_read(range, data),
        Op::Read => return disk.image.read(range, data).map(|()| Attempt::Done),
        Op::Write => Change::Write(data),
        Op::Zeroes => Change::Zeroes { unmap },
        _ => Change::Discard,
    };
    match may_wait {
        true => disk.try_change(range, change, durable),
        false => disk.change(range, change, durable).map(|()| Attempt::Done),
    }
}

impl Executor {
    pub(super) fn new(config: &Config, disk: &Disk) -> io::Result<Self> {
        let sync_file = disk.image.open_for_sync(config)?;
        let uring = (!config.no_io_uring)
            .then(|| Uring::new(disk.image.file(), &sync_file).ok())
            .flatten();
        Ok(Self {
            uring,
            sync_file,
            syncing: Vec::new(),
            awaiting_sync: Vec::new(),
            outage: None,
            warnings: 0,
        })
    }

    pub(super) fn start(&mut self, device: &Device, ticket: Ticket, job: &mut Job) {
        if let Request::Invalid(Invalid(_, why)) = job.request {
            self.warn(device, || {
                format!("refused a request on queue {}: {why}", ticket.queue)
            });
        }
        let has_room = self.uring.as_ref().is_some_and(|uring| !uring.is_full());
        let step = job.attempt(device, has_room);
        self.take_step(device, ticket, job, step);
    }

    /// Submits what has been started, and carries on with what has finished. Returns whether
    /// anything had.
    pub(super) fn advance(&mut self, device: &Device, jobs: &mut impl Jobs) -> bool {
        let mut progressed = false;
        while let Some((tag, buffers, result)) = self.uring.as_mut().and_then(Uring::pop) {
            match tag {
                Some((ticket, operation)) => {
                    let job = jobs.job(ticket);
                    job.buffers = buffers;
                    self.resume(device, ticket, job, operation, result);
                }
                None => self.end_sync(device, jobs, result.map(drop)),
            }
            progressed = true;
        }
        if self.syncing.is_empty() && !self.awaiting_sync.is_empty() {
            mem::swap(&mut self.syncing, &mut self.awaiting_sync);
            match self.uring.as_mut().filter(|uring| !uring.is_full()) {
                Some(uring) => uring.push(Operation::Sync, None, Buffers::default()),
                None => self.end_sync(device, jobs, self.sync_file.sync_data()),
            }
            progressed = true;
        }
        self.uring.as_mut().map(Uring::submit);
        progressed
    }

    /// Waits until every job that was started is done.
    pub(super) fn drain(&mut self, device: &Device, jobs: &mut impl Jobs) {
        self.advance(device, jobs);
        while let Some(uring) = self.uring.as_mut().filter(|uring| !uring.is_idle()) {
            uring.wait();
            self.advance(device, jobs);
        }
    }

    fn resume(
        &mut self,
        device: &Device,
        ticket: Ticket,
        job: &mut Job,
        operation: Operation,
        result: io::Result<u64>,
    ) {
        let step = match (job.request, result) {
            (Request::Disk { info, .. }, Ok(moved))
                if moved == info.bytes || matches!(operation, Operation::Allocate { .. }) =>
            {
                device.disk.image.note_done(operation, &job.range(&info));
                Ok(job.after_transfer(&info))
            }
            _ => job.attempt(device, false),
        };
        self.take_step(device, ticket, job, step);
    }

    fn take_step(
        &mut self,
        device: &Device,
        ticket: Ticket,
        job: &mut Job,
        step: io::Result<Step>,
    ) {
        match step {
            Ok(Step::Answer(status)) => job.state = State::Done(status),
            Ok(Step::Sync) => self.awaiting_sync.push(ticket),
            Ok(Step::Wait(operation)) => {
                let uring = self.uring.as_mut().expect("only a job that may wait does");
                uring.push(
                    operation,
                    Some((ticket, operation)),
                    mem::take(&mut job.buffers),
                );
            }
            Ok(Step::Cut(outage)) => {
                device.black_out();
                self.outage = Some(outage);
            }
            Err(error) => self.fail(device, job, &error),
        }
    }

    fn end_sync(&mut self, device: &Device, jobs: &mut impl Jobs, result: io::Result<()>) {
        let result = device.disk.synced(result);
        while let Some(ticket) = self.syncing.pop() {
            let job = jobs.job(ticket);
            match &result {
                Ok(()) => {
                    device.disk.end_flush(mem::take(&mut job.barrier));
                    job.state = State::Done(Status::Ok);
                }
                Err(error) => self.fail(device, job, error),
            }
        }
    }

    fn fail(&mut self, device: &Device, job: &mut Job, error: &io::Error) {
        job.state = State::Done(Status::IoError);
        if let Request::Disk { info, .. } = job.request {
            self.warn(device, || format!("the host failed a {info}: {error}"));
        }
    }

    fn warn(&mut self, device: &Device, message: impl FnOnce() -> String) {
        if self.warnings < MAX_WARNINGS {
            self.warnings += 1;
            let last = if self.warnings == MAX_WARNINGS {
                " (more are only counted)"
            } else {
                ""
            };
            device.events.warn(message() + last);
        }
    }
}
