//! Inputs are never changed, and a wrong one is refused with its cause.

use super::*;

#[test]
fn wrong_inputs_are_refused() {
    let dir = Sandbox::new();
    let input = hand_made_log(&dir, 512, &["1=a", "flush", "15=b"]);
    shell(&dir, "head -c 2700 writes.log >short.log; head -c 4096 base.img >small.img; mkfifo pipe; : >empty").expect(0);
    let mut endless = std::fs::read(dir.path("writes.log")).unwrap();
    endless[16..24].copy_from_slice(&60_000_000_u64.to_le_bytes());
    dir.write("endless.log", &endless[..512]);
    shell(&dir, "truncate -s 32G endless.log").expect(0);
    for (options, message) in [
        (
            "--base base.img --log endless.log --check true",
            "more than 50000000 entries",
        ),
        ("--base base.img --log short.log --check true", "truncated"),
        (
            "--base base.img --log base.img --check true",
            "dm-log-writes",
        ),
        (
            "--base base.img --log empty --check true",
            "cannot use the log empty",
        ),
        ("--base base.img --log pipe --check true", "not a file"),
        ("--base missing --log writes.log", "cannot read missing"),
        (
            "--base small.img --log writes.log --check true",
            "entry 2 writes up to byte 8192",
        ),
        ("--log writes.log", "--base"),
        ("", "--script"),
        ("--sequences 1 --mount ro", "no writes"),
        ("--sequences 1 --mount fast", "cannot mount with \"fast\""),
        ("--sequences 1 --format ext4", "ufs-log"),
        ("--sequences 1 --workload 24", "0 to 23"),
        ("--sequences 1 --state at0", "--workload"),
        (input, "give --check"),
        (
            &format!("{input} --check no-such-program"),
            "cannot run the check",
        ),
        (
            &format!("{input} --check true --shard 0/2"),
            "K from 1 to N",
        ),
        (
            &format!("{input} --check true --state at3,lose0"),
            "not a write at risk",
        ),
        (
            &format!("{input} --check true --state at1/at1"),
            "does not show what its recovery writes",
        ),
        (
            &format!("{input} --check true --out base.img"),
            "not a folder",
        ),
    ] {
        shell(&dir, &format!("faultblk crash {options}"))
            .expect(2)
            .says(message);
    }
}

#[test]
fn a_damaged_base_is_not_blamed_on_a_crash() {
    let dir = Sandbox::new();
    let report = explore(
        &dir,
        "--sequences 1 --workload 6 --mount nolog --out broken",
        1,
    );
    let damaged = groups(&report)
        .iter()
        .find(|group| text(&group["cause"]).starts_with("fsck"))
        .unwrap();
    hand_made_log(&dir, 512, &[]);
    let line = format!(
        "faultblk crash --base {} --log writes.log",
        damaged["example"]["image"]
    );
    shell(&dir, &line)
        .expect(2)
        .says("damaged before any crash");
}

#[test]
fn inputs_are_never_modified() {
    let dir = Sandbox::new();
    let input = hand_made_log(&dir, 512, &["1=a", "2=b"]);
    xv6fs::make(&dir.path("volume.img"), &xv6fs::Recipe::default()).unwrap();
    shell(
        &dir,
        "mkdir out; cp base.img out/failure-1.img; cksum *.img *.log out/* >sums",
    )
    .expect(0);
    explore(
        &dir,
        &format!("{input} --check 'echo ruined >{{}}; false'"),
        1,
    );
    explore(&dir, "--base volume.img --random 1 --max-states 100", 0);
    shell(
        &dir,
        &format!("faultblk crash {input} --state at2 --save ./base.img"),
    )
    .expect(2)
    .says("is an input");
    shell(
        &dir,
        "faultblk crash --base out/failure-1.img --log writes.log --check false --out out",
    )
    .expect(2)
    .says("is an input");
    shell(&dir, "cksum *.img *.log out/* | diff sums -").expect(0);
}

#[test]
fn a_log_from_qemu_with_large_sectors_and_a_discard_is_read() {
    let dir = Sandbox::new();
    let options = "driver=blklogwrites,file.driver=file,file.filename=disk.img,log.driver=file,log.filename=qemu.log,log-sector-size=4096";
    let work = "-c 'write -P 97 0 8k' -c flush -c 'discard 0 4k' -c 'write -P 98 16k 4k'";
    let record = format!(
        "truncate -s 64k base.img disk.img; : >qemu.log; qemu-io -t writeback -d unmap {work} --image-opts {options}"
    );
    shell(&dir, &record).expect(0);
    let input = "--base base.img --log qemu.log";
    let report = explore(&dir, &format!("{input} --check true"), 0);
    assert_eq!(
        (number(&report["writes"]), number(&report["states"])),
        (3, 6)
    );
    let end = &report["timeline"]["entries"];
    shell(
        &dir,
        &format!("faultblk crash {input} --state at{end} --save end.img && cmp end.img disk.img"),
    )
    .expect(0);
}
