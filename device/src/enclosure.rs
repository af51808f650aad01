//! The drives of a daemon with their workers, and the changes of state that concern them all:
//! rules come and go, and the power fails and returns.
//!
//! It outlives each front end. Locks are taken in the order `state`, a worker, the rules, the
//! storage.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use faultblk_host::lock;
use tokio::sync::watch;

use crate::block::{self, SECTOR};
use crate::config::{self, Config, FaultOptions};
use crate::disk::Recorder;
use crate::drive::{Drive, Shared};
use crate::error::{Context, Error};
use crate::event::{Cut, Event, Lose};
use crate::fault::{self, Rule};
use crate::random::Random;
use crate::stats::{Counters, RuleStatus, Stats};
use crate::worker::{SharedWorker, Submissions, Worker};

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
    submissions: Arc<Submissions>,
}

struct State {
    power_cuts: u64,
    /// One for each bay.
    links: Vec<Link>,
}

/// How many front ends a drive has had, and whether it has one now.
#[derive(Clone, Copy, Default)]
struct Link {
    connections: u64,
    connected: bool,
}

impl Bay {
    fn open(drive: Drive) -> Result<Self, Error> {
        let submissions = Arc::new(Submissions::new(drive.config.faults.linger));
        let worker = |_| SharedWorker::new(Worker::new(&drive, submissions.clone())?);
        let workers: Result<_, _> = (0..drive.config.thread_count()).map(worker).collect();
        let workers = workers.action("cannot set up a worker")?;
        Ok(Self {
            drive,
            workers,
            submissions,
        })
    }

    fn start_recording(&self, log: &Path) -> Result<(), Error> {
        let Drive {
            storage,
            config,
            shared,
            number,
            ..
        } = &self.drive;
        let member = (shared.disks > 1).then_some((*number as u64, shared.disks as u64));
        storage.start_tracking();
        // A write that io_uring still has would reach the image without being logged.
        self.each_worker(|worker| worker.drain(&self.drive));
        self.submissions.forget();
        storage.start_recording(|image| {
            Recorder::create(log, image, config, member, shared.events.clone())
        })?;
        self.note_linger();
        Ok(())
    }

    fn note_linger(&self) {
        if let Some(time) = self.submissions.linger_time() {
            self.drive
                .storage
                .with_recorder(|recorder| recorder.note_linger(time));
        }
    }

    pub(crate) fn each_worker(&self, mut act: impl FnMut(&mut Worker)) {
        self.workers.iter().for_each(|worker| worker.with(&mut act));
    }
}

impl Enclosure {
    /// Opens a drive for each of `disks`, and arms the rules in `faults` for them all.
    pub(crate) fn open(disks: &[Config], faults: &FaultOptions) -> Result<Self, Error> {
        disks.iter().try_for_each(Config::check)?;
        let from_file = faults
            .fault_file
            .as_deref()
            .map(fault::file::read)
            .transpose()?;
        // A fresh seed is short enough to type, and exact in any JSON reader.
        let seed = faults
            .seed
            .unwrap_or_else(|| RandomState::new().hash_one(()) >> 32);
        let shared = Arc::new(Shared::new(seed, disks.len()));
        let open = |(number, config)| Bay::open(Drive::open(number, config, shared.clone())?);
        let enclosure = Self {
            bays: disks
                .iter()
                .enumerate()
                .map(open)
                .collect::<Result<_, _>>()?,
            shared,
            state: Mutex::new(State {
                power_cuts: 0,
                links: vec![Link::default(); disks.len()],
            }),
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

    pub(crate) fn bay(&self, disk: usize) -> Result<&Bay, Error> {
        let missing = || Error::Refused(block::no_such_disk(disk, self.bays.len()));
        self.bays.get(disk).ok_or_else(missing)
    }

    pub(crate) fn images(&self) -> Vec<&Path> {
        self.drives().map(|drive| &*drive.config.image).collect()
    }

    /// Ends the logs, and starts new ones if there is a `log`. Of several disks, each has that
    /// name with its number after a dot.
    pub(crate) fn record_to(&self, log: Option<&Path>) -> Result<(), Error> {
        let _state = lock(&self.state);
        let closed: Vec<_> = self
            .drives()
            .map(|drive| drive.storage.stop_recording())
            .collect();
        closed.into_iter().collect::<Result<(), _>>()?;
        let Some(log) = log else { return Ok(()) };
        for bay in &self.bays {
            let mut name = log.as_os_str().to_owned();
            if self.bays.len() > 1 {
                name.push(format!(".{}", bay.drive.number));
            }
            bay.start_recording(name.as_ref())?;
        }
        Ok(())
    }

    pub(crate) fn set_linger(&self, time: Option<Duration>) -> Result<(), Error> {
        config::check_linger(time)?;
        for bay in &self.bays {
            bay.submissions.forget();
            bay.submissions.set_linger(time);
            bay.note_linger();
            bay.workers.iter().for_each(SharedWorker::wake);
        }
        Ok(())
    }

    pub(crate) fn mark(&self, text: &str) -> Result<(), Error> {
        self.drives().try_for_each(|drive| drive.storage.mark(text))
    }

    pub(crate) fn add_rule(&self, rule: Rule) -> Result<RuleStatus, Error> {
        let disks: Vec<_> = self.drives().map(Drive::geometry).collect();
        self.shared.change_rules(|rules| rules.add(rule, &disks))
    }

    /// Removes one rule, or all, and returns how many there were.
    pub(crate) fn remove_rules(&self, id: Option<u64>) -> usize {
        let gone = self.shared.change_rules(|rules| rules.remove(id));
        for bay in &self.bays {
            bay.each_worker(|worker| worker.lift_holds(&gone));
        }
        gone.len()
    }

    /// One switch stops every worker of every drive, so no request is answered on one disk after
    /// another has lost its power.
    pub(crate) fn power_cut(&self, rule: Option<u64>, lose: Lose) -> Result<Cut, Error> {
        let mut state = lock(&self.state);
        self.shared.set_power(false);
        for bay in &self.bays {
            bay.each_worker(|worker| worker.fail_all(&bay.drive));
        }
        let mut random = Random::new(self.shared.seed, CUT_STREAMS + state.power_cuts);
        state.power_cuts += 1;
        let mut cut = Cut {
            rule,
            lose,
            sectors_at_risk: 0,
            sectors_lost: 0,
        };
        let mut failure = None;
        for drive in self.drives() {
            let losses = drive.storage.crash(lose, &mut random);
            match losses.action("the power cut could not undo every write") {
                Ok(losses) => {
                    cut.sectors_at_risk += losses.at_risk / SECTOR;
                    cut.sectors_lost += losses.lost / SECTOR;
                }
                Err(error) => drive.warn(failure.insert(error).to_string()),
            }
        }
        self.shared.events.send(Event::PowerCut(cut));
        failure.map_or(Ok(cut), Err)
    }

    pub(crate) fn power_on(&self) {
        let _state = lock(&self.state);
        if !self.shared.is_powered() {
            for bay in &self.bays {
                bay.each_worker(Worker::fail_followers);
            }
            self.shared.set_power(true);
            self.shared.events.send(Event::PowerOn);
            self.bays
                .iter()
                .flat_map(|bay| &bay.workers)
                .for_each(SharedWorker::wake);
        }
    }

    pub(crate) fn connect(&self, disk: usize) {
        self.power_on();
        let mut state = lock(&self.state);
        state.links[disk].connections += 1;
        state.links[disk].connected = true;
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
        state.links[disk].connected = false;
        self.shared.events.send(Event::Disconnected);
    }

    /// The statistics of one disk, or the totals of all.
    pub(crate) fn stats(&self, disk: Option<usize>) -> Result<Stats, Error> {
        let disks = match disk {
            Some(disk) => self.bay(disk).map(|_| disk..disk + 1)?,
            None => 0..self.bays.len(),
        };
        let state = lock(&self.state);
        let links = &state.links[disks.clone()];
        let (mut total, mut in_flight, mut volatile_bytes) = (Counters::default(), 0, 0);
        let mut stopped_queues = 0;
        for bay in &self.bays[disks] {
            bay.each_worker(|worker| {
                total.add(worker.counters());
                in_flight += worker.in_flight();
            });
            volatile_bytes += bay.drive.storage.volatile_bytes();
            stopped_queues += bay.drive.stopped_queues.load(Relaxed);
        }
        Ok(Stats {
            faults: self.shared.rules().faults(),
            in_flight,
            volatile_bytes,
            stopped_queues,
            power_cuts: state.power_cuts,
            connections: links.iter().map(|link| link.connections).sum(),
            connected: links.iter().any(|link| link.connected),
            powered: self.shared.is_powered(),
            seed: self.shared.seed,
            ..total.stats()
        })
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
