//! Each way to change a file counts: a program that lacks one sync fails, and its twin passes.

use crate::common::{Sandbox, finish};
use crate::{native, once_saved, report};

/// `script` has `SYNC` where only the twin syncs, and ends in a promise.
#[track_caller]
fn needs_its_sync(setup: &str, script: &str, sync: &str, condition: &str, cause: &str) {
    let (dir, check) = (Sandbox::new(), once_saved(condition));
    let run = |sync| script.replace("SYNC", sync) + " && echo saved";
    native(&dir, [setup, &run(""), &check], &[])
        .expect(1)
        .says(cause);
    native(&dir, [setup, &run(sync), &check], &[])
        .expect(0)
        .says("Coverage: exhaustive");
}

/// System call 285 is fallocate, and 3 has it punch a hole.
#[test]
fn attributes_links_and_holes_count() {
    let (setup, sync) = ("seq 3000 > f; mkdir d", "&& sync f");
    needs_its_sync(
        setup,
        "chmod 600 f SYNC",
        sync,
        "stat -c %a f | grep -q 600",
        "f has its old mode",
    );
    let [set, get] = ["setxattr('f', 'user.a', b'b')", "getxattr('f', 'user.a')"]
        .map(|call| format!("/usr/bin/python3 -c \"import os; os.{call}\""));
    needs_its_sync(
        setup,
        &format!("{set} SYNC"),
        sync,
        &get,
        "f has its old attribute user.a",
    );
    needs_its_sync(
        setup,
        "ln f d/g SYNC",
        "&& sync d",
        "test f -ef d/g",
        "f was linked as d/g, but the directory d",
    );
    needs_its_sync(
        setup,
        "ln f d/g && sync d && echo 1 >> d/g SYNC",
        sync,
        "tail -1 f | grep -qx 1",
        "is short",
    );
    needs_its_sync(
        setup,
        r#"perl -e 'open F, "+<f"; syscall 285, fileno F, 3, 0, 4096' SYNC"#,
        sync,
        "! grep -aqx 7 f",
        "f is old in 1 of 4 blocks",
    );
    let far = "echo far | dd of=f bs=1M seek=500 status=none SYNC";
    needs_its_sync(
        setup,
        far,
        sync,
        "tail -c 4 f | grep -q far",
        "was never fsynced",
    );
}

#[test]
fn a_direct_write_is_not_durable_and_a_synchronous_one_is() {
    let write =
        "yes | dd of=f bs=4k count=1 iflag=fullblock conv=notrunc status=none oflag=directSYNC";
    needs_its_sync(
        "seq 3000 > f",
        write,
        ",dsync",
        "grep -q y f",
        "f is old in 1 of 4 blocks",
    );
}

/// System calls 206, 208 and 209 are io_setup, io_getevents and io_submit.
const AIO: &str = r#"perl -e '
    open F, "+<f"; $context = "\0" x 8; syscall 206, 4, $context; $context = unpack "Q", $context;
    sub submit { push @blocks, pack "x16 S x2 L P Q x24", $_[0], fileno F, $_[1], length $_[1];
        $list = pack "P", $blocks[-1]; syscall(209, $context, 1, $list) == 1 or die $! }
    sub await { $event = "\0" x 32; syscall 208, $context, 1, 1, $event, 0 }
    $text = "new"; submit 1, $text; await; SYNC'"#;

#[test]
fn linux_aio_is_followed() {
    needs_its_sync(
        "echo old > f",
        AIO,
        "submit 2; await",
        "grep -q new f",
        "AIO write(f)",
    );
}

/// It submits a write and an fsync at once, on a registered file and with one tag. Its argument is
/// the flag of the write, if it is 4 for a link, or else of the fsync.
const RING: &str = r#"
import ctypes, mmap, os, struct, sys
call, flag = ctypes.CDLL(None).syscall, int((sys.argv + ['0'])[1])
parameters, text = ctypes.create_string_buffer(120), ctypes.create_string_buffer(b'new')
ring = call(425, 2, parameters)
tail, array = (struct.unpack_from('I', parameters, at)[0] for at in (44, 64))
queues, entries = mmap.mmap(ring, 4096), mmap.mmap(ring, 128, offset=1 << 28)
assert call(427, ring, 2, struct.pack('i', os.open('f', os.O_WRONLY)), 1) == 0
struct.pack_into('BBxxiQQI', entries, 0, 23, 1 | flag & 4, 0, 0, ctypes.addressof(text), 3)
struct.pack_into('BB', entries, 64, 3, 1 | flag & 2)
struct.pack_into('II', queues, array, 0, 1)
struct.pack_into('I', queues, tail, 2)
assert call(426, ring, 2, 2, 1, None, None) == 2
"#;

#[test]
fn an_io_uring_fsync_covers_a_write_only_by_a_link_or_a_drain() {
    let dir = Sandbox::new();
    let run = format!(
        "/usr/bin/python3 {} SYNC",
        dir.write("ring.py", RING).display()
    );
    for flag in ["4", "2"] {
        needs_its_sync(
            "echo old > f",
            &run,
            flag,
            "grep -q new f",
            "began before that had finished",
        );
    }
}

const SOURCES: [(&str, &str, &str, [&str; 2]); 3] = [
    (
        "save.c",
        "#include <stdio.h>\nstatic void fill(void) {\n FILE *file = fopen(\"t\", \"w\");\n fputs(\"new\", file);\n \
         fclose(file);\n}\nint main(void) {\n fill();\n return rename(\"t\", \"f\");\n}\n",
        "cc -g -o save save.c",
        ["fill save.c 5", "main save.c 9"],
    ),
    (
        "save.rs",
        "fn fill() {\n std::fs::write(\"t\", \"new\").unwrap();\n}\nfn main() {\n fill();\n \
         std::fs::rename(\"t\", \"f\").unwrap();\n}\n",
        "rustc -g save.rs",
        ["save::fill save.rs 2", "save::main save.rs 6"],
    ),
    (
        "save",
        "#!/usr/bin/python3\nimport os, pathlib\ndef fill() -> None:\n pathlib.Path('t').write_text('new')\n\
         fill()\nos.rename('t', 'f')\n",
        "chmod +x save",
        ["fill save 4", "<module> save 6"],
    ),
];

#[test]
fn a_cause_is_told_by_function_file_and_line() {
    for (name, source, build, expected) in SOURCES {
        let dir = Sandbox::new();
        dir.write(name, source);
        finish(dir.program("sh").args(["-c", build]), b"").expect(0);
        let commands = [
            "echo old > f; echo > bystander",
            r#"echo >> bystander; "$HOST_PWD/save""#,
            "grep -qE 'old|new' f",
        ];
        let report = report(&native(&dir, commands, &["--json"]).expect(1));
        assert_eq!(report["groups"].as_array().unwrap().len(), 1, "{report}");
        let blame = &report["groups"][0]["example"]["blame"];
        let place = |call: &serde_json::Value| {
            let frame = &call["frames"][0];
            let file = frame["file"].as_str().unwrap().rsplit('/').next().unwrap();
            format!(
                "{} {file} {}",
                frame["function"].as_str().unwrap(),
                frame["line"]
            )
        };
        assert_eq!(
            [&blame["lost"][0], &blame["kept"]].map(place),
            expected,
            "{blame}"
        );
        assert!(!format!("{}{}", blame["summary"], blame["lost"]).contains("bystander"));
        let page = std::fs::read_to_string(dir.path("crash-out/report.html")).unwrap();
        assert!(page.find(&format!("{name}:")).unwrap() < page.find("<svg").unwrap());
    }
}
