//! What a check is told, and what makes a run pass, fail, or refuse to give a verdict.

use crate::common::Sandbox;
use crate::{app, report};

/// One schedule and few states, for tests of something other than the search.
const BRIEFLY: [&str; 5] = ["--schedule", "plain", "--max-states", "30", "--no-confirm"];

/// It would fail if it met anything that an earlier check left, and it leaves all that it can.
pub(crate) const UNTIDY: &str = r#"
for file in left /tmp/left "$HOME/left" /dev/shm/left; do
    test ! -e "$file" || exit 3
    touch "$file"
done
grep -qsx sleep /proc/[0-9]*/comm && exit 4
ipcs -m | grep -q ^0x && exit 5
ipcmk -M 4096 >/dev/null
setsid sleep 1000 <left &
"#;

#[test]
fn a_sound_program_passes_however_untidy_the_check() {
    let run = "for n in 1 2; do echo $n | dd of=f conv=fsync,notrunc status=none; faultblk mark \"$n \\$x'\"; done";
    let kept = r#"test "$(cat f)" -ge "$(wc -l < "$FAULTBLK_MARKS")" || exit 6
        test "$FAULTBLK_MARK" = "$(tail -n 1 "$FAULTBLK_MARKS")" || exit 7
        case $FAULTBLK_MARK in '' | [12]" \$x'") ;; *) exit 8; esac"#;
    let check = format!("{UNTIDY}{kept}");
    let args = [
        "--setup",
        "echo 0 > f",
        "--run",
        run,
        "--check",
        &check,
        "--json",
    ];
    let output = app(&Sandbox::new(), &[&args[..], &BRIEFLY].concat()).expect(0);

    let runs = output
        .stderr
        .lines()
        .find_map(|line| line.split_once("runs of the check: "));
    let runs: u64 = runs.unwrap().1.split(' ').next().unwrap().parse().unwrap();
    let disks = report(&output)["disks"].as_u64().unwrap();
    assert!(
        (3..disks).contains(&runs),
        "{runs} checks for {disks} disks"
    );
}

/// Perl holds its output back until it exits, unless that is a terminal. System call 162, which is
/// sync, follows the line at once, so a promise that was logged at all late would pass.
#[test]
fn output_is_a_promise_from_the_moment_it_is_printed() {
    let run = r#"echo 1 > f; perl -e 'print "saved\n"; syscall 162'"#;
    let check =
        r#"! grep -q saved "$FAULTBLK_OUTPUT" || test -s f || { echo '<f> is lost'; false; }"#;
    let dir = Sandbox::new();
    let args = ["--fs", "btrfs", "--run", run, "--check", check];
    app(&dir, &[&args[..], &BRIEFLY].concat())
        .expect(1)
        .says("<f> is lost");
    let page = std::fs::read_to_string(dir.path("crash-out/report.html")).unwrap();
    assert!(page.contains("&lt;f&gt; is lost") && !page.contains("<f>"));
}

#[test]
fn no_verdict_is_given_for_what_was_not_tested() {
    for (run, check, complaint) in [
        (
            "touch f; echo sorry; exit 3",
            "true",
            "the workload failed (exit status: 3)\nsorry",
        ),
        (
            "cat f > /tmp/elsewhere",
            "true",
            "changed no file on the disk",
        ),
        (
            "touch g",
            "echo picky; false",
            "even with no crash at all, the check exits with 1: picky",
        ),
    ] {
        let args = ["--setup", "echo a > f", "--run", run, "--check", check];
        app(&Sandbox::new(), &[&args[..], &BRIEFLY].concat())
            .expect(2)
            .says(complaint);
    }
}

/// With no flushes, btrfs can keep a superblock and lose the tree that it points to.
#[test]
fn a_volume_that_does_not_mount_is_the_file_systems_failure() {
    let args = [
        "--run",
        "mkdir d",
        "--check",
        "true",
        "--mount",
        "nobarrier",
        "--json",
    ];
    let options = ["--fs", "btrfs", "--schedule", "plain", "--max-states", "60"];
    let output = app(&Sandbox::new(), &[&args[..], &options].concat()).expect(1);
    let group = &report(&output)["groups"][0];
    assert_eq!(group["cause"], "the volume does not mount");
    assert_eq!(group["class"], "the file system");
    assert!(group["example"].to_string().contains("BTRFS"), "{group}");
}

/// The check passes the last state, and fails each other one a quarter of the time.
#[test]
fn a_check_that_disagrees_with_itself_is_flaky_and_no_file_is_blamed() {
    let run = "for n in 1 2 3 4 5 6; do echo $n > f$n; sync f$n; echo $n; done";
    let check = r#"grep -q 6 "$FAULTBLK_OUTPUT" || [ $(od -An -N1 -tu1 /dev/urandom) -gt 63 ]"#;
    let args = [
        "--run",
        run,
        "--check",
        check,
        "--schedule",
        "plain",
        "--max-states",
        "200",
    ];
    let output = app(&Sandbox::new(), &args).expect(2).says("1. flaky: ");
    assert!(!output.stdout.contains("synced"), "{output:?}");
}
