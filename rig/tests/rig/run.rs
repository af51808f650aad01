//! `faultblk run` with our guest, and what it leaves behind.

use std::path::Path;

use rustix::process::Signal;

use crate::common::{Background, Sandbox, finish, wait_until};
use crate::words;

fn sleeping_guest(dir: &Sandbox) -> Background {
    dir.write("script", "echo asleep\nsleep 600s\n");
    let mut rig = Background::start(
        dir.command()
            .args(words("run --image a.img --script script")),
    );
    rig.wait_for("asleep");
    assert_eq!(dir.processes(), 2);
    rig
}

fn fake_qemu(dir: &Sandbox, body: &str) -> std::process::Command {
    let path = dir.executable("qemu", body);
    let mut command = dir.command();
    command
        .env("FAULTBLK_QEMU", path)
        .args(words("run --image a.img"));
    command
}

#[test]
fn a_missing_image_is_made_and_keeps_its_files() {
    let dir = Sandbox::new();
    let image = "an image, with: odd=name.img";
    dir.script(image, "mkdir d\necho hello > d/f\n", &[])
        .expect(0)
        .says("seed ");
    let typed = finish(dir.command().args(["run", "--image", image]), b"cat d/f").expect(0);
    assert!(typed.stdout.contains("hello"), "{typed:?}");
    for backend in ["builtin", "storage-daemon"] {
        let output = dir
            .script(image, "cat d/f", &["--backend", backend])
            .expect(0);
        assert_eq!(output.stdout, "hello\n");
    }
    dir.assert_nothing_left();
}

#[test]
fn the_scripts_status_and_idle_rules_are_reported() {
    let dir = Sandbox::new();
    let output = dir
        .script("a.img", "exit 7", &["--fault", "error,op=discard"])
        .expect(1);
    output
        .says("status 7")
        .says("never fired: error,op=discard");
}

#[test]
fn a_mistyped_mount_option_is_wrong_use() {
    let output = Sandbox::new().script("a.img", "ls", &["--mount", "nolgo"]);
    output.expect(2).says("unknown mount option");
}

#[test]
fn a_torn_install_is_mended_by_the_next_boot() {
    let dir = Sandbox::new();
    // Sector 66 starts the inode table.
    let tear = ["--fault", "tear,sectors=66-67,keep=100"];
    dir.script("a.img", "mkdir d", &tear)
        .expect(1)
        .says("the power was cut");
    dir.assert_nothing_left();
    let output = dir.script("a.img", "ls", &[]).expect(0).says("replayed");
    assert!(output.stdout.starts_with('d'), "{output:?}");
    assert!(xv6fs::check(&dir.path("a.img")).unwrap().is_clean());
}

#[test]
fn signals_leave_nothing_behind() {
    for signal in [Signal::INT, Signal::TERM] {
        let dir = Sandbox::new();
        let rig = sleeping_guest(&dir);
        rig.signal(signal);
        rig.wait().expect(2).says("interrupted");
        dir.assert_nothing_left();
    }
}

#[test]
fn qemu_does_not_outlive_a_killed_rig() {
    let dir = Sandbox::new();
    sleeping_guest(&dir).signal(Signal::KILL);
    wait_until("QEMU's end", || dir.processes() == 0);
}

#[test]
fn a_failing_qemu_is_quoted_and_leaves_nothing_behind() {
    let dir = Sandbox::new();
    let body = r#"exec qemu-system-x86_64 "$@" -device no-such-device"#;
    finish(&mut fake_qemu(&dir, body), b"")
        .expect(2)
        .says("no-such-device");
    let output = dir.faultblk(&words(
        "run --image a.img -- qemu-system-x86_64 -no-such-option",
    ));
    output.expect(2).says("QEMU failed to start");
    dir.assert_nothing_left();
}

#[test]
fn a_missing_or_old_qemu_is_named_with_its_package() {
    let dir = Sandbox::new();
    let mut old = fake_qemu(&dir, "echo QEMU emulator version 4.2.1");
    finish(&mut old, b"")
        .expect(2)
        .says("is version 4.2.1")
        .says("qemu-system-x86");
    finish(old.env("FAULTBLK_QEMU", "./absent"), b"")
        .expect(2)
        .says("apt install qemu-system-x86");
    assert!(!dir.path("a.img").exists());
}

#[test]
fn a_deep_temporary_directory_still_gives_a_short_socket() {
    let dir = Sandbox::new();
    let deep = dir.path("tmp").join(Path::new(&"deep, folder/".repeat(12)));
    std::fs::create_dir_all(&deep).unwrap();
    dir.write("script", "echo fine");
    let mut command = dir.command();
    command
        .env("TMPDIR", deep)
        .args(words("run --image a.img --script script"));
    assert_eq!(finish(&mut command, b"").expect(0).stdout, "fine\n");
}

#[test]
fn wrong_use_is_refused() {
    let dir = Sandbox::new();
    for (arguments, complaint) in [
        ("--script absent", "cannot read the script absent"),
        ("--script /dev/zero", "larger than 4 MiB"),
        ("--fault taer", "tear"),
        ("--backend builtin --fault cut", "need --backend faultblk"),
        ("--backend builtin --read-only", "need --backend faultblk"),
        ("--snapshot", "cannot open a.img"),
        ("--prompt x", "required"),
        ("-- no-such-qemu", "no such program"),
        ("-- qemu-system-x86_64 -loadvm x", "-loadvm x"),
        (
            "--image ./a.img -- qemu-system-x86_64",
            "cannot be two disks",
        ),
        ("--cpus 2 -- qemu-system-x86_64", "cannot be used with"),
    ] {
        dir.faultblk(&words(&format!("run --image a.img {arguments}")))
            .expect(2)
            .says(complaint);
        assert!(!dir.path("a.img").exists(), "{arguments}");
    }
}

#[test]
fn our_driver_uses_packed_rings_on_our_device_and_runs_on_a_null_disk() {
    let dir = Sandbox::new();
    let script = "gen f 20K 1; stress ops=8; verify f 20K 1; stats";
    let output = dir.script("a.img", script, &words("--packed --cpus 2"));
    output.expect(0).says("errors=0 timeouts=0 ring=packed");

    for (setting, status) in [("verify=off", 0), ("verify=on", 1)] {
        dir.write("script", format!("bench write=50 ms=10 {setting}"));
        dir.faultblk(&words("run --null 1GiB --script script"))
            .expect(status);
    }
    let both = words("run --null 1GiB --image a.img");
    dir.faultblk(&both).expect(2).says("cannot be used with");
}
