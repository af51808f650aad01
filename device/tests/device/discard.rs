//! Discards: what they leave, and that they cost by the data under them, not by their length.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

use faultblkd::{Control, Discard, Lose};
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_T_DISCARD as DISCARD, VIRTIO_BLK_T_WRITE_ZEROES as ZEROES,
};

use crate::driver::{IOERR, OK, range};
use crate::fixture::{Fixture, OLD, SECTORS, Scratch, filled};
use crate::power::entries;

const HUGE_SECTORS: u64 = (16 << 30) / 512;

#[test]
fn a_whole_huge_disk_can_be_discarded_and_a_cut_brings_its_data_back() {
    for (kind, flags, step) in [
        (DISCARD, 0, 2 << 30),
        (DISCARD, 0, 32 << 20),
        (ZEROES, 1, 1 << 30),
    ] {
        let disk = Scratch::new();
        let image = File::options().write(true).open(&disk.image).unwrap();
        image.set_len(HUGE_SECTORS * 512).unwrap();
        let device = Fixture::on(disk, |config| {
            config.faults.volatile_cache = true;
            config.faults.record = Some(config.image.with_file_name("log"));
        });
        let mut driver = device.disk.connect();
        let far = HUGE_SECTORS - 100;
        assert_eq!([driver.write(far, &filled(1, 1)), driver.flush()], [OK; 2]);
        for sector in (0..HUGE_SECTORS).step_by(step / 512) {
            let range = range(sector, (step / 512) as u32, flags);
            assert_eq!(driver.request(kind, 0, &range, 0).status, OK);
        }
        assert_eq!(
            [0, far].map(|sector| device.disk.sectors(sector, 1)[0]),
            [0; 2]
        );
        assert_eq!(driver.write(far / 2, &filled(2, 1)), OK);

        // Had the holes been saved, they would have pushed the data out of the cache.
        let cut = device.handle.power_cut(Lose::All).unwrap();
        assert_eq!(cut.sectors_at_risk, HUGE_SECTORS);
        let found =
            [0, SECTORS - 1, SECTORS, far / 2, far].map(|sector| device.disk.sectors(sector, 1)[0]);
        assert_eq!(found, [OLD, OLD, 0, 0, 1]);
        for file in [device.disk.image.clone(), device.disk.path("log")] {
            assert!(file.metadata().unwrap().blocks() < 4 * SECTORS);
        }
    }
}

#[test]
fn a_disk_may_keep_its_old_data_after_a_discard_but_not_after_a_write_of_zeros() {
    let device = Fixture::with(|config| {
        config.faults.discard = Discard::Keep;
        config.faults.record = Some(config.image.with_file_name("log"));
    });
    device.handle.add("bad-sector,sectors=8").unwrap();
    let mut driver = device.disk.connect();
    assert_eq!(driver.request(DISCARD, 0, &range(0, 16, 0), 0).status, OK);
    assert!(device.disk.is_untouched() && entries(&device.disk.path("log")).is_empty());
    assert_eq!(driver.read(8, 1), Err(IOERR));
    assert_eq!(driver.request(ZEROES, 0, &range(0, 16, 1), 0).status, OK);
    assert_eq!(driver.read(0, 16), Ok(filled(0, 16)));
}
