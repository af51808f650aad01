//! Several disks under Linux.

use crate::common::{Sandbox, finish, in_repository};
use crate::words;

/// Assembles vda and vdb as a mirror without mdadm, and writes and reads it while one of them fails.
const SCRIPT: &str = r#"
set -e
echo serials $(cat /sys/block/vda/serial) $(cat /sys/block/vdb/serial)
insmod /modules/md-mod.ko; insmod /modules/raid1.ko
echo md0 > /sys/module/md_mod/parameters/new_array
cd /sys/block/md0/md
echo none > metadata_version; echo raid1 > level; echo 2 > raid_disks; echo 4096 > component_size
slot=0
for disk in vda vdb; do
    cat /sys/block/$disk/dev > new_dev; echo $slot > dev-$disk/slot; slot=1
done
echo none > resync_start; echo active > array_state
cat /proc/mdstat
seq 200000 | head -c 1048576 > /data
dd if=/data of=/dev/md0 bs=32k oflag=direct
dd if=/dev/md0 bs=32k count=32 iflag=direct | cmp - /data
cat /proc/mdstat
"#;

#[test]
fn a_mirror_rides_out_a_failing_member() {
    let dir = Sandbox::new();
    dir.write("script", SCRIPT);
    let mut build = dir.program(in_repository("examples/linux-guest"));
    finish(build.args([".", "script"]), b"").expect(0);
    for image in ["a.img", "b.img"] {
        dir.write(image, vec![0; 8 << 20]);
    }
    let line = "run --image a.img --image b.img --fault error,disk=1,op=write,after=10 --
        qemu-system-x86_64 -m 256 -nodefaults -display none -serial stdio -kernel vmlinuz
        -initrd initramfs -drive file=a.img,if=none,id=a -device virtio-blk,drive=a,serial=mine";
    let mut command = dir.command();
    command
        .args(words(line))
        .args(["-append", "console=ttyS0 quiet"]);
    let output = finish(&mut command, b"").expect(0).says("guest exit 0");
    output
        .says("serials mine faultblk-1")
        .says("[UU]")
        .says("vdb[1](F)")
        .says("[U_]");

    let numbers: String = (1..200_000).map(|number| format!("{number}\n")).collect();
    let [good, failed] = ["a.img", "b.img"].map(|image| std::fs::read(dir.path(image)).unwrap());
    assert!(good[..1 << 20] == numbers.as_bytes()[..1 << 20]);
    assert!(failed[..4096] == good[..4096] && failed != good);
}
