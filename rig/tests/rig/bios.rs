//! SeaBIOS, whose virtio driver is as unlike Linux's and ours as they come.

use crate::common::{Background, Sandbox};
use crate::{serve, words};

const QEMU: &str = "qemu-system-x86_64 -nodefaults -display none -serial stdio -no-reboot";

/// A disk whose first sector prints "booted" and powers off.
fn bootable(dir: &Sandbox) {
    let mut disk = vec![0xba, 0xf8, 0x03]; // mov dx, COM1
    for &letter in b"booted" {
        disk.extend([0xb0, letter, 0xee]); // mov al, letter; out dx, al
    }
    disk.extend([0xba, 0x04, 0x06]); // mov dx, ACPI's PM1a control port
    disk.extend([0xb8, 0x00, 0x20, 0xef]); // mov ax, SLP_EN; out dx, ax
    disk.extend([0xf4, 0xeb, 0xfd]); // hlt, for ever
    disk.resize(1 << 20, 0);
    disk[510..512].copy_from_slice(&[0x55, 0xaa]);
    dir.write("disk.img", disk);
}

#[test]
fn seabios_boots_a_sector() {
    let dir = Sandbox::new();
    bootable(&dir);
    for machine in ["", "-M q35 -m 64"] {
        let output = dir.faultblk(&words(&format!("run --image disk.img -- {QEMU} {machine}")));
        assert_eq!(output.expect(0).stdout, "booted");
    }
}

#[test]
fn a_cut_ends_the_users_qemu() {
    let dir = Sandbox::new();
    bootable(&dir);
    let run = format!("run --image disk.img --fault cut,op=read -- {QEMU}");
    let output = dir
        .faultblk(&words(&run))
        .expect(1)
        .says("the power was cut");
    assert_eq!(output.stdout, "");
}

#[test]
fn memory_that_is_not_shared_is_explained() {
    let disk = "-chardev socket,id=c,path=disk.sock -device vhost-user-blk-pci,chardev=c";
    let private = "-object memory-backend-memfd,id=m,size=128M,share=off -M memory-backend=m";
    for memory in ["", private] {
        let dir = Sandbox::new();
        bootable(&dir);
        let mut device = serve(&dir, &[]);
        let line = format!("{QEMU} {memory} {disk}");
        let line = words(&line);
        let _qemu = Background::start(dir.program(line[0]).args(&line[1..]));
        device.wait_for("share=on");
    }
}
