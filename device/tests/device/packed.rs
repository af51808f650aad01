//! What only packed rings have. The tests that both layouts share are named by `also_packed!`.

use faultblkd::Control;
use vhost::VhostBackend;
use virtio_bindings::virtio_blk::VIRTIO_BLK_T_OUT as OUT;

use crate::driver::{Buffer, Driver, INDIRECT, NEXT, OK, Sent, Setup};
use crate::fixture::{Fixture, OLD, filled, noise, wait_until};

// Offsets in the inflight record, and the mark of a request whose batch is being published.
const USED: u64 = 12;
const PENDING: u64 = 14;
const COMPLETED: u8 = 2;
const WRAP: u16 = 1 << 15;

fn connect(device: &Fixture, ring: u16, inflight: bool) -> Driver {
    let setup = Setup {
        packed: true,
        ring,
        inflight,
        ..Setup::default()
    };
    Driver::connect(&device.disk.socket, setup)
}

/// Three writes that the device has taken, in slots 0 to 2, when the front end loses it.
fn lose_three_writes(device: &Fixture, driver: &mut Driver) -> [Sent; 3] {
    device.handle.add("hang").unwrap();
    let sent = [0, 1, 2].map(|sector| driver.begin_write(sector, &filled(1, 1)));
    wait_until("all are held", || device.stats().in_flight == 3);
    driver.hang_up();
    device.expect("front end gone");
    device.handle.clear().unwrap();
    sent
}

#[test]
fn a_ring_of_any_size_stops_and_resumes_at_each_place_of_both_laps() {
    for ring in [3, 7, 10] {
        let device = Fixture::new();
        let mut driver = connect(&device, ring, false);
        for round in 1..=2 * ring {
            assert_eq!(driver.write(0, &noise(round.into(), 512)), OK);
            let place = 3 * round % (2 * ring);
            let position = u32::from((place % ring) | if place < ring { WRAP } else { 0 });
            assert_eq!(
                driver.front.get_vring_base(0).unwrap(),
                position << 16 | position
            );
            assert_eq!(device.disk.sectors(0, 1), noise(round.into(), 512));
            driver.resume();
        }
    }
}

#[test]
fn a_new_ring_may_start_at_0_but_not_outside_itself() {
    let device = Fixture::new();
    let mut driver = connect(&device, 8, false);
    for base in [0, 8] {
        driver.front.get_vring_base(0).unwrap();
        driver.resume_from(|_, _| base);
        match base {
            0 => assert_eq!(driver.read(0, 1), Ok(filled(OLD, 1))),
            _ => _ = device.expect("outside its ring"),
        }
    }
}

#[test]
fn a_driver_that_overwrites_descriptors_in_flight_stops_the_queue() {
    let device = Fixture::new();
    let mut driver = connect(&device, 8, true);
    device.handle.add("hang").unwrap();
    let chain = driver.frame(OUT, 0, &filled(1, 1), 0);
    let mut sent = [(); 2].map(|()| driver.send(&chain));
    wait_until("both are held", || device.stats().in_flight == 2);
    sent[0].head = 99;
    driver.stage_again(&sent[0], &chain);
    driver.publish();
    device.expect("more requests than fit");
}

#[test]
fn a_batch_that_was_not_committed_is_taken_back() {
    let device = Fixture::new();
    let mut driver = connect(&device, 16, true);
    let [first, second, third] = lose_three_writes(&device, &mut driver);
    // The daemon died just before it would have shown the first two as used.
    driver.poke(32, &[COMPLETED]);
    driver.poke(64, &[COMPLETED]);
    driver.poke(PENDING, &(WRAP | 6).to_ne_bytes());
    driver.store(driver.queues[0].descriptors + 3 * 16 + 12, !second.head);
    driver.store(driver.queues[0].descriptors + 3 * 16 + 14, 0x8082);

    device.handle.add("hang,sectors=1-2").unwrap();
    driver.reconnect(&device.disk.socket);
    assert_eq!(driver.finish(first).status, OK);
    assert!(!driver.is_answered(&second));
    device.handle.clear().unwrap();
    assert_eq!(
        [second, third].map(|sent| driver.finish(sent).status),
        [OK; 2]
    );
    assert_eq!(driver.read(0, 3), Ok(filled(1, 3)));
}

#[test]
fn a_batch_that_was_committed_is_not_repeated() {
    let device = Fixture::new();
    let mut driver = connect(&device, 16, true);
    assert_eq!(driver.write(0, &filled(1, 1)), OK);
    driver.hang_up();
    device.expect("front end gone");
    // The daemon died just after showing it as used.
    driver.poke(32, &[COMPLETED]);
    driver.poke(USED, &WRAP.to_ne_bytes());
    driver.reconnect(&device.disk.socket);
    assert_eq!(driver.flush(), OK);
    assert_eq!(device.stats().write.requests, 1);
}

#[test]
fn a_record_that_makes_no_sense_stops_the_queue_and_repeats_nothing() {
    // A position outside the ring, a chain outside the record, and two chains that share an entry.
    for (offset, value) in [(USED, 16), (32 + 2, 16), (64 + 2, 0_u16)] {
        let device = Fixture::new();
        let mut driver = connect(&device, 16, true);
        lose_three_writes(&device, &mut driver);
        driver.poke(offset, &value.to_ne_bytes());
        driver.reconnect(&device.disk.socket);
        device.expect("does not match");
        assert!(device.disk.is_untouched());
    }
}

#[test]
fn only_the_write_flag_counts_inside_an_indirect_table() {
    let device = Fixture::new();
    let mut driver = connect(&device, 8, false);
    let chain = driver.frame(OUT, 0, &filled(1, 1), 0);
    let flag = |&Buffer(address, len, flags)| Buffer(address, len, flags | INDIRECT | NEXT);
    let sent = driver.send_indirect(&Vec::from_iter(chain.iter().map(flag)), 0);
    assert_eq!(driver.finish(sent).status, OK);
    assert_eq!(device.disk.sectors(0, 1), filled(1, 1));
}
