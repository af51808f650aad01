//! Bad luck on the host, and what earlier runs left, never becomes a verdict or costs a file.

use common::{Background, wait_until};
use faultblkd::writelog::Recording;

use super::*;

const READS: &str = "--check 'cat {} >/dev/null'";
/// Fails if the second write is kept without the first.
const ORDERED: &str = "--check 'grep -q a {} || ! grep -q b {}'";
/// Holds the run up until the file `go` exists.
const WAITS: &str =
    "--check 'touch began; until [ -e go ]; do sleep 0.05; done; cat {} >/dev/null'";

fn two_writes(dir: &Sandbox) -> String {
    format!(
        "faultblk crash {}",
        hand_made_log(dir, 512, &["1=a", "2=b"])
    )
}

fn names_in(dir: &Sandbox, folder: &str) -> String {
    let line = format!("cd {folder} && find * -type f 2>/dev/null | sort | xargs");
    shell(dir, &line).stdout.trim().into()
}

#[test]
fn a_log_that_is_unfinished_or_one_of_several_is_doubted() {
    let dir = Sandbox::new();
    let (mut unfinished, mut member) = (Recording::default(), Recording::default());
    (unfinished.is_unfinished, member.member) = (true, Some((1, 2)));
    for (recording, words) in [(unfinished, "was not closed"), (member, "disk 1 of 2")] {
        let crash = format!("{} {READS}", two_writes(&dir));
        let mut log = Writer::create_timed(dir.path("writes.log"), 512, recording).unwrap();
        log.write(512, &[1; 512], Flags::NONE).unwrap();
        drop(log);
        shell(&dir, &crash)
            .expect(0)
            .says("crash states, but")
            .says(words);
        shell(&dir, &format!("{crash} --strict")).expect(2);
    }
}

#[test]
fn the_inputs_and_the_output_folder_are_locked_and_a_change_voids_the_result() {
    let dir = Sandbox::new();
    let crash = two_writes(&dir);
    shell(&dir, "truncate -s 32M base.img").expect(0);
    let first = Background::start(&mut shell_command(
        &dir,
        &format!("exec {crash} {WAITS} --out o"),
    ));
    wait_until("the first check", || dir.path("began").exists());

    shell(&dir, &format!("{crash} {READS} --out o"))
        .expect(2)
        .says("another run is using o");
    for options in [
        "--blk-file base.img",
        "--blk-file other.img --record writes.log",
    ] {
        let line = format!("truncate -s 1M other.img; faultblk serve --socket-path s {options}");
        shell(&dir, &line).expect(2).says("is using it");
    }
    shell(
        &dir,
        "echo x | dd of=base.img conv=notrunc status=none; touch go",
    )
    .expect(0);
    first
        .wait()
        .expect(2)
        .says("base.img changed while it was in use");
}

#[test]
fn nothing_of_an_earlier_run_stays_and_nothing_else_goes() {
    let dir = Sandbox::new();
    dir.write("work.sh", "mkdir d");
    let script = "faultblk crash --script work.sh --mount noflush --max-states 50";
    let crash = two_writes(&dir);
    let own = "failure-19.img recording/notes";
    // A release that kept no list of its files left the same, but for that list.
    for forget in [
        "",
        "rm crash-out/.faultblk-files; touch crash-out/recording/console.json;",
    ] {
        shell(&dir, script).expect(1);
        shell(&dir, &format!("{forget} cd crash-out && touch {own}")).expect(0);
        shell(&dir, "faultblk crash --script missing").expect(2);
        assert_eq!(names_in(&dir, "crash-out"), own);
    }

    // The recording outlives the runs that read it, and one state leaves the folder alone.
    let report = explore(&dir, script.strip_prefix("faultblk crash").unwrap(), 1);
    assert_reproduces(&dir, &report);
    explore(&dir, "--recording crash-out/recording --max-states 1", 0);
    let recording = "recording/base.img recording/notes recording/trace.txt recording/writes.log";
    assert_eq!(
        names_in(&dir, "crash-out"),
        format!("failure-19.img {recording}")
    );
    shell(&dir, &format!("{crash} {READS}")).expect(0);
    assert_eq!(names_in(&dir, "crash-out"), own);

    for name in ["junit.xml", "failure-1.img"] {
        let line = format!("rm -rf o; mkdir o; echo mine > o/{name}; {crash} {ORDERED} --out o");
        shell(&dir, &line).says(&format!("o/{name} is not from an earlier run"));
        assert_eq!(std::fs::read(dir.path("o").join(name)).unwrap(), b"mine\n");
    }
    dir.write("o/.faultblk-files", "../work.sh\nrecording/../../work.sh\n");
    shell(&dir, &format!("{crash} {READS} --out o && test -e work.sh")).expect(0);
}

#[test]
fn a_verdict_is_printed_though_it_cannot_be_saved_and_fails_if_it_cannot_be_printed() {
    let dir = Sandbox::new();
    let crash = two_writes(&dir);
    // The check takes the report's name, after the folder was found free.
    for (check, status, verdict) in [("false", 1, "FAILED in"), ("true", 2, "No failure in")] {
        let line = format!("rm -rf o; {crash} --check 'mkdir -p o/report.json; {check}' --out o");
        shell(&dir, &line)
            .expect(status)
            .says(verdict)
            .says("o/report.json");
        assert!(dir.path("o/junit.xml").exists());
    }
    dir.write("work.sh", "echo hello");
    for line in [
        &format!("{crash} {READS} --json"),
        "faultblk run --image fs.img --script work.sh",
        "faultblk serve --print-capabilities",
        "faultblk --help",
    ] {
        shell(&dir, &format!("{line} >/dev/full"))
            .expect(2)
            .says("cannot write to standard output");
    }
    shell(&dir, &format!("({crash} {READS}; echo $? >&2) | true"))
        .expect(0)
        .says("0");
}

#[test]
fn too_few_descriptors_are_an_error_and_no_panic() {
    let dir = Sandbox::new();
    dir.write("work.sh", "mkdir d");
    for command in [
        &format!("{} {READS}", two_writes(&dir)),
        "faultblk crash --script work.sh --max-states 1",
    ] {
        let succeeds = |limit: &u32| {
            let output = shell(&dir, &format!("ulimit -n {limit}; exec {command}"));
            assert!([0, 2].contains(&output.code), "{limit}: {output:?}");
            assert!(!output.stderr.contains("panicked"), "{limit}: {output:?}");
            output.code == 0
        };
        assert!((4..100).find(succeeds).is_some_and(|limit| limit > 4));
    }
}

#[test]
fn a_flaky_check_or_a_workload_that_wrote_nothing_gives_no_verdict() {
    let dir = Sandbox::new();
    let once = "--check 'cat {} >/dev/null; ! mkdir once 2>/dev/null' --out o";
    shell(&dir, &format!("{} {once}", two_writes(&dir)))
        .expect(2)
        .says("1. flaky: the check exits with 1")
        .says("No verdict: 1 of 4 crash states failed, but the check is flaky");
    shell(
        &dir,
        "grep '\"flaky\": true' o/report.json && grep 'name=\"flaky: ' o/junit.xml",
    )
    .expect(0);

    let input = hand_made_log(&dir, 512, &["saved"]);
    shell(
        &dir,
        &format!("faultblk crash {input} --check 'test -z {{mark}}'"),
    )
    .expect(2)
    .says("but the workload wrote nothing");
}

#[test]
fn an_option_without_effect_is_refused_or_warned_of() {
    let dir = Sandbox::new();
    let crash = format!("{} {READS}", two_writes(&dir));
    dir.write("work.sh", "true");
    shell(&dir, "faultblk run --image fs.img --script work.sh").expect(0);
    let run = "faultblk run --image fs.img --dry-run";
    for (line, option, status) in [
        (
            format!("{crash} --recovery-crashes 2"),
            "--recovery-crashes",
            2,
        ),
        (
            format!("{crash} --state at1 --max-states 5"),
            "--max-states",
            0,
        ),
        (
            format!("{crash} --tear none --tear-unit 4K"),
            "--tear-unit",
            0,
        ),
        (format!("{crash} --mount noflush"), "--mount", 0),
        (
            format!("{crash} --state at1 --save s.img --json"),
            "--json",
            0,
        ),
        (
            "faultblk crash --random 1 --max-states 1 --workload 0 --trust-base".into(),
            "--trust-base",
            0,
        ),
        (format!("{run} --size 8M"), "--size", 0),
        (format!("{run} --backend builtin --seed 1"), "--seed", 0),
        (format!("{run} --cpus 2 --transport pci"), "--transport", 2),
        ("faultblk bench --socket s --accel tcg".into(), "--accel", 2),
    ] {
        let words = if status == 0 {
            "no effect"
        } else {
            "cannot be used"
        };
        shell(&dir, &line).expect(status).says(option).says(words);
    }
    assert!(!shell(&dir, &crash).expect(0).stderr.contains("warning"));
}
