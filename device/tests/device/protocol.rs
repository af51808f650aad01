//! The corners of vhost-user: resizing, polled rings, padded tables, shrinking memory, replugging.

use std::io::Read;
use std::os::unix::net::UnixStream;

use faultblkd::{Client, Control, Event};
use vhost::VhostBackend;
use vhost::vhost_user::message::{FrontendReq, VhostUserConfigFlags};
use vhost::vhost_user::{VhostUserFrontend, VhostUserProtocolFeatures};
use virtio_bindings::virtio_blk::{VIRTIO_BLK_T_IN as IN, VIRTIO_BLK_T_OUT as OUT};

use crate::driver::{Buffer, Driver, IOERR, MEMORY, OK, Setup, WRITE, header, wait_for};
use crate::fixture::{Fixture, OLD, SECTORS, Scratch, filled, noise};
use crate::program::Program;
use crate::restart::tracked;

const SIZE: u64 = SECTORS * 512;

fn expect_config_change(mut channel: &UnixStream) {
    let mut message = [0; 12];
    channel.read_exact(&mut message).unwrap();
    assert_eq!(message, [2_u32, 1, 0].map(u32::to_ne_bytes).as_flattened());
}

#[test]
fn a_resize_is_announced_and_the_new_sectors_work() {
    let disk = Scratch::new();
    let control = disk.path("control");
    let device = Fixture::on(disk, |config| config.faults.control = Some(control.clone()));
    let mut driver = device.disk.connect();
    let channel = driver.open_channel();
    assert_eq!(driver.write(SECTORS, &filled(1, 1)), IOERR);

    Client::connect(&control)
        .unwrap()
        .resize(0, 2 * SIZE)
        .unwrap();
    expect_config_change(&channel);
    assert_eq!(driver.config(0, 8), 2 * SECTORS);
    for sector in [SECTORS - 5, 2 * SECTORS - 16] {
        assert_eq!(driver.write(sector, &noise(sector, 8192)), OK);
        assert_eq!(driver.read(sector, 16), Ok(noise(sector, 8192)));
    }
    assert_eq!(driver.read(SECTORS + 100, 1), Ok(filled(0, 1)));
    assert_eq!(driver.read(2 * SECTORS, 1), Err(IOERR));
}

#[test]
fn a_resize_that_the_front_end_missed_is_announced_again() {
    let device = Fixture::new();
    let mut driver = Driver::connect(&device.disk.socket, tracked());
    let channel = driver.open_channel();
    // QEMU ignores the announcement while the guest is paused.
    driver.front.get_vring_base(0).unwrap();
    device.handle.resize(0, 2 * SIZE).unwrap();
    expect_config_change(&channel);
    driver.resume();
    expect_config_change(&channel);

    device.daemon.stop().unwrap();
    let device = Fixture::on(device.disk, |_| ());
    driver.reconnect(&device.disk.socket);
    device.expect("no working back-end channel");
    expect_config_change(&driver.open_channel());
}

#[test]
fn a_resize_is_not_announced_to_a_front_end_that_declined_config() {
    let (device, mut driver) = Fixture::armed(&[]);
    let features =
        driver.front.get_protocol_features().unwrap() - VhostUserProtocolFeatures::CONFIG;
    driver.front.set_protocol_features(features).unwrap();
    let mut channel = driver.open_channel();
    device.handle.resize(0, 2 * SIZE).unwrap();
    device.expect("has not accepted the protocol feature CONFIG");
    channel.set_nonblocking(true).unwrap();
    assert!(channel.read(&mut [0]).is_err(), "nothing was sent");
}

#[test]
fn a_write_of_a_read_only_field_is_refused_and_the_device_goes_on() {
    let (device, mut driver) = Fixture::armed(&[]);
    let flags = VhostUserConfigFlags::empty();
    let (_, mut space) = driver.front.get_config(0, 36, flags, &[0; 36]).unwrap();
    // The capacity, a byte past the last field, and writeback together with the number of queues.
    for (offset, bytes) in [(0, &space[..8]), (200, &[1]), (32, &[0, 0, 9, 0])] {
        assert!(driver.front.set_config(offset, flags, bytes).is_err());
        device.expect("only writeback can be written");
    }
    assert_eq!((driver.config(0, 8), driver.config(32, 1)), (SECTORS, 1));
    space[32] = 0;
    driver.front.set_config(0, flags, &space).unwrap();
    assert_eq!(driver.config(32, 1), 0);
    assert_eq!(driver.read(0, 1), Ok(filled(OLD, 1)));
}

#[test]
fn a_disk_never_shrinks_and_no_byte_of_the_image_is_cut_off() {
    let device = Fixture::with(|config| config.block_size = 4096);
    for (disk, size, reason) in [
        (0, SIZE - 4096, "can only grow"),
        (0, 0, "can only grow"),
        (0, SIZE + 512, "multiple of 4096"),
        (0, 1 << 63, "cannot resize"),
        (1, 2 * SIZE, "no disk 1"),
    ] {
        let error = device.handle.resize(disk, size).unwrap_err().to_string();
        assert!(error.contains(reason), "{error}");
    }
    device.handle.resize(0, SIZE).unwrap();
    assert!(device.disk.is_untouched());

    let device = Fixture::with(|config| config.read_only = true);
    let error = device.handle.resize(0, 2 * SIZE).unwrap_err().to_string();
    assert!(error.contains("read-only"), "{error}");
    std::fs::write(&device.disk.image, filled(7, 3 * SECTORS as usize)).unwrap();
    device.handle.resize(0, 2 * SIZE).unwrap();
    assert_eq!(
        device.disk.connect().read(2 * SECTORS - 1, 1),
        Ok(filled(7, 1))
    );
    assert_eq!(device.disk.image.metadata().unwrap().len(), 3 * SIZE);
}

#[test]
fn a_ring_with_no_kick_descriptor_is_polled() {
    let device = Fixture::new();
    let kick = false;
    let mut driver = Driver::connect(
        &device.disk.socket,
        Setup {
            kick,
            ..Setup::default()
        },
    );
    for round in 0..3 {
        // The worker has time to fall asleep.
        std::thread::sleep(crate::fixture::WHILE);
        assert_eq!(driver.write(0, &filled(round, 1)), OK);
        driver.front.get_vring_base(0).unwrap();
        driver.resume();
    }
    assert_eq!(device.stats().kicks, 0);
    drop(driver);
    assert_no_warning(device);
}

#[test]
fn a_memory_table_may_be_padded_as_user_mode_linux_pads_it() {
    let (_device, mut driver) = Fixture::armed(&[]);
    let region = driver.regions[0].0;
    let table = [1, 0, MEMORY, region.userspace_addr, 0, 0, 0, 0, 0];
    let files = [region.mmap_handle];
    assert_eq!(
        driver.message(FrontendReq::SET_MEM_TABLE, &table, &files),
        0
    );
    assert_eq!(driver.read(0, 1), Ok(filled(OLD, 1)));
    assert_eq!(
        driver.message(FrontendReq::SET_MEM_TABLE, &table[..4], &files),
        1
    );
}

#[test]
fn shrunken_memory_stops_the_queue_and_writes_no_zeros() {
    const EXTRA: u64 = MEMORY;
    type Chain = fn(&mut Driver) -> Vec<Buffer>;
    let write: Chain = |d| {
        vec![
            d.readable(&header(OUT, 0)),
            Buffer(EXTRA, 8192, 0),
            d.writable(1),
        ]
    };
    let read: Chain = |d| {
        vec![
            d.readable(&header(IN, 0)),
            Buffer(EXTRA, 8192, WRITE),
            d.writable(1),
        ]
    };
    let lost_header: Chain = |d| vec![Buffer(EXTRA + 4096, 16, 0), d.writable(513)];
    let lost_status: Chain = |d| vec![d.readable(&header(IN, 0)), Buffer(EXTRA + 4096, 1, WRITE)];
    for options in [
        &[][..],
        &["--volatile-cache", "--record=log"],
        &["--direct"],
    ] {
        let disk = Scratch::new();
        let mut program = Program::start(&disk, options);
        for chain in [write, read, lost_header, lost_status] {
            let mut driver = disk.connect();
            driver.plug(EXTRA, 8192);
            driver.put(EXTRA, &filled(1, 16));
            driver.regions[1].1.set_len(4096).unwrap();
            let chain = chain(&mut driver);
            driver.send(&chain);
            wait_for(&driver.queues[0].error);
        }
        // The rings go too.
        let mut driver = disk.connect();
        assert_eq!(driver.read(0, 1), Ok(filled(OLD, 1)));
        driver.regions[0].1.set_len(0).unwrap();
        driver.queues[0].kick.write(1).unwrap();
        wait_for(&driver.queues[0].error);
        driver.front.get_vring_base(0).unwrap();
        drop(driver);

        program.expect("queue 0 stopped: the front end has shrunk");
        assert_eq!(disk.connect().read(0, 1), Ok(filled(OLD, 1)));
        assert_eq!(program.terminate(), Some(0));
        assert!(disk.is_untouched());
    }
}

#[test]
fn a_held_write_whose_memory_has_gone_fails() {
    let (device, mut driver) = Fixture::armed(&["hang"]);
    driver.plug(MEMORY, 4096);
    let data = Buffer(MEMORY, 4096, 0);
    let chain = [driver.readable(&header(OUT, 0)), data, driver.writable(1)];
    let sent = driver.send(&chain);
    device.expect("hangs");
    driver.regions[1].1.set_len(0).unwrap();
    device.handle.clear().unwrap();
    assert_eq!(driver.finish(sent).status, IOERR);
    device.expect("shrunk");
    assert!(device.disk.is_untouched());
}

#[test]
fn a_device_can_be_plugged_in_again_on_the_same_connection() {
    let device = Fixture::new();
    let mut driver = Driver::connect(&device.disk.socket, tracked());
    for round in 0..3 {
        assert_eq!(driver.config(32, 1), 1);
        driver.set_writeback(false);
        assert_eq!(driver.write(0, &filled(round, 1)), OK);
        driver = driver.replug();
        assert_eq!(driver.read(0, 1), Ok(filled(round, 1)));
    }
    assert_eq!(device.stats().connections, 1);
    drop(driver);
    assert_no_warning(device);
}

fn assert_no_warning(device: Fixture) {
    device.daemon.stop().unwrap();
    let is_warning = |event: &Event| matches!(event, Event::Warning { .. });
    assert_eq!(Vec::from_iter(device.events.filter(is_warning)), []);
}

crate::driver::also_packed! {
    shrunken_memory_stops_the_queue_and_writes_no_zeros,
    a_held_write_whose_memory_has_gone_fails,
}
