//! Several disks under Linux.

use crate::common::{Sandbox, finish, in_repository};
use crate::words;

/// Assembles vda and vdb as a mirror without mdadm, and writes and reads it while one of them fails.
const MIRROR: &str = r#"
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

/// A sandbox with a guest that runs `script`, and two empty images.
fn guest(script: &str) -> Sandbox {
    let dir = Sandbox::new();
    dir.write("script", script);
    let mut build = dir.program(in_repository("examples/linux-guest"));
    finish(build.args([".", "script"]), b"").expect(0);
    for image in ["a.img", "b.img"] {
        dir.write(image, vec![0; 8 << 20]);
    }
    dir
}

#[test]
fn a_shell_on_microvm_finds_our_disk_after_its_own_over_legacy_mmio() {
    let dir = guest("insmod /modules/virtio_mmio.ko; setsid cttyhack sh");
    let work = "cd /sys/block\necho serials $(cat vda/serial) $(cat vdb/serial)\n\
                echo written | dd of=/dev/vdb conv=fsync\n";
    dir.write("work", work);
    let line = "run --image b.img --script work --prompt-timeout 200s --
        qemu-system-x86_64 -M microvm,rtc=on -m 256 -nographic -kernel vmlinuz -initrd initramfs
        -global virtio-mmio.force-legacy=true
        -drive file=a.img,format=raw,if=none,id=a -device virtio-blk-device,drive=a,serial=mine";
    let mut command = dir.command();
    // Without a PC's timers, an emulated kernel may fail to measure its clock.
    let kernel = "console=ttyS0 quiet no_timer_check tsc_early_khz=2000000";
    command.args(words(line)).args(["-append", kernel]);
    finish(&mut command, b"")
        .expect(0)
        .says("serials mine faultblk");
    assert!(
        std::fs::read(dir.path("b.img"))
            .unwrap()
            .starts_with(b"written")
    );
}

#[test]
fn a_mirror_rides_out_a_failing_member() {
    let dir = guest(MIRROR);
    let line = "run --image a.img --image b.img --fault error,disk=1,op=write,after=10 --
        qemu-system-x86_64 -m 256 -nodefaults -display none -serial stdio -kernel vmlinuz
        -initrd initramfs -drive file=a.img,if=none,id=a -device virtio-blk,drive=a,serial=mine";
    let mut command = dir.command();
    command
        .args(words(line))
        .args(["-append", "console=ttyS0 quiet no_timer_check"]);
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
