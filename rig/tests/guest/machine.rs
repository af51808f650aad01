//! The kernel under a bare QEMU command: other kinds of disk and machine, and the host channel.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;

use crate::common::{Background, Output, Sandbox, wait_until};
use crate::{IMAGE, assert_clean, make_image, session};

/// QEMU's status is twice the guest's, plus one.
const FINE: i32 = 1;
const FAILED: i32 = 3;
const PANICKED: i32 = 203;

fn start(dir: &Sandbox, script: &str, arguments: &str) -> Background {
    dir.write("script", script);
    let machine = "-machine q35 -m 128M -nodefaults -display none -no-reboot -serial stdio \
        -device isa-debug-exit,iobase=0xf4,iosize=4 -initrd script \
        -drive if=none,id=disk,format=raw,file=disk.img -device virtio-blk-pci,id=vda,drive=disk";
    let mut qemu = dir.program("qemu-system-x86_64");
    qemu.args(["-kernel", env!("EMBEDDED_guest-kernel")])
        .args(machine.split(' '));
    Background::start(qemu.args(arguments.split_whitespace()))
}

fn boot(dir: &Sandbox, script: &str, arguments: &str) -> Output {
    start(dir, script, arguments).wait()
}

fn with_image(format: &str) -> Sandbox {
    let dir = Sandbox::new();
    make_image(&dir, IMAGE, format);
    session(&dir, &[], "$ gen old 20K 1");
    dir
}

#[test]
fn a_disk_of_4096_byte_blocks_takes_ufs_log_and_reads_xv6() {
    let large = "-global virtio-blk-pci.logical_block_size=4096 \
                 -global virtio-blk-pci.physical_block_size=4096";
    let dir = with_image("ufs-log");
    boot(&dir, "verify old 20K 1; stress ops=10; gen new 9K 2", large).expect(FINE);
    session(&dir, &[], "$ verify new 9K 2");
    assert_clean(&dir, IMAGE);

    let dir = with_image("xv6");
    boot(&dir, "true", large)
        .expect(FAILED)
        .says("1024-byte blocks, but the disk writes 4096");
    boot(
        &dir,
        "verify old 20K 1",
        &format!("{large} -append mount=ro"),
    )
    .expect(FINE);
}

#[test]
fn a_read_only_disk_mounts_read_only() {
    let script = "verify old 20K 1; ! touch new; df";
    let output = boot(&with_image("xv6"), script, "-set drive.disk.readonly=on");
    output
        .expect(FINE)
        .says("touch: new: read-only")
        .says(" ro ");
}

#[test]
fn unusual_machines_work_or_say_why_not() {
    let dir = with_image("xv6");
    for (arguments, status, message) in [
        (
            "-smp 3 -global virtio-blk-pci.queue-size=4 -append indirect=off",
            FINE,
            "cpus=3",
        ),
        (
            "-smp 18 -global virtio-blk-pci.num-queues=2",
            FINE,
            "cpus=16",
        ),
        (
            "-m 64M -global virtio-blk-pci.disable-legacy=on",
            FINE,
            "cpus=1",
        ),
        ("-m 5G", FINE, "cpus=1"),
        (
            "-global virtio-blk-pci.modern-pio-notify=on",
            FINE,
            "errors=0",
        ),
        (
            "-global virtio-blk-pci.vectors=0 -append poll=on",
            FINE,
            "interrupts=0",
        ),
        (
            "-global virtio-blk-pci.vectors=0",
            FAILED,
            "boot with poll=on",
        ),
        (
            "-global virtio-blk-pci.disable-modern=on",
            FAILED,
            "no modern interface",
        ),
        ("-machine hpet=off", PANICKED, "kernel panicked at"),
        ("-m 16M", PANICKED, "too little memory"),
    ] {
        boot(&dir, "stress ops=3; stats", arguments)
            .expect(status)
            .says(message);
    }
}

#[test]
fn packed_rings_work_with_qemus_own_device() {
    let dir = with_image("ufs-log");
    let script = "verify old 20K 1; stress ops=8; bench depth=4 ms=20; stats";
    let device = "-smp 2 -global virtio-blk-pci.packed=on -global virtio-blk-pci.queue-size=16";
    for (word, ring) in [
        ("packed=on", "packed"),
        ("indirect=off", "packed"),
        ("event_idx=off", "packed"),
        ("packed=off", "split"),
    ] {
        boot(&dir, script, &format!("{device} -append {word}"))
            .expect(FINE)
            .says(&format!("errors=0 timeouts=0 ring={ring}"));
    }
    assert_clean(&dir, IMAGE);
}

/// Boots with `trace`, and returns the host channel's lines and the image afterwards.
fn trace(script: &str) -> (Vec<String>, Vec<u8>) {
    let dir = Sandbox::new();
    make_image(&dir, IMAGE, "ufs-log");
    let listener = UnixListener::bind(dir.path("host")).unwrap();
    let qemu = start(&dir, script, "-serial unix:host -append trace");
    let host = std::thread::spawn(move || {
        let (channel, _) = listener.accept().unwrap();
        let lines = BufReader::new(&channel).lines().map_while(Result::ok);
        lines
            .inspect(|_| (&channel).write_all(b"\n").unwrap())
            .collect()
    });
    qemu.wait().expect(FINE);
    wait_until("the channel to close", || host.is_finished());
    (
        host.join().unwrap(),
        std::fs::read(dir.path(IMAGE)).unwrap(),
    )
}

#[test]
fn the_trace_reports_each_change_and_a_run_repeats_exactly() {
    let script = "mkdir d; cd d; echo a > f; echo b >> f; mark half way; > f; ln f g; mv g h
        ln -s f s; mknod n 1 0; chmod 600 f; chown 5:6 f; ! rmdir f; rm f; echo a | cat > n; sync";
    let expected = "up; mounted replayed=0
        call mkdir 2 x64; ret ok 3 493 0 0
        call create 3 x66; ret ok 4 420 0 0; call write 4 0 x610a; ret ok 2
        call create 3 x66; ret ok 4 420 0 0; call write 4 2 x620a; ret ok 2
        mark half way
        call create 3 x66; ret ok 4 420 0 0; call truncate 4 0; ret ok
        call link 3 x66 x67; ret ok; call rename 3 x67 x68; ret ok
        call symlink 3 x66 x73; ret ok 5 511 0 0; call mknod 3 x6e 1 0; ret ok 6 420 0 0
        call chmod 4 384; ret ok; call chown 4 5 6; ret ok
        call rmdir 3 x66; ret err ENOTDIR; call unlink 3 x66; ret ok
        call create 3 x6e; ret ok 6 420 0 0; call fsync; ret ok; exit 0";
    let (lines, image) = trace(script);
    assert_eq!(
        lines,
        expected
            .split([';', '\n'])
            .map(str::trim)
            .collect::<Vec<_>>()
    );
    assert!(image == trace(script).1, "two runs left different images");
}
