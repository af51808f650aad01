//! The device: its disk, rules and workers, and the changes of state that concern them all.
//!
//! It outlives each front end. Locks are taken in the order `life`, a worker, `rules`, the disk.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};

use tokio::sync::watch;

use crate::control::{Hub, Meter, SECTOR};
use crate::disk::Disk;
use crate::error::Context;
use crate::fault::{self, RuleSet};
use crate::random::Random;
use crate::virtio::Settings;
use crate::virtio::request::Limits;
use crate::worker::{Outage, Station, Wakeup, Worker};
use crate::{Config, Cut, Error, Event, Lose, Rule, RuleStatus, Stats, lock};

/// Power cuts draw from the random streams from here on. Rules use those of their ids.
const CUT_STREAMS: u64 = 1 << 63;

pub(crate) struct Device {
    pub(crate) config: Config,
    pub(crate) limits: Limits,
    pub(crate) seed: u64,
    pub(crate) disk: Disk,
    pub(crate) events: Arc<Hub>,
    pub(crate) stations: Vec<Station>,
    rules: Mutex<RuleSet>,
    /// Lets requests pass without locking `rules`.
    has_rules: AtomicBool,
    powered: AtomicBool,
    /// Held throughout each change of power or of front end.
    life: Mutex<Life>,
    is_stopped: watch::Sender<bool>,
}

#[derive(Default)]
struct Life {
    power_cuts: u64,
    connections: u64,
    connected: bool,
}

impl Device {
    pub(crate) fn open(config: &Config) -> Result<Self, Error> {
        config.check()?;
        let from_file = config
            .faults
            .fault_file
            .as_deref()
            .map(fault::file::read)
            .transpose()?;
        // A fresh seed is short enough to type, and exact in any JSON reader.
        let seed = config
            .faults
            .seed
            .unwrap_or_else(|| RandomState::new().hash_one(()) >> 32);
        let disk = Disk::open(config)?;
        let limits = Limits {
            size: disk.image.size(),
            block: config.block_size.into(),
            read_only: config.read_only,
        };
        let stations =
            (0..config.thread_count()).map(|_| Station::new(Worker::new(config, &disk)?));
        let device = Self {
            stations: stations
                .collect::<Result<_, _>>()
                .action("cannot set up a worker")?,
            rules: Mutex::new(RuleSet::new(seed, limits)),
            config: config.clone(),
            limits,
            seed,
            disk,
            events: Arc::default(),
            has_rules: AtomicBool::new(false),
            powered: AtomicBool::new(true),
            life: Mutex::default(),
            is_stopped: watch::Sender::new(false),
        };
        for rule in config
            .faults
            .fault
            .iter()
            .cloned()
            .chain(from_file.unwrap_or_default())
        {
            device.add_rule(rule)?;
        }
        Ok(device)
    }

    pub(crate) fn rules(&self) -> MutexGuard<'_, RuleSet> {
        lock(&self.rules)
    }

    /// The rules, if there are any.
    pub(crate) fn armed_rules(&self) -> Option<MutexGuard<'_, RuleSet>> {
        self.has_rules.load(SeqCst).then(|| self.rules())
    }

    pub(crate) fn add_rule(&self, rule: Rule) -> Result<RuleStatus, Error> {
        let mut rules = self.rules();
        let status = rules.add(rule)?;
        self.has_rules.store(true, SeqCst);
        Ok(status)
    }

    /// Removes one rule, or all, and returns how many there were.
    pub(crate) fn remove_rules(&self, id: Option<u64>) -> usize {
        let mut rules = self.rules();
        let gone = rules.remove(id);
        self.has_rules.store(!rules.is_empty(), SeqCst);
        drop(rules);
        self.visit_workers(|worker| worker.lift_holds(&gone));
        gone.len()
    }

    pub(crate) fn visit_workers(&self, mut act: impl FnMut(&mut Worker)) {
        self.stations
            .iter()
            .for_each(|station| station.visit(&mut act));
    }

    /// Runs a worker on the calling thread until it has nothing to do.
    pub(crate) fn work(&self, worker: usize, wakeup: Wakeup, settings: &Settings) {
        self.suffer(self.stations[worker].run(self, wakeup, settings));
    }

    /// Answers what is in flight on a queue, and takes no more from it.
    pub(crate) fn stop_queue(&self, queue: u16) {
        let station = &self.stations[usize::from(queue) % self.stations.len()];
        self.suffer(station.visit(|worker| worker.stop_queue(self, queue)));
    }

    pub(crate) fn is_powered(&self) -> bool {
        self.powered.load(SeqCst)
    }

    /// Silences every worker at once. [`power_cut`](Self::power_cut) must follow.
    pub(crate) fn black_out(&self) {
        self.powered.store(false, SeqCst);
    }

    /// Completes the cut that a rule began, now that its worker is free to be visited.
    fn suffer(&self, outage: Option<Outage>) {
        if let Some(Outage { rule, lose }) = outage {
            // A failure is also sent as an event.
            let _ = self.power_cut(Some(rule), lose);
        }
    }

    pub(crate) fn power_cut(&self, rule: Option<u64>, lose: Lose) -> Result<Cut, Error> {
        let mut life = lock(&self.life);
        self.black_out();
        self.visit_workers(|worker| worker.fail_all(self));
        let mut random = Random::new(self.seed, CUT_STREAMS + life.power_cuts);
        life.power_cuts += 1;
        let losses = self
            .disk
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
            self.events.warn(error.to_string());
        }
        self.events.send(Event::PowerCut(cut));
        losses.map(|_| cut)
    }

    pub(crate) fn power_on(&self) {
        let _life = lock(&self.life);
        if !self.powered.swap(true, SeqCst) {
            self.events.send(Event::PowerOn);
            self.stations.iter().for_each(Station::ring_bell);
        }
    }

    pub(crate) fn connect(&self) {
        self.power_on();
        let mut life = lock(&self.life);
        life.connections += 1;
        life.connected = true;
        self.events.send(Event::Connected);
    }

    /// Forgets the requests that the front end left, and keeps all that it was told is written.
    pub(crate) fn disconnect(&self) {
        self.visit_workers(|worker| worker.detach(self));
        let mut life = lock(&self.life);
        // If a rule has just cut the power, the cache is the cut's to empty.
        if self.is_powered() {
            self.disk.settle();
        }
        life.connected = false;
        self.events.send(Event::Disconnected);
    }

    pub(crate) fn stats(&self) -> Stats {
        let life = lock(&self.life);
        let (mut total, mut in_flight) = (Meter::default(), 0);
        self.visit_workers(|worker| {
            total.add(worker.meter());
            in_flight += worker.in_flight();
        });
        let faults = self.rules().faults();
        Stats {
            faults,
            in_flight,
            volatile_bytes: self.disk.volatile_bytes(),
            power_cuts: life.power_cuts,
            connections: life.connections,
            connected: life.connected,
            powered: self.is_powered(),
            seed: self.seed,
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
        let _ = self
            .is_stopped
            .subscribe()
            .wait_for(|&stopped| stopped)
            .await;
    }

    /// Lets go of the image and the log, once no front end is connected.
    pub(crate) fn stop(&self) -> Result<(), Error> {
        let _life = lock(&self.life);
        self.is_stopped.send_replace(true);
        let closed = self.disk.close();
        self.events.close();
        closed
    }
}
