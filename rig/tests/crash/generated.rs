//! Our file system under generated workloads: sound as it is, and caught when it is not.

use super::*;

const LOGGED_FORMATS: [&str; 5] = ["xv6", "xv6-big", "xv6-x86", "xv6-rev8", "ufs-log"];

#[track_caller]
fn assert_sound(options: &str, least_disks: u64) -> Value {
    let report = explore(&Sandbox::new(), &format!("{options} --size 2MiB"), 0);
    assert!(
        number(&report["disks"]) >= least_disks,
        "{options}: only {} disks",
        report["disks"]
    );
    assert!(number(&report["recovery_crashes"]) > 0, "{options}");
    report
}

#[test]
fn every_pair_of_operations_survives_torn_sectors_and_bytes() {
    for format in LOGGED_FORMATS {
        let report = assert_sound(
            &format!("--sequences 2 --format {format} --tear byte --max-states 100"),
            10_000,
        );
        assert_eq!(report["workloads"], 400 + 4, "pairs and edge cases");
        assert!(number(&report["coverage"]["sampled"]) > 1000);
    }
}

#[test]
fn long_workloads_survive_torn_sectors_and_bytes() {
    for format in LOGGED_FORMATS {
        for tear in ["sector", "byte"] {
            assert_sound(
                &format!(
                    "--random 2 --length 60 --format {format} --tear {tear} --max-states 2500"
                ),
                3000,
            );
        }
    }
}

#[test]
fn a_modified_layout_is_explored() {
    let layout = "--layout block=512,direct=10,double=1,name=30";
    assert_sound(
        &format!("--random 1 --length 20 {layout} --max-states 300"),
        500,
    );
}

/// The layout is worked out once, from the base, but a state must still mount by itself.
#[test]
fn a_state_whose_superblock_is_gone_fails() {
    let dir = Sandbox::new();
    shell(&dir, "xv6fs mkfs base.img").expect(0);
    let mut log = faultblkd::writelog::Writer::create(dir.path("writes.log"), 512).unwrap();
    let flags = faultblkd::writelog::Flags::NONE;
    log.write(1024, &[0xff; 512], flags).unwrap();
    log.commit().unwrap();
    let report = explore(&dir, "--base base.img --log writes.log", 1);
    assert_eq!(causes(&report), ["the volume does not mount"]);
}

#[test]
fn only_the_checksummed_log_survives_garbage() {
    assert_sound(
        "--sequences 2 --format ufs-log --tear garbage --max-states 80 --seed 2",
        8000,
    );
    assert_sound(
        "--random 3 --format ufs-log --tear garbage --max-states 3000",
        6000,
    );
    let dir = Sandbox::new();
    let report = explore(
        &dir,
        "--sequences 1 --workload 0 --tear garbage --max-states 1000",
        1,
    );
    assert!(
        text(&groups(&report)[0]["example"]["explanation"]).contains("log header torn"),
        "{report}"
    );
    assert_reproduces(&dir, &report);
}

#[test]
fn lazy_commits_keep_what_was_synced() {
    for format in ["xv6", "ufs-log"] {
        assert_sound(
            &format!("--random 2 --length 100 --format {format} --mount lazy --max-states 2000"),
            2000,
        );
    }
}

#[test]
fn without_flushes_the_log_is_no_protection() {
    let dir = Sandbox::new();
    for format in ["xv6", "ufs-log"] {
        let options = format!(
            "--random 1 --length 10 --format {format} --size 2MiB --mount noflush --max-states 3000"
        );
        let report = explore(&dir, &options, 1);
        assert!(
            causes(&report)
                .iter()
                .any(|cause| cause.starts_with("fsck finds")),
            "{report}"
        );
        assert_eq!(
            groups(&report)[0]["example"]["writes"]
                .as_array()
                .unwrap()
                .len(),
            1
        );
        assert_reproduces(&dir, &report);
        explore(&dir, &format!("{options} --cache write-through"), 0);
    }
}

#[test]
fn without_the_log_even_a_disk_with_no_cache_is_corrupted() {
    let dir = Sandbox::new();
    for format in ["xv6", "ufs-log"] {
        let report = explore(
            &dir,
            &format!(
                "--sequences 1 --format {format} --mount nolog --cache write-through --max-states 200"
            ),
            1,
        );
        assert!(
            causes(&report)
                .iter()
                .any(|cause| cause.starts_with("fsck finds")),
            "{report}"
        );
        assert!(
            causes(&report).contains(&"the tree is not one that the workload produced"),
            "{report}"
        );
        assert_reproduces(&dir, &report);
    }
}

/// Acknowledging before the commit leaves every disk clean, and each is fine at some earlier point.
#[test]
fn an_early_acknowledgement_is_caught_although_fsck_is_clean() {
    let dir = Sandbox::new();
    let report = explore(
        &dir,
        "--sequences 1 --workload 1 --mount lazy --durable call",
        1,
    );
    assert_eq!(causes(&report), ["an acknowledged operation is lost"]);
    let example = &groups(&report)[0]["example"];
    assert!(
        text(&example["detail"]).contains("/a holds the wrong 3000 bytes"),
        "{example}"
    );
    assert!(
        xv6fs::check(&dir.path(text(&example["image"])))
            .unwrap()
            .is_clean()
    );
    assert_reproduces(&dir, &report);
}

/// The base holds a committed transaction and the log is empty, so only recovery writes anything.
#[test]
fn a_recovery_that_skips_its_flushes_is_caught() {
    let dir = Sandbox::new();
    let committed = (0..20).any(|point| {
        shell(
            &dir,
            &format!(
                "faultblk crash --sequences 1 --workload 6 --state at{point} --save dirty.img"
            ),
        )
        .expect(0);
        matches!(
            xv6fs::check(&dir.path("dirty.img")).unwrap().log,
            fs_core::LogState::Committed(_)
        )
    });
    assert!(committed);
    hand_made_log(&dir, 512, &[]);
    let input = "--base dirty.img --log writes.log";
    assert!(number(&explore(&dir, input, 0)["recovery_crashes"]) > 10);
    explore(
        &dir,
        &format!("{input} --mount noflush --recovery-crashes 0"),
        0,
    );

    let report = explore(&dir, &format!("{input} --mount noflush"), 1);
    assert!(
        causes(&report) == ["a crash during recovery does damage"],
        "{report}"
    );
    assert!(text(&groups(&report)[0]["example"]["state"]).starts_with("at0/at"));
    assert_reproduces(&dir, &report);
}

/// Garbage in its padding spoils this commit's checksum. Recovery then zeroes the header, and
/// if only the padding is zeroed before a second crash, the commit is whole again.
#[test]
fn a_second_crash_may_complete_a_call_that_was_under_way() {
    let dir = Sandbox::new();
    let input = "--sequences 1 --workload 18 --format ufs-log";
    let first = "at3,tear2.3.garbage0+512+1";
    let mode = |state: &str| {
        shell(&dir, &format!("faultblk crash {input} --state {state}"))
            .expect(0)
            .says("is sound");
        shell(
            &dir,
            &format!("faultblk crash {input} --state {state} --save state.img"),
        )
        .expect(0);
        let image = xv6fs::Image::open(&dir.path("state.img"), xv6fs::Access::Read).unwrap();
        image.list("/").unwrap()[0].metadata.mode
    };
    assert_eq!(
        (mode(first), mode(&format!("{first}/at2,lose1.0"))),
        (0o644, 0o600)
    );
}
