//! Cutting the power at every write, losing and tearing what was not flushed.

use std::sync::Arc;

use fs_core::{Format, LogState, ProblemKind, Process, Region, check};

use crate::model::Call;
use crate::support::{
    ROOT, RamDisk, Random, Request, SECTOR, Snapshot, assert_clean, boot, geometry, noise, put,
    snapshot, try_mount, volume,
};

/// Shows `visit` disks that a cut during `requests` could leave. After each write, one has all the
/// writes so far, and one has each unflushed write kept, lost or torn at random.
fn cut_everywhere(
    base: &RamDisk,
    requests: &[Request],
    random: &mut Random,
    visit: &mut dyn FnMut(Arc<RamDisk>, &mut Random),
) {
    let garbage = base.layout().format == Format::UfsLog;
    let (mut durable, latest, mut pending) = (base.copy(), base.copy(), Vec::new());
    for request in requests {
        match request {
            Request::Read(..) => {}
            Request::Flush => (durable, pending) = (latest.copy(), Vec::new()),
            Request::Write(offset, data) => {
                latest.poke(*offset, data);
                pending.push((*offset, data));
                visit(latest.copy(), random);
                let torn = durable.copy();
                for &(offset, data) in &pending {
                    tear(&torn, offset, data, garbage, random);
                }
                visit(torn, random);
            }
        }
    }
}

fn tear(disk: &RamDisk, offset: u64, data: &[u8], garbage: bool, random: &mut Random) {
    let mut result = disk.peek(offset, data.len());
    let unit = random.pick(&[data.len(), data.len(), SECTOR, 1]);
    let choices = random.bytes(data.len());
    for ((old, new), choice) in result.chunks_mut(unit).zip(data.chunks(unit)).zip(choices) {
        if choice % 2 == 0 {
            old.copy_from_slice(new);
        }
    }
    if garbage && random.below(3) == 0 {
        let sector = random.pick(&[0, 1]) * random.below(data.len() / SECTOR);
        result[sector * SECTOR..][..SECTOR].copy_from_slice(&random.bytes(SECTOR));
    }
    disk.poke(offset, &result);
}

/// Mounts a crashed disk, and returns its tree if it then checks clean.
fn recover(disk: &Arc<RamDisk>) -> Option<Snapshot> {
    let tree = snapshot(&try_mount(disk, "").ok()?).ok()?;
    check(&**disk).ok()?.is_clean().then_some(tree)
}

/// Whether `tree` is what a write leaves if it stops part-way from `before` to `after`.
fn is_partly_written(call: &Call, before: &Snapshot, tree: &Snapshot, after: &Snapshot) -> bool {
    let Call::Write(path, _, 4097..) = call else {
        return false;
    };
    let (old, new) = (&before[path].data, &after[path].data);
    let Some(data) = tree.get(path).map(|seen| &seen.data) else {
        return false;
    };
    let same = data.iter().zip(new).take_while(|(a, b)| a == b).count();
    let is_prefix = data.len() >= old.len() && data[same..] == *old.get(same..).unwrap_or(&[]);
    let others_whole = after.iter().all(|(other, seen)| {
        tree.get(other)
            .is_some_and(|got| got == seen || (seen.data == *new && got.data == *data))
    });
    is_prefix && others_whole && tree.len() == after.len()
}

fn mixed_workload(format: Format, random: &mut Random) -> Vec<Call> {
    let name = String::from;
    let long = if format == Format::UfsLog {
        300_000
    } else {
        60_000
    };
    let mut calls = vec![
        Call::Mkdir(name("/a")),
        Call::Create(name("/a/b")),
        Call::Write(name("/a/b"), 100, long),
        Call::Write(name("/a/b"), 12_001, 4096),
        Call::Link(name("/a/b"), name("/b")),
        Call::Create(name("/c")),
        Call::Write(name("/c"), 0, 20_000),
        Call::Rename(name("/b"), name("/c")),
        Call::Truncate(name("/c"), 700),
        Call::Truncate(name("/c"), 9000),
        Call::Mkdir(name("/b")),
        Call::Rename(name("/a"), name("/b/a")),
        Call::Unlink(name("/c")),
        Call::Unlink(name("/b/a/b")),
        Call::Rmdir(name("/b/a")),
    ];
    calls.extend((0..60).map(|_| Call::random(random, 50_000)));
    calls
}

/// Cuts the power throughout a workload. Returns how many states were tried, and the bad ones.
fn explore(format: Format, options: &str) -> (usize, Vec<String>) {
    let disk = RamDisk::formatted(format);
    let process = boot(&disk, options);
    let (mut random, mut states, mut failures) = (Random::new(1), 0, Vec::new());
    // A call's last write may be unflushed, so each exploration starts from the last flush.
    let (durable, mut requests) = (disk.copy(), Vec::new());
    for call in mixed_workload(format, &mut random) {
        let before = snapshot(&volume(&process)).unwrap();
        requests.extend(disk.record(|| call.run(&process)).1);
        let after = snapshot(&volume(&process)).unwrap();
        cut_everywhere(&durable, &requests, &mut random, &mut |crashed, random| {
            states += 1;
            let untouched = crashed.copy();
            let (tree, recovery) = crashed.record(|| recover(&crashed));
            let allowed = |tree: &Snapshot| {
                *tree == before || *tree == after || is_partly_written(&call, &before, tree, &after)
            };
            if !tree.as_ref().is_some_and(allowed) {
                return failures.push(format!("{format}: {call:?} left {tree:?}"));
            }
            cut_everywhere(&untouched, &recovery, random, &mut |again, _| {
                states += 1;
                if recover(&again) != tree {
                    failures.push(format!("{format}: a cut in recovery from {call:?} showed"));
                }
            });
        });
        let flushed = requests
            .iter()
            .rposition(|request| *request == Request::Flush);
        durable.replay(
            requests
                .drain(..flushed.map_or(0, |last| last + 1))
                .as_slice(),
        );
        if recover(&durable.copy()) != Some(after) {
            failures.push(format!("{format}: {call:?} returned before it was durable"));
        }
        if failures.len() > 5 {
            break;
        }
    }
    (states, failures)
}

#[test]
fn a_cut_at_any_write_leaves_each_call_whole_or_absent() {
    for &format in Format::ALL {
        let (states, failures) = explore(format, "");
        assert_eq!(failures, [""; 0]);
        assert!(states > 500, "{format}: only {states} states");
    }
}

#[test]
fn without_the_log_or_flushes_a_cut_does_damage() {
    for &format in Format::ALL {
        for options in ["nolog", "noflush"] {
            let (_, failures) = explore(format, options);
            assert!(
                failures.iter().any(|failure| failure.contains("left None")),
                "{options}"
            );
        }
    }
}

#[test]
fn a_mount_does_not_build_on_what_the_last_left_unflushed() {
    for &format in Format::ALL {
        let base = RamDisk::formatted(format);
        let disk = base.copy();
        let (_, first) = disk.record(|| boot(&disk, "").mkdir("/a", 0o777).unwrap());
        // The first mount dies at each request in turn, but the power stays on for the second.
        for end in 0..first.len() {
            let (disk, mut requests) = (base.copy(), first[..end].to_vec());
            disk.replay(&requests);
            requests.extend(disk.record(|| put(&boot(&disk, ""), "/b", b"b")).1);
            cut_everywhere(
                &base,
                &requests,
                &mut Random::new(end as u64),
                &mut |crashed, _| {
                    assert!(
                        recover(&crashed).is_some(),
                        "{format}: died at request {end}"
                    );
                },
            );
        }
    }
}

#[test]
fn what_was_unlinked_while_in_use_is_freed_after_a_crash() {
    for &format in Format::ALL {
        let disk = RamDisk::formatted(format);
        let mut process = boot(&disk, "");
        let empty = process.statfs("/").unwrap();
        let file = put(&process, "/file", &noise(50_000));
        process.mkdir("/dir", 0o777).unwrap();
        process.chdir("/dir").unwrap();
        process.unlink("/file").unwrap();
        process.rmdir("/dir").unwrap();
        file.write_all_at(ROOT, 50_000, b"still here").unwrap();

        let crashed = disk.copy();
        let report = check(&*crashed).unwrap();
        let kinds = Vec::from_iter(report.problems.iter().map(|problem| problem.kind));
        assert_eq!(kinds, [ProblemKind::Orphan; 2]);
        assert!(report.is_consistent());
        let rebooted = try_mount(&crashed, "").unwrap();
        assert_eq!(rebooted.counters().reclaimed_inodes, 2);
        assert_eq!(rebooted.usage(), Ok(empty));
        assert_clean(&crashed);

        drop(file);
        process.chdir("/").unwrap();
        assert_eq!(process.statfs("/"), Ok(empty));
        assert_clean(&disk);
    }
}

#[test]
fn freeing_a_huge_file_is_safe_at_every_step() {
    let delete = |process: &Process| process.unlink("/huge");
    let truncate = |process: &Process| process.truncate("/huge", 5000);
    for format in [Format::Xv6Big, Format::UfsLog] {
        for (shrink, left) in [(&delete as &dyn Fn(&_) -> _, None), (&truncate, Some(5000))] {
            let mut options = geometry(format, 2000, 200);
            options.log_blocks = Some(24);
            let disk = RamDisk::with(&options);
            let process = boot(&disk, "");
            // Each of these blocks has an indirect block to itself: far more than the log holds.
            let stride = u64::from(disk.layout().block_size).pow(2) / 4;
            let file = put(&process, "/huge", &noise(5000));
            (1..90).for_each(|step| file.write_all_at(ROOT, step * stride, b"x").unwrap());
            drop(file);

            let (base, commits) = (disk.copy(), volume(&process).counters().commits);
            let (outcome, requests) = disk.record(|| shrink(&process));
            assert_eq!(outcome, Ok(()));
            assert!(volume(&process).counters().commits >= commits + 4);
            cut_everywhere(&base, &requests, &mut Random::new(2), &mut |crashed, _| {
                assert!(check(&*crashed).unwrap().is_consistent());
                let size = boot(&crashed, "").stat("/huge").ok().map(|file| file.size);
                assert!(
                    size == left || size == Some(89 * stride + 1),
                    "{format}: {size:?}"
                );
                assert_clean(&crashed);
            });
        }
    }
}

#[test]
fn a_committed_log_is_replayed_in_memory_unless_the_mount_may_write() {
    for &format in Format::ALL {
        let disk = RamDisk::formatted(format);
        let layout = disk.layout();
        let process = boot(&disk, "");
        disk.fail_if(move |request| {
            let Request::Write(offset, _) = request else {
                return false;
            };
            layout.region((offset / u64::from(layout.block_size)) as u32) != Region::LogHeader
        });
        assert!(process.mkdir("/a", 0o777).is_err());

        let crashed = disk.copy();
        let log = || LogState::read(&*crashed, &crashed.layout()).unwrap();
        let LogState::Committed(homes) = log() else {
            panic!("{format}: nothing was committed")
        };
        let ((), requests) = crashed.record(|| {
            assert!(boot(&crashed, "ro").stat("/a").is_ok());
            assert_eq!(check(&*crashed).unwrap().directories, 2);
        });
        assert!(
            requests
                .iter()
                .all(|request| matches!(request, Request::Read(..)))
        );

        let process = boot(&crashed, "");
        assert_eq!(
            volume(&process).counters().replayed_blocks,
            homes.len() as u64
        );
        assert!(process.stat("/a").is_ok());
        assert_eq!(log(), LogState::Empty);
    }
}

#[test]
fn a_lazy_volume_is_durable_after_fsync() {
    let disk = RamDisk::formatted(Format::UfsLog);
    let mut process = boot(&disk, "lazy");
    put(&process, "/a", b"data");
    assert_eq!(recover(&disk.copy()), Some(Snapshot::new()));
    let fd = process.open("/a", fs_core::OpenFlags::READ, 0).unwrap();
    process.fsync(fd).unwrap();
    assert_eq!(recover(&disk.copy()).unwrap()["/a"].data, b"data");
}
