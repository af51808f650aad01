//! Several disks in one daemon.

use faultblkd::{Client, Control, Daemon, DeviceOptions, Event, Lose};
use virtio_bindings::virtio_blk::VIRTIO_BLK_T_GET_ID as GET_ID;

use crate::driver::{IOERR, OK};
use crate::fixture::{Fixture, PATIENCE, SECTORS, Scratch, filled};
use crate::power::replay;

fn start(disks: &[Scratch; 2], options: &DeviceOptions) -> Daemon {
    let disk = |(number, disk): (usize, &Scratch)| {
        (options.config_for(number, &disk.image), disk.socket.clone())
    };
    Daemon::start_all(&Vec::from_iter(disks.iter().enumerate().map(disk))).unwrap()
}

#[test]
fn each_disk_has_its_own_serial_faults_and_statistics_behind_one_control_socket() {
    let disks = [Scratch::new(), Scratch::new()];
    let mut options = DeviceOptions::default();
    options.serial = "twenty-bytes-exactly".into();
    options.faults.control = Some(disks[0].path("control"));
    let daemon = start(&disks, &options);
    let (client, events) = (
        Client::connect(disks[0].path("control")).unwrap(),
        daemon.handle().subscribe(),
    );
    let mut drivers = disks.each_ref().map(Scratch::connect);
    let serials = drivers
        .each_mut()
        .map(|driver| driver.request(GET_ID, 0, &[], 20).data);
    assert_eq!(serials, [b"twenty-bytes-exactly", b"twenty-bytes-exact-1"]);

    client.add("error,op=write,disk=1").unwrap();
    client.add("bad-sector,sectors=0").unwrap();
    assert_eq!(
        drivers
            .each_mut()
            .map(|driver| driver.write(0, &filled(1, 1))),
        [OK, IOERR]
    );
    assert_eq!(
        drivers.each_mut().map(|driver| driver.read(0, 1).is_ok()),
        [true, false]
    );
    let fault = std::iter::from_fn(|| events.recv_timeout(PATIENCE))
        .find(|event| matches!(event, Event::Fault(_)));
    assert!(
        fault
            .unwrap()
            .to_string()
            .contains("): disk 1: write of sector 0")
    );
    assert_eq!(
        [0, 1].map(|disk| client.disk_stats(disk).unwrap().write.errors),
        [0, 1]
    );
    assert_eq!(client.stats().unwrap().write.requests, 2);

    for error in [
        client.add("hang,disk=2").unwrap_err(),
        client.disk_stats(2).unwrap_err(),
    ] {
        assert!(
            error
                .to_string()
                .contains("no disk 2: the disks are 0 to 1")
        );
    }
    let error = Fixture::new().handle.add("hang,disk=1").unwrap_err();
    assert!(error.to_string().contains("the only one is disk 0"));
}

#[test]
fn a_cut_on_one_disk_takes_the_power_from_all_and_each_log_tells_its_part() {
    let disks = [Scratch::new(), Scratch::new()];
    let mut options = DeviceOptions::default();
    options.faults.volatile_cache = true;
    options.faults.record = Some(disks[0].path("log"));
    options.faults.fault = vec!["cut,disk=1,op=flush,lose=all".parse().unwrap()];
    let daemon = start(&disks, &options);
    let events = daemon.handle().subscribe();
    let [mut first, mut second] = disks.each_ref().map(Scratch::connect);
    assert_eq!([first.write(0, &filled(1, 1)), first.flush()], [OK; 2]);
    assert_eq!(
        [
            first.write(0, &filled(2, 2)),
            second.write(0, &filled(3, 1))
        ],
        [OK; 2]
    );
    let flush = crate::overlap::submit(&mut second, "f").remove(0);
    let cut = std::iter::from_fn(|| events.recv_timeout(PATIENCE)).find_map(|event| match event {
        Event::PowerCut(cut) => Some((cut.lose, cut.sectors_lost)),
        _ => None,
    });
    assert_eq!(cut, Some((Lose::All, 3)));
    let late = first.begin_write(5, &filled(4, 1));
    assert!(first.stays_unanswered(&late) && !second.is_answered(&flush));
    assert!(disks[0].sectors(0, 1) == filled(1, 1) && disks[1].is_untouched());
    for (number, disk) in disks.iter().enumerate() {
        assert!(replay(&disks[0].path(&format!("log.{number}"))) == disk.sectors(0, SECTORS));
    }
    daemon.handle().power_on().unwrap();
    assert_eq!(
        [second.finish(flush).status, first.finish(late).status],
        [IOERR, OK]
    );
}
