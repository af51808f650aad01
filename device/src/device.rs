//! One virtio-blk device, as a transport sees it: a drive of an enclosure, and its workers.
//!
//! A worker can switch the power off, but cannot stop the other workers while it is locked itself.
//! So it returns a [`PendingCut`], and the cut is finished here.

use std::sync::Arc;

use crate::drive::{Drive, PendingCut};
use crate::enclosure::{Bay, Enclosure};
use crate::virtio::Settings;
use crate::worker::{SharedWorker, Stop, Wakeup, Worker};

pub(crate) struct Device {
    enclosure: Arc<Enclosure>,
    number: usize,
}

impl Device {
    pub(crate) fn new(enclosure: Arc<Enclosure>, number: usize) -> Self {
        Self { enclosure, number }
    }

    pub(crate) fn drive(&self) -> &Drive {
        &self.bay().drive
    }

    /// Queue `n` belongs to the worker at `n % len`.
    pub(crate) fn workers(&self) -> &[SharedWorker] {
        &self.bay().workers
    }

    pub(crate) fn each_worker(&self, act: impl FnMut(&mut Worker)) {
        self.bay().each_worker(act);
    }

    /// Runs a worker on the calling thread until it has nothing to do.
    pub(crate) fn work(&self, worker: usize, wakeup: Wakeup, settings: &Settings) {
        self.finish_cut(self.workers()[worker].run(self.drive(), wakeup, settings));
    }

    /// Completes what is in flight on a queue, and takes no more from it.
    pub(crate) fn stop_queue(&self, queue: u16) {
        self.stop(queue, Stop::FrontEnd);
    }

    pub(crate) fn connect(&self) {
        self.enclosure.connect(self.number);
    }

    /// A device that is plugged in again has power, as one on a new connection has.
    pub(crate) fn replug(&self) {
        self.enclosure.power_on();
    }

    /// Stops the queues that have no inflight memory, completing what they have taken.
    pub(crate) fn settle_untracked(&self) {
        let mut queues = Vec::new();
        self.each_worker(|worker| queues.extend(worker.untracked_queues()));
        queues
            .into_iter()
            .for_each(|queue| self.stop(queue, Stop::Shutdown));
    }

    pub(crate) fn disconnect(&self) {
        self.enclosure.disconnect(self.number);
    }

    fn stop(&self, queue: u16, stop: Stop) {
        let worker = &self.workers()[usize::from(queue) % self.workers().len()];
        self.finish_cut(worker.with(|worker| worker.stop_queue(self.drive(), queue, stop)));
    }

    fn bay(&self) -> &Bay {
        &self.enclosure.bays[self.number]
    }

    fn finish_cut(&self, cut: Option<PendingCut>) {
        if let Some(PendingCut { rule, lose }) = cut {
            // A failure is also sent as an event.
            let _ = self.enclosure.power_cut(Some(rule), lose);
        }
    }
}
