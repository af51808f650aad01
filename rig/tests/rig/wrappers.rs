//! Commands that lead to QEMU, and the processes that they leave.

use rustix::process::Signal;

use crate::common::{Background, Sandbox, finish, wait_until};
use crate::sector::{QEMU, Sector, run};
use crate::words;

/// `QEMU`, called by its path.
fn by_path(dir: &Sandbox) -> String {
    let found = finish(
        dir.program("sh")
            .args(["-c", "command -v qemu-system-x86_64"]),
        b"",
    );
    QEMU.replace("qemu-system-x86_64", found.expect(0).stdout.trim())
}

#[test]
fn qemu_is_found_within_any_wrapper() {
    let dir = Sandbox::new();
    Sector::new().print("booted").save(&dir, "d.img");
    let path = by_path(&dir);
    let drive = "-m 64 -drive file=../d.img,format=raw,if=virtio";
    for (body, command) in [
        (format!("[ $# = 0 ] && cd tmp && {QEMU} {drive}"), "./go"),
        (format!("exec {QEMU} \"$@\""), "./go -m 40"),
        (format!("exec {path} -m 40 \"$@\""), "sh go"),
        (format!("cd tmp; PATH=/nowhere {path} {drive}"), "./go"),
        (format!("env -i {path} -m 40 \"$@\""), "./go"),
        (format!("{QEMU} &"), "./go"),
        (String::new(), &format!("timeout 200 {QEMU}")),
        (String::new(), &format!("env -i {path} -m 40")),
    ] {
        dir.executable("go", &body);
        let output = run(&dir, &format!("--image d.img -- {command}")).expect(0);
        assert_eq!(output.stdout, "booted", "{body} {command}");
        dir.assert_nothing_left();
    }
}

#[test]
fn make_may_question_qemu_and_build_the_image_first() {
    let dir = Sandbox::new();
    Sector::new().print("booted").save(&dir, "source");
    let makefile = format!(
        "qemu: fs.img\n\t@qemu-system-x86_64 --version | grep -q version\n\
         \t@{QEMU} -drive file=fs.img,format=raw,if=virtio\nfs.img:\n\t@cp source fs.img\n"
    );
    dir.write("Makefile", makefile);
    let output = run(&dir, "--image fs.img --fault cut -- make -s qemu");
    output.expect(1).says("the power was cut");
    assert_eq!(
        run(&dir, "--image fs.img -- make -s qemu").expect(0).stdout,
        "booted"
    );
}

#[test]
fn a_command_that_gives_no_qemu_the_disk_is_no_verdict() {
    let dir = Sandbox::new();
    let before = Sector::new().write().hang().save(&dir, "d.img");
    let hidden = format!("env -i {}", by_path(&dir));
    for (body, options, complaint) in [
        ("exit 0".to_owned(), "", "without starting a guest"),
        (
            "qemu-system-x86_64 -version; exit 1".to_owned(),
            "",
            "without starting a guest",
        ),
        (
            "sleep 600".to_owned(),
            "--timeout 100ms",
            "timed out without",
        ),
        (format!("{hidden} -hda d.img"), "--snapshot", "lock"),
        (format!("{hidden} -S"), "", "hides its command"),
        (
            format!("{QEMU} & {QEMU}"),
            "--snapshot",
            "two QEMUs at once",
        ),
    ] {
        dir.executable("go", &body);
        let output = run(&dir, &format!("--image d.img {options} -- ./go"));
        output.expect(2).says(complaint);
        dir.assert_nothing_left();
    }
    assert!(std::fs::read(dir.path("d.img")).unwrap() == before);
}

/// A script whose QEMU and other children have left its process group, session and parentage.
fn escaping(dir: &Sandbox) {
    Sector::new().print("booted").hang().save(dir, "d.img");
    let stubborn = "(setsid sh -c 'trap \"\" TERM; sleep 600' &)";
    dir.executable(
        "go",
        &format!("{stubborn}\n(setsid {QEMU} &)\nsleep 600\necho went on"),
    );
}

#[test]
fn a_cut_or_a_timeout_ends_the_whole_tree() {
    let dir = Sandbox::new();
    escaping(&dir);
    let output = run(&dir, "--image d.img --fault cut -- ./go").expect(1);
    assert_eq!(output.says("the power was cut").stdout, "");
    dir.assert_nothing_left();

    // On a crowded machine the time may run out before QEMU has started.
    let output = run(&dir, "--image d.img --timeout 2s -- ./go");
    let started = output.stderr.contains("the guest timed out");
    assert!(
        !output
            .expect(if started { 1 } else { 2 })
            .stdout
            .contains("went on")
    );
    dir.assert_nothing_left();
}

#[test]
fn the_tree_does_not_outlive_an_interrupted_or_killed_rig() {
    for signal in [Signal::TERM, Signal::KILL] {
        let dir = Sandbox::new();
        escaping(&dir);
        let mut rig = Background::start(dir.command().args(words("run --image d.img -- ./go")));
        rig.wait_for("booted");
        rig.signal(signal);
        rig.wait();
        wait_until("the tree's end", || dir.processes() == 0);
    }
}

#[test]
fn a_daemon_is_served_until_it_leaves() {
    let dir = Sandbox::new();
    Sector::new().print("booted").save(&dir, "d.img");
    let qemu = QEMU.replace("stdio", "file:seen");
    // The guest is still waiting for its first read long after the command has ended.
    let line = format!("--image d.img --fault delay,nth=1,time=4s -- {qemu} -daemonize");
    run(&dir, &line).expect(0);
    assert_eq!(std::fs::read(dir.path("seen")).unwrap(), b"booted");
}

#[test]
fn the_guest_has_the_terminal_and_the_terminal_is_restored() {
    let dir = Sandbox::new();
    let sector = Sector::new().print("ready").read_line().print("thanks");
    sector.hang().save(&dir, "d.img");
    dir.executable("go", "timeout 200 qemu-system-x86_64 -nic none -nographic");
    let rig = env!("CARGO_BIN_EXE_faultblk");
    let session = format!("stty -g >before; '{rig}' run --image d.img -- ./go; stty -g >after");
    let mut terminal =
        Background::start(dir.program("script").args(["-qc", &session, "/dev/null"]));
    terminal.wait_for("ready");
    // The BIOS also reads the serial port, and may take a key.
    wait_until("an answer", || {
        terminal.send("\r");
        terminal.stdout().contains("thanks")
    });
    terminal.send("\x01c");
    terminal.wait_for("(qemu)");
    terminal.send("\x01x");
    terminal.wait().expect(0);
    let [before, after] = ["before", "after"].map(|name| std::fs::read(dir.path(name)).unwrap());
    assert_eq!(before, after);
}
