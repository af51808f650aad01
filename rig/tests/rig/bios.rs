//! SeaBIOS, whose virtio driver is as unlike Linux's and ours as they come.

use crate::common::{Background, Sandbox};
use crate::sector::{QEMU, Sector};
use crate::{serve, words};

#[test]
fn seabios_boots_a_sector() {
    let dir = Sandbox::new();
    Sector::new().print("booted").save(&dir, "disk.img");
    for machine in ["", "-M q35 -m 64"] {
        let output = dir.faultblk(&words(&format!("run --image disk.img -- {QEMU} {machine}")));
        assert_eq!(output.expect(0).stdout, "booted");
    }
}

#[test]
fn a_cut_ends_the_users_qemu() {
    let dir = Sandbox::new();
    Sector::new().print("booted").save(&dir, "disk.img");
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
        Sector::new().print("booted").save(&dir, "disk.img");
        let mut device = serve(&dir, &[]);
        let line = format!("{QEMU} {memory} {disk}");
        let line = words(&line);
        let _qemu = Background::start(dir.program(line[0]).args(&line[1..]));
        device.wait_for("share=on");
    }
}
