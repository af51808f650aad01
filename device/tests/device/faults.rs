//! What each kind of rule does to a real request, and to the image.

use std::time::{Duration, Instant};

use faultblkd::{Control, Event, Op};
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_T_DISCARD as DISCARD, VIRTIO_BLK_T_WRITE_ZEROES as ZEROES,
};

use crate::driver::{IOERR, OK, range};
use crate::fixture::{Fixture, OLD, SECTORS, filled};

fn flipped_bits(bytes: &[u8], expected: u8) -> u32 {
    bytes
        .iter()
        .map(|byte| (byte ^ expected).count_ones())
        .sum()
}

/// The way to test your own code: start a device, arm a rule, run a guest, look at what happened.
#[test]
fn example_the_second_write_fails() {
    let device = Fixture::new();
    let rule = device.handle.add("error,op=write,nth=2").unwrap();

    let mut driver = device.disk.connect();
    assert_eq!(
        [0, 1, 2].map(|sector| driver.write(sector, &filled(1, 1))),
        [OK, IOERR, OK]
    );

    let Event::Fault(fault) = device.expect("fails") else {
        panic!("not a fault")
    };
    assert_eq!(
        (fault.id, fault.request.op, fault.request.sector),
        (rule.id, Op::Write, 1)
    );
    assert_eq!(device.disk.sectors(1, 1), filled(OLD, 1));
    assert!(
        device.daemon.stop().unwrap().is_empty(),
        "every rule has fired"
    );
}

#[test]
fn error_and_drop_change_nothing_for_any_operation() {
    for (rule, status) in [("error", IOERR), ("drop,op=write+flush+discard+zeroes", OK)] {
        let (device, mut driver) = Fixture::armed(&[rule]);
        assert_eq!(
            [driver.write(0, &filled(1, 8)), driver.flush()],
            [status; 2]
        );
        assert_eq!(
            [DISCARD, ZEROES].map(|kind| driver.request(kind, 0, &range(0, 8, 0), 0).status),
            [status; 2]
        );
        assert_eq!(driver.read(0, 1).is_ok(), status == OK);
        assert!(device.disk.is_untouched());
    }
}

#[test]
fn a_bad_sector_fails_until_it_is_really_rewritten() {
    let (_device, mut driver) = Fixture::armed(&["bad-sector,sectors=4-6", "drop,nth=1"]);
    let readable = |driver: &mut crate::driver::Driver| {
        Vec::from_iter((3..8).filter(|&sector| driver.read(sector, 1).is_ok()))
    };
    assert_eq!(driver.write(5, &filled(1, 1)), OK);
    assert_eq!(
        (readable(&mut driver), driver.read(0, 5)),
        (vec![3, 7], Err(IOERR))
    );
    assert_eq!(driver.write(5, &filled(1, 1)), OK);
    assert_eq!(readable(&mut driver), [3, 5, 7]);
    assert_eq!(driver.request(ZEROES, 0, &range(0, 5, 0), 0).status, OK);
    assert_eq!(readable(&mut driver), [3, 4, 5, 7]);
}

#[test]
fn a_write_heals_a_bad_sector_only_once_it_is_carried_out() {
    let (device, mut driver) = Fixture::armed(&["bad-sector,sectors=0-2", "hang,op=write+zeroes"]);
    let cut_off = driver.begin_write(0, &filled(1, 1));
    device.expect("hangs");
    device.handle.power_cut(faultblkd::Lose::None).unwrap();
    device.handle.power_on().unwrap();
    assert_eq!(driver.finish(cut_off).status, IOERR);

    let held = [
        driver.begin_write(1, &filled(1, 1)),
        driver.begin(ZEROES, 0, &range(2, 1, 0), 0),
    ];
    assert_eq!(
        [0, 1, 2].map(|sector| driver.read(sector, 1).is_ok()),
        [false; 3]
    );
    device.handle.remove(2).unwrap();
    assert_eq!(held.map(|sent| driver.finish(sent).status), [OK; 2]);
    assert_eq!(
        [0, 1, 2].map(|sector| driver.read(sector, 1).is_ok()),
        [false, true, true]
    );
}

#[test]
fn a_trigger_makes_a_sector_go_bad_and_stay_so() {
    let (_device, mut driver) = Fixture::armed(&["bad-sector,nth=2"]);
    assert_eq!(
        [9, 9, 9, 8].map(|sector| driver.read(sector, 1).is_ok()),
        [true, false, false, true]
    );
    driver.write(9, &filled(1, 1));
    assert_eq!(driver.read(9, 1), Ok(filled(1, 1)));
}

#[test]
fn a_delay_is_never_early_and_a_throttle_never_fast() {
    for (rule, least) in [
        ("delay,time=10ms", 10),
        ("throttle,iops=500", 40),
        ("throttle,bandwidth=2000KB", 40),
    ] {
        let (_device, mut driver) = Fixture::armed(&[rule]);
        let start = Instant::now();
        let sent: Vec<_> = (0..20)
            .map(|page| driver.begin_write(8 * page, &filled(1, 8)))
            .collect();
        sent.into_iter()
            .for_each(|sent| assert_eq!(driver.finish(sent).status, OK));
        assert!(start.elapsed() >= Duration::from_millis(least), "{rule}");
    }
}

#[test]
fn a_held_request_blocks_neither_its_neighbours_nor_control_until_its_rule_goes() {
    for rule in [
        "hang,sectors=0",
        "delay,time=1h,sectors=0",
        "throttle,bandwidth=1,sectors=0",
    ] {
        let (device, mut driver) = Fixture::armed(&[rule, "hang,sectors=99"]);
        let held = driver.begin_write(0, &filled(1, 1));
        assert_eq!((driver.write(1, &filled(2, 1)), driver.flush()), (OK, OK));
        device.handle.remove(2).unwrap();
        assert!(driver.stays_unanswered(&held));
        assert_eq!(
            (device.stats().in_flight, device.disk.sectors(0, 1)),
            (1, filled(OLD, 1))
        );
        device.handle.remove(1).unwrap();
        assert_eq!(driver.finish(held).status, OK);
        assert_eq!(device.disk.sectors(0, 1), filled(1, 1));
    }
}

#[test]
fn corrupt_flips_bits_in_what_is_read_or_stored_within_its_sectors() {
    let (device, mut driver) =
        Fixture::armed(&["corrupt,op=read,sectors=2", "corrupt,op=write,bits=5"]);
    let read = driver.read(0, 4).unwrap();
    assert_eq!(
        (
            flipped_bits(&read, OLD),
            flipped_bits(&read[1024..1536], OLD)
        ),
        (1, 1)
    );
    assert!(device.disk.is_untouched());
    assert_eq!(driver.write(8, &filled(1, 4)), OK);
    assert_eq!(flipped_bits(&device.disk.sectors(8, 4), 1), 5);
}

#[test]
fn a_misdirected_write_lands_elsewhere_whole() {
    let cases = [
        ("misdirect,to=100", Some(100)),
        ("misdirect,by=-3", Some(5)),
        ("misdirect,to=8191", Some(SECTORS - 2)),
        ("misdirect", None),
    ];
    for (rule, expected) in cases {
        let (device, mut driver) = Fixture::armed(&[rule]);
        assert_eq!(driver.write(8, &filled(1, 2)), OK);
        let image = device.disk.sectors(0, SECTORS);
        let landed = image.iter().position(|&byte| byte == 1).unwrap() as u64 / 512;
        assert!(
            landed != 8 && expected.is_none_or(|sector| sector == landed),
            "{rule}: {landed}"
        );
        assert_eq!(device.disk.sectors(landed, 2), filled(1, 2));
        assert_eq!(image.iter().filter(|&&byte| byte != OLD).count(), 1024);
        device.expect(&format!("lands at sector {landed}"));
    }
}

#[test]
fn a_tear_stores_exactly_what_its_event_says() {
    let shapes = [
        "keep=700",
        "pattern=prefix",
        "pattern=suffix,unit=1",
        "pattern=random",
        "pattern=random,unit=1",
        "pattern=garbage",
    ];
    for (shape, (then, status)) in shapes
        .into_iter()
        .zip([("ok", OK), ("error", IOERR)].into_iter().cycle())
    {
        let device = Fixture::with(|config| config.direct = status == OK);
        device
            .handle
            .add(&format!("tear,{shape},then={then}"))
            .unwrap();
        assert_eq!(device.disk.connect().write(8, &filled(1, 8)), status);
        let Event::Fault(fault) = device.expect("torn") else {
            panic!("not a fault")
        };
        let mut expected = filled(OLD, 10);
        fault
            .tear
            .unwrap()
            .apply(&filled(1, 8), &mut expected[512..4608]);
        assert_eq!(device.disk.sectors(7, 10), expected, "{shape}");
        assert!(expected != filled(OLD, 10) && expected[512..4608] != filled(1, 8));
        assert!(shape != "keep=700" || expected.iter().filter(|&&byte| byte == 1).count() == 700);
    }
}

#[test]
fn the_same_seed_and_requests_give_the_same_faults() {
    let run = |seed| {
        let device = Fixture::with(|config| {
            (config.faults.seed, config.faults.volatile_cache) = (Some(seed), true)
        });
        for rule in [
            "error,p=0.2",
            "corrupt,p=0.2",
            "misdirect,p=0.2",
            "tear,pattern=garbage,then=ok,p=0.2",
        ] {
            device.handle.add(rule).unwrap();
        }
        let mut driver = device.disk.connect();
        let statuses: Vec<_> = (0..60)
            .map(|index| driver.write(3 * u64::from(index), &filled(index, 8)))
            .collect();
        device.handle.power_cut(faultblkd::Lose::Random).unwrap();
        (statuses, device.disk.sectors(0, SECTORS))
    };
    assert!(run(5) == run(5) && run(5) != run(6));
}

#[test]
fn rules_that_never_fired_are_reported_even_if_removed() {
    let (device, mut driver) = Fixture::armed(&["error,nth=9", "error,nth=1", "hang,op=flush"]);
    assert_eq!(driver.read(0, 1), Err(IOERR));
    device.handle.remove(1).unwrap();
    let report: Vec<_> = device
        .daemon
        .stop()
        .unwrap()
        .iter()
        .map(ToString::to_string)
        .collect();
    assert_eq!(
        report,
        [
            "rule 1 (error,nth=9): picked 1, fired 0",
            "rule 3 (hang,op=flush): picked 0, fired 0"
        ]
    );
    assert!(matches!(
        device.handle.add("error"),
        Err(faultblkd::Error::Stopped)
    ));
}
