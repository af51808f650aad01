//! The drives of a daemon with their workers, and the changes of state that concern them all:
//! rules come and go, and the power fails and returns.
//!
//! It outlives each front end. Locks are taken in the order `state`, a worker, the rules, the
//! storage.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::{Arc, Mutex};

use tokio::sync::watch;

use crate::block::SECTOR;
use crate::config::Config;
use crate::drive::{Drive, Shared};
use crate::error::{Context, Error};
use crate::event::{Cut, Event, Lose};
use crate::fault::{self, Rule};
use crate::mutex::lock;
use crate::random::Random;
use crate::stats::{Counters, RuleStatus, Stats};
use crate::worker::{SharedWorker, Worker};

/// Power cuts draw from the random streams from here on. Rules use those of their ids.
const CUT_STREAMS: u64 = 1 << 63;

pub(crate) struct Enclosure {
    pub(crate) shared: Arc<Shared>,
    pub(crate) bays: Vec<Bay>,
    /// Held throughout each change of power or of front end.
    state: Mutex<State>,
    is_stopped: watch::Sender<bool>,
}

/// A drive, and the workers that serve its queues.
pub(crate) struct Bay {
    pub(crate) drive: Drive,
    pub(crate) workers: Vec<SharedWorker>,
}

#[derive(Default)]
struct State {
    power_cuts: u64,
    connections: u64,
    connected: bool,
}

impl Bay {
    fn open(drive: Drive) -> Result<Self, Error> {
        let workers =
            (0..drive.config.thread_count()).map(|_| SharedWorker::new(Worker::new(&drive)?));
        let workers = workers
            .collect::<Result<_, _>>()
            .action("cannot set up a worker")?;
        Ok(Self { drive, workers })
    }

    pub(crate) fn each_worker(&self, mut act: impl FnMut(&mut Worker)) {
        self.workers.iter().for_each(|worker| worker.with(&mut act));
    }
}

impl Enclosure {
    pub(crate) fn open(config: &Config) -> Result<Self, Error> {
        config.check()?;
        let faults = &config.faults;
        let from_file = faults
            .fault_file
            .as_deref()
            .map(fault::file::read)
            .transpose()?;
        // A fresh seed is short enough to type, and exact in any JSON reader.
        let seed = faults
            .seed
            .unwrap_or_else(|| RandomState::new().hash_one(()) >> 32);
        let shared = Arc::new(Shared::new(seed));
        let enclosure = Self {
            bays: vec![Bay::open(Drive::open(config, shared.clone())?)?],
            shared,
            state: Mutex::default(),
            is_stopped: watch::Sender::new(false),
        };
        for rule in faults
            .fault
            .iter()
            .cloned()
            .chain(from_file.unwrap_or_default())
        {
            enclosure.add_rule(rule)?;
        }
        Ok(enclosure)
    }

    fn drives(&self) -> impl Iterator<Item = &Drive> {
        self.bays.iter().map(|bay| &bay.drive)
    }

    pub(crate) fn images(&self) -> Vec<&Path> {
        self.drives().map(|drive| &*drive.config.image).collect()
    }

    /// Starts the logs, if they are wanted. That replaces the old ones, so it is done last of all.
    pub(crate) fn start_recording(&self) -> Result<(), Error> {
        self.drives().try_for_each(|drive| {
            drive
                .storage
                .start_recording(&drive.config, &self.shared.events)
        })
    }

    pub(crate) fn mark(&self, text: &str) -> Result<(), Error> {
        self.drives().try_for_each(|drive| drive.storage.mark(text))
    }

    pub(crate) fn add_rule(&self, rule: Rule) -> Result<RuleStatus, Error> {
        let geometry = self.bays[0].drive.geometry();
        self.shared.change_rules(|rules| rules.add(rule, geometry))
    }

    /// Removes one rule, or all, and returns how many there were.
    pub(crate) fn remove_rules(&self, id: Option<u64>) -> usize {
        let gone = self.shared.change_rules(|rules| rules.remove(id));
        for bay in &self.bays {
            bay.each_worker(|worker| worker.lift_holds(&gone));
        }
        gone.len()
    }

    pub(crate) fn power_cut(&self, rule: Option<u64>, lose: Lose) -> Result<Cut, Error> {
        let mut state = lock(&self.state);
        self.shared.set_power(false);
        let bay = &self.bays[0];
        bay.each_worker(|worker| worker.fail_all(&bay.drive));
        let mut random = Random::new(self.shared.seed, CUT_STREAMS + state.power_cuts);
        state.power_cuts += 1;
        let losses = bay
            .drive
            .storage
            .crash(lose, &mut random)
            .action("the power cut could not undo every write");
        let (at_risk, lost) = losses
            .as_ref()
            .map_or((0, 0), |losses| (losses.at_risk, losses.lost));
        let cut = Cut {
            rule,
            lose,
            sectors_at_risk: at_risk / SECTOR,
            sectors_lost: lost / SECTOR,
        };
        if let Err(error) = &losses {
            bay.drive.warn(error.to_string());
        }
        self.shared.events.send(Event::PowerCut(cut));
        losses.map(|_| cut)
    }

    pub(crate) fn power_on(&self) {
        let _state = lock(&self.state);
        if !self.shared.set_power(true) {
            self.shared.events.send(Event::PowerOn);
            self.bays
                .iter()
                .flat_map(|bay| &bay.workers)
                .for_each(SharedWorker::wake);
        }
    }

    pub(crate) fn connect(&self) {
        self.power_on();
        let mut state = lock(&self.state);
        state.connections += 1;
        state.connected = true;
        self.shared.events.send(Event::Connected);
    }

    /// Forgets the requests that the front end left, and keeps all that it was told is written.
    pub(crate) fn disconnect(&self, disk: usize) {
        let bay = &self.bays[disk];
        bay.each_worker(|worker| worker.detach(&bay.drive));
        let mut state = lock(&self.state);
        // If a rule has just switched the power off, the cut must still find the cache's writes.
        if self.shared.is_powered() {
            bay.drive.storage.settle();
        }
        state.connected = false;
        self.shared.events.send(Event::Disconnected);
    }

    pub(crate) fn stats(&self) -> Stats {
        let state = lock(&self.state);
        let (mut total, mut in_flight, mut volatile_bytes) = (Counters::default(), 0, 0);
        for bay in &self.bays {
            bay.each_worker(|worker| {
                total.add(worker.counters());
                in_flight += worker.in_flight();
            });
            volatile_bytes += bay.drive.storage.volatile_bytes();
        }
        Stats {
            faults: self.shared.rules().faults(),
            in_flight,
            volatile_bytes,
            power_cuts: state.power_cuts,
            connections: state.connections,
            connected: state.connected,
            powered: self.shared.is_powered(),
            seed: self.shared.seed,
            ..total.stats()
        }
    }

    pub(crate) fn running(&self) -> Result<&Self, Error> {
        if *self.is_stopped.borrow() {
            Err(Error::Stopped)
        } else {
            Ok(self)
        }
    }

    pub(crate) async fn stopped(&self) {
        let mut is_stopped = self.is_stopped.subscribe();
        let _ = is_stopped.wait_for(|&stopped| stopped).await;
    }

    /// Lets go of the images and the logs, once no front end is connected.
    pub(crate) fn stop(&self) -> Result<(), Error> {
        let _state = lock(&self.state);
        self.is_stopped.send_replace(true);
        let closed: Vec<_> = self.drives().map(|drive| drive.storage.close()).collect();
        self.shared.events.close();
        closed.into_iter().collect()
    }
}
