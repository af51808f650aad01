//! Files that hold a disk but are not one, made by the real tools.

use std::fs;
use std::process::{Command, Stdio};

use faultblkd::container::probe;

use crate::driver::IOERR;
use crate::fixture::{Fixture, SECTORS, Scratch, noise};
use crate::program::Program;

/// Runs a command line beside the image.
fn shell(disk: &Scratch, line: &str) {
    let mut command = Command::new("sh");
    let output = command.args(["-c", line]).current_dir(disk.path(""));
    let output = output.output().unwrap();
    assert!(output.status.success(), "{line}: {output:?}");
}

fn name(disk: &Scratch, file: &str) -> Option<&'static str> {
    probe(disk.path(file)).unwrap().map(|found| found.name())
}

#[test]
fn each_container_is_named_and_the_advised_command_converts_it() {
    let qemu = |format| format!("qemu-img convert -f raw -O {format} disk.img out");
    let cases = [
        ("qcow2", qemu("qcow2")),
        ("qcow2", qemu("qcow2 -o compat=0.10")),
        ("qcow", qemu("qcow")),
        ("qed", qemu("qed")),
        ("vmdk", qemu("vmdk")),
        ("vmdk", qemu("vmdk -o subformat=streamOptimized")),
        ("vmdk", qemu("vmdk -o subformat=monolithicFlat")),
        ("vdi", qemu("vdi")),
        ("vhd (vpc)", qemu("vpc -o force_size=on")),
        ("vhd (vpc)", qemu("vpc -o force_size=on,subformat=fixed")),
        ("vhdx", qemu("vhdx")),
        ("parallels", qemu("parallels")),
        ("gzip", "gzip -c disk.img > out".into()),
        ("xz", "xz -0c disk.img > out".into()),
        ("zstd", "zstd -c disk.img > out".into()),
    ];
    for (format, make) in cases {
        let disk = Scratch::new();
        // The name needs quoting, and the obvious name for the result is taken.
        let path = disk.path("it's $a, b:c.img");
        fs::write(path.with_extension("raw"), "precious").unwrap();
        shell(&disk, &make);
        fs::rename(disk.path("out"), &path).unwrap();

        let container = probe(&path).unwrap().expect(format);
        assert_eq!(container.name(), format);
        let refusal = container.refusal(&path);
        shell(&disk, refusal.split('`').nth(1).unwrap());
        let converted = fs::read(path.with_extension("2.raw")).unwrap();
        assert!(converted == disk.sectors(0, SECTORS), "{make}");
        assert_eq!(fs::read(path.with_extension("raw")).unwrap(), b"precious");
    }
}

#[test]
fn formats_that_qemu_cannot_write_are_known_by_their_signatures() {
    let disk = Scratch::new();
    let last = SECTORS as usize * 512 - 512;
    let cases: [(Option<&str>, usize, &[u8]); 8] = [
        (Some("dmg"), last, b"koly\0\0\0\x04"),
        (Some("vhd (vpc)"), last + 1, b"conectix"),
        (Some("bochs"), 0, b"Bochs Virtual HD Image"),
        (Some("cloop"), 0, b"#!/bin/sh\n#V2.0 Format\n"),
        (Some("luks"), 0, b"LUKS\xba\xbe\0\x01"),
        (None, 0, b"LUKS\xba\xbe\0\x02"),
        (None, 512, b"QFI\xfb"),
        (None, 0, b"BZh is not enough"),
    ];
    for (format, offset, signature) in cases {
        let mut bytes = noise(1, last + 512);
        bytes[offset..][..signature.len()].copy_from_slice(signature);
        fs::write(disk.path("file"), bytes).unwrap();
        assert_eq!(name(&disk, "file"), format);
    }
}

#[test]
fn what_a_guest_reads_as_it_is_is_no_container() {
    let disk = Scratch::new();
    let files = ": > empty; printf Q > short; mkfifo pipe; tar -cf plain.tar short";
    shell(&disk, files);
    for file in ["disk.img", "empty", "short", "pipe", "plain.tar"] {
        assert_eq!(name(&disk, file), None);
    }
    shell(&disk, ": > vm.ovf; tar -cf vm.ova vm.ovf short");
    assert_eq!(name(&disk, "vm.ova"), Some("ova"));
}

#[test]
fn the_daemon_refuses_a_container_unless_it_is_said_to_be_raw() {
    let disk = Scratch::new();
    shell(&disk, "qemu-img create -f qcow2 disk.img 1G");
    for option in ["--record=log", "--read-only"] {
        let mut program = Program::spawn(&disk, &["--socket-path=s", option], Stdio::null());
        assert_eq!(program.exit_code(), Some(2));
        program.expect("qemu-img convert -f qcow2 -O raw disk.img disk.raw");
    }
    assert!(!disk.path("log").exists());
    let _program = Program::start(&disk, &["--raw"]);
    assert!(disk.connect().read(0, 1).unwrap().starts_with(b"QFI"));
}

#[test]
fn every_subscriber_is_warned_of_a_partial_last_sector() {
    for (block_size, extra) in [(512, 86), (4096, 1536)] {
        let disk = Scratch::new();
        shell(&disk, &format!("truncate -s +{extra} disk.img"));
        let device = Fixture::on(disk, |config| config.block_size = block_size);
        device.expect(&format!("partial sector of {extra} bytes"));
        assert_eq!(device.disk.connect().read(SECTORS, 8), Err(IOERR));
    }
}
