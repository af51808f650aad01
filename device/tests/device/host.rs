//! The device among other things on the host: cold and shrinking files, locks, and sockets.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::process::Command;

use faultblkd::{Client, Config, Control, Daemon};

use crate::driver::{IOERR, OK};
use crate::fixture::{Fixture, OLD, SECTORS, Scratch, filled, noise};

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

#[test]
fn a_truncated_image_gives_errors_and_does_not_grow_back() {
    for direct in [false, true] {
        let device = Fixture::with(|config| config.direct = direct);
        let mut driver = device.disk.connect();
        (0..3).for_each(|_| assert_eq!(driver.write(0, &filled(1, 64)), OK));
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
    (0..3).for_each(|_| assert_eq!(driver.read(0, 256), Ok(filled(0, 256))));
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
    let cases: [(&str, Spoil); 10] = [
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
