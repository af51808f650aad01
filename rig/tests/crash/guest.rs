//! Scripts recorded from our guest in QEMU, and crash states handed back to a real boot.

use faultblkd::writelog::Reader;

use super::*;

const SCRIPT: &str = "\
mkdir -p d/e
echo hello > d/a
echo again >> d/a
cd d
ln a ../b
gen e/big 40K 1
mv e/big ../big
truncate ../big 5000
echo over > a
mknod null 1 3
rm -r /d/e
cd /
mv d c
rm b
";

const UNIX_SCRIPT: &str = "\
ln -s c/new link
echo through > link
chmod 600 c/new
chown 5:6 c/new
gen - 3000 7 | patch big 200000
";

#[test]
fn scripts_leave_no_failure() {
    let dir = Sandbox::new();
    dir.write("xv6", SCRIPT);
    dir.write("unix", format!("{SCRIPT}{UNIX_SCRIPT}"));
    dir.write(
        "full",
        "gen a 200K 1\n! gen b 260K 2\n! mkdir d\nrm a\nmkdir d\n",
    );
    dir.write("tasks", "stress tasks=3 ops=12\n");
    for options in [
        "--script xv6 --tear byte",
        "--script unix --format ufs-log --tear garbage",
        "--script full --size 400K",
        "--script tasks --format xv6-x86",
        "--script unix --format ufs-log --mount lazy",
    ] {
        let report = explore(&dir, &format!("{options} --max-states 3000"), 0);
        assert_eq!(report["states"], 3000, "{options}");
    }
    assert!(!dir.path("crash-out").exists());
    assert_eq!(std::fs::read_dir(dir.path("tmp")).unwrap().count(), 0);
}

#[test]
fn a_failure_is_explained_and_confirmed_by_a_boot() {
    let dir = Sandbox::new();
    dir.write("script", "echo hello > a\n");
    let report = explore(&dir, "--script script --mount noflush --max-states 2000", 1);
    assert_reproduces(&dir, &report);
    let examples = || groups(&report).iter().map(|group| &group["example"]);
    assert!(
        examples()
            .map(|example| text(&example["explanation"]))
            .any(|words| words.contains("log header kept")
                && words.contains("log block")
                && words.ends_with("lost"))
    );

    let lost = groups(&report)
        .iter()
        .find(|group| group["cause"] == "an acknowledged operation is lost")
        .unwrap();
    dir.write("look", "cat a\n");
    let boot = |command: &str| shell(&dir, &format!("{command} --boot --boot-script look"));
    assert!(
        !boot(text(&lost["example"]["command"]))
            .stdout
            .contains("hello")
    );
    let end = &report["timeline"]["entries"];
    boot(&format!(
        "faultblk crash --recording crash-out/recording --state at{end}"
    ))
    .expect(0)
    .says("hello");
}

/// The mutation: the last transaction never reaches the disk, yet its call returns.
#[test]
fn a_lost_write_is_caught_although_fsck_is_clean() {
    let dir = Sandbox::new();
    dir.write("script", "echo one > a\nmark drop\necho two >> a\n");
    explore(&dir, "--script script --out good", 0);
    shell(&dir, "cp -r good/recording bad").expect(0);
    let good = std::fs::read(dir.path("good/recording/writes.log")).unwrap();
    let mut bad = Writer::create(dir.path("bad/writes.log"), 512).unwrap();
    let mut dropping = false;
    for entry in Reader::new(std::io::Cursor::new(&good))
        .unwrap()
        .map(Result::unwrap)
    {
        dropping |= entry.mark.as_deref() == Some("drop");
        match (entry.mark, entry.data_at) {
            (Some(mark), _) => bad.mark(&mark).unwrap(),
            _ if dropping => {}
            (_, Some(at)) => bad
                .write(
                    entry.offset,
                    &good[at as usize..][..entry.len as usize],
                    entry.flags,
                )
                .unwrap(),
            _ => bad.flush().unwrap(),
        }
    }
    drop(bad);

    explore(&dir, "--base bad/base.img --log bad/writes.log", 0);
    let report = explore(&dir, "--recording bad", 1);
    assert_eq!(causes(&report), ["an acknowledged operation is lost"]);
    assert!(text(&groups(&report)[0]["example"]["detail"]).contains("/a is a file of 4 bytes"));

    shell(
        &dir,
        "sed -i '$d' bad/trace.txt; faultblk crash --recording bad",
    )
    .expect(2)
    .says("trace.txt, line");
    shell(
        &dir,
        "sed -i '$d' bad/trace.txt; faultblk crash --recording bad",
    )
    .expect(2)
    .says("is not the trace of this log");
}

/// A trace takes calls one at a time, so commits that tasks share are explored from a plain log.
#[test]
fn shared_commits_leave_no_failure() {
    let dir = Sandbox::new();
    xv6fs::make(&dir.path("base.img"), &xv6fs::Recipe::default()).unwrap();
    std::fs::copy(dir.path("base.img"), dir.path("disk.img")).unwrap();
    dir.script(
        "disk.img",
        "stress tasks=4 ops=15\n",
        &["--cpus", "2", "--record", "writes.log"],
    )
    .expect(0);
    let report = explore(
        &dir,
        "--base base.img --log writes.log --tear byte --max-states 5000",
        0,
    );
    assert_eq!(report["disks"], 5000);
}

#[test]
fn a_script_that_fails_is_not_explored() {
    let dir = Sandbox::new();
    dir.write("script", "cat missing\n");
    shell(&dir, "faultblk crash --script script")
        .expect(2)
        .says("failed before any crash")
        .says("missing");
}

#[test]
fn the_rate_is_compared_with_real_boots() {
    let report = explore(
        &Sandbox::new(),
        "--random 1 --max-states 200 --jobs 1 --compare-reboot",
        0,
    );
    assert!(report["reboots_per_second"].as_f64().unwrap() > 0.0);
}

#[test]
fn a_state_boots_under_the_users_qemu_command() {
    let dir = Sandbox::new();
    dir.write("base.img", vec![0; 1 << 20]);
    let mut sector = [0; 512];
    // Sends "K" to the debug console, then powers off through ACPI.
    sector[..13].copy_from_slice(&[
        0xb0, b'K', 0xe6, 0xe9, 0xba, 0x04, 0x06, 0xb8, 0x00, 0x20, 0xef, 0xeb, 0xfe,
    ]);
    sector[510..].copy_from_slice(&[0x55, 0xaa]);
    Writer::create(dir.path("writes.log"), 512)
        .unwrap()
        .write(0, &sector, Flags::NONE)
        .unwrap();
    let qemu = "qemu-system-x86_64 -M q35 -m 64M -nodefaults -display none -debugcon stdio";
    let output = shell(
        &dir,
        &format!("faultblk crash --base base.img --log writes.log --state at1 --boot -- {qemu}"),
    );
    assert_eq!(output.expect(0).stdout, "K");
}

#[test]
fn a_driver_that_skips_a_wait_is_caught_and_one_that_waits_is_not() {
    let dir = Sandbox::new();
    dir.write("work.sh", "mkdir d; echo hello > d/a; ln d/a b; rm d/a");
    for (bug, disk) in [
        ("skip_wait=write", ""),
        ("skip_wait=flush", ""),
        (
            "skip_wait=write",
            "--append flush=off --cache write-through",
        ),
    ] {
        let options = format!("--script work.sh --max-states 1000 {disk}");
        let report = explore(&dir, &format!("{options} --append {bug}"), 1);
        // The volume is damaged, which takes more than a call that returned too early.
        let causes = causes(&report);
        assert!(
            causes.iter().any(|cause| cause.starts_with("fsck finds")),
            "{bug}: {causes:?}"
        );
        explore(&dir, &options, 0);
    }
}
