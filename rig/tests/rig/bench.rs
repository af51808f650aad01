//! `faultblk bench` reports every figure and catches a back end that lies. Nothing here judges speed.

use serde_json::Value;

use crate::common::Sandbox;
use crate::{serve, stats, words};

const BRIEFLY: &str = "--time 20ms --repeats 2 --json";

fn bench(dir: &Sandbox, arguments: &str) -> Value {
    let output = dir
        .faultblk(&words(&format!("bench {BRIEFLY} {arguments}")))
        .expect(0);
    serde_json::from_str(&output.stdout).unwrap()
}

/// A sandbox with a disk in which no two blocks are alike.
fn with_disk() -> (Sandbox, Vec<u8>) {
    let dir = Sandbox::new();
    let content: Vec<_> = (0..1u32 << 19).flat_map(u32::to_le_bytes).collect();
    dir.write("disk.img", &content);
    (dir, content)
}

#[test]
fn a_users_back_end_is_not_written_to_unless_asked() {
    let (dir, content) = with_disk();
    let _device = serve(&dir, &[]);
    let report = bench(&dir, "--socket disk.sock");
    assert_eq!(report["cases"].as_array().unwrap().len(), 3);
    assert_eq!(stats(&dir)["write"]["requests"], 0);
    assert!(std::fs::read(dir.path("disk.img")).unwrap() == content);
    let median = &report["cases"][0]["rows"][0]["median"];
    assert!(
        median["cpu_us_per_request"].as_f64() > Some(0.0),
        "{median}"
    );

    let report = bench(
        &dir,
        "--socket disk.sock --write 30,100 --queues 1,2 --depth 4 --wait poll",
    );
    assert_eq!(report["cases"].as_array().unwrap().len(), 4);
    assert!(std::fs::read(dir.path("disk.img")).unwrap() != content);
}

#[test]
fn kicks_and_interrupts_are_counted() {
    // A device that never polls and answers late must be kicked for, and interrupt for, almost every request.
    let (dir, _) = with_disk();
    let _device = serve(&dir, &words("--poll 0 --fault delay,time=5ms"));
    let report = bench(&dir, "--socket disk.sock --depth 1");
    let median = &report["cases"][0]["rows"][0]["median"];
    for figure in ["kicks_per_request", "interrupts_per_request"] {
        let count = median[figure].as_f64().unwrap();
        assert!(count > 0.0 && count <= 2.0, "{median}");
    }
}

#[test]
fn wrong_data_and_errors_fail_the_benchmark() {
    for (rule, load, complaint) in [
        ("corrupt,op=read", "--write 0", "a read at byte"),
        ("drop,op=write", "--write 100", "the block written at byte"),
        ("error,nth=3", "--write 0", "a request failed"),
    ] {
        let (dir, _) = with_disk();
        let _device = serve(&dir, &["--fault", rule]);
        let line = format!("bench {BRIEFLY} --socket disk.sock {load}");
        dir.faultblk(&words(&line)).expect(1).says(complaint);
    }
}

#[test]
fn a_comparison_has_every_subject_and_a_chart() {
    let dir = Sandbox::new();
    let report = bench(
        &dir,
        "--compare --write 50 --file-size 2MiB --svg chart.svg",
    );
    let rows = report["cases"][0]["rows"].as_array().unwrap();
    let chart = std::fs::read_to_string(dir.path("chart.svg")).unwrap();
    for subject in [
        "faultblkd",
        "qemu-storage-daemon threads",
        "bare pread/pwrite loop",
    ] {
        let row = rows
            .iter()
            .find(|row| row["subject"] == subject)
            .expect(subject);
        assert_eq!(row["samples"].as_array().unwrap().len(), 2);
        assert!(row["ratio"].as_f64() > Some(0.0), "{row}");
        assert!(chart.contains(subject));
    }
    assert_eq!(std::fs::read_dir(dir.path("tmp")).unwrap().count(), 0);
}

#[test]
fn the_guest_measures_each_driver_switch_and_says_that_it_is_emulated() {
    let dir = Sandbox::new();
    let line = "bench --guest --time 20ms --repeats 1 --write 50 --file-size 2MiB";
    let output = dir.faultblk(&words(line)).expect(0).says("EMULATED");
    for driver in ["default driver", "event_idx=off", "indirect=off", "poll=on"] {
        assert_eq!(output.stdout.matches(driver).count(), 2, "{output:?}");
    }
}

#[test]
fn impossible_loads_are_refused() {
    let (dir, _) = with_disk();
    let _device = serve(&dir, &words("--num-queues 1 --read-only"));
    for (arguments, complaint) in [
        ("--size 1000", "multiple of 512"),
        ("--socket absent.sock", "absent.sock"),
        ("--socket disk.sock --queues 2", "only 1 queues"),
        ("--socket disk.sock --size 1M", "too small"),
        ("--socket disk.sock --write 1", "read-only"),
    ] {
        dir.faultblk(&words(&format!("bench {arguments}")))
            .expect(2)
            .says(complaint);
    }
}
