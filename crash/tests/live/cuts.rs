//! Whatever a driver sends, under whatever rules, a live cut leaves one of the explorer's states.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use faultblk_crash::{Cache, Outcome, Settings};
use faultblkd::{Control, Lose};
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_T_DISCARD as DISCARD, VIRTIO_BLK_T_FLUSH as FLUSH, VIRTIO_BLK_T_IN as IN,
    VIRTIO_BLK_T_OUT as OUT, VIRTIO_BLK_T_WRITE_ZEROES as ZEROES,
};

use crate::driver::{Driver, Sent, range};
use crate::fixture::filled;
use crate::session::{Aftermath, Random, Session, seeds};

const SECTORS: u64 = 6;
/// With more changes than this, there could be too many states to try them all.
const MAX_CHANGES: u8 = 7;
/// A random driver gives up on a wait after this long, since a rule may never let it end.
const IMPATIENCE: Duration = Duration::from_millis(20);

const RULES: &[&str] = &[
    "delay,p=0.5,time=500us,jitter=400us",
    "delay,p=0.5,time=1ms,at=completion",
    "delay,op=flush,time=1h,at=completion,nth=2",
    "delay,op=write,time=1h,at=completion,nth=2",
    "reorder,window=500us",
    "throttle,iops=2000",
    "hang,nth=3",
    "error,p=0.3",
    "drop,p=0.3",
    "corrupt,op=write,p=0.4",
    "misdirect,op=write,p=0.4",
    "tear,p=0.4,then=ok",
    "tear,p=0.4,pattern=garbage,then=error",
    "tear,nth=3",
    "cut,nth=6",
    "cut,op=flush,nth=2",
];

/// Runs a random driver on a random device, and cuts the power without waiting for it.
fn run_case(seed: u64) -> Aftermath {
    let random = &mut Random::new(seed);
    let mut session = Session::start(SECTORS, random.setup(), |config| {
        config.faults.seed = Some(seed);
        config.faults.volatile_cache = !random.one_in(10);
        config.faults.cache_size = random.one_in(5).then_some(4096);
        config.faults.linger = random.one_in(3).then_some(Duration::from_micros(300));
        config.physical_block_size = random.one_in(4).then_some(1024);
        let rules = (0..random.below(4)).map(|_| random.pick(RULES).parse().unwrap());
        config.faults.fault = rules.collect();
    });
    let Session { device, driver } = &mut session;
    let (mut sent, mut changes) = (Vec::new(), 0);
    for _ in 0..2 + random.below(8) {
        driver.queue = random.below(2) as usize;
        for _ in 0..1 + random.below(3) {
            sent.push(stage(driver, random, &mut changes));
        }
        driver.publish();
        match random.below(8) {
            0..3 => wait_for(driver, &sent),
            3..5 => wait_for(driver, &sent[sent.len() - 1..]),
            5 => std::thread::sleep(Duration::from_micros(random.below(400))),
            _ => {}
        }
        match random.below(20) {
            0 => driver.set_writeback(random.one_in(2)),
            1..3 => device.handle.mark("between").unwrap(),
            _ => {}
        }
    }
    session.cut(random.pick(&[Lose::Random, Lose::Random, Lose::All, Lose::None]))
}

/// Puts a random request in the ring. Each write has a byte of its own.
fn stage(driver: &mut Driver, random: &mut Random, changes: &mut u8) -> Sent {
    let count = 1 + random.below(2);
    let sector = random.below(SECTORS + 1 - count);
    let kind = match random.pick(&[
        OUT, OUT, OUT, OUT, OUT, FLUSH, FLUSH, FLUSH, IN, DISCARD, ZEROES,
    ]) {
        OUT | DISCARD | ZEROES if *changes == MAX_CHANGES => IN,
        kind => kind,
    };
    *changes += u8::from(!matches!(kind, IN | FLUSH));
    let chain = match kind {
        IN => driver.frame(IN, sector, &[], 512),
        FLUSH => driver.frame(FLUSH, 0, &[], 0),
        OUT => driver.frame(OUT, sector, &filled(*changes, count as usize), 0),
        _ => driver.frame(kind, 0, &range(sector, count as u32, 0), 0),
    };
    driver.stage(&chain)
}

fn wait_for(driver: &mut Driver, sent: &[Sent]) {
    let start = Instant::now();
    while !sent.iter().all(|sent| driver.is_answered(sent)) && start.elapsed() < IMPATIENCE {
        std::thread::sleep(Duration::from_micros(50));
    }
}

/// Whether the explorer builds the live disk for the very moment of the cut, which the device marks.
fn is_explored(aftermath: &Aftermath, settings: Settings) -> bool {
    let found = AtomicBool::new(false);
    let report = aftermath.explore(settings, |crash, bytes| {
        let is_at_cut = crash
            .marks()
            .last()
            .is_some_and(|mark| mark.text == "power cut");
        found.fetch_or(is_at_cut && bytes == aftermath.disk, Relaxed);
        Outcome::pass()
    });
    assert!(report.exhaustive);
    found.into_inner()
}

#[test]
fn every_disk_that_a_live_cut_leaves_is_one_of_the_explorers_states() {
    for seed in seeds(200) {
        let aftermath = run_case(seed);
        let bytes = Vec::from_iter(aftermath.disk.iter().step_by(512));
        assert!(
            is_explored(&aftermath, Settings::default()),
            "seed {seed} left {bytes:?} after\n{}",
            aftermath.entries()
        );
    }
}

#[test]
fn that_is_false_for_an_explorer_that_does_not_know_what_overlapped() {
    let misses = |seed| {
        let aftermath = run_case(seed);
        // Without our tag in its superblock, a log is read as having one request in flight at a time.
        let log = File::options().write(true).open(&aftermath.log).unwrap();
        log.write_all_at(&[0; 8], 32).unwrap();
        !is_explored(&aftermath, Settings::default())
    };
    assert!((0..1000).any(misses));
}

#[test]
fn that_is_false_for_an_explorer_that_models_no_cache() {
    let mut settings = Settings::default();
    settings.cache = Cache::WriteThrough;
    assert!((0..1000).any(|seed| !is_explored(&run_case(seed), settings.clone())));
}
