//! What changes under a running Linux: its memory, the disk's size, and whether the disk is there.

use rustix::process::Signal;

use super::{boot, guest, monitor};
use crate::common::wait_until;
use crate::{serve, words};

/// Each step waits for its change, and then checks that the disk still works.
const SCRIPT: &str = r#"
    set -e
    await() { until eval "$1" 2>/dev/null; do sleep 0.05; done; }
    has_sectors() { [ "$(cat /sys/block/vda/size)" = $1 ]; }
    verify() {
        head -c 1048576 /dev/urandom > /tmp/data
        dd if=/tmp/data of=/dev/vda bs=1M seek=$1 oflag=direct status=none
        dd if=/dev/vda bs=1M skip=$1 count=1 iflag=direct status=none | cmp - /tmp/data
    }
    await '[ -e /dev/vda ]'; verify 63
    echo block size $(cat /sys/block/vda/queue/logical_block_size)
    await '[ $(awk "/MemTotal/ { print \$2 }" /proc/meminfo) -gt 262144 ]'; verify 0
    echo memory grew
    await 'has_sectors 196608'; verify 95
    echo disk grew
    await 'has_sectors 262144'; verify 127
    echo disk grew while paused
    await '[ ! -e /dev/vda ]'
    echo unplugged
    await '[ -e /dev/vda ]'
    dd if=/dev/vda bs=1M skip=127 iflag=direct status=none | cmp - /tmp/data; verify 1
    ! dmesg | grep 'I/O error'"#;

#[test]
fn linux_sees_new_memory_a_larger_disk_and_a_replugged_one() {
    let dir = guest(SCRIPT);
    let device = serve(&dir, &["--block-size", "4096"]);
    let resize = |size| dir.faultblk(&words(&format!("ctl ctl.sock resize {size}")));
    let mut qemu = boot(&dir, "");
    qemu.wait_for("block size 4096");
    monitor(
        &dir,
        "object_add memory-backend-memfd,id=more,size=128M,share=on",
    );
    monitor(&dir, "device_add pc-dimm,memdev=more");
    qemu.wait_for("memory grew");

    resize("32M").expect(2).says("can only grow");
    resize("96M").expect(0);
    qemu.wait_for("disk grew");
    monitor(&dir, "stop");
    resize("128MiB").expect(0);
    for refused in ["savevm now", "migrate exec:true"] {
        let reply = monitor(&dir, refused);
        assert!(reply.contains("Migration disabled"), "{reply}");
    }
    monitor(&dir, "cont");
    qemu.wait_for("disk grew while paused");

    monitor(&dir, "device_del disk");
    qemu.wait_for("unplugged");
    // QEMU frees the slot and the chardev a little after the guest lets go.
    wait_until("QEMU to take the new disk", || {
        !monitor(&dir, "device_add vhost-user-blk-pci,bus=rp0,chardev=c").contains("Error")
    });
    qemu.wait().expect(0).says("guest exit 0");
    device.signal(Signal::TERM);
    let log = device.wait().expect(0).stderr;
    assert!(
        !log.contains("protocol") && !log.contains("cannot"),
        "{log}"
    );
}
