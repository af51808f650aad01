//! An image is changed only when its user means it to be.

use crate::common::{Sandbox, finish};
use crate::sector::{QEMU, Sector, run};
use crate::words;

fn convert(dir: &Sandbox, from: &str, to: &str) -> Vec<u8> {
    let line = format!("convert -O qcow2 {from} {to}");
    finish(dir.program("qemu-img").args(words(&line)), b"").expect(0);
    std::fs::read(dir.path(to)).unwrap()
}

#[test]
fn a_snapshot_takes_the_guests_writes() {
    let dir = Sandbox::new();
    let raw = Sector::new().write().print("booted").save(&dir, "raw");
    let qcow2 = convert(&dir, "raw", "qcow2");
    dir.executable("go", &format!("{QEMU} -snapshot raw"));
    for arguments in [
        format!("--image raw --snapshot -- {QEMU}"),
        "--image raw -- ./go".to_owned(),
        format!("--image raw -- {QEMU} -drive file=raw,if=virtio,snapshot=on"),
        format!("--image qcow2 --snapshot -- {QEMU} -drive file=qcow2,format=qcow2,if=virtio"),
        format!("--image qcow2 -- {QEMU} -snapshot"),
    ] {
        let output = run(
            &dir,
            &format!("--fault delay,op=write,time=1us {arguments}"),
        )
        .expect(0);
        assert_eq!(output.stdout, "booted");
        assert!(!output.stderr.contains("never fired"), "{output:?}");
    }
    for image in ["raw", "qcow2"] {
        let line = format!("--image {image} -- {QEMU} -drive file={image},if=virtio,readonly=on");
        assert_eq!(run(&dir, &line).expect(0).stdout, "booted");
    }
    run(
        &dir,
        &format!("--image raw --snapshot --record raw -- {QEMU}"),
    )
    .expect(2);
    assert!(std::fs::read(dir.path("raw")).unwrap() == raw);
    assert!(std::fs::read(dir.path("qcow2")).unwrap() == qcow2);
    dir.assert_nothing_left();

    // The second of two boots has no -snapshot.
    dir.executable(
        "go",
        &format!("{QEMU} -snapshot && cmp raw before && {QEMU}"),
    );
    dir.write("before", &raw);
    assert_eq!(
        run(&dir, "--image raw -- ./go").expect(0).stdout,
        "bootedbooted"
    );
    assert!(std::fs::read(dir.path("raw")).unwrap() != raw);
}

#[test]
fn a_container_is_refused_by_every_guest_and_back_end() {
    let dir = Sandbox::new();
    dir.script("raw", "echo kept > f", &[]).expect(0);
    let qcow2 = convert(&dir, "raw", "cloud.img");
    for arguments in [
        String::new(),
        "--backend builtin".to_owned(),
        "--backend storage-daemon".to_owned(),
        format!("-- {QEMU}"),
        format!("--raw -- {QEMU} -drive file=cloud.img,format=qcow2"),
    ] {
        let output = run(&dir, &format!("--image cloud.img {arguments}")).expect(2);
        output
            .says("qemu-img convert")
            .says("qcow2")
            .says("--snapshot");
    }
    run(&dir, "--image raw --disk cloud.img")
        .expect(2)
        .says("qcow2");
    for backend in ["faultblk", "builtin"] {
        let options = ["--snapshot", "--backend", backend];
        dir.script("cloud.img", "cat f; rm f", &options)
            .expect(0)
            .says("kept");
    }
    dir.script("cloud.img", "true", &["--raw", "--mount", "none"])
        .expect(0);
    assert!(std::fs::read(dir.path("cloud.img")).unwrap() == qcow2);
}

#[test]
fn an_ide_disk_and_a_partial_sector_are_pointed_out() {
    let dir = Sandbox::new();
    let disk = Sector::new().save(&dir, "d.img");
    dir.write("d.img", [disk, vec![0; 86]].concat());
    let output = run(&dir, &format!("--image d.img -- {QEMU} -hda d.img")).expect(0);
    output.says("86 bytes").says("needs a virtio-blk driver");
}
