//! Traces real programs on the host, and explains cuts of them.

use std::process::Command;
use std::sync::Arc;

use faultblk_model::{BLOCK, Content, Cut, Event, Rules, Step};
use faultblk_trace::{Kept, Plan, Schedule, Tracer};

use super::*;

struct Run {
    events: Vec<Event>,
    trace: Trace,
}

fn trace_of(events: &[Event], pages: Kept) -> Trace {
    let steps = Vec::from_iter(events.iter().cloned().map(Step::Traced));
    Trace::new((0..).zip(&steps), Rules::default(), Arc::new(pages))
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
    let (mut host, plan) = (
        Kept::default(),
        Plan {
            keeps_pages: true,
            ..Plan::default()
        },
    );
    let status = Tracer::default()
        .run(sh(script), root.path(), plan, &mut host)
        .unwrap();
    // The agent sends them as JSON.
    let events: Vec<Event> = serde_json::from_value(serde_json::json!(host.events)).unwrap();
    let run = Run {
        trace: trace_of(&events, host),
        events,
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

    /// The cut at `point`, counted from the end, that loses the first call with this `name`.
    fn losing(&self, name: &str, point: u32) -> Cut {
        let is_it = |&action: &u32| {
            self.trace
                .call_of(action)
                .is_some_and(|it| it.call.name == name)
        };
        let action = (0..self.trace.end()).find(is_it).unwrap();
        Cut::new(
            self.trace.end() - point,
            self.trace.actions[action as usize].changes.clone(),
        )
    }
}

#[test]
fn a_cause_names_what_was_lost_what_was_not_and_the_sync_between() {
    let promise = "once call 4 has finished, and before the promise";
    for (script, lost, from_end, summary, fix) in [
        (
            "gzip f",
            "write",
            0,
            "f was unlinked; f.gz, written before that, is empty, and was never fsynced",
            "fsync f.gz once call 2",
        ),
        (
            "echo new > t; mv t f",
            "write",
            0,
            "t was renamed to f; f, written before that, is empty, and was never fsynced",
            "fsync t once call 2 has finished, and before call 3",
        ),
        (
            "echo a >> f; echo b >> d/g",
            "write",
            0,
            "d/g was written; f, written before that, is short (4 of 6 bytes), and was never fsynced",
            "fsync f",
        ),
        (
            "sync f; echo NEW 1<> f; echo ok",
            "write",
            0,
            "f is old, and was not fsynced after its last change",
            "fsync f",
        ),
        (
            "chmod 600 f; sync -d f; echo ok",
            "chmod",
            0,
            "f has its old mode: call 2, sync's fdatasync(f) does not cover that",
            "fsync f",
        ),
        (
            "rm f; echo ok",
            "unlink",
            0,
            "f is still there: f was unlinked, but the top directory was never fsynced after that",
            "fsync the top directory",
        ),
        (
            "cd d; echo new > t; sync t; mv t g; echo ok; sync .",
            "rename",
            1,
            "d/g is old: d/t was renamed to d/g, but the directory d had not been fsynced yet",
            promise,
        ),
    ] {
        let run = run("echo old > f; mkdir d; echo old > d/g", script);
        let blame = blame(&run.trace, &run.losing(lost, from_end));
        assert_eq!(blame.summary, summary);
        assert!(blame.fix.contains(fix), "{}", blame.fix);
        assert!(blame.lost[0].call.starts_with(lost) && blame.kept.is_some());
    }
}

#[test]
fn recovered_files_are_told_by_their_lost_calls_or_as_unexplained() {
    let run = run(
        "seq 5000 > f",
        "seq 2 9000 | dd of=f conv=notrunc bs=64k iflag=fullblock status=none",
    );
    let (trace, written) = (
        &run.trace,
        run.trace.whole(&run.trace.seen_at(run.trace.end())),
    );
    let told = |harm: &dyn Fn(&mut Content)| {
        let mut files = written.clone();
        harm(&mut files.0.get_mut("f").unwrap().content);
        let (cut, unexplained) = trace.nearest(u32::MAX, &files);
        losses(trace, &cut, &files, &unexplained).concat()
    };
    let old = trace.start()[1].page(1).0;
    let shorten = |it: &mut Content| (it.size, _) = (8 * BLOCK, it.blocks.split_off(&8));
    assert_eq!(
        told(&|_| {}),
        "no file differs from what the program had written by then"
    );
    assert_eq!(
        told(&shorten),
        "f is short (32768 of 43891 bytes), and was never fsynced"
    );
    assert_eq!(
        told(&|it| _ = it.blocks.remove(&7)),
        "f holds zeros in 1 of 11 blocks, and was never fsynced"
    );
    assert_eq!(
        told(&|it| _ = it.blocks.insert(1, old)),
        "f is old in 1 of 11 blocks, and was never fsynced"
    );
    assert_eq!(
        told(&|it| _ = it.blocks.insert(1, 1)),
        "f holds data that it was never given in 1 of 11 blocks, which no lost call explains"
    );
}

/// These are the steps of `gzip f`, as the first version of a recording has them.
#[test]
fn steps_with_no_stacks_attributes_or_pages_still_explain() {
    let node = |inode: u8, kind: &str, size: u32, blocks: &str| {
        format!(
            r#"{{"inode":{inode},"kind":"{kind}","content":{{"size":{size},"blocks":[{blocks}]}},"unreadable":false}}"#
        )
    };
    let files = |name: &str, node_of_it: String| {
        format!(
            r#"{{".":{},"{name}":{node_of_it}}}"#,
            node(2, "directory", 0, "")
        )
    };
    let call = |id: u8, name: &str, path: &str, effects: &str| {
        format!(
            r#"{{"began":{{"id":{id},"program":"gzip","name":"{name}","paths":["{path}"],"sync":null}}}}
            {{"ended":{{"id":{id},"errno":null,"effects":[{effects}],"failed_writes":0}}}}"#
        )
    };
    let text = [
        format!(
            r#"{{"start":{}}}"#,
            files("f", node(12, "file", 9, "[0,7]"))
        ),
        call(
            0,
            "create",
            "f.gz",
            r#"{"create":{"inode":13,"kind":"file"}},{"link":{"inode":13,"path":"f.gz"}}"#,
        ),
        call(
            1,
            "write",
            "f.gz",
            r#"{"write":{"inode":13,"size":30,"blocks":[[0,8]]}}"#,
        ),
        call(2, "unlink", "f", r#"{"remove":{"path":"f"}}"#),
        format!(
            r#"{{"end":{}}}"#,
            files("f.gz", node(13, "file", 30, "[0,8]"))
        ),
    ]
    .concat();
    let events = Vec::from_iter(
        serde_json::Deserializer::from_str(&text)
            .into_iter()
            .map(Result::unwrap),
    );
    let trace = trace_of(&events, Kept::default());
    assert_eq!(blind_spots(&trace), [""; 0]);
    let recovered = serde_json::from_str(&files("f.gz", node(13, "file", 0, ""))).unwrap();
    let (cut, unexplained) = trace.nearest(u32::MAX, &recovered);
    assert_eq!(
        losses(&trace, &cut, &recovered, &unexplained),
        ["f was unlinked; f.gz, written before that, is empty, and was never fsynced"]
    );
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
    assert_eq!(blind_spots(&run.trace), [""; 0]);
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
    assert_eq!(
        unsynced(&run.trace, run.trace.end()),
        "d, hard, s, z/log, z/new, the top directory, the directory z"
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
    events.push(Event::Unseen("32-bit system calls".into()));
    let expected = [
        "calls made through 32-bit system calls",
        "changes to g that no traced call made",
    ];
    assert_eq!(blind_spots(&trace_of(&events, Kept::default())), expected);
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
    assert_eq!(blind_spots(&run.trace), [""; 0]);
    let calls = run.calls().join(" ");
    assert!(calls.contains("mmap store(map) msync(map)"), "{calls}");
    assert_eq!(calls.matches("write(log)").count(), 200);
    // Only the first of the two pages was synced, and the nameless file was before it got a name.
    assert_eq!(
        unsynced(&run.trace, run.trace.end()),
        "log, map, the top directory"
    );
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
