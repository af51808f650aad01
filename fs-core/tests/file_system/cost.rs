//! What calls cost, counted in device requests and bytes.

use std::sync::Arc;

use fs_core::{Error, Format, FormatOptions, MountOptions, Namespace, Process, check};

use crate::support::{
    ROOT, RamDisk, Request, boot, create, geometry, mount_with, noise, put, try_mount, volume,
};

fn bytes_read(requests: &[Request]) -> usize {
    let size = |request: &Request| {
        if let Request::Read(_, size) = request {
            *size
        } else {
            0
        }
    };
    requests.iter().map(size).sum()
}

/// A process whose cache is as small as can be, so that any rescan shows as reads.
fn boot_with_small_cache(disk: &Arc<RamDisk>) -> Process {
    let mut options = MountOptions::default();
    (options.lazy, options.cache_blocks) = (true, Some(0));
    Process::new(Namespace::new(mount_with(disk, options).unwrap()))
}

#[test]
fn writing_256_kibibytes_to_a_new_file_takes_few_requests() {
    let cases = [
        (Format::Xv6, Some(31), 150),
        (Format::Xv6, Some(30), 150),
        (Format::UfsLog, None, 25),
    ];
    for (format, log_blocks, most) in cases {
        let mut options = FormatOptions::new(format);
        options.log_blocks = log_blocks;
        let disk = RamDisk::with(&options);
        let process = boot(&disk, "");
        let (_, requests) = disk.record(|| put(&process, "/new", &noise(256 << 10)));
        let flushes = requests
            .iter()
            .filter(|request| **request == Request::Flush)
            .count();
        let (count, commits) = (requests.len(), volume(&process).counters().commits);
        println!(
            "{format}, log {log_blocks:?}: {count} requests, {flushes} flushes, {commits} commits"
        );
        assert!(count <= most);
    }
}

#[test]
fn a_stock_commit_never_holds_more_than_a_stock_kernel_replays() {
    let mut options = FormatOptions::new(Format::Xv6);
    options.log_blocks = Some(100);
    let disk = RamDisk::with(&options);
    let (_, requests) = disk.record(|| put(&boot(&disk, ""), "/new", &noise(100_000)));
    let counts = requests.iter().filter_map(|request| match request {
        Request::Write(2048, header) => Some(header[0]),
        _ => None,
    });
    assert_eq!(counts.max(), Some(30));
}

#[test]
fn a_block_that_changes_many_times_is_logged_once() {
    let disk = RamDisk::formatted(Format::Xv6);
    let file = put(&boot(&disk, "lazy"), "/a", b"0");
    file.volume().sync().unwrap();
    let before = file.volume().counters();
    (1..500).for_each(|offset| file.write_all_at(ROOT, offset, b"x").unwrap());
    file.volume().sync().unwrap();
    let after = file.volume().counters();
    assert_eq!(after.operations - before.operations, 499);
    assert_eq!(
        (
            after.commits - before.commits,
            after.logged_blocks - before.logged_blocks
        ),
        (1, 2)
    );
}

#[test]
fn small_sequential_reads_are_fetched_ahead_and_random_ones_are_not() {
    let (disk, data) = (RamDisk::formatted(Format::Xv6), noise(256 << 10));
    put(&boot(&disk, ""), "/a", &data);
    let read = |offsets: &mut dyn Iterator<Item = usize>| {
        let file = boot(&disk, "").resolve("/a").unwrap();
        let check = |offset| {
            let mut piece = [0; 512];
            assert_eq!(file.read_at(offset as u64, &mut piece), Ok(512));
            assert_eq!(piece, data[offset..][..512]);
        };
        disk.record(|| offsets.for_each(check)).1
    };
    let sequential = read(&mut (0..data.len()).step_by(512));
    println!(
        "reading 256 KiB in pieces of 512 bytes: {} requests",
        sequential.len()
    );
    assert!(sequential.len() <= 5);
    assert_eq!(bytes_read(&read(&mut [9 << 10, 3 << 10].into_iter())), 2048);
}

#[test]
fn the_cache_keeps_what_was_used_most_recently() {
    let disk = RamDisk::formatted(Format::Xv6);
    put(&boot(&disk, ""), "/a", &noise(256 << 10));
    let file = boot_with_small_cache(&disk).resolve("/a").unwrap();
    let misses = |index: u64| {
        disk.record(|| file.read_at(index * 1024 + 5, &mut [0]))
            .1
            .len()
    };
    assert_eq!((misses(1), misses(2)), (1, 1));
    for index in 20..200 {
        assert!(misses(index) > 0);
        assert_eq!(misses(1), 0);
    }
    assert_eq!(misses(2), 1);
}

#[test]
fn ten_times_the_files_cost_about_ten_times_as_much() {
    for format in [Format::Xv6Big, Format::UfsLog] {
        let cost = |files: usize| {
            let mut options = geometry(format, 40_000, 30_000);
            options.log_blocks = Some(24);
            let disk = RamDisk::with(&options);
            let process = boot_with_small_cache(&disk);
            let names = || (0..files).map(|name| format!("/file-{name:05}"));
            let ((), requests) = disk.record(|| {
                names().for_each(|name| _ = create(&process, &name).unwrap());
                names().for_each(|name| _ = process.stat(name).unwrap());
                names().for_each(|name| process.unlink(name).unwrap());
                volume(&process).unmount().unwrap();
            });
            requests.len()
        };
        let (few, many) = (cost(2500), cost(25_000));
        println!("{format}: 2,500 files take {few} requests, 25,000 take {many}");
        assert!(many < 12 * few);
    }
}

#[test]
fn a_call_that_fails_for_want_of_space_does_not_make_the_next_rescan() {
    let disk = RamDisk::with(&geometry(Format::Xv6, 300, 16));
    let process = boot_with_small_cache(&disk);
    let file = put(&process, "/file", b"");
    (3..100 * 64).for_each(|name| process.link("/file", format!("/{name}")).unwrap());
    assert_eq!(
        file.write_all_at(ROOT, 0, &noise(250_000)),
        Err(Error::NoSpace)
    );
    let (outcomes, requests) = disk.record(|| [(); 10].map(|()| process.link("/file", "/more")));
    assert_eq!(outcomes, [Err(Error::NoSpace); 10]);
    assert!(bytes_read(&requests) < 10 << 10);
}

#[test]
fn ten_times_the_image_costs_about_ten_times_as_much() {
    let cost = |blocks: u64| {
        let disk = RamDisk::with(&geometry(Format::Xv6Big, blocks, blocks as u32 / 32));
        let ((), requests) = disk.record(|| {
            let (process, data) = (boot_with_small_cache(&disk), noise(200 << 10));
            (0..blocks / 220).for_each(|name| _ = put(&process, &format!("/{name}"), &data));
            volume(&process).unmount().unwrap();
            assert!(check(&*disk).unwrap().is_clean());
        });
        (requests.len(), bytes_read(&requests))
    };
    let (small, large) = (cost(6000), cost(60_000));
    println!(
        "filling and checking 6,000 blocks: {small:?} requests and bytes read; 60,000: {large:?}"
    );
    assert!(large.0 < 12 * small.0 && large.1 < 12 * small.1);
}

#[test]
fn mounting_a_clean_volume_only_reads_and_not_much() {
    for &format in Format::ALL {
        let disk = RamDisk::with(&FormatOptions::new(format));
        let (_, requests) = disk.record(|| try_mount(&disk, "").unwrap().unmount());
        assert!(
            requests
                .iter()
                .all(|request| matches!(request, Request::Read(..)))
        );
        assert!(requests.len() <= 7, "{format}: {requests:?}");
    }
}
