//! Debian's Linux on the device.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::process::Command;

use rustix::process::Signal;

use crate::common::{Background, Sandbox, finish, in_repository, wait_until};
use crate::{serve, stats, words};

const MIB: u64 = 1 << 20;
const QEMU: &str = "qemu-system-x86_64 -M q35 -nodefaults -display none -serial stdio \
                    -kernel vmlinuz -initrd initramfs";
const KERNEL: &str = "console=ttyS0 quiet memhp_default_state=online_movable";

/// A sandbox with a guest that runs `script`, and an empty disk of 64 MiB.
fn guest(script: &str) -> Sandbox {
    let dir = Sandbox::new();
    dir.write("script", script);
    finish(
        dir.program(in_repository("examples/linux-guest"))
            .args([".", "script"]),
        b"",
    )
    .expect(0);
    File::create(dir.path("disk.img"))
        .unwrap()
        .set_len(64 * MIB)
        .unwrap();
    dir
}

/// A command line that may use e2fsprogs, which is not on every user's path.
fn command(dir: &Sandbox, line: &str) -> Command {
    let line = words(line);
    let mut command = dir.program(line[0]);
    command
        .env("PATH", std::env::var("PATH").unwrap() + ":/usr/sbin:/sbin")
        .args(&line[1..]);
    command
}

#[test]
fn ext4_keeps_its_data_through_discard_and_reboot_and_sees_an_injected_error() {
    let dir = guest(
        "set -e
        mount -t ext4 /dev/vda /mnt
        if [ ! -e /mnt/sum ]; then
            head -c 4000000 /dev/urandom | tee /mnt/kept | md5sum > /mnt/sum
            yes | head -c 24000000 > /mnt/trimmed
            sync; rm /mnt/trimmed; sync
            fstrim /mnt; umount /mnt
            echo rebooting; reboot -f
        fi
        md5sum < /mnt/kept | cmp - /mnt/sum && echo verified
        umount /mnt
        echo queues $(ls /sys/block/vda/mq)
        ! dd if=/dev/vda of=/dev/null bs=512 skip=130000 count=1 iflag=direct",
    );
    // The file system ends before the sector that fails.
    finish(&mut command(&dir, "mkfs.ext4 -q -b 4096 disk.img 60M"), b"").expect(0);
    let run =
        format!("run --image disk.img --fault error,sectors=130000-130000 -- {QEMU} -m 256 -smp 4");
    let output = finish(
        dir.command().args(words(&run)).args(["-append", KERNEL]),
        b"",
    )
    .expect(0);
    let output = output
        .says("rebooting")
        .says("verified")
        .says("queues 0 1 2 3");
    output.says("Input/output error").says("guest exit 0");

    finish(&mut command(&dir, "e2fsck -fn disk.img"), b"").expect(0);
    let allocated = dir.path("disk.img").metadata().unwrap().blocks() * 512;
    assert!(
        allocated < 16 * MIB,
        "discard left {allocated} bytes allocated"
    );
}

/// Three writers each store a fresh MiB past the page cache and read it back, until a line is typed.
const VERIFIED_WRITES: &str = r#"
    writer() {
        until [ -e /tmp/stop ]; do
            head -c 1048576 /dev/urandom > /tmp/$1
            dd if=/tmp/$1 of=/dev/vda bs=16k seek=$(($1 * 64)) oflag=direct conv=fsync status=none &&
                dd if=/dev/vda bs=64k skip=$(($1 * 16)) count=16 iflag=direct status=none |
                cmp - /tmp/$1 || { echo BAD; return; }
            echo verified
        done
    }
    echo block size $(cat /sys/block/vda/queue/logical_block_size)
    for number in 0 1 2; do writer $number & done
    read -r _; touch /tmp/stop; wait
    echo "write through" > /sys/block/vda/cache_type
    echo cache is $(cat /sys/block/vda/cache_type)
    cat /tmp/0 /tmp/1 /tmp/2 | cmp -n 3145728 - /dev/vda || echo BAD
    awk '/MemTotal/ && $2 > 262144 { print "memory grew" }' /proc/meminfo
    ! dmesg | grep 'I/O error'"#;

#[test]
fn linux_loses_nothing_when_the_device_is_killed_or_memory_is_plugged_in() {
    let dir = guest(VERIFIED_WRITES);
    let options = ["--block-size", "4096"];
    let mut device = serve(&dir, &options);
    // QEMU 9.2 brought reconnect-ms, and 10.2 dropped reconnect.
    let help = finish(&mut command(&dir, "qemu-system-x86_64 -help"), b"").stdout;
    let reconnect = if help.contains("reconnect-ms") {
        "reconnect-ms=100"
    } else {
        "reconnect=1"
    };
    let line = format!(
        "{QEMU} -smp 2 -m 256M,slots=1,maxmem=1G -monitor unix:monitor,server=on,wait=off \
         -object memory-backend-memfd,id=m,size=256M,share=on -M memory-backend=m \
         -chardev socket,id=c,path=disk.sock,{reconnect} -device vhost-user-blk-pci,chardev=c"
    );
    let mut qemu = Background::start(command(&dir, &line).args(["-append", KERNEL]));
    qemu.wait_for("block size 4096");
    let carry_on = |qemu: &Background| {
        let rounds = || qemu.stdout().matches("verified").count();
        let enough = rounds() + 4;
        wait_until("more verified writes", || {
            rounds() >= enough || qemu.stdout().contains("BAD")
        });
    };

    for _ in 0..3 {
        carry_on(&qemu);
        // It must die with requests that it has not answered.
        dir.faultblk(&words("ctl ctl.sock add hang")).expect(0);
        wait_until("a pending request", || stats(&dir)["in_flight"] != 0);
        device.signal(Signal::KILL);
        device.wait().expect(-1);
        device = serve(&dir, &options);
    }
    carry_on(&qemu);
    let mut monitor = UnixStream::connect(dir.path("monitor")).unwrap();
    let plug = "object_add memory-backend-memfd,id=more,size=128M,share=on\n\
                device_add pc-dimm,memdev=more\n";
    monitor.write_all(plug.as_bytes()).unwrap();
    for _ in 0..3 {
        carry_on(&qemu);
    }
    assert!(stats(&dir)["flush"]["requests"].as_u64() > Some(0));

    qemu.send("\n");
    let output = qemu
        .wait()
        .expect(0)
        .says("memory grew")
        .says("cache is write through");
    assert!(!output.stdout.contains("BAD"), "{output:?}");
    output.says("guest exit 0");
}
