//! vhost-user and the rings: setting up, notifying, stopping, and changing memory.

use std::os::unix::net::UnixStream;

use faultblkd::Control;
use vhost::vhost_user::VhostUserFrontend;
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_T_FLUSH as FLUSH, VIRTIO_BLK_T_IN as IN, VIRTIO_BLK_T_OUT as OUT,
};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{
    VIRTIO_RING_F_EVENT_IDX as EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC,
};

use crate::driver::{Buffer, Driver, IOERR, MEMORY, OK, Setup, header, negotiate};
use crate::fixture::{Fixture, OLD, filled, noise, wait_until};

#[test]
fn a_driver_that_skips_version_1_works_as_xv6s_does() {
    let device = Fixture::new();
    let decline = &[VIRTIO_F_VERSION_1, EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC];
    let mut driver = Driver::connect(
        &device.disk.socket,
        Setup {
            decline,
            ring: 8,
            ..Setup::default()
        },
    );
    for block in 0..20 {
        assert_eq!(driver.write(2 * block, &noise(block, 1024)), OK);
        assert_eq!(driver.read(2 * block, 2).unwrap(), noise(block, 1024));
    }
}

#[test]
fn several_queues_work_while_others_are_never_set_up() {
    let device = Fixture::new();
    let mut driver = Driver::connect(
        &device.disk.socket,
        Setup {
            queues: 5,
            ..Setup::default()
        },
    );
    assert_eq!(
        (driver.front.get_queue_num().unwrap(), driver.config(34, 2)),
        (64, 64)
    );
    device.handle.add("error,queue=3").unwrap();
    let send = |queue: u8| {
        driver.queue = queue.into();
        driver.begin_write(queue.into(), &filled(queue, 1))
    };
    let sent: Vec<_> = (0..5).map(send).collect();
    assert_eq!(
        Vec::from_iter(sent.into_iter().map(|sent| driver.finish(sent).status)),
        [OK, OK, OK, IOERR, OK]
    );
    assert_eq!(
        device.disk.sectors(0, 5),
        [0, 1, 2, OLD, 4].map(|byte| filled(byte, 1)).concat()
    );
    assert_eq!(driver.front.get_vring_base(63).unwrap(), 0);
}

#[test]
fn a_kick_before_the_ring_is_enabled_is_served_afterwards() {
    let device = Fixture::new();
    let mut driver = Driver::connect(
        &device.disk.socket,
        Setup {
            enable: false,
            ..Setup::default()
        },
    );
    for _ in 0..2 {
        let sent = driver.begin_write(0, &filled(1, 1));
        assert!(driver.stays_unanswered(&sent));
        driver.front.set_vring_enable(0, true).unwrap();
        assert_eq!(driver.finish(sent).status, OK);
        driver.front.set_vring_enable(0, false).unwrap();
    }
}

#[test]
fn no_notification_is_lost_under_stress() {
    // The first case wraps the 16-bit indices. Without polling, every gap is a chance to lose one.
    for (decline, poll, requests) in [
        (&[][..], 50, 70_000),
        (&[], 0, 10_000),
        (&[EVENT_IDX], 0, 10_000),
    ] {
        let device = Fixture::with(|config| config.poll = std::time::Duration::from_micros(poll));
        let mut driver = Driver::connect(
            &device.disk.socket,
            Setup {
                decline,
                ..Setup::default()
            },
        );
        let (mut sent, mut depths) = (0, noise(1, 256).into_iter().cycle());
        while sent < requests {
            let burst: Vec<_> = (0..=depths.next().unwrap() % 40)
                .map(|sector| driver.begin(IN, sector.into(), &[], 512))
                .collect();
            sent += burst.len() as u64;
            burst
                .into_iter()
                .for_each(|request| assert_eq!(driver.finish(request).data, filled(OLD, 1)));
        }
        let stats = device.stats();
        assert_eq!(stats.read.requests, sent);
        assert!(
            stats.kicks > 0 && (1..=sent).contains(&stats.interrupts),
            "{stats}"
        );
    }
}

#[test]
fn answers_keep_ring_order_behind_a_slow_flush() {
    let (_device, mut driver) = Fixture::armed(&[]);
    let chains = [
        driver.frame(OUT, 0, &filled(1, 64), 0),
        driver.frame(FLUSH, 0, &[], 0),
        driver.frame(IN, 99, &[], 512),
    ];
    let [write, flush, read] = chains.map(|chain| driver.stage(&chain));
    driver.publish();
    assert_eq!(driver.finish(read).status, OK);
    assert_eq!(driver.queues[0].answers, [(write.head, 1), (flush.head, 1)]);
}

#[test]
fn memory_can_be_plugged_spanned_and_unplugged() {
    let (device, mut driver) = Fixture::armed(&[]);
    let write_from = |driver: &mut Driver, address| {
        let chain = [
            driver.readable(&header(OUT, 0)),
            Buffer(address, 1024, 0),
            driver.writable(1),
        ];
        driver.call(&chain).status
    };
    let mut regions = Vec::new();
    for (index, address) in (MEMORY..).step_by(1 << 16).take(40).enumerate() {
        regions.push(driver.plug(address, 1 << 16));
        driver.put(address - 300, &noise(index as u64, 1024));
        assert_eq!(write_from(&mut driver, address - 300), OK);
        assert_eq!(device.disk.sectors(0, 2), noise(index as u64, 1024));
    }

    device.handle.add("hang,times=1").unwrap();
    driver.put(MEMORY, &filled(7, 2));
    let chain = [
        driver.readable(&header(OUT, 0)),
        Buffer(MEMORY, 1024, 0),
        driver.writable(1),
    ];
    let held = driver.send(&chain);
    device.expect("hangs");
    driver.front.remove_mem_region(&regions[0]).unwrap();
    assert_eq!(write_from(&mut driver, MEMORY), IOERR);
    device.handle.clear().unwrap();
    assert_eq!(driver.finish(held).status, OK, "a request keeps its memory");
    assert_eq!(device.disk.sectors(0, 2), filled(7, 2));

    let too_long = VhostUserMemoryRegionInfo {
        guest_phys_addr: 1 << 40,
        memory_size: 1 << 20,
        ..regions[1]
    };
    assert!(driver.front.add_mem_region(&too_long).is_err());
    device.expect("larger than the file");
}

#[test]
fn stopping_a_queue_runs_delayed_requests_and_fails_hung_ones() {
    let (device, mut driver) = Fixture::armed(&["delay,time=1h,sectors=1", "hang,sectors=2"]);
    let sent = [1, 2].map(|sector| driver.begin_write(sector, &filled(1, 1)));
    device.expect("hangs");
    assert_eq!(driver.front.get_vring_base(0).unwrap(), 2);
    assert_eq!(sent.map(|sent| driver.finish(sent).status), [OK, IOERR]);
    driver.resume();
    assert_eq!(driver.read(0, 1), Ok(filled(OLD, 1)));
    assert_eq!(
        device.disk.sectors(1, 2),
        [filled(1, 1), filled(OLD, 1)].concat()
    );
}

#[test]
fn a_reset_device_starts_again() {
    let (device, mut driver) = Fixture::armed(&["hang,sectors=2"]);
    for round in 0..20 {
        assert_eq!(driver.write(0, &filled(round, 1)), OK);
        driver.begin_write(2, &filled(1, 1));
        device.expect("hangs");
        driver.front.reset_device().unwrap();
        assert_eq!(device.stats().in_flight, 0);
        driver.front.set_features(driver.features).unwrap();
        driver.start_afresh();
        assert_eq!(driver.read(0, 1), Ok(filled(round, 1)));
    }
}

#[test]
fn memory_that_is_not_shared_gets_the_qemu_option() {
    let device = Fixture::new();
    let (front, _) = negotiate(
        UnixStream::connect(&device.disk.socket).unwrap(),
        Setup::default(),
    );
    let nowhere = VringConfigData {
        queue_max_size: 8,
        queue_size: 8,
        ..Default::default()
    };
    assert!(front.set_vring_addr(0, &nowhere).is_err());
    device.expect("share=on");

    let driver = device.disk.connect();
    assert!(driver.front.set_vring_addr(1, &nowhere).is_err());
    device.expect("share=on");

    // With share=off, QEMU passes a file that the guest's writes never reach.
    let driver = device.disk.connect();
    driver.queues[0].kick.write(2).unwrap();
    device.expect("share=on");
}

#[test]
fn a_front_end_that_talks_nonsense_is_dropped_and_the_next_is_served() {
    let device = Fixture::new();
    let mut stream = UnixStream::connect(&device.disk.socket).unwrap();
    std::io::Write::write_all(&mut stream, b"{\"command\":\"stats\"}\n").unwrap();
    device.expect("broke the vhost-user protocol");
    let odd = Driver::connect(
        &device.disk.socket,
        Setup {
            ring: 24,
            ..Setup::default()
        },
    );
    device.expect("not a power of two");
    drop(odd);
    assert_eq!(device.disk.connect().read(0, 1), Ok(filled(OLD, 1)));
    wait_until("it has gone", || !device.stats().connected);
}

crate::driver::also_packed! {
    several_queues_work_while_others_are_never_set_up,
    a_kick_before_the_ring_is_enabled_is_served_afterwards,
    no_notification_is_lost_under_stress,
    memory_can_be_plugged_spanned_and_unplugged,
    a_reset_device_starts_again,
}
