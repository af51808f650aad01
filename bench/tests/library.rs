//! The library as its users call it, on a real device.

use std::time::Duration;

use faultblk_bench::{Config, Failure, Work, on_socket};
use faultblkd::{Control, Daemon};

#[test]
fn a_back_end_is_measured_and_its_errors_are_its_own() {
    let folder = tempfile::tempdir().unwrap();
    let (image, socket) = (
        folder.path().join("disk.img"),
        folder.path().join("disk.sock"),
    );
    std::fs::write(&image, vec![7; 1 << 20]).unwrap();
    let daemon = Daemon::start(&faultblkd::Config::new(&image), &socket).unwrap();
    let mut config = Config::default();
    (config.time, config.repeats) = (Duration::from_millis(20), 1);
    config.works = vec![Work::read(4096, 4)];

    let report = on_socket(&config, &socket).unwrap();
    assert!(report.cases[0].rows[0].figures.median.requests_per_second > 0.0);
    daemon.handle().add("error,op=read").unwrap();
    assert!(on_socket(&config, &socket).err().unwrap().is::<Failure>());
    config.works[0].depth = 0;
    assert!(!on_socket(&config, &socket).err().unwrap().is::<Failure>());
}
