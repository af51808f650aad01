//! Tracing changes nothing that a program can tell, and never leaves its user in the dark.

use faultblk_vm::linux::{Kernel, Search};
use rustix::process::geteuid;

use crate::app;
use crate::common::{Background, Sandbox, finish};

/// The first write is the one that the schedule sends early. `sync` opens the file afresh.
#[test]
fn early_writeback_leaves_a_write_error_for_the_programs_sync() {
    let run = "for n in 1 2; do echo payload | dd of=f conv=notrunc status=none; done
        sync f && echo saved || echo refused";
    for (fs, schedule) in [("ext4", "data"), ("xfs", "everything")] {
        let dir = Sandbox::new();
        let line = format!(
            "--fs {fs} --schedule {schedule} --fault error,op=write,nth=1 --save-recording r"
        );
        let mut args = vec!["--setup", "echo before1 > f", "--run", run];
        args.extend(line.split(' '));
        app(&dir, &args).expect(0);
        let steps = std::fs::read_to_string(dir.path(&format!("r/{schedule}/steps.jsonl")));
        assert!(
            steps.as_ref().unwrap().contains(r#""errno":5"#),
            "{fs}: {steps:?}"
        );
    }
}

/// System call 275 is splice, and 04010101 is O_WRONLY, O_CREAT and O_SYNC.
#[test]
fn a_synchronous_splice_may_wait_for_another_traced_process() {
    let run = r#"(sleep 1; touch first; echo waited >&2; seq 1000) |
        perl -e 'sysopen F, "f", 04010101; syscall 275, 0, 0, fileno F, 0, 65536, 0'"#;
    let args = ["--run", run, "--check", "test -e first", "--fail-writes"];
    app(&Sandbox::new(), &args).expect(0).says("1 tested run");
}

/// System call 175 loads a module.
const SERVES_FUSE: &str = r#"set -e
    test ! -e "$HOST_PWD/fuse.ko" ||
        perl -0777 -ne 'syscall 175, $_, length, my $options = ""' "$HOST_PWD/fuse.ko"
    "$XV6FS" mkfs inner.img; mkdir mnt
    "$XV6FS" mount inner.img mnt &
    until mountpoint -q mnt; do sleep 0.1; done
    mkdir mnt/d; echo text > mnt/d/f; mv mnt/d/f mnt/g; sync mnt/g; ! rmdir mnt
    umount mnt; wait; "$XV6FS" cat inner.img g"#;

#[test]
fn a_workload_may_serve_its_own_fuse_mount() {
    let dir = Sandbox::new();
    for module in Kernel::find(&Search::new(&[]))
        .unwrap()
        .modules(&["fuse"])
        .unwrap()
    {
        dir.write(&format!("{}.ko", module.name), module.bytes);
    }
    let program = std::path::Path::new(env!("CARGO_BIN_EXE_faultblk"));
    // Whoever is root to faultblk is root in its guest.
    let mut command = dir.program(if geteuid().is_root() {
        "env"
    } else {
        "unshare"
    });
    command
        .args((!geteuid().is_root()).then_some("-Ur"))
        .arg(program);
    command.env("XV6FS", program.with_file_name("xv6fs"));
    command.args([
        "app",
        "--run",
        SERVES_FUSE,
        "--schedule",
        "plain",
        "--save-recording",
        "r",
    ]);
    finish(&mut command, b"").expect(0);
    let steps = std::fs::read_to_string(dir.path("r/plain/steps.jsonl")).unwrap();
    assert!(
        steps.contains("inner.img") && !steps.contains("mnt/d"),
        "{steps}"
    );
}

#[test]
fn a_long_silence_says_what_is_awaited() {
    let dir = Sandbox::new();
    let mut app = Background::start(dir.command().args(["app", "--run", "sleep 1000"]));
    app.wait_for("waiting for --run to end");
    app.wait_for("sleep (in ");
    app.signal(rustix::process::Signal::INT);
    app.wait().expect(2);
}
