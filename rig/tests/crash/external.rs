//! `--check`, on logs small enough to work out by hand.

use rustix::process::Signal;

use super::*;
use common::{Background, wait_until};

/// Logs the mark and the letters on the disk, then ruins the image.
const SPY: &str = r#"--check 'echo {mark}:$(tr -s a-z <{} | tr -d "\0") >>seen; echo zzzz 1<>{}'"#;

#[track_caller]
fn assert_sees(sector: usize, words: &[&str], options: &str, expected: &str) {
    let dir = Sandbox::new();
    let input = hand_made_log(&dir, sector, words);
    let report = explore(&dir, &format!("{input} {options} {SPY}"), 0);
    assert_eq!(report["exhaustive"], true);
    let seen = std::fs::read_to_string(dir.path("seen")).unwrap();
    let mut seen: Vec<&str> = seen.lines().collect();
    seen.sort_unstable();
    assert_eq!(seen.join(" "), expected, "{words:?} {options}");
    assert_eq!(number(&report["states"]), seen.len() as u64);
}

#[test]
fn the_check_sees_each_state_once() {
    for sector in [512, 4096] {
        let words = ["1=ab", "3=c", "flush", "4=d"];
        assert_sees(sector, &words, "", ": :a :ab :abc :abcd :ac :b :bc :c");
        assert_sees(sector, &words, "--tear none", ": :ab :abc :abcd :c");
        assert_sees(
            sector,
            &words,
            "--cache write-through",
            ": :a :ab :abc :abcd :b",
        );
    }
    assert_sees(512, &["1=a", "2!b", "3=c"], "", ": :a :ab :abc :b :bc");
    assert_sees(512, &["1=a", "1=b", "1=a", "flush", "1=a"], "", ": :a :b");
}

#[test]
fn a_disk_is_checked_again_under_each_mark() {
    assert_sees(
        512,
        &["1=a", "one", "flush", "two", "2=b"],
        "",
        ": :a one: one:a two:a two:ab",
    );
}

#[test]
fn paths_and_marks_are_not_shell_syntax() {
    let dir = Sandbox::new();
    let mark = "'; touch oops; \"$(touch oops)\"";
    let input = hand_made_log(&dir, 512, &[mark]);
    let odd = dir.path("a b'$(touch oops)");
    std::fs::create_dir(&odd).unwrap();
    let line =
        format!(r#"faultblk crash {input} --check 'test -f {{}} && printf %s "{{mark}}" >>seen'"#);
    finish(shell_command(&dir, &line).env("TMPDIR", &odd), b"").expect(0);
    assert_eq!(std::fs::read_to_string(dir.path("seen")).unwrap(), mark);
    assert!(!dir.path("oops").exists());
}

#[test]
fn failures_are_grouped_and_shrunk() {
    let dir = Sandbox::new();
    let input = hand_made_log(&dir, 512, &["1=a", "2=b", "3=cd", "5=e", "6=f", "7=g"]);
    dir.write("check", "grep -q f \"$1\" && ! grep -q '[bd]' \"$1\" || exit 0; echo \"$1: run $$ found no data\"; exit 3");
    let report = explore(&dir, &format!("{input} --check 'sh check {{}}'"), 1);
    assert_eq!(
        causes(&report),
        ["the check exits with 3: crash.img: run N found no data"]
    );
    assert_eq!(
        (number(&report["states"]), number(&report["failures"])),
        (128, 16)
    );
    let example = &groups(&report)[0]["example"];
    assert_eq!(example["state"], "at5,lose1,lose2");
    assert_eq!(example["explanation"], "sectors 5-6 kept, sectors 2-4 lost");
    assert_reproduces(&dir, &report);
}

/// A check that leaves a child behind and never ends.
const STUCK: &str = "--check 'sleep 600 & echo $! >child; yes'";

fn wait_for_the_childs_end(dir: &Sandbox) {
    let child = std::fs::read_to_string(dir.path("child")).unwrap();
    let status = format!("/proc/{}/stat", child.trim());
    wait_until("the child's end", || {
        std::fs::read_to_string(&status).map_or(true, |line| line.contains(") Z"))
    });
    assert_eq!(std::fs::read_dir(dir.path("tmp")).unwrap().count(), 0);
}

#[test]
fn a_check_that_hangs_fails_and_is_killed_with_its_children() {
    let dir = Sandbox::new();
    let report = explore(
        &dir,
        &format!(
            "{} {STUCK} --timeout 1s --max-states 1",
            hand_made_log(&dir, 512, &["1=a"])
        ),
        1,
    );
    assert_eq!(causes(&report), ["the check did not end within 1s"]);
    wait_for_the_childs_end(&dir);
}

/// Returns once its first check has started a child.
fn stuck_run(dir: &Sandbox) -> Background {
    let line = format!(
        "exec faultblk crash {} {STUCK}",
        hand_made_log(dir, 512, &[])
    );
    let run = Background::start(&mut shell_command(dir, &line));
    wait_until("the check", || {
        dir.path("child")
            .metadata()
            .is_ok_and(|file| file.len() > 0)
    });
    run
}

#[test]
fn an_interrupt_leaves_nothing_behind() {
    let dir = Sandbox::new();
    let run = stuck_run(&dir);
    run.signal(Signal::INT);
    run.wait().expect(2).says("interrupted");
    wait_for_the_childs_end(&dir);
}

#[test]
fn a_checks_children_do_not_outlive_a_killed_rig() {
    let dir = Sandbox::new();
    let run = stuck_run(&dir);
    wait_until("the rig, the check, its child and its watchdog", || {
        dir.processes() >= 4
    });
    run.signal(Signal::KILL);
    wait_until("their end", || dir.processes() == 0);
}

#[test]
fn checks_run_side_by_side() {
    let dir = Sandbox::new();
    let input = hand_made_log(&dir, 512, &["1=a"]);
    let meet = "echo {} >>present; until [ $(sort -u present | wc -l) = 2 ]; do sleep 0.01; done";
    explore(&dir, &format!("{input} --jobs 2 --check '{meet}'"), 0);
}
