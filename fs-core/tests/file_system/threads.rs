//! Many callers at once. The scheduler in `support` turns a deadlock into a failure.

use std::sync::Barrier;
use std::thread;
use std::time::Duration;

use fs_core::{Error, Format, MountOptions, Namespace, OpenFlags, Process, check};

use crate::model::Call;
use crate::support::{
    RamDisk, Random, Request, assert_clean, boot, contents, geometry, mount_with, noise, put,
    snapshot, try_mount, volume,
};

fn race(threads: usize, work: impl Fn(usize) + Sync) {
    let start = Barrier::new(threads);
    thread::scope(|scope| {
        for index in 0..threads {
            let (start, work) = (&start, &work);
            scope.spawn(move || {
                start.wait();
                work(index);
            });
        }
    });
}

/// Makes the chosen requests take long enough for other threads to run.
fn slow_down(disk: &RamDisk, chosen: fn(&Request) -> bool) {
    disk.fail_if(move |request| {
        if chosen(request) {
            thread::sleep(Duration::from_micros(200));
        }
        false
    });
}

fn boot_with_least_cache(disk: &std::sync::Arc<RamDisk>) -> Process {
    let mut options = MountOptions::default();
    options.cache_blocks = Some(0);
    Process::new(Namespace::new(mount_with(disk, options).unwrap()))
}

/// Removes what it can of a tree that others are changing.
fn remove_below(process: &Process, dir: &str) {
    for entry in process.read_dir(format!("{dir}/")).unwrap_or_default() {
        let path = format!("{dir}/{}", entry.name.escape_ascii());
        if process.unlink(&path) == Err(Error::IsDirectory) {
            remove_below(process, &path);
            _ = process.rmdir(&path);
        }
    }
}

#[test]
fn racing_calls_neither_deadlock_nor_corrupt() {
    for &format in Format::ALL {
        // The volume is small enough to fill, so that transactions are undone among the others.
        let disk = RamDisk::with(&geometry(format, 130, 24));
        let process = boot_with_least_cache(&disk);
        disk.fail_if(|_| {
            thread::yield_now();
            false
        });
        race(6, |index| {
            let mut random = Random::new(index as u64);
            for step in 0..1500 {
                let outcome = Call::random(&mut random, 60_000).run(&process);
                assert!(
                    !matches!(outcome, Err(Error::Corrupt { .. } | Error::LogFull)),
                    "{outcome:?}"
                );
                if step % 250 == 0 {
                    remove_below(&process, "");
                    assert!(check(&*disk.copy()).unwrap().is_consistent());
                }
            }
        });
        let counters = volume(&process).counters();
        assert!(
            counters.operations > 500,
            "too few calls succeeded to show anything"
        );
        assert_clean(&disk);
        assert_eq!(
            snapshot(&volume(&process)),
            snapshot(&try_mount(&disk, "ro").unwrap())
        );
    }
}

#[test]
fn directories_moved_into_each_other_never_form_a_cycle() {
    let disk = RamDisk::formatted(Format::UfsLog);
    let process = boot(&disk, "lazy");
    let paths = ["/a", "/b", "/c"];
    paths
        .iter()
        .for_each(|path| _ = process.mkdir(path, 0o777).unwrap());
    race(6, |index| {
        let (from, into) = (paths[index % 3], paths[(index + 1 + index / 3) % 3]);
        for _ in 0..2000 {
            for (old, new) in [
                (from, &*format!("{into}{from}")),
                (&format!("{into}{from}"), from),
            ] {
                let outcome = process.rename(old, new);
                assert!(matches!(
                    outcome,
                    Ok(()) | Err(Error::NotFound | Error::Invalid)
                ));
            }
        }
    });
    volume(&process).unmount().unwrap();
    assert_clean(&disk);
    assert_eq!(snapshot(&volume(&process)).unwrap().len(), 3);
}

#[test]
fn concurrent_callers_share_commits() {
    let disk = RamDisk::formatted(Format::Xv6);
    let process = boot(&disk, "");
    slow_down(&disk, |request| *request == Request::Flush);
    race(8, |index| {
        (0..10).for_each(|name| _ = put(&process, &format!("/{index}.{name}"), b"x"))
    });
    let counters = volume(&process).counters();
    assert_eq!(counters.operations, 160);
    assert!(counters.commits < 120, "{counters:?}");
    assert_clean(&disk);
}

#[test]
fn appends_through_shared_and_separate_files_never_overlap() {
    let process = boot(&RamDisk::formatted(Format::Xv6), "lazy");
    let flags = OpenFlags::CREATE | OpenFlags::WRITE;
    let shared = process.open_file("/shared", flags, 0o666).unwrap();
    race(6, |index| {
        let own = process
            .open_file("/separate", flags | OpenFlags::APPEND, 0o666)
            .unwrap();
        for file in [&shared, &own].repeat(20) {
            assert_eq!(
                file.write(&process.credentials, &[index as u8; 1500]),
                Ok(1500)
            );
        }
    });
    for path in ["/shared", "/separate"] {
        let data = contents(&process.resolve(path).unwrap()).unwrap();
        assert_eq!(data.len(), 6 * 20 * 1500);
        assert!(
            data.chunks(1500)
                .all(|record| record.iter().all(|&byte| byte == record[0]))
        );
    }
}

#[test]
fn readers_wait_when_every_buffer_is_in_use() {
    let disk = RamDisk::formatted(Format::Xv6);
    let process = boot(&disk, "lazy");
    (0..24).for_each(|name| _ = put(&process, &format!("/{name}"), &noise(40_000 + name)));
    volume(&process).unmount().unwrap();
    // Each reader takes a quarter of the cache for its read-ahead, and holds it while it waits.
    let process = boot_with_least_cache(&disk);
    slow_down(&disk, |_| true);
    race(24, |name| {
        let file = process.resolve(format!("/{name}")).unwrap();
        assert!(contents(&file).unwrap() == noise(40_000 + name));
    });
}

#[test]
fn a_failed_commit_fails_everyone_who_shared_it() {
    let disk = RamDisk::formatted(Format::Xv6);
    let process = boot(&disk, "");
    disk.fail_if(|request| matches!(request, Request::Write(..)));
    race(8, |index| {
        let outcome = process.mkdir(format!("/{index}"), 0o777);
        assert!(
            matches!(outcome, Err(Error::Io { .. } | Error::ReadOnly)),
            "{outcome:?}"
        );
    });
    assert_clean(&disk);
}

#[test]
fn a_pipe_carries_more_than_it_holds() {
    let mut process = boot(&RamDisk::formatted(Format::Xv6), "");
    let ((reader, writer), data) = (process.pipe().unwrap(), noise(300_000));
    let (child, sent) = (process.clone(), data.clone());
    process.close(writer).unwrap();
    let child = thread::spawn(move || child.write(writer, &sent));
    let (mut received, mut piece) = (Vec::new(), [0; 7000]);
    while let count @ 1.. = process.read(reader, &mut piece).unwrap() {
        received.extend_from_slice(&piece[..count]);
    }
    assert_eq!(child.join().unwrap(), Ok(data.len()));
    assert!(received == data);

    let (reader, writer) = process.pipe().unwrap();
    process.close(reader).unwrap();
    assert_eq!(process.write(writer, b"x"), Err(Error::BrokenPipe));
}
