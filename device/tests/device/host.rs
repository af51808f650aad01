//! The device among other things on the host: cold and shrinking files, locks, and sockets.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::Command;

use faultblkd::{Client, Config, Control, Daemon};
use virtio_bindings::virtio_blk::VIRTIO_BLK_T_DISCARD as DISCARD;

use crate::driver::{IOERR, OK, range};
use crate::fixture::{Fixture, OLD, SECTORS, Scratch, filled, noise};

/// So many requests to one place are sure to get it mapped.
const UNTIL_MAPPED: usize = 200;

fn refusal(config: &Config, socket: &Path) -> String {
    Daemon::start(config, socket).unwrap_err().to_string()
}

#[test]
fn a_cold_image_is_read_and_written_in_part_pages() {
    for no_io_uring in [false, true] {
        let (disk, mut data) = (Scratch::new(), noise(1, SECTORS as usize * 512));
        fs::write(&disk.image, &data).unwrap();
        let file = File::open(&disk.image).unwrap();
        file.sync_all().unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        let device = Fixture::on(disk, |config| config.no_io_uring = no_io_uring);
        let mut driver = device.disk.connect();
        for sector in (3..SECTORS - 200)
            .step_by(401)
            .collect::<Vec<_>>()
            .into_iter()
            .rev()
        {
            assert_eq!(driver.write(sector + 100, &filled(1, 2)), OK);
            data[(sector as usize + 100) * 512..][..1024].fill(1);
            assert_eq!(
                driver.read(sector, 128).unwrap(),
                data[sector as usize * 512..][..128 * 512]
            );
        }
        assert!(device.disk.sectors(0, SECTORS) == data);
    }
}

/// How many KiB of `image` this process has in its page tables.
fn mapped_kib(image: &Path) -> u64 {
    let maps = fs::read_to_string("/proc/self/smaps").unwrap();
    let sizes = maps.split(image.to_str().unwrap()).skip(1).map(|map| {
        let mut words = map.split_whitespace().skip_while(|&word| word != "Rss:");
        words.nth(1).unwrap().parse::<u64>().unwrap()
    });
    sizes.sum()
}

#[test]
fn a_cached_image_is_mapped_before_the_first_request() {
    let device = Fixture::new();
    let _driver = device.disk.connect();
    let kib = mapped_kib(&device.disk.image);
    assert!(kib > SECTORS / 4, "{kib} KiB");
}

#[test]
fn a_busy_image_gets_mapped_and_keeps_the_right_data() {
    let device = Fixture::new();
    let mut driver = device.disk.connect();
    let (mut model, mut most_mapped) = (filled(OLD, SECTORS as usize), 0);
    for (turn, dice) in (0..).zip(noise(7, 4 * 4000).chunks(4)) {
        // The requests cross the boundary between the image's two chunks.
        let sector = SECTORS / 2 - 512 + u64::from(u16::from_le_bytes([dice[0], dice[1]]) % 1024);
        let count = usize::from(dice[2] % 24) + 1;
        let bytes = &mut model[sector as usize * 512..][..count * 512];
        match dice[3] {
            0 => assert_eq!(driver.flush(), OK),
            1..4 => {
                let discard = range(sector, count as u32, 0);
                assert_eq!(driver.request(DISCARD, 0, &discard, 0).status, OK);
                bytes.fill(0);
            }
            4..128 => {
                bytes.copy_from_slice(&noise(turn, bytes.len()));
                assert_eq!(driver.write(sector, bytes), OK);
            }
            _ => assert!(driver.read(sector, count as _).unwrap() == bytes, "{turn}"),
        }
        if turn % 500 == 0 {
            most_mapped = most_mapped.max(mapped_kib(&device.disk.image));
        }
    }
    assert!(device.disk.sectors(0, SECTORS) == model);
    assert!(most_mapped >= 256, "{most_mapped} KiB");
}

#[test]
fn a_null_disk_moves_no_data_and_still_has_faults() {
    let device = Fixture::with(|config| {
        config.null = Some(1 << 40);
        config.faults.fault = vec!["error,sectors=7".parse().unwrap()];
    });
    let (mut driver, end) = (device.disk.connect(), 1 << 31);
    let untouched = driver.read(0, 1).unwrap();
    assert_eq!(driver.write(0, &filled(1, 1)), OK);
    assert_eq!(driver.request(DISCARD, 0, &range(8, 8, 0), 0).status, OK);
    assert_eq!(driver.flush(), OK);
    assert_eq!(driver.read(0, 1), Ok(untouched.clone()));
    assert_eq!(driver.read(end - 1, 1), Ok(untouched));
    assert_eq!(
        [driver.read(end, 1), driver.read(7, 1)],
        [Err(IOERR), Err(IOERR)]
    );
    let log = device.disk.path("log");
    let refusal = device.handle.record_to(Some(&log)).unwrap_err().to_string();
    assert!(refusal.contains("no data to record"), "{refusal}");
    assert!(device.disk.is_untouched() && !log.exists());
}

#[test]
fn a_truncated_image_gives_errors_and_does_not_grow_back() {
    for direct in [false, true] {
        let device = Fixture::with(|config| config.direct = direct);
        let mut driver = device.disk.connect();
        (0..UNTIL_MAPPED).for_each(|_| assert_eq!(driver.write(0, &filled(1, 64)), OK));
        // The new end is inside a mapped page, where no fault would tell.
        File::options()
            .write(true)
            .open(&device.disk.image)
            .unwrap()
            .set_len(9 * 512)
            .unwrap();
        for sector in [9, 32, 4000] {
            assert_eq!(
                (driver.read(sector, 1), driver.write(sector, &filled(2, 1))),
                (Err(IOERR), IOERR)
            );
        }
        device.expect("truncated");
        assert_eq!(driver.read(0, 9), Ok(filled(1, 9)));
        assert_eq!(device.disk.image.metadata().unwrap().len(), 9 * 512);
    }
}

#[test]
fn reading_does_not_fill_a_sparse_image_on_tmpfs() {
    let image =
        File::from(rustix::fs::memfd_create("image", rustix::fs::MemfdFlags::CLOEXEC).unwrap());
    image.set_len(1 << 20).unwrap();
    let device = Fixture::with(|config| {
        config.image = format!("/proc/self/fd/{}", image.as_raw_fd()).into()
    });
    let mut driver = device.disk.connect();
    (0..UNTIL_MAPPED).for_each(|_| assert_eq!(driver.read(0, 256), Ok(filled(0, 256))));
    assert_eq!(image.metadata().unwrap().blocks(), 0);
}

#[test]
fn the_image_is_locked_against_a_second_writer() {
    let device = Fixture::new();
    let (image, other) = (&device.disk.image, device.disk.path("other.sock"));
    let mut reader = Config::new(image);
    reader.read_only = true;
    let qemu_can_write = || {
        Command::new("qemu-io")
            .args(["-f", "raw", "-c", "flush"])
            .arg(image)
            .output()
            .unwrap()
            .status
            .success()
    };
    assert!(refusal(&Config::new(image), &other).contains("locked"));
    assert!(refusal(&reader, &other).contains("locked"));
    assert!(File::open(image).unwrap().try_lock_shared().is_err() && !qemu_can_write());

    device.daemon.stop().unwrap();
    assert!(qemu_can_write(), "a handle that lives on holds no lock");
    let _readers =
        [&other, &device.disk.socket].map(|socket| Daemon::start(&reader, socket).unwrap());
    assert!(refusal(&Config::new(image), &device.disk.path("third.sock")).contains("locked"));
}

#[test]
fn a_stale_socket_is_replaced_but_not_a_live_one_or_a_file() {
    let disk = Scratch::new();
    drop(UnixListener::bind(&disk.socket).unwrap());
    // A child that another test is starting may hold the listener for a moment more.
    crate::fixture::wait_until("it is stale", || {
        std::os::unix::net::UnixStream::connect(&disk.socket).is_err()
    });
    let device = Fixture::on(disk, |_| ());

    let other = Scratch::new();
    let mut config = Config::new(&other.image);
    config.faults.record = Some(other.path("log"));
    assert!(refusal(&config, &device.disk.socket).contains("listening there"));
    assert!(refusal(&config, &other.image).contains("not a socket"));
    assert!(other.is_untouched() && !other.path("log").exists());
    assert_eq!(device.disk.connect().read(0, 1), Ok(filled(OLD, 1)));
    assert_eq!(
        device.stats().connections,
        1,
        "looking at a socket is not connecting to it"
    );
}

#[test]
fn a_socket_may_have_a_long_path() {
    let disk = Scratch::new();
    let control = disk.path(&"deep, very deep/".repeat(12)).join("ctl");
    fs::create_dir_all(control.parent().unwrap()).unwrap();
    let _device = Fixture::on(disk, |config| config.faults.control = Some(control.clone()));
    assert_eq!(Client::connect(&control).unwrap().stats().unwrap().seed, 1);
}

#[test]
fn a_wrong_config_is_refused_by_name_and_spoils_nothing() {
    type Spoil = fn(&mut Config);
    let cases: [(&str, Spoil); 13] = [
        ("--null must be from", |config| config.null = Some(511)),
        ("--null must be from", |config| config.null = Some(u64::MAX)),
        ("--null keeps no data", |config| {
            (config.null, config.faults.volatile_cache) = (Some(512), true)
        }),
        ("No such file", |config| {
            config.image.set_file_name("missing")
        }),
        ("neither a file nor", |config| _ = config.image.pop()),
        ("--num-queues", |config| config.num_queues = 65),
        ("--threads", |config| config.threads = Some(0)),
        ("--block-size", |config| config.block_size = 1000),
        ("--serial", |config| config.serial = "x".repeat(21)),
        ("--cache-size", |config| {
            config.faults.cache_size = Some(1 << 60)
        }),
        ("not a write log", |config| {
            config.faults.record = Some(config.image.clone())
        }),
        ("larger than", |config| {
            config.faults.fault_file = Some("/dev/zero".into())
        }),
        ("only 8192 sectors", |config| {
            config.faults.fault = vec!["misdirect,to=8192".parse().unwrap()]
        }),
    ];
    let disk = Scratch::new();
    for (complaint, spoil) in cases {
        let mut config = Config::new(&disk.image);
        spoil(&mut config);
        let refusal = refusal(&config, &disk.socket);
        assert!(refusal.contains(complaint), "{refusal}");
        assert!(disk.is_untouched() && !disk.socket.exists());
    }
}
