//! Traces real programs on the host, and explains states that are made by editing what they left.

use std::ops::Range;
use std::process::Command;

use anyhow::{Result, bail};

use super::*;
use faultblk_trace::{self as trace, BLOCK, DiskOwner, Event, Plan, Schedule};

#[derive(Default)]
struct Events(Vec<Event>);

impl DiskOwner for Events {
    fn record(&mut self, event: Event) -> Result<()> {
        // The guest sends them as JSON.
        self.0
            .push(serde_json::from_str(&serde_json::to_string(&event)?)?);
        Ok(())
    }

    fn fail(&mut self, _: &[Range<u64>]) -> Result<()> {
        bail!("the host's disk does not fail")
    }

    fn heal(&mut self) -> Result<u64> {
        bail!("the host's disk does not fail")
    }
}

struct Run {
    events: Vec<Event>,
    trace: Trace,
    before: Snapshot,
    after: Snapshot,
}

fn run(setup: &str, script: &str) -> Run {
    let root = tempfile::tempdir().unwrap();
    let sh = |script| {
        let mut command = Command::new("sh");
        command.args(["-ec", script]).current_dir(&root);
        command.env("SELF", std::env::current_exe().unwrap());
        command
    };
    assert!(sh(setup).status().unwrap().success());
    let (before, mut events) = (Snapshot::take(root.path()).unwrap(), Events::default());
    let status = trace::run(sh(script), root.path(), Plan::default(), &mut events).unwrap();
    let run = Run {
        trace: Trace::new((0..).zip(events.0.clone())),
        events: events.0,
        before,
        after: Snapshot::take(root.path()).unwrap(),
    };
    assert!(status.success(), "{}", run.story().join("\n"));
    run
}

impl Run {
    fn calls(&self) -> Vec<String> {
        self.trace
            .calls
            .iter()
            .map(|logged| logged.call.to_string())
            .collect()
    }

    /// The calls and the output, in order.
    fn story(&self) -> Vec<String> {
        let line = |event: &Event| match event {
            Event::Began(call) => Some(call.to_string()),
            Event::Output(bytes) => Some(String::from_utf8_lossy(bytes).into()),
            _ => None,
        };
        self.events.iter().filter_map(line).collect()
    }

    /// Explains a cut at `point` that left the final files, as `harm` changes them.
    fn explain(&self, point: u32, harm: impl FnOnce(&mut Snapshot)) -> Explanation {
        let mut recovered = self.after.clone();
        harm(&mut recovered);
        self.trace.explain(point, Some(&recovered))
    }

    fn sentences(&self, harm: impl FnOnce(&mut Snapshot)) -> Vec<String> {
        self.explain(u32::MAX, harm).files
    }
}

fn resize(path: &str, size: u64) -> impl FnOnce(&mut Snapshot) {
    move |files| files.0.get_mut(path).unwrap().content.write(size, &[])
}

#[test]
fn gzip_is_explained_by_its_unlink() {
    let run = run("seq 5000 > f", "gzip f");
    assert_eq!(run.calls(), ["create(f.gz)", "write(f.gz)", "unlink(f)"]);
    let expected = Explanation {
        when: "after call 3, gzip's unlink(f), which was the last".into(),
        files: vec![
            "f was unlinked; f.gz, written before that, is empty, and was never fsynced".into(),
        ],
        unsynced: Some("f.gz, the top directory".into()),
    };
    assert_eq!(run.explain(u32::MAX, resize("f.gz", 0)), expected);
    let unharmed = run.sentences(|_| {});
    assert_eq!(
        unharmed,
        ["no file differs from what the program had written by then"]
    );
}

#[test]
fn each_kind_of_damage_is_named() {
    let run = run(
        "seq 5000 > f",
        "seq 2 9000 | dd of=f conv=notrunc status=none",
    );
    let (size, old) = (
        run.after.0["f"].content.size,
        run.before.0["f"].content.block(1),
    );
    let block = |hash| {
        move |files: &mut Snapshot| {
            files
                .0
                .get_mut("f")
                .unwrap()
                .content
                .write(size, &[(1, hash)])
        }
    };
    let found = [
        run.sentences(resize("f", 2 * BLOCK)),
        run.sentences(block(0)),
        run.sentences(block(old)),
        run.sentences(block(1)),
        run.sentences(|files| drop(files.0.remove("f"))),
    ];
    let expected = [
        "is short (8192 of 43891 bytes)",
        "holds zeros in 1 of 11 blocks",
        "is old in 1 of 11 blocks",
        "holds data that it was never given in 1 of 11 blocks",
        "is missing",
    ];
    assert_eq!(
        found,
        expected.map(|damage| [format!("f {damage}, and was never fsynced")])
    );
}

#[test]
fn a_lost_rename_blames_the_directory_until_that_is_synced() {
    let run = run(
        "mkdir d; echo old > d/f",
        "cd d; echo new > t; sync t; mv t f; echo renamed; sync .",
    );
    let undo = |files: &mut Snapshot| {
        let new = files.0.insert("d/f".into(), run.before.0["d/f"].clone());
        files.0.insert("d/t".into(), new.unwrap());
    };
    let sync = run.trace.calls.last().unwrap();
    let told = [sync.began, sync.ended, sync.ended + 1].map(|point| run.explain(point, undo));
    assert!(
        told[0]
            .when
            .starts_with("between call 4, mv's rename(d/t, d/f) and call 5"),
        "{told:?}"
    );
    assert_eq!(told[1].when, "during call 5, sync's fsync(d)");
    assert_eq!(told[2].unsynced, None);
    let expected = [
        "d/f is old: d/t was renamed to d/f, but the directory d had not been fsynced yet",
        "d/f is old: d/t was renamed to d/f, but the directory d was still being fsynced",
        "d/f is old, although d/t was renamed to d/f and its directory was fsynced",
    ];
    assert_eq!(told.map(|it| it.files), expected.map(|it| [it]));
}

#[test]
fn the_call_that_overtook_the_data_is_named() {
    let cases = [
        (
            "echo new > t; mv t f",
            "t was renamed to f; f, written before that, is empty, and was never fsynced",
        ),
        (
            "echo new > f",
            "f was truncated; f, written after that, is empty, and was never fsynced",
        ),
        (
            "echo a >> f; echo b > g",
            "g was written; f, written before that, is empty, and was never fsynced",
        ),
        (
            "sync f; echo a >> f",
            "f is empty, and was not fsynced after its last write",
        ),
        (
            "echo a >> f; sync -d f",
            "f is empty, although it was fsynced",
        ),
    ];
    for (script, sentence) in cases {
        assert_eq!(
            run("echo old > f", script).sentences(resize("f", 0)),
            [sentence]
        );
    }
}

#[test]
fn files_are_followed_however_they_are_reached() {
    let script = r#"
        mkdir -p a/b; ln -s a/b short; exec 3> short/../log 4>&3 3>&-
        (cd a/b; echo child >&4); mv a z; echo moved >&4
        seq 3000 > "$PWD/z/b/$(printf 'odd\n\377')"; cp z/b/odd* copy; cat copy >> z/log
        ln copy hard; fallocate -p -o 100 -l 4000 copy; truncate -s 5000 hard; rm copy
        ln -s z/new dangling; echo through > dangling; mkfifo pipe
        dd if=hard of=far bs=1k seek=1000000 oflag=dsync status=none
        (setsid sh -c 'echo daemon > d; echo > pipe; sleep 1000' &); read -r _ < pipe
        busybox sh -c 'echo static > s'; echo elsewhere > /dev/null; rm -r z/b"#;
    let run = run("", script);
    assert_eq!(run.trace.blind_spots(), [""; 0]);
    let calls = run.calls();
    for call in [
        "write(a/log)",
        "write(z/log)",
        "create(z/new)",
        r"unlink(z/b/odd\n\xff)",
        "rmdir(z/b)",
        "O_SYNC write(far)",
        "write(d)",
        "write(s)",
    ] {
        assert!(calls.iter().any(|it| it == call), "no {call} in {calls:?}");
    }
    let unsynced = Vec::from_iter(Model::at(&run.trace, u32::MAX).unsynced()).join(" ");
    assert_eq!(
        unsynced,
        "d hard s z/log z/new the top directory the directory z"
    );
}

#[test]
fn output_keeps_its_place_and_its_lines() {
    let script = "printf 'one '; printf 'line\\n'; : > a; \
                  awk 'BEGIN { print \"buffered\"; printf \"\" > \"b\" }'; printf part >&2; : > c";
    let expected = [
        "one line\n",
        "create(a)",
        "buffered\n",
        "create(b)",
        "part",
        "create(c)",
    ];
    assert_eq!(run("", script).story(), expected);
    assert_eq!(
        run("", "seq 100000").story().concat().lines().count(),
        100_000
    );
}

#[test]
fn signals_and_job_control_work() {
    let script = "sleep 1000 & kill -STOP $!; until grep -qi '^State:.t' /proc/$!/status; do :; done; \
                  kill -CONT $!; kill -s RTMIN $!; wait $! 2> /dev/null || echo $?";
    assert_eq!(
        run("", script).story(),
        [format!("{}\n", 128 + libc::SIGRTMIN())]
    );
}

#[test]
fn a_change_that_was_not_traced_is_owned_up_to() {
    let mut events = run("", "echo a > f; echo b > g").events;
    events.retain(|event| !matches!(event, Event::Began(call) if call.to_string() == "write(g)"));
    events.push(Event::Unseen("io_uring".into()));
    let expected = [
        "calls made through io_uring",
        "changes to g that no traced call made",
    ];
    assert_eq!(Trace::new((0..).zip(events)).blind_spots(), expected);
}

#[test]
fn a_schedule_is_skipped_only_if_it_has_nothing_to_do() {
    let useful =
        |script| Schedule::ALL.map(|schedule| schedule.adds_to(&run(": > f", script).events));
    assert_eq!(useful("cat f"), [false; 4]);
    assert_eq!(useful("mv f g"), [false, true, false, false]);
    assert_eq!(useful("echo a > f"), [false, true, true, true]);
}

#[test]
fn threads_mappings_and_nameless_files_are_followed() {
    let run = run("", "TRACED=1 \"$SELF\" a_program_with_threads > /dev/null");
    assert_eq!(run.trace.blind_spots(), [""; 0]);
    let calls = run.calls().join(" ");
    assert!(calls.contains("mmap store(map) msync(map)"), "{calls}");
    assert_eq!(calls.matches("write(log)").count(), 200);
    // Only the first of the two pages was synced, and the nameless file was before it got a name.
    let unsynced = run.explain(u32::MAX, |_| {}).unsynced;
    assert_eq!(unsynced.unwrap(), "log, map, the top directory");
}

/// The test above runs this under the tracer. By itself it works in a folder of its own.
#[test]
#[allow(unsafe_code)]
fn a_program_with_threads() {
    use std::fs::{self, File};
    use std::io::Write;
    use std::os::fd::AsRawFd;

    use rustix::fs::{AtFlags, CWD, Mode, OFlags};
    use rustix::mm::{MapFlags, MsyncFlags, ProtFlags, mmap, msync};

    let own = tempfile::tempdir().unwrap();
    let root = std::env::var_os("TRACED").map_or(own.path(), |_| ".".as_ref());
    let log = File::create(root.join("log")).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..50).for_each(|_| (&log).write_all(&[7; 100]).unwrap()));
        }
    });

    let map = File::create_new(root.join("map")).unwrap();
    map.set_len(8192).unwrap();
    let access = ProtFlags::READ | ProtFlags::WRITE;
    // SAFETY: the mapping is new, as long as the file, and used by nothing else.
    unsafe {
        let pages = mmap(
            std::ptr::null_mut(),
            8192,
            access,
            MapFlags::SHARED,
            &map,
            0,
        )
        .unwrap();
        pages.cast::<u8>().write_bytes(1, 8192);
        msync(pages, 4096, MsyncFlags::SYNC).unwrap();
    }

    let nameless = rustix::fs::open(root, OFlags::TMPFILE | OFlags::WRONLY, Mode::RWXU).unwrap();
    rustix::io::write(&nameless, b"late").unwrap();
    rustix::fs::fsync(&nameless).unwrap();
    let path = format!("/proc/self/fd/{}", nameless.as_raw_fd());
    rustix::fs::linkat(CWD, path, CWD, root.join("named"), AtFlags::SYMLINK_FOLLOW).unwrap();
    assert_eq!(fs::read(root.join("named")).unwrap(), b"late");
}
