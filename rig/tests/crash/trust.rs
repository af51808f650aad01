//! A verdict says what it rests on: no pass for what was never tested, and no false alarm.

use faultblkd::writelog::{Fingerprint, Recording};

use super::*;

/// Reads the image, and passes.
const READS: &str = "--check 'cat {} >/dev/null'";

fn strings(list: &Value) -> String {
    Vec::from_iter(list.as_array().unwrap().iter().map(text)).join("\n")
}

#[test]
fn every_form_of_report_ends_with_what_was_checked() {
    let dir = Sandbox::new();
    let input = hand_made_log(&dir, 512, &["1=a", "flush", "2=b"]);
    let crash = format!("faultblk crash {input} {READS} --tear-unit 4K");
    shell(&dir, &format!("{crash} --shard 1/2 && {crash} --shard 2/2")).expect(0);
    for line in [
        &crash,
        &format!("{crash} --state at1"),
        "faultblk crash merge crash-out-1 crash-out-2",
    ] {
        let stdout = shell(&dir, &format!("{line} --out out")).expect(0).stdout;
        let json = shell(&dir, &format!("{line} --json")).expect(0).stdout;
        let file = |name: &str| std::fs::read_to_string(dir.path("out").join(name)).unwrap();
        let ending = stdout.split_once("What was checked").unwrap().1.to_owned();
        for form in [
            ending,
            json,
            file("report.json"),
            file("junit.xml"),
            file("report.html"),
        ] {
            for words in [
                "volatile cache",
                "every 4096 bytes",
                "your --check command",
                "contents",
                "which requests overlapped",
            ] {
                assert!(form.contains(words), "{words} from {line} in {form}");
            }
            assert!(
                !form.contains("other shards") && !form.contains("never opened"),
                "{form}"
            );
        }
    }

    let own = explore(&dir, "--sequences 1 --workload 0 --max-states 20", 0);
    assert!(
        text(&own["checked"]["recovery"]).contains("fs-core")
            && own["checked"]["contents"].is_string()
    );
    let gaps = strings(&own["checked"]["not_covered"]);
    assert!(
        gaps.contains("--max-states") && !gaps.contains("overlapped"),
        "{gaps}"
    );
}

#[test]
fn a_failure_that_needs_a_small_tear_names_the_tear_unit() {
    let dir = Sandbox::new();
    let input = hand_made_log(&dir, 512, &["0=ab", "flush", "8=c", "flush"]);
    let split =
        format!("{input} --check 'test $(tr -dc a <{{}} | wc -c) = $(tr -dc b <{{}} | wc -c)'");
    let report = explore(&dir, &split, 1);
    assert!(
        strings(&report["notes"]).contains("give --tear-unit 4096"),
        "{report}"
    );
    explore(&dir, &format!("{split} --tear-unit 4096"), 0);

    // This write is torn between two units of 4096 bytes.
    hand_made_log(&dir, 512, &["6=aabb", "flush", "0=c"]);
    for unit in ["512", "4096"] {
        let report = explore(&dir, &format!("{split} --tear-unit {unit}"), 1);
        assert_eq!(strings(&report["notes"]), "", "{report}");
        assert_reproduces(&dir, &report);
    }
    shell(&dir, &format!("faultblk crash {split} --tear-unit 1000"))
        .expect(2)
        .says("power of two");
}

/// Makes `base.img` and a log that knows it, in which one write has two sectors.
fn timed_log(dir: &Sandbox, physical_block_size: u32) -> &'static str {
    dir.write("base.img", [1; 8192]);
    let mut about = Recording::default();
    about.physical_block_size = Some(physical_block_size);
    let ones = |_, bytes: &mut [u8]| {
        bytes.fill(1);
        Ok(())
    };
    about.base = Fingerprint::of(8192, ones).ok();
    let mut log = Writer::create_timed(dir.path("writes.log"), 512, about).unwrap();
    log.write(0, &[2; 1024], Flags::NONE).unwrap();
    "--base base.img --log writes.log"
}

#[test]
fn the_tear_unit_defaults_to_the_recorded_physical_block() {
    let dir = Sandbox::new();
    for (physical, option, states) in [(512, "", 4), (4096, "", 2), (4096, "--tear-unit 512", 4)] {
        let report = explore(
            &dir,
            &format!("{} {READS} {option}", timed_log(&dir, physical)),
            0,
        );
        assert_eq!(report["states"], states, "{physical} {option}");
        assert!(strings(&report["checked"]["not_covered"]).contains("without --linger"));
    }
}

#[test]
fn a_guest_that_never_flushed_is_told_of_write_through() {
    let dir = Sandbox::new();
    for (words, option, is_told) in [
        (&["1=a", "2=b"][..], "", true),
        (&["1=a", "2=b", "flush"], "", true),
        (&["1=a", "2=b"], "--cache write-through", false),
        (&["1!a", "2!b"], "", false),
        (&["1=a", "flush", "2=b"], "", false),
    ] {
        let report = explore(
            &dir,
            &format!("{} {READS} {option}", hand_made_log(&dir, 512, words)),
            0,
        );
        assert_eq!(
            strings(&report["notes"]).contains("--cache write-through"),
            is_told,
            "{words:?} {option}"
        );
    }
}

#[test]
fn a_wrong_base_or_an_empty_log_is_refused() {
    let dir = Sandbox::new();
    let refused = |options: &str, message: &str| {
        shell(&dir, &format!("faultblk crash {options} {READS}"))
            .expect(2)
            .says(message);
    };
    refused(hand_made_log(&dir, 512, &["flush"]), "nothing was tested");
    let undone = hand_made_log(&dir, 512, &["1=a", "1=\0"]);
    explore(&dir, &format!("{undone} {READS}"), 0);

    let input = hand_made_log(&dir, 512, &["1=a", "2=b"]);
    shell(
        &dir,
        &format!("faultblk crash {input} --state at2 --save after.img"),
    )
    .expect(0);
    refused(
        "--base after.img --log writes.log",
        "the disk after the workload",
    );
    shell(&dir, "qemu-img convert -O qcow2 base.img base.qcow2").expect(0);
    refused("--base base.qcow2 --log writes.log", "qemu-img convert");
    explore(
        &dir,
        &format!("--base base.qcow2 --raw --log writes.log {READS}"),
        0,
    );

    let input = timed_log(&dir, 512);
    dir.write("base.img", [3; 8192]);
    refused(input, "not recorded on this base");
    explore(&dir, &format!("{input} {READS} --trust-base"), 0);
    dir.write("base.img", [1; 4096]);
    refused(input, "the recorded disk had 8192");
    shell(&dir, &format!("faultblk crash {input} --check ' '"))
        .expect(2)
        .says("empty command");
}

#[test]
fn a_pass_that_may_mean_nothing_says_so_and_fails_under_strict() {
    let dir = Sandbox::new();
    for (words, check, doubt) in [
        (
            "1=a",
            "--check 'cat base.img >/dev/null'",
            "the check never opened the image",
        ),
        ("mark", READS, "the workload wrote nothing"),
    ] {
        let line = format!(
            "faultblk crash {} {check}",
            hand_made_log(&dir, 512, &[words])
        );
        shell(&dir, &format!("{line} --out out"))
            .expect(0)
            .says(&format!("2 crash states, but {doubt}"));
        shell(&dir, "grep '<skipped' out/junit.xml").expect(0);
        shell(&dir, &format!("{line} --strict"))
            .expect(2)
            .says(doubt);
    }
    explore(
        &dir,
        &format!("{} {READS} --strict", hand_made_log(&dir, 512, &["1=a"])),
        0,
    );
}

#[test]
fn entries_past_a_killed_writers_count_are_used_or_warned_of() {
    let dir = Sandbox::new();
    let uncounted = |words: &[&str]| {
        let input = hand_made_log(&dir, 512, words);
        let mut log = std::fs::read(dir.path("writes.log")).unwrap();
        log[16..24].copy_from_slice(&2_u64.to_le_bytes());
        dir.write("writes.log", log);
        explore(&dir, &format!("{input} {READS}"), 0)
    };
    let report = uncounted(&["1=a", "flush", "2=b", "3=c"]);
    assert_eq!(report["writes"], 3);
    assert!(
        strings(&report["notes"]).contains("2 more than the 2 entries"),
        "{report}"
    );
    let report = uncounted(&["1=a", "flush", "2=b", "flush"]);
    assert_eq!(report["writes"], 1);
    assert!(
        strings(&report["doubts"]).contains("past the log's count"),
        "{report}"
    );
}

/// A cost by the length of this terabyte would not end within the test's time limit.
#[test]
fn a_huge_discard_costs_by_its_data_and_may_keep_it() {
    let dir = Sandbox::new();
    shell(&dir, "echo old >base.img; truncate -s 1T base.img").expect(0);
    let mut log = Writer::create(dir.path("writes.log"), 512).unwrap();
    log.discard(0, 1 << 40, Flags::NONE).unwrap();
    log.zeroes(1 << 30, 1 << 39, Flags::NONE).unwrap();
    log.write(1 << 35, &[7; 1024], Flags::NONE).unwrap();
    log.flush().unwrap();
    log.mark("gone").unwrap();
    drop(log);
    let line =
        "--base base.img --log writes.log --check 'test -z {mark} || ! head -c 3 {} | grep old'";
    let report = explore(&dir, line, 0);
    assert_eq!(
        (&report["states"], &report["exhaustive"]),
        (&9.into(), &true.into())
    );
    explore(&dir, &format!("{line} --tear garbage --max-states 50"), 0);
    let report = explore(&dir, &format!("{line} --discard keep"), 1);
    shell(&dir, text(&groups(&report)[0]["example"]["command"]))
        .expect(1)
        .says("leaves the old data");
}

#[test]
fn a_failure_is_shown_in_the_checks_own_words() {
    let dir = Sandbox::new();
    let input = hand_made_log(&dir, 512, &["1!a"]);
    let line = format!(
        "faultblk crash {input} --check 'grep -q a {{}} || exit 0; echo sqlite3: row 17 lost; false'"
    );
    let output = shell(&dir, &line).expect(1);
    let output = output.says("1. the check exits with 1: sqlite3: row 17 lost (1 state)");
    output.says("crash      every write sent so far is on the disk");

    shell(&dir, &format!("{line} --state at1 --out one")).expect(1);
    shell(&dir, "cmp one/failure-1.img crash-out/failure-1.img && grep 'name=\"[^\"]*sqlite3: row 17' one/junit.xml").expect(0);
}

#[test]
fn progress_shows_when_redirected_and_a_slow_rate_is_not_zero() {
    let dir = Sandbox::new();
    let input = hand_made_log(&dir, 512, &["1=a"]);
    let output = shell(
        &dir,
        &format!("faultblk crash {input} --jobs 1 --check 'sleep 1.1'"),
    )
    .expect(0);
    output.says(" checked, 0 failing").says(" s, 0.");
}

#[test]
fn shards_that_the_first_release_wrote_still_merge() {
    let dir = Sandbox::new();
    hand_made_log(&dir, 512, &["1=a", "2=b"]);
    let mut unpack = dir.program("tar");
    finish(
        unpack
            .arg("-xzf")
            .arg(common::in_repository("rig/tests/crash/shards-1.tar.gz")),
        b"",
    )
    .expect(0);
    let report = explore(&dir, "merge crash-out-1 crash-out-2", 1);
    assert_eq!(
        (&report["states"], &report["failures"]),
        (&4.into(), &2.into())
    );
    assert_reproduces(&dir, &report);
}
