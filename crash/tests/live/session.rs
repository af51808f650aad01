//! A small recorded disk with a driver on it, and the seeded choices of one case.

use std::fs;
use std::ops::Range;
use std::path::PathBuf;

use faultblk_crash::{Crash, Explorer, Outcome, Recording, Report, Settings, Source, check_with};
use faultblkd::writelog::Reader;
use faultblkd::{Config, Control, Lose};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use virtio_bindings::virtio_blk::VIRTIO_BLK_F_FLUSH;

use crate::driver::{Driver, Setup};
use crate::fixture::{Fixture, OLD, Scratch, filled};

/// Where a log's superblock counts its entries.
const ENTRY_COUNT: Range<usize> = 16..24;

/// The seeds of a property's cases.
pub(crate) fn seeds(default_count: u64) -> Range<u64> {
    0..std::env::var("LIVE_CASES").map_or(default_count, |count| count.parse().unwrap())
}

pub(crate) struct Random(ChaCha8Rng);

impl Random {
    pub(crate) fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    pub(crate) fn below(&mut self, limit: u64) -> u64 {
        self.0.next_u64() % limit
    }

    pub(crate) fn one_in(&mut self, count: u64) -> bool {
        self.below(count) == 0
    }

    pub(crate) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    /// Any way of driving the device, with two queues.
    pub(crate) fn setup(&mut self) -> Setup {
        Setup {
            decline: if self.one_in(3) {
                &[VIRTIO_BLK_F_FLUSH]
            } else {
                &[]
            },
            inflight: self.one_in(2),
            packed: self.one_in(2),
            queues: 2,
            ..Setup::default()
        }
    }
}

pub(crate) struct Session {
    pub(crate) device: Fixture,
    pub(crate) driver: Driver,
}

/// What a session leaves when its power is cut.
pub(crate) struct Aftermath {
    /// The disk that the live device left.
    pub(crate) disk: Vec<u8>,
    /// The log up to the cut.
    pub(crate) log: PathBuf,
    base: PathBuf,
    _scratch: Scratch,
}

impl Session {
    /// A disk of `sectors` with a volatile cache and a log.
    pub(crate) fn start(sectors: u64, setup: Setup, configure: impl FnOnce(&mut Config)) -> Self {
        let scratch = Scratch::new();
        for file in [scratch.image.clone(), scratch.path("base")] {
            fs::write(file, filled(OLD, sectors as usize)).unwrap();
        }
        let log = scratch.path("log");
        let device = Fixture::on(scratch, |config| {
            (config.faults.volatile_cache, config.faults.record) = (true, Some(log));
            configure(config);
        });
        let driver = Driver::connect(&device.disk.socket, setup);
        Self { device, driver }
    }

    pub(crate) fn cut(self, lose: Lose) -> Aftermath {
        let Fixture {
            daemon,
            handle,
            disk: scratch,
            ..
        } = self.device;
        handle.power_cut(lose).unwrap();
        let disk = fs::read(&scratch.image).unwrap();
        drop(self.driver);
        daemon.stop().unwrap();

        // The device logs what a cut undoes, which would hand the explorer the answer.
        let log = scratch.path("log");
        let entries = Reader::open(&log).unwrap().map(Result::unwrap);
        let (mut count, mut len) = (0_u64, 512);
        for entry in entries.take_while(|entry| entry.flight.is_some()) {
            count += 1;
            len += 512 + entry.data_at.map_or(0, |_| entry.len as usize);
        }
        let mut bytes = fs::read(&log).unwrap();
        bytes[ENTRY_COUNT].copy_from_slice(&count.to_le_bytes());
        fs::write(&log, &bytes[..len]).unwrap();
        Aftermath {
            disk,
            log,
            base: scratch.path("base"),
            _scratch: scratch,
        }
    }
}

impl Aftermath {
    /// Has `check` judge the states of the log. It is given each one's bytes.
    pub(crate) fn explore(
        &self,
        mut settings: Settings,
        check: impl Fn(&Crash, Vec<u8>) -> Outcome + Send + Sync,
    ) -> Report {
        settings.jobs = Some(1.try_into().unwrap());
        settings.trust_base = true;
        let checker = check_with(|crash| {
            let mut bytes = vec![0; self.disk.len()];
            crash.image().read_at(0, &mut bytes)?;
            Ok(check(crash, bytes))
        });
        let recording = Recording::open(&self.base, &self.log).unwrap();
        let report = Explorer::new(settings, &recording, checker)
            .unwrap()
            .explore();
        report.unwrap()
    }

    /// The log, for the message of a failure.
    pub(crate) fn entries(&self) -> String {
        let entries = Reader::open(&self.log).unwrap();
        entries
            .map(|entry| format!("{:?}\n", entry.unwrap()))
            .collect()
    }
}
