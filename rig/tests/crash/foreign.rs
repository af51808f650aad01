//! Other people's systems: stock xv6, Linux's ext4 and SQLite.

use super::*;
use common::in_repository;

#[test]
fn stock_xv6_needs_a_disk_with_no_cache() {
    let Some(images) = std::env::var_os("XV6_IMAGES") else {
        return eprintln!("XV6_IMAGES is not set, so stock xv6's log is not explored");
    };
    let dir = Sandbox::new();
    let unpack = r#"zcat "$IMAGES/stock-xv6-base.img.gz" >base.img && zcat "$IMAGES/stock-xv6.log.gz" >writes.log"#;
    finish(shell_command(&dir, unpack).env("IMAGES", images), b"").expect(0);
    let input = "--base base.img --log writes.log --max-states 5000";

    let report = explore(&dir, &format!("{input} --cache write-through"), 0);
    assert_eq!(
        (&report["writes"], &report["exhaustive"]),
        (&79.into(), &true.into())
    );
    let report = explore(&dir, &format!("{input} --cache volatile"), 1);
    assert_eq!(report["coverage"]["one_lost"]["complete"], true);
    assert_eq!(
        groups(&report)[0]["example"]["writes"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
    assert_reproduces(&dir, &report);

    // An independent reader of the format finds 169 corrupt among these 459 states.
    let states = (1..=79_u32).flat_map(|point| {
        (point.saturating_sub(6)..point).map(move |lost| format!("at{point},lose{lost}\n"))
    });
    dir.write("states", states.collect::<String>());
    let each = shell(
        &dir,
        &format!("xargs -n 1 faultblk crash {input} --state <states"),
    )
    .stdout;
    assert_eq!(
        ["FAILED", "is sound"].map(|verdict| each.matches(verdict).count()),
        [169, 290]
    );
}

#[track_caller]
fn example(dir: &Sandbox, name: &str, setting: &str, status: i32) -> Value {
    let mut run = dir.program(in_repository(&format!("examples/{name}/run")));
    run.args(["out", setting, "--max-states", "200", "--json"])
        .env("PATH", search_path());
    let report: Value = serde_json::from_str(&finish(&mut run, b"").expect(status).stdout).unwrap();
    assert!(
        number(&report["writes"]) > 10 && number(&report["states"]) > 100,
        "{report}"
    );
    report
}

#[test]
fn ext4_is_sound_by_default() {
    assert!(number(&example(&Sandbox::new(), "ext4", "defaults", 0)["flushes"]) > 6);
}

#[test]
fn ext4_is_corrupted_without_barriers() {
    let dir = Sandbox::new();
    let report = example(&dir, "ext4", "barrier=0", 1);
    assert!(
        causes(&report)
            .iter()
            .any(|cause| cause.ends_with("corrupt after replay")),
        "{report}"
    );
    assert_reproduces(&dir, &report);
}

#[test]
fn sqlite_keeps_committed_rows_when_it_syncs() {
    let report = example(&Sandbox::new(), "sqlite", "FULL", 0);
    assert_eq!(report["timeline"]["marks"].as_object().unwrap().len(), 7);
}

#[test]
fn sqlite_loses_committed_rows_when_it_does_not() {
    let report = example(&Sandbox::new(), "sqlite", "OFF", 1);
    assert!(
        causes(&report)
            .iter()
            .any(|cause| cause.ends_with("committed rows are there")),
        "{report}"
    );
}
