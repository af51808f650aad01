//! Drivers that write data and then a commit record. The check is that a commit implies its data:
//! one that waits where it must always passes, and one that skips a wait always fails.

use std::time::Duration;

use faultblk_crash::{Failure, Outcome, Report, Settings};
use faultblkd::{Control, Lose};
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_F_FLUSH, VIRTIO_BLK_T_FLUSH as FLUSH, VIRTIO_BLK_T_OUT as OUT,
};

use crate::driver::{Driver, OK, Sent, Setup};
use crate::fixture::{OLD, filled};
use crate::session::{Aftermath, Random, Session, seeds};

/// The commit record is sector 0, and holds the number of the last round. Each round has an area
/// of data after that, and the last sector is for writes that nothing depends on.
#[derive(Clone, Copy)]
struct Format {
    rounds: u8,
    data_sectors: u64,
}

#[derive(Clone, Copy, Debug)]
enum Request {
    /// These sectors of the round's data: the first, and how many.
    Data(u64, u64),
    Flush,
    Commit,
    Unrelated,
}
use Request::{Commit, Data, Flush, Unrelated};

/// The mark that says that one more round is durable.
const PROMISE: &str = "durable";
const MISSING_DATA: &str = "a commit without its data";

impl Format {
    fn sectors(self) -> u64 {
        self.data_of(self.rounds + 1) + 1
    }

    fn data_of(self, round: u8) -> u64 {
        1 + u64::from(round - 1) * self.data_sectors
    }

    fn stage(self, driver: &mut Driver, round: u8, request: Request) -> Sent {
        let (kind, sector, count) = match request {
            Data(first, count) => (OUT, self.data_of(round) + first, count),
            Flush => (FLUSH, 0, 0),
            Commit => (OUT, 0, 1),
            Unrelated => (OUT, self.sectors() - 1, 1),
        };
        let chain = driver.frame(kind, sector, &filled(round, count as usize), 0);
        driver.stage(&chain)
    }

    /// What is wrong with a disk on which this many rounds had been reported as durable.
    fn check(self, disk: &[u8], promised: usize) -> Result<(), &'static str> {
        let committed = if disk[0] == OLD { 0 } else { disk[0] };
        let has_data = |round| {
            let data = &disk[self.data_of(round) as usize * 512..];
            data.starts_with(&filled(round, self.data_sectors as usize))
        };
        if !(1..=committed).all(has_data) {
            Err(MISSING_DATA)
        } else if usize::from(committed) < promised {
            Err("a promised commit is lost")
        } else {
            Ok(())
        }
    }

    fn explore(self, aftermath: &Aftermath) -> Report {
        let mut settings = Settings::default();
        settings.max_states = 2000;
        aftermath.explore(settings, |crash, disk| {
            let promises = crash.marks().iter().filter(|mark| mark.text == PROMISE);
            match self.check(&disk, promises.count()) {
                Ok(()) => Outcome::pass(),
                Err(cause) => Outcome::fail(Failure::new(cause)),
            }
        })
    }
}

/// Runs one round in which the requests of each group go into the ring together, and the driver
/// waits between groups. Returns the causes of the failures that the explorer finds.
fn causes(groups: &[&[Request]], data_sectors: u64, setup: Setup) -> Vec<String> {
    let format = Format {
        rounds: 1,
        data_sectors,
    };
    let mut session = Session::start(format.sectors(), setup, |_| ());
    let driver = &mut session.driver;
    for group in groups {
        let sent: Vec<_> = group
            .iter()
            .map(|&request| format.stage(driver, 1, request))
            .collect();
        driver.publish();
        sent.into_iter()
            .for_each(|sent| assert_eq!(driver.finish(sent).status, OK));
    }
    let report = format.explore(&session.cut(Lose::None));
    assert!(report.states > 2);
    report.groups.into_iter().map(|group| group.cause).collect()
}

/// The driver must be convicted and its twin, which sends one request at a time, must pass.
fn assert_convicted(groups: &[&[Request]], data_sectors: u64, decline: &'static [u32]) {
    let twin = Vec::from_iter(groups.iter().flat_map(|group| group.chunks(1)));
    for (inflight, packed) in [(false, false), (true, false), (true, true)] {
        let setup = Setup {
            decline,
            inflight,
            packed,
            ..Setup::default()
        };
        assert_eq!(causes(groups, data_sectors, setup), [MISSING_DATA]);
        assert_eq!(causes(&twin, data_sectors, setup), [""; 0]);
    }
}

#[test]
fn sending_the_commit_together_with_the_flush_is_convicted() {
    assert_convicted(&[&[Data(0, 1)], &[Flush, Commit]], 1, &[]);
}

#[test]
fn sending_the_flush_together_with_a_large_write_is_convicted() {
    assert_convicted(&[&[Data(0, 128), Flush], &[Commit]], 128, &[]);
}

#[test]
fn declining_flush_and_sending_data_and_commit_together_is_convicted() {
    assert_convicted(&[&[Data(0, 1), Commit]], 1, &[VIRTIO_BLK_F_FLUSH]);
}

/// None of these makes the disk lie, so a correct driver survives them all.
const HONEST_RULES: &[&str] = &[
    "delay,p=0.5,time=500us,jitter=400us",
    "delay,p=0.5,time=500us,at=completion",
    "reorder,window=300us",
    "throttle,iops=3000",
    "error,p=0.2",
    "tear,p=0.3,then=error",
];

/// Sends requests together on random queues, and sends again whatever fails. Requests that nothing
/// depends on go with them, and are not waited for.
fn send_and_wait(
    driver: &mut Driver,
    random: &mut Random,
    format: Format,
    round: u8,
    requests: &[Request],
) {
    let mut pending = requests.to_vec();
    while !pending.is_empty() {
        let mut send = |request| {
            driver.queue = random.below(2) as usize;
            let sent = format.stage(driver, round, request);
            if random.one_in(6) {
                format.stage(driver, round, random.pick(&[Unrelated, Flush]));
            }
            driver.publish();
            (request, sent)
        };
        let sent: Vec<_> = pending.into_iter().map(&mut send).collect();
        let failed = |(request, sent)| (driver.finish(sent).status != OK).then_some(request);
        pending = sent.into_iter().filter_map(failed).collect();
    }
}

#[test]
fn a_driver_that_waits_is_never_convicted() {
    for seed in seeds(100) {
        let random = &mut Random::new(seed);
        let format = Format {
            rounds: 1 + random.below(3) as u8,
            data_sectors: 3,
        };
        let setup = random.setup();
        let mut session = Session::start(format.sectors(), setup, |config| {
            config.faults.seed = Some(seed);
            config.faults.linger = random.one_in(3).then_some(Duration::from_micros(200));
            let rules = (0..random.below(3)).map(|_| random.pick(HONEST_RULES).parse().unwrap());
            config.faults.fault = rules.collect();
        });
        let barrier: &[Request] = if setup.decline.is_empty() {
            &[Flush]
        } else {
            &[]
        };
        let splits: [&[Request]; 3] = [
            &[Data(0, 3)],
            &[Data(2, 1), Data(0, 2)],
            &[Data(0, 1), Data(1, 1), Data(2, 1)],
        ];
        // The power fails after a random step, which may be the last.
        let (mut promised, steps) = (0, 1 + random.below(4 * u64::from(format.rounds) + 2));
        let all_steps = (1..=format.rounds).flat_map(|round| (0..4).map(move |step| (round, step)));
        for (round, step) in all_steps.take(steps as usize) {
            let requests = [random.pick(&splits), barrier, &[Commit], barrier][step];
            send_and_wait(&mut session.driver, random, format, round, requests);
            if step == 3 {
                session.device.handle.mark(PROMISE).unwrap();
                promised += 1;
            }
        }

        let aftermath = session.cut(random.pick(&[Lose::Random, Lose::All]));
        let (report, log) = (format.explore(&aftermath), aftermath.entries());
        assert_eq!(
            format.check(&aftermath.disk, promised),
            Ok(()),
            "live, seed {seed}\n{log}"
        );
        assert!(report.states > 1 && report.exhaustive, "seed {seed}\n{log}");
        assert_eq!(report.failures, 0, "seed {seed}\n{log}");
    }
}
