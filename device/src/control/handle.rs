//! Carries out commands on the devices of this process.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use super::protocol::{Control, sealed::Sealed};
use crate::disk_set::DiskSet;
use crate::error::Error;
use crate::event::{Cut, Finding, Lose};
use crate::event_bus::Events;
use crate::fault::Origin;
use crate::queue_status::QueueStatus;
use crate::stats::{RuleStatus, Stats};

/// Controls a [`Daemon`](crate::Daemon) of this process. Once that has stopped, only `list`,
/// `stats` and `audit` still succeed.
#[derive(Clone)]
pub struct Handle(pub(crate) Arc<DiskSet>);

impl Handle {
    /// The events from now on.
    pub fn subscribe(&self) -> Events {
        self.0.shared.events.subscribe()
    }

    /// Ends the write log, if there is one, and starts a new one at `log`, if that is given. The
    /// image as it stands is the new log's base, so all that the volatile cache holds becomes
    /// durable. Fails, starting nothing, if the old log is incomplete.
    pub fn record_to(&self, log: Option<&Path>) -> Result<(), Error> {
        self.0.running()?.record_to(log)
    }

    /// The bytes of each disk that the guest has changed since the last call. The first call
    /// only starts the lists. No request may be in flight.
    #[doc(hidden)]
    pub fn take_changed(&self) -> Vec<Option<Vec<std::ops::Range<u64>>>> {
        self.0
            .disks()
            .map(|disk| disk.store.take_changed())
            .collect()
    }

    /// Also gives the bytes of each disk that the guest reads while `act` runs.
    #[doc(hidden)]
    pub fn reads_during<T>(&self, act: impl FnOnce() -> T) -> (T, Vec<Vec<std::ops::Range<u64>>>) {
        let list = |is_on| Vec::from_iter(self.0.disks().map(|it| it.store.list_reads(is_on)));
        list(true);
        (act(), list(false))
    }

    /// Changes the time that [`FaultOptions::linger`](crate::FaultOptions::linger) set.
    pub fn set_linger(&self, time: Option<Duration>) -> Result<(), Error> {
        self.0.running()?.set_linger(time)
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Handle").field(&self.0.images()).finish()
    }
}

/// Two handles are equal if they control the same daemon.
impl PartialEq for Handle {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Sealed for Handle {}

impl Control for Handle {
    fn add(&self, rule: &str) -> Result<RuleStatus, Error> {
        self.0.running()?.add_rule(rule.parse()?, Origin::User)
    }

    fn list(&self) -> Result<Vec<RuleStatus>, Error> {
        Ok(self.0.shared.rules().list())
    }

    fn remove(&self, id: u64) -> Result<(), Error> {
        match self.0.running()?.remove_rules(Some(id)) {
            0 => Err(Error::Refused(format!("no rule has the id {id}"))),
            _ => Ok(()),
        }
    }

    fn clear(&self) -> Result<(), Error> {
        self.0.running()?.remove_rules(None);
        Ok(())
    }

    fn stats(&self) -> Result<Stats, Error> {
        self.0.stats(None)
    }

    fn disk_stats(&self, disk: usize) -> Result<Stats, Error> {
        self.0.stats(Some(disk))
    }

    fn mark(&self, text: &str) -> Result<(), Error> {
        self.0.running()?.mark(text)
    }

    fn power_cut(&self, lose: Lose) -> Result<Cut, Error> {
        self.0.running()?.power_cut(None, lose)
    }

    fn power_on(&self) -> Result<(), Error> {
        self.0.running()?.power_on();
        Ok(())
    }

    fn resize(&self, disk: usize, size: u64) -> Result<(), Error> {
        self.0.running()?.pool(disk)?.disk.resize(size)
    }

    fn queues(&self) -> Result<Vec<QueueStatus>, Error> {
        Ok(self.0.running()?.queues())
    }

    fn audit(&self) -> Result<Vec<Finding>, Error> {
        self.0.findings()
    }

    fn advance(&self, time: Duration) -> Result<(), Error> {
        self.0.running()?.advance_clock(time)
    }
}
