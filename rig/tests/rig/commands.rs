//! QEMU commands of many kinds, rewritten and run.

use crate::common::{Output, Sandbox, finish};
use crate::sector::{QEMU, Sector, run};
use crate::words;

/// Makes a read of the first sector of our disk show on standard error.
const SEEN: &str = "--fault delay,op=read,sectors=0-0,time=1us";

#[test]
fn the_guest_boots_from_our_device_however_the_image_is_attached() {
    let dir = Sandbox::new();
    Sector::new().print("ours").save(&dir, "a,b.img");
    Sector::new().print("other").save(&dir, "other.img");
    std::os::unix::fs::symlink("a,b.img", dir.path("link")).unwrap();
    dir.write(
        "config",
        "[memory]\nsize = \"48\"\n[drive]\nfile = \"a,b.img\"\nif = \"virtio\"\nformat = \"raw\"\n",
    );
    for options in [
        "-drive file=a,,b.img,if=virtio,format=raw -drive file=other.img,if=virtio,format=raw",
        "link -hdb other.img -m 33000k -smp 70",
        r#"-M q35 -device {"driver":"pcie-root-port","id":"rp"}
           -blockdev {"driver":"file","filename":"link","node-name":"file"}
           -blockdev raw,file=file,node-name=raw
           -device {"driver":"virtio-blk-pci","drive":"raw","bus":"rp","bootindex":1}
           -hda other.img"#,
        "-readconfig config -mem-path tmp",
        "-object memory-backend-ram,id=a,size=64M -object memory-backend-ram,id=b,size=64M
         -numa node,memdev=a -numa node,memdev=b",
    ] {
        let output = run(&dir, &format!("--image a,b.img {SEEN} -- {QEMU} {options}")).expect(0);
        assert_eq!(output.stdout, "ours", "{options}");
        assert!(!output.stderr.contains("never fired"), "{output:?}");
    }
}

#[test]
fn the_commands_own_disk_still_boots_and_the_first_image_before_the_second() {
    let dir = Sandbox::new();
    for name in ["root", "a", "b"] {
        Sector::new().print(name).save(&dir, name);
    }
    for (options, boots) in [
        ("", "a"),
        ("-drive file=root,format=raw,if=virtio", "root"),
        (
            "-drive file=root,format=raw,if=none,id=r -device nvme,drive=r,serial=1",
            "root",
        ),
        ("-drive file=b,format=raw,if=virtio", "b"),
    ] {
        let output = run(&dir, &format!("--image a --image b -- {QEMU} {options}"));
        assert_eq!(output.expect(0).stdout, boots, "{options}");
    }
}

/// Gives `commands` to the monitor of a machine that never runs.
fn ask_monitor(dir: &Sandbox, arguments: &str, commands: &str) -> Output {
    let line = format!(
        "run --image d.img {arguments} -S -nic none -display none -serial none -monitor stdio"
    );
    let commands = format!("{commands}\nquit\n");
    finish(dir.command().args(words(&line)), commands.as_bytes()).expect(0)
}

#[test]
fn mmio_machines_have_the_disk_in_the_right_slot_and_version() {
    let dir = Sandbox::new();
    dir.write("d.img", vec![0; 0x123 * 512]);
    let riscv = "-- qemu-system-riscv64 -M virt -bios none";
    let attached = "-drive file=d.img,if=none,id=x -device virtio-blk-device,drive=x";
    let (legacy, modern) = (1, 2);
    for (arguments, address, version) in [
        (riscv.to_owned(), 0x1000_1000, modern),
        (
            format!("{riscv} -global virtio-mmio.force-legacy=true"),
            0x1000_1000,
            legacy,
        ),
        (
            format!("{riscv} {attached},bus=virtio-mmio-bus.2"),
            0x1000_3000,
            legacy,
        ),
        (
            format!("-- qemu-system-aarch64 -M virt {attached}"),
            0x0a00_3e00,
            legacy,
        ),
        (
            "--transport mmio -- qemu-system-arm -M virt".into(),
            0x0a00_0000,
            modern,
        ),
        (
            "-- qemu-system-arm -M vexpress-a9 -m 256".into(),
            0x1001_3000,
            modern,
        ),
    ] {
        // The version and the device's type, and then its capacity.
        let commands = format!("xp /2wx {}\nxp /1wx {}", address + 4, address + 0x100);
        ask_monitor(&dir, &arguments, &commands)
            .says(&format!("0x0000000{version} 0x00000002"))
            .says("0x00000123")
            .says("sent no request");
    }
    ask_monitor(&dir, "-- qemu-system-aarch64 -M virt", "info pci").says("1af4:1001");
}

#[test]
fn a_dry_run_prints_the_command_and_touches_nothing() {
    let dir = Sandbox::new();
    dir.executable(
        "go",
        "qemu-system-riscv64 -M virt -append \"it's\" -drive file=d.img",
    );
    let output = run(&dir, "--dry-run --image d.img -- ./go").expect(0);
    let output = output.says(r#"-append "it's""#).says("vhost-user-blk-pci");
    assert!(!output.stdout.contains("d.img"), "{output:?}");
    run(&dir, "--dry-run --image d.img")
        .expect(0)
        .says("-kernel");
    assert!(!dir.path("d.img").exists());
}

#[test]
fn a_qemu_that_fails_after_connecting_is_no_verdict() {
    let dir = Sandbox::new();
    for options in ["-kernel missing", "-device missing"] {
        dir.executable("go", &format!("{QEMU} {options}; true"));
        for command in [&format!("{QEMU} {options}"), "./go"] {
            let output = run(&dir, &format!("--image d.img -- {command}"));
            output.expect(2).says("QEMU failed to start");
        }
    }
    Sector::new().save(&dir, "d.img");
    dir.executable("go", &format!("{QEMU}; exit 3"));
    run(&dir, "--image d.img -- ./go")
        .expect(1)
        .says("status: 3");
}
