//! A request in flight, and what each verdict of the rules makes of it.

use std::io;
use std::ops::Range;
use std::time::Instant;

use crate::config::SERIAL_BYTES;
use crate::control::Meter;
use crate::device::Device;
use crate::disk::{Attempt, Change, Disk};
use crate::fault::{Effect, RuleSet, Then, Verdict, damage};
use crate::powercut::Barrier;
use crate::sys::{Buffers, Operation, segment};
use crate::virtio::request::{Invalid, Request, Status};
use crate::{Lose, Op, RequestInfo};

/// Finds a job again.
#[derive(Clone, Copy)]
pub(super) struct Ticket {
    pub(super) queue: u16,
    pub(super) head: u16,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum State {
    Free,
    Running,
    Done(Status),
}

/// A power cut that a rule has begun.
pub(crate) struct Outage {
    pub(crate) rule: u64,
    pub(crate) lose: Lose,
}

/// What a job needs next.
pub(super) enum Step {
    Answer(Status),
    /// The image must be synced before it is answered.
    Sync,
    Wait(Operation),
    Cut(Outage),
}

/// It is reused by each request that starts at the same descriptor.
pub(super) struct Job {
    pub(super) ticket: Ticket,
    pub(super) state: State,
    pub(super) request: Request,
    pub(super) buffers: Buffers,
    pub(super) verdict: Verdict,
    /// What it covers, if it is a flush.
    pub(super) barrier: Barrier,
    arrived: Instant,
    write_through: bool,
}

impl Job {
    pub(super) fn new(ticket: Ticket) -> Self {
        Self {
            ticket,
            state: State::Free,
            request: Request::default(),
            buffers: Buffers::default(),
            verdict: Verdict::default(),
            barrier: Barrier::default(),
            arrived: Instant::now(),
            write_through: false,
        }
    }

    /// Takes on a request, whose data is already in `buffers`.
    pub(super) fn begin(&mut self, request: Request, arrived: Instant, write_through: bool) {
        self.state = State::Running;
        self.request = request;
        self.verdict = Verdict::default();
        self.barrier = Barrier::default();
        self.arrived = arrived;
        self.write_through = write_through;
    }

    /// What it asks of the disk, if anything.
    pub(super) fn info(&self) -> Option<RequestInfo> {
        match self.request {
            Request::Disk { info, .. } => Some(info),
            _ => None,
        }
    }

    /// Gets the verdict of the rules. A flush that they let through is submitted from now, so it
    /// does not cover the writes of its own batch, which have not completed.
    pub(super) fn judge(&mut self, device: &Device, rules: Option<&mut RuleSet>) {
        let Some(info) = self.info() else { return };
        if let Some(rules) = rules {
            rules.judge(&info, self.arrived, &mut self.verdict, &device.events);
        }
        if info.op == Op::Flush && self.verdict.effect.is_none() {
            self.barrier = device.disk.begin_flush();
        }
    }

    /// When the rules let it start, unless it hangs.
    pub(super) fn due(&self) -> Option<Instant> {
        self.verdict.wait().map(|wait| self.arrived + wait)
    }

    /// Does all of it that can be done now. Unless it `may_wait` for io_uring, that is all of it.
    pub(super) fn attempt(&self, device: &Device, may_wait: bool) -> io::Result<Step> {
        let (info, unmap) = match self.request {
            Request::Disk { info, unmap } => (info, unmap),
            Request::Invalid(Invalid(status, _)) => return Ok(Step::Answer(status)),
            Request::GetId => {
                let mut serial = device.config.serial.clone().into_bytes();
                serial.resize(SERIAL_BYTES, 0);
                segment::scatter(self.buffers.data(), &serial);
                return Ok(Step::Answer(Status::Ok));
            }
        };
        match &self.verdict.effect {
            None if info.op == Op::Flush => Ok(Step::Sync),
            None => self.transfer(&device.disk, &info, unmap, may_wait),
            Some(effect) => self.suffer(effect, device, &info, may_wait),
        }
    }

    /// The step after io_uring has done `operation`. What came back short is done again.
    pub(super) fn resume(
        &self,
        device: &Device,
        operation: Operation,
        result: io::Result<u64>,
    ) -> io::Result<Step> {
        let moves_data = !matches!(operation, Operation::Allocate { .. });
        match (self.info(), result) {
            (Some(info), Ok(moved)) if moved == info.bytes || !moves_data => {
                device.disk.image.note_done(operation, &self.range(&info));
                Ok(self.after_transfer(&info))
            }
            _ => self.attempt(device, false),
        }
    }

    /// Gives the driver its status, and returns how many bytes it has been given in all.
    pub(super) fn conclude(&mut self, status: Status, now: Instant, meter: &mut Meter) -> u32 {
        self.buffers.write_status(status as u8);
        self.state = State::Free;
        match self.request {
            Request::Disk { info, .. } => {
                meter.answered(&info, status == Status::Ok, now - self.arrived)
            }
            Request::Invalid(_) => meter.invalid += 1,
            Request::GetId => {}
        }
        let data = match (self.request, status) {
            (Request::Disk { info, .. }, Status::Ok) if info.op == Op::Read => info.bytes as usize,
            (Request::GetId, Status::Ok) => {
                segment::total_len(self.buffers.data()).min(SERIAL_BYTES)
            }
            _ => 0,
        };
        data as u32 + 1
    }

    fn transfer(
        &self,
        disk: &Disk,
        info: &RequestInfo,
        unmap: bool,
        may_wait: bool,
    ) -> io::Result<Step> {
        let (range, data) = (self.range(info), self.buffers.data());
        let change = match info.op {
            Op::Write => Some(Change::Write(data)),
            Op::Zeroes => Some(Change::Zeroes { unmap }),
            Op::Discard => Some(Change::Discard),
            Op::Read | Op::Flush => None,
        };
        let done = |()| Attempt::Done;
        let attempt = match change {
            _ if range.is_empty() => Attempt::Done,
            None if may_wait => disk.image.try_read(&range, data)?,
            None => disk.image.read(&range, data).map(done)?,
            Some(change) if may_wait => disk.try_change(&range, change, self.write_through)?,
            Some(change) => disk.change(&range, change, self.write_through).map(done)?,
        };
        Ok(match attempt {
            Attempt::Done => self.after_transfer(info),
            Attempt::WouldBlock(operation) => Step::Wait(operation),
        })
    }

    fn suffer(
        &self,
        effect: &Effect,
        device: &Device,
        info: &RequestInfo,
        may_wait: bool,
    ) -> io::Result<Step> {
        let (disk, range, data) = (&device.disk, &info.range(), self.buffers.data());
        Ok(match *effect {
            Effect::Fail => Step::Answer(Status::IoError),
            Effect::Drop => Step::Answer(Status::Ok),
            Effect::Cut { rule, lose } => Step::Cut(Outage { rule, lose }),
            Effect::Misdirect { .. } => self.transfer(disk, info, false, may_wait)?,
            Effect::Corrupt(ref bits) => {
                match info.op {
                    Op::Read => damage::corrupt_read(disk, range, data, bits)?,
                    _ => damage::corrupt_write(disk, range, data, bits, self.write_through)?,
                }
                self.after_transfer(info)
            }
            Effect::Tear { rule, tear, then } => {
                // The part stored as the power fails is on the disk by definition.
                let durable = self.write_through || matches!(then, Then::Cut(_));
                let block = device.limits.block as usize;
                damage::tear(disk, range, data, tear, block, durable)?;
                match then {
                    Then::Cut(lose) => Step::Cut(Outage { rule, lose }),
                    Then::Error => Step::Answer(Status::IoError),
                    Then::Ok => self.after_transfer(info),
                }
            }
        })
    }

    fn after_transfer(&self, info: &RequestInfo) -> Step {
        if self.write_through && info.op != Op::Read {
            Step::Sync
        } else {
            Step::Answer(Status::Ok)
        }
    }

    /// The bytes of the disk that it reaches, which a rule may have moved.
    fn range(&self, info: &RequestInfo) -> Range<u64> {
        match self.verdict.effect {
            Some(Effect::Misdirect { offset }) => offset..offset + info.bytes,
            _ => info.range(),
        }
    }
}
