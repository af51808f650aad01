//! The undo file of `fsck --repair`, and `xv6fs undo`.

use crate::raw::{LINKS, Raw};
use crate::support::{Scratch, noise};

/// An image with a lost file and a wrong bitmap, and a copy of it in `before`.
fn damaged() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("f", noise(20_000));
    scratch.sh("xv6fs mkfs fs.img f").ok();
    Raw::edit(&scratch, |raw| {
        raw.point(1, "f", 0);
        raw.flip_bitmap(1500);
    });
    scratch.sh("cp fs.img before").ok();
    scratch
}

#[test]
fn the_command_that_a_repair_prints_restores_every_byte() {
    let scratch = damaged();
    scratch.sh(r#"mv fs.img "it's a.img""#).ok();
    let repair = scratch.sh("xv6fs fsck --repair it*").exits(1).stdout;
    let command = repair
        .lines()
        .find_map(|line| line.strip_prefix("to undo the repair: "));
    scratch.sh(command.unwrap()).ok().prints("restored");
    scratch.sh("cmp it* before; test ! -e *.undo").ok();
}

#[test]
fn repairs_are_undone_latest_first_and_a_clean_image_gets_no_undo_file() {
    let scratch = damaged();
    scratch.sh("xv6fs fsck --repair fs.img").exits(1);
    scratch
        .sh("xv6fs fsck --repair fs.img; test ! -e fs.img.undo.2")
        .ok();
    let links = |count| Raw::edit(&scratch, |raw| raw.set_half(raw.inode(2) + LINKS, count));
    links(5);
    let report = scratch
        .sh("xv6fs fsck --repair --json fs.img")
        .exits(1)
        .json();
    assert_eq!(report["undo"], "fs.img.undo.2");
    scratch
        .sh("xv6fs undo fs.img; xv6fs fsck fs.img")
        .exits(4)
        .prints("link count is 5");
    links(1);
    scratch.sh("xv6fs undo fs.img; cmp fs.img before").ok();
    scratch
        .sh("xv6fs undo fs.img")
        .exits(2)
        .says("fs.img.undo: No such file");
}

#[test]
fn an_image_that_has_changed_since_the_repair_is_not_restored() {
    let scratch = damaged();
    scratch.sh("xv6fs fsck --repair fs.img").exits(1);
    scratch.sh("xv6fs put fs.img f /new; cp fs.img after").ok();
    scratch
        .sh("xv6fs undo fs.img")
        .exits(2)
        .says("could lose files");
    scratch
        .sh("xv6fs undo fs.img f")
        .exits(2)
        .says("not an undo file");
    scratch
        .sh("xv6fs mkfs small --size 100K; xv6fs undo small fs.img.undo")
        .exits(2)
        .says("larger image");
    scratch
        .sh("cmp fs.img after; xv6fs undo --force fs.img")
        .ok();
}

#[test]
fn an_interrupted_repair_is_undone_and_a_damaged_undo_file_is_refused() {
    let scratch = damaged();
    scratch
        .sh("xv6fs fsck --repair fs.img --undo saved")
        .exits(1);
    let mut saved = scratch.read("saved");
    // An interrupted repair does not write the last record.
    scratch.write("cut", &saved[..saved.len() - 100]);
    saved[100] ^= 1;
    scratch.write("flipped", saved);
    scratch.sh("xv6fs undo fs.img flipped").exits(2);
    scratch.sh("xv6fs undo fs.img cut; cmp fs.img before").ok();
}

#[test]
fn nothing_is_repaired_if_the_undo_file_cannot_be_made() {
    let scratch = damaged();
    for path in ["missing/undo", "f", "fs.img"] {
        scratch
            .sh(&format!("xv6fs fsck --repair fs.img --undo {path}"))
            .exits(8)
            .says("--no-undo");
        scratch.sh("cmp fs.img before").ok();
    }
    assert!(scratch.read("f") == noise(20_000));
    scratch.sh("xv6fs fsck --repair --no-undo fs.img").exits(1);
    scratch.sh("test ! -e fs.img.undo").ok();
}
