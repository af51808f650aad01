//! What a transport attaches to: one disk of a [`DiskSet`], and the workers that serve it.
//!
//! A worker can switch the power off, but cannot stop the other workers while it is locked itself.
//! So it returns a [`PendingCut`], and the cut is finished here.

use std::sync::Arc;

use crate::disk_set::{DiskSet, WorkerPool};
use crate::engine::{Disk, PendingCut};
use crate::virtio::Settings;
use crate::worker::{SharedWorker, Stop, Wakeup, Worker};

pub(crate) struct Endpoint {
    disk_set: Arc<DiskSet>,
    number: usize,
}

impl Endpoint {
    pub(crate) fn new(disk_set: Arc<DiskSet>, number: usize) -> Self {
        Self { disk_set, number }
    }

    pub(crate) fn disk(&self) -> &Disk {
        &self.pool().disk
    }

    /// Queue `n` belongs to the worker at `n % len`.
    pub(crate) fn workers(&self) -> &[SharedWorker] {
        &self.pool().workers
    }

    pub(crate) fn each_worker(&self, act: impl FnMut(&mut Worker)) {
        self.pool().each_worker(act);
    }

    /// Runs a worker on the calling thread until it has nothing to do.
    pub(crate) fn work(&self, worker: usize, wakeup: Wakeup, settings: &Settings) {
        self.finish_cut(self.workers()[worker].run(self.disk(), wakeup, settings));
    }

    /// Completes what is in flight on a queue, and takes no more from it.
    pub(crate) fn stop_queue(&self, queue: u16) {
        self.stop(queue, Stop::FrontEnd);
    }

    pub(crate) fn connect(&self) {
        self.disk_set.connect(self.number);
    }

    /// A device that is plugged in again has power, as one on a new connection has.
    pub(crate) fn replug(&self) {
        self.disk_set.power_on();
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
        self.disk_set.disconnect(self.number);
    }

    fn stop(&self, queue: u16, stop: Stop) {
        let worker = &self.workers()[usize::from(queue) % self.workers().len()];
        self.finish_cut(worker.with(|worker| worker.stop_queue(self.disk(), queue, stop)));
    }

    fn pool(&self) -> &WorkerPool {
        &self.disk_set.pools[self.number]
    }

    fn finish_cut(&self, cut: Option<PendingCut>) {
        if let Some(PendingCut { rule, lose }) = cut {
            // A failure is also sent as an event.
            let _ = self.disk_set.power_cut(Some(rule), lose);
        }
    }
}
