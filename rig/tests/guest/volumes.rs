//! Formats, CPUs, second volumes and other people's back ends.

use fs_core::Format;

use crate::common::Sandbox;
use crate::{IMAGE, UFS, assert_clean, make_image, numbers, session};

#[test]
fn every_format_survives_stress_and_a_reboot() {
    for format in Format::ALL {
        let dir = Sandbox::new();
        make_image(&dir, IMAGE, format.name());
        let script = "mkdir d; gen d/f 60K 1 & stress ops=25; wait; df";
        dir.script(IMAGE, script, &["--cpus", "2"])
            .expect(0)
            .says(format.name());
        session(&dir, &[], "$ verify d/f 60K 1; ls\nd");
        assert_clean(&dir, IMAGE);
    }
}

#[test]
fn four_cpus_use_a_queue_each_and_share_commits() {
    let dir = Sandbox::new();
    // A slow flush makes sure that calls arrive during a commit, however the host schedules us.
    let options = [UFS, &["--cpus", "4", "--fault", "delay,op=flush,time=2ms"]].concat();
    let output = dir
        .script(IMAGE, "stress tasks=8 ops=30; stats", &options)
        .expect(0);
    println!("{}", output.stdout);
    let (operations, commits) = (
        numbers(&output, "operations")[0],
        numbers(&output, "commits")[0],
    );
    assert!(commits > 0 && commits * 3 < operations * 2, "{output:?}");
    assert_eq!(
        numbers(&output, "by_queue")
            .iter()
            .filter(|&&requests| requests > 0)
            .count(),
        4
    );
    assert_clean(&dir, IMAGE);
}

#[test]
fn one_task_shares_no_commit() {
    let output = Sandbox::new()
        .script(IMAGE, "mkdir a b c; stats", &[])
        .expect(0);
    output.says("operations=3 commits=3");
}

#[test]
fn a_second_volume_mounts_on_a_directory() {
    let dir = Sandbox::new();
    make_image(&dir, "second.img", "ufs-log");
    let transcript = "
        $ mkdir m; echo hidden > m/under; mount vdb m; gen f 50K 2; mv f m; ls m; ls m/..
        f
        m
        $ ! ln m/f g
        ln: m/f to g: cross-device link
        $ ! mount vdb m
        mount: vdb: the disk is mounted or being written
        $ ! mount vdc m
        mount: vdc: no such disk
        $ ! rm -r m
        rm: m: another volume is mounted here
        $ ! (cd m; umount /m)
        umount: /m: device or resource busy
        $ umount m; ls m
        under
        $ mount /dev/vdb m ro; verify m/f 50K 2; ! rm m/f
        rm: m/f: read-only file system
        $ umount m; mount vdb m lazy; echo last > m/g
    ";
    session(&dir, &["--disk", "second.img"], transcript);
    dir.script("second.img", "cat g", &[])
        .expect(0)
        .says("last");
    assert_clean(&dir, IMAGE);
    assert_clean(&dir, "second.img");
}

#[test]
fn a_full_volume_is_an_error_and_stays_sound() {
    let dir = Sandbox::new();
    make_image(&dir, IMAGE, "ufs-log");
    session(
        &dir,
        &[],
        "$ ! gen f 5M 1\ngen: f: no space left on device\n$ rm f; gen g 1M 1",
    );
    assert_clean(&dir, IMAGE);
}

#[test]
fn every_back_end_works_with_every_driver_switch() {
    let dir = Sandbox::new();
    for backend in ["faultblk", "storage-daemon", "builtin"] {
        for switches in ["", "event_idx=off indirect=off queues=1", "poll=on"] {
            dir.write("raw.img", vec![0; 1 << 20]);
            let script = "gen f 200K 3; stress tasks=2 ops=5; bench disk=vdb write=50 ms=20";
            let options = [
                "--backend",
                backend,
                "--append",
                switches,
                "--disk",
                "raw.img",
            ];
            let cpus = if switches == "poll=on" { "1" } else { "3" };
            let output = dir.script(IMAGE, script, &[&options[..], &["--cpus", cpus]].concat());
            let output = output.expect(0);
            assert!(numbers(&output, "requests")[0] >= 32, "{output:?}");
            assert!(
                switches != "poll=on" || numbers(&output, "interrupts")[0] <= 2,
                "{output:?}"
            );
            dir.script(IMAGE, "verify f 200K 3; rm f", &options)
                .expect(0);
        }
    }
    assert_clean(&dir, IMAGE);
}

#[test]
fn bench_needs_no_file_system_and_batches_its_kicks() {
    let dir = Sandbox::new();
    dir.write(IMAGE, vec![0; 1 << 20]);
    dir.script(IMAGE, "true", &[])
        .expect(1)
        .says("guest: vda: ");

    let script = "bench queues=2 depth=32 write=30 ms=50; stats";
    let output = dir
        .script(IMAGE, script, &["--cpus", "2", "--append", "mount=none"])
        .expect(0);
    let first = |key| numbers(&output, key)[0];
    assert_eq!(first("bytes"), first("requests") * 4096);
    assert!(first("nanos") >= 50_000_000 && first("p50_ns") <= first("p999_ns"));
    assert!(first("kicks") < first("requests"), "{output:?}");
    assert!(
        numbers(&output, "by_queue")
            .iter()
            .all(|&requests| requests >= 32)
    );
}

#[test]
fn the_switches_reach_the_driver() {
    let options = ["--cpus", "2", "--append", "indirect=off queues=1"];
    let transcript = "
        $ ! bench depth=256
        bench: vda: depth is at most 85, which fills the ring
        $ ! bench queues=2
        bench: vda: queues is at most 1: each needs a CPU and a device queue
    ";
    session(&Sandbox::new(), &options, transcript);
}

#[test]
fn a_modified_format_is_used_and_one_that_no_layout_fits_is_left_alone() {
    let dir = Sandbox::new();
    let mut recipe = xv6fs::Recipe::default();
    recipe.layout = "direct=11,double=1,name=30".parse().unwrap();
    xv6fs::make(&dir.path(IMAGE), &recipe).unwrap();
    session(
        &dir,
        &[],
        "$ gen a-name-of-over-14-bytes 300K 1; gen b 300K 2; gen c 20K 3",
    );
    session(&dir, &[], "$ verify a-name-of-over-14-bytes 300K 1");
    assert_clean(&dir, IMAGE);

    let image = std::fs::read(dir.path(IMAGE)).unwrap();
    let wrong = "direct=12,double=0";
    let refused = dir.script(IMAGE, "touch f", &["--mount", wrong]);
    refused
        .expect(1)
        .says("looks like a modified xv6")
        .says("ro,force");
    let forced = dir.script(
        IMAGE,
        "! touch f",
        &["--mount", &format!("{wrong},ro,force")],
    );
    forced.expect(0).says("files may be misread");
    assert!(std::fs::read(dir.path(IMAGE)).unwrap() == image);
}
