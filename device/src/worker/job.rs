//! A request in flight, from being taken off the ring to getting its status.

use std::io;
use std::time::Instant;

use crate::block::{Op, RequestInfo};
use crate::config::SERIAL_BYTES;
use crate::drive::{Drive, Step, Transfer};
use crate::fault::{Plan, RuleSet};
use crate::powercut::Barrier;
use crate::stats::Counters;
use crate::sys::{Buffers, Operation, segment};
use crate::virtio::request::{Request, Status};

/// Identifies a request by its queue and head descriptor.
#[derive(Clone, Copy)]
pub(super) struct RequestId {
    pub(super) queue: u16,
    pub(super) head: u16,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum State {
    Free,
    Running,
    Done(Status),
}

/// The state of a request. The next request with the same head descriptor reuses it.
pub(super) struct Job {
    pub(super) id: RequestId,
    pub(super) state: State,
    pub(super) request: Request,
    pub(super) buffers: Buffers,
    pub(super) plan: Plan,
    /// What it covers, if it is a flush.
    pub(super) barrier: Barrier,
    arrived: Instant,
    write_through: bool,
}

impl Job {
    pub(super) fn new(id: RequestId) -> Self {
        Self {
            id,
            state: State::Free,
            request: Request::default(),
            buffers: Buffers::default(),
            plan: Plan::default(),
            barrier: Barrier::default(),
            arrived: Instant::now(),
            write_through: false,
        }
    }

    /// Takes on a request, whose data is already in `buffers`.
    pub(super) fn begin(&mut self, request: Request, arrived: Instant, write_through: bool) {
        self.state = State::Running;
        self.request = request;
        self.plan = Plan::default();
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

    /// Has the rules make its plan. A flush that they let through is submitted from now, so it
    /// does not cover the writes of its own batch, which have not completed.
    pub(super) fn evaluate(&mut self, drive: &Drive, rules: Option<&mut RuleSet>) {
        let Some(info) = self.info() else { return };
        if let Some(rules) = rules {
            rules.evaluate(
                &info,
                drive.geometry(),
                self.arrived,
                &mut self.plan,
                &drive.shared.events,
            );
        }
        if info.op == Op::Flush && self.plan.effect.is_none() {
            self.barrier = drive.storage.begin_flush();
        }
    }

    /// When the rules let it start, unless it hangs.
    pub(super) fn due(&self) -> Option<Instant> {
        self.plan.wait().map(|wait| self.arrived + wait)
    }

    /// Does all of it that can be done now. Unless it `may_wait` for io_uring, that is all of it.
    pub(super) fn start(&mut self, drive: &Drive, may_wait: bool) -> io::Result<Step> {
        if !self.buffers.is_intact() {
            return Ok(Step::Fail);
        }
        if let Some(mut transfer) = self.transfer(drive) {
            return transfer.start(may_wait);
        }
        let mut serial = drive.config.serial.clone().into_bytes();
        serial.resize(SERIAL_BYTES, 0);
        segment::scatter(self.buffers.data(), &serial);
        Ok(Step::Succeed)
    }

    /// The step after io_uring has done `operation`.
    pub(super) fn resume(
        &mut self,
        drive: &Drive,
        operation: Operation,
        result: io::Result<u64>,
    ) -> io::Result<Step> {
        let mut transfer = self.transfer(drive).expect("only a transfer waits");
        transfer.resume(operation, result)
    }

    /// Gives the driver its status, and returns the used length. That counts only bytes written
    /// without a gap from the first writable one (virtio 1.2, 2.7.8.2), so it leaves out a status
    /// that follows an unfilled buffer.
    pub(super) fn finish(&mut self, status: Status, now: Instant, counters: &mut Counters) -> u32 {
        self.buffers.write_status(status as u8);
        self.state = State::Free;
        match self.request {
            Request::Disk { info, .. } => {
                counters.completed(&info, status == Status::Ok, now - self.arrived)
            }
            Request::Invalid(_) => counters.invalid += 1,
            Request::GetId => {}
        }
        let data = match (self.request, status) {
            (Request::Disk { info, .. }, Status::Ok) if info.op == Op::Read => info.bytes as usize,
            (Request::GetId, Status::Ok) => {
                segment::total_len(self.buffers.data()).min(SERIAL_BYTES)
            }
            _ => 0,
        };
        data as u32 + u32::from(data as u64 == self.buffers.writable)
    }

    fn transfer<'a>(&'a mut self, drive: &'a Drive) -> Option<Transfer<'a>> {
        let Request::Disk { info, unmap } = self.request else {
            return None;
        };
        Some(Transfer {
            drive,
            info,
            unmap,
            write_through: self.write_through,
            data: self.buffers.data(),
            plan: &self.plan,
        })
    }
}
