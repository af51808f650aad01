//! Failing each request and each allocation in turn.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use fs_core::{Error, Format, NewNode, Process, check};

use crate::model::Call;
use crate::support::{
    ROOT, RamDisk, Request, assert_clean, boot, contents, create, geometry, noise, put, snapshot,
    try_mount, volume,
};

/// A volume on which each of [`calls`] succeeds, and has to grow `/full` to add a name there.
fn prepared(format: Format) -> Arc<RamDisk> {
    let disk = RamDisk::with(&geometry(format, 600, 100));
    let process = boot(&disk, "lazy");
    for path in ["/dir", "/dir/empty", "/full"] {
        process.mkdir(path, 0o777).unwrap();
    }
    let block = disk.layout().block_size as usize;
    put(&process, "/dir/old", &noise(14 * block));
    put(&process, "/file", &noise(11 * block - 10));
    let per_block = block / 16;
    (2..per_block).for_each(|name| process.link("/file", format!("/full/{name:08}")).unwrap());
    process.namespace().sync().unwrap();
    disk
}

fn calls(format: Format) -> Vec<Call> {
    let name = String::from;
    let block = geometry(format, 600, 100).layout().unwrap().block_size as usize;
    let mut calls = vec![
        Call::Create(name("/full/new-file")),
        Call::Mkdir(name("/full/new-dir")),
        Call::Link(name("/dir/old"), name("/full/new-link")),
        Call::Rename(name("/dir/empty"), name("/full/moved-dir")),
        Call::Rename(name("/file"), name("/dir/old")),
        Call::Write(name("/file"), 13 * block + 5, 100),
        Call::Truncate(name("/dir/old"), 10),
        Call::Unlink(name("/dir/old")),
        Call::Rmdir(name("/dir/empty")),
    ];
    calls.extend(
        format
            .has_symlinks()
            .then(|| Call::Symlink(name("/full/new-link"))),
    );
    calls
}

/// Fails the request after the next `skip`, and returns a count that passes `skip` when it has.
fn fail_one(disk: &RamDisk, skip: usize) -> Arc<AtomicUsize> {
    let seen = Arc::new(AtomicUsize::new(0));
    let count = seen.clone();
    disk.fail_if(move |_| count.fetch_add(1, SeqCst) == skip);
    seen
}

#[test]
fn any_one_failed_request_gives_an_error_and_a_consistent_disk() {
    for &format in Format::ALL {
        let base = prepared(format);
        let tree = |disk: &Arc<RamDisk>| snapshot(&try_mount(disk, "").unwrap()).unwrap();
        for call in calls(format) {
            let done = base.copy();
            let process = boot(&done, "");
            let (outcome, requests) = done.record(|| call.run(&process));
            assert_eq!(outcome, Ok(()), "{format}: {call:?}");
            let (before, after) = (tree(&base), tree(&done));

            for (skip, request) in requests.iter().enumerate() {
                let disk = base.copy();
                let process = boot(&disk, "");
                fail_one(&disk, skip);
                let outcome = call.run(&process);
                let context = format!("{format}: {call:?}, request {skip}: {outcome:?}");
                assert!(matches!(outcome, Err(Error::Io { .. })), "{context}");
                // Only a failed commit stops the volume. After a failed read it goes on working.
                let stopped = !matches!(request, Request::Read(..));
                let later = process
                    .mkdir("/later", 0o777)
                    .and_then(|_| process.rmdir("/later"));
                assert_eq!(
                    later,
                    if stopped {
                        Err(Error::ReadOnly)
                    } else {
                        Ok(())
                    },
                    "{context}"
                );
                assert_eq!(volume(&process).is_read_only(), stopped);

                let crashed = disk.copy();
                assert!(check(&*crashed).unwrap().is_consistent(), "{context}");
                assert!([&before, &after].contains(&&tree(&crashed)), "{context}");
                assert_clean(&crashed);
            }
        }
    }
}

#[test]
fn any_one_failed_request_in_a_mount_can_be_recovered_from() {
    for &format in Format::ALL {
        let disk = prepared(format);
        let process = boot(&disk, "");
        let _open = process.resolve("/dir/old").unwrap();
        let base = disk.copy();
        let ((), requests) = disk.record(|| process.unlink("/dir/old").unwrap());
        let header = base.block(base.layout().log.start);
        let install = requests
            .iter()
            .rposition(|request| matches!(request, Request::Write(offset, _) if *offset != header));
        base.replay(&requests[..install.unwrap()]);

        for skip in 0.. {
            let disk = base.copy();
            let seen = fail_one(&disk, skip);
            let outcome = try_mount(&disk, "").map(drop);
            if seen.load(SeqCst) <= skip {
                assert!(outcome.is_ok() && skip > 10);
                break;
            }
            assert!(
                matches!(outcome, Err(Error::Io { .. })),
                "{format}, request {skip}"
            );
            assert_eq!(boot(&disk, "").stat("/dir/old"), Err(Error::NotFound));
            assert_clean(&disk);
        }
    }
}

#[test]
fn a_long_write_that_meets_a_failure_leaves_a_prefix() {
    let data = noise(68_000);
    for &format in Format::ALL {
        for skip in 0..60 {
            let disk = RamDisk::formatted(format);
            let process = boot(&disk, "");
            let file = create(&process, "/a").unwrap();
            let seen = fail_one(&disk, skip);
            let outcome = file.write_at(ROOT, 0, &data);
            assert_eq!(outcome == Ok(data.len()), seen.load(SeqCst) <= skip);

            let crashed = disk.copy();
            let kept = contents(&boot(&crashed, "").resolve("/a").unwrap()).unwrap();
            assert!(data.starts_with(&kept) && kept.len() >= outcome.unwrap_or(0));
            assert_clean(&crashed);
        }
    }
}

#[test]
fn a_bad_block_fails_only_the_reads_that_need_it() {
    let disk = RamDisk::formatted(Format::Xv6);
    let data = noise(10 * 1024);
    let inode = put(&boot(&disk, ""), "/a", &data).number();
    let bad = disk.address(inode, 5);
    let at = disk.block(bad);
    disk.fail_if(move |request| match *request {
        Request::Read(offset, length) => (offset..offset + length as u64).contains(&at),
        _ => false,
    });
    let file = boot(&disk, "").resolve("/a").unwrap();
    let mut start = [0; 5 * 1024];
    assert_eq!(file.read_at(0, &mut start), Ok(start.len()));
    assert!(data.starts_with(&start));
    assert!(matches!(contents(&file), Err(Error::Io { block, .. }) if block == bad));
}

/// Fills the volume with files of one block each, which are then easy to give back.
fn leave_free(process: &Process, blocks: u32) {
    let free = || process.statfs("/").unwrap().free_blocks;
    let block = vec![1; volume(process).layout().block_size as usize];
    for name in 0.. {
        let file = create(process, &format!("/dir/fill{name}")).unwrap();
        for index in 0..10 {
            if free() == blocks {
                return;
            }
            file.write_all_at(ROOT, index * block.len() as u64, &block)
                .unwrap();
        }
    }
}

#[test]
fn any_one_failed_allocation_gives_an_error_and_changes_nothing() {
    for &format in Format::ALL {
        let mut refusals = 0;
        for free in 0..4 {
            let base = prepared(format);
            leave_free(&boot(&base, "lazy"), free);
            for call in calls(format) {
                let disk = base.copy();
                let process = boot(&disk, "");
                let state = || (snapshot(&volume(&process)), process.statfs("/"));
                let before = state();
                if let Err(error) = call.run(&process) {
                    assert_eq!(error, Error::NoSpace, "{format}: {call:?}");
                    assert!(state() == before, "{format}: {call:?}");
                    refusals += 1;
                    process.truncate("/dir/fill0", 0).unwrap();
                    assert_eq!(call.run(&process), Ok(()), "{format}: {call:?}");
                }
                assert_clean(&disk);
            }
        }
        assert!(
            refusals >= 7,
            "{format}: only {refusals} calls ran out of space"
        );
    }
}

#[test]
fn a_full_disk_gives_a_short_write_and_then_an_error() {
    for &format in Format::ALL {
        let disk = RamDisk::with(&geometry(format, 100, 16));
        let process = boot(&disk, "");
        let (file, data) = (create(&process, "/a").unwrap(), noise(500_000));
        let written = file.write_at(ROOT, 0, &data).unwrap();
        assert_eq!(
            file.write_at(ROOT, written as u64, b"more"),
            Err(Error::NoSpace)
        );
        assert_eq!(contents(&file).unwrap(), data[..written]);
        assert_eq!(process.statfs("/").unwrap().free_blocks, 0);
        assert_clean(&disk);
    }
}

#[test]
fn running_out_of_inodes_is_an_error_until_one_is_freed() {
    for &format in Format::ALL {
        let disk = RamDisk::with(&geometry(format, 200, 16));
        let process = boot(&disk, "");
        for name in 0..process.statfs("/").unwrap().free_inodes {
            create(&process, &format!("/{name}")).unwrap();
        }
        assert_eq!(
            process.mknod("/more", NewNode::Directory, 0),
            Err(Error::NoInodes)
        );
        process.unlink("/3").unwrap();
        process.mkdir("/more", 0o777).unwrap();
        assert_clean(&disk);
    }
}
