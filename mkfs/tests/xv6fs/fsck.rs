//! `xv6fs fsck` on each kind of damage: it is named, left alone, and repaired when asked.

use crate::raw::{ADDRESSES, BLOCK, LINKS, Raw, SIZE, TYPE};
use crate::support::{FORMATS, Scratch, noise};

// The inodes of `healthy`, after the root's.
const DIR: usize = 2;
const FILE: usize = 3;
const SUB: usize = 4;
const OTHER: usize = 5;

fn healthy() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("tree/dir/file", noise(20_000));
    scratch.write("tree/other", noise(3000));
    scratch
        .sh("mkdir tree/dir/sub; xv6fs mkfs fs.img --from tree")
        .ok();
    scratch
}

type Damage = fn(&mut Raw);

/// The kind of problem, the place that it names, and how to cause it.
const DAMAGE: &[(&str, &str, Damage)] = &[
    ("bad-log", "block 2: ", |raw| raw.set_word(raw.log(), 999)),
    ("bad-root", "inode 1", |raw| {
        raw.set_half(raw.inode(1) + TYPE, 2)
    }),
    ("bad-type", "inode 5", |raw| {
        raw.set_half(raw.inode(OTHER) + TYPE, 9);
        raw.point(1, "other", 0);
    }),
    ("bad-address", "/other: inode 5, block 7777", |raw| {
        raw.set_word(raw.inode(OTHER) + ADDRESSES, 7777)
    }),
    ("bad-address", "/dir/file: inode 3, block 33", |raw| {
        raw.set_word(raw.word(raw.inode(FILE) + ADDRESSES + 48) * BLOCK, 33);
    }),
    ("bad-size", "/other: inode 5", |raw| {
        raw.set_word(raw.inode(OTHER) + SIZE, 1 << 30)
    }),
    ("shared-block", "/other: inode 5, block ", |raw| {
        raw.set_word(raw.inode(OTHER) + ADDRESSES, raw.first_block(FILE));
    }),
    ("unmarked-block", "/other: inode 5, block ", |raw| {
        raw.flip_bitmap(raw.first_block(OTHER))
    }),
    ("leaked-block", "block 1999: ", |raw| raw.flip_bitmap(1999)),
    ("bad-entry", "/dir/a/b: inode 2", |raw| {
        raw.rename(DIR, "file", b"a/b")
    }),
    ("dangling-entry", "/other: inode 1", |raw| {
        raw.point(1, "other", 150)
    }),
    ("duplicate-name", "/dir/file: inode 2", |raw| {
        raw.rename(DIR, "sub", b"file")
    }),
    ("bad-dots", "/dir", |raw| raw.point(DIR, ".", 1)),
    ("bad-dots", "/dir/sub", |raw| raw.point(SUB, "..", 1)),
    ("linked-directory", "/dir/file: ", |raw| {
        raw.point(DIR, "file", DIR)
    }),
    ("unreachable", "inode 2", |raw| raw.point(1, "dir", 0)),
    ("bad-link-count", "/dir/file: inode 3", |raw| {
        raw.set_half(raw.inode(FILE) + LINKS, 2)
    }),
    ("orphan", "inode 5", |raw| {
        raw.point(1, "other", 0);
        raw.set_half(raw.inode(OTHER) + LINKS, 0);
    }),
];

#[test]
fn each_kind_of_damage_is_named_and_repaired() {
    let scratch = healthy();
    let sound = scratch.read("fs.img");
    for (kind, place, damage) in DAMAGE {
        scratch.write("fs.img", &sound);
        Raw::edit(&scratch, damage);
        let damaged = scratch.read("fs.img");

        let report = scratch.sh("xv6fs fsck --json fs.img").exits(4).json();
        let problems = report["problems"].as_array().unwrap().iter();
        let message = problems
            .filter(|problem| problem["kind"] == *kind)
            .filter_map(|problem| problem["message"].as_str())
            .find(|message| message.contains(place))
            .unwrap_or_else(|| panic!("no {kind} at {place}: {report:#}"));
        scratch.sh("xv6fs fsck fs.img").exits(4).prints(message);
        assert!(scratch.read("fs.img") == damaged, "checking wrote to it");

        scratch
            .sh("xv6fs fsck --repair fs.img")
            .exits(1)
            .prints(message)
            .prints("repaired");
        scratch.assert_clean();
        scratch.sh("rm -rf out; xv6fs get fs.img / out").ok();
    }
}

#[test]
fn unreachable_files_are_kept_in_lost_and_found() {
    let scratch = healthy();
    Raw::edit(&scratch, |raw| {
        ["dir", "other"].map(|name| raw.point(1, name, 0))
    });
    scratch.sh("xv6fs fsck --repair fs.img").exits(1);
    scratch.sh("xv6fs get fs.img /lost+found found; diff -r tree/dir found/*2; cmp tree/other found/*5").ok();
}

#[test]
fn a_committed_log_is_replayed_in_memory_until_repair() {
    let scratch = healthy();
    Raw::edit(&scratch, |raw| {
        let (log, home) = (raw.log(), raw.inode(0));
        raw.0.copy_within(home..home + BLOCK, log + BLOCK);
        raw.0[home..home + BLOCK].fill(0);
        raw.set_word(log, 1);
        raw.set_word(log + 4, home / BLOCK);
    });
    scratch
        .sh("cp fs.img before; xv6fs fsck fs.img")
        .ok()
        .prints("replayed 1 block from the log in memory");
    scratch
        .sh("xv6fs info fs.img")
        .ok()
        .prints("log block 1 -> block 33 (inodes");
    scratch
        .sh("xv6fs cat fs.img /other | cmp - tree/other; cmp fs.img before")
        .ok();
    scratch
        .sh("xv6fs fsck --repair fs.img; xv6fs info fs.img")
        .ok()
        .prints("log: empty");
    scratch.assert_clean();
}

#[test]
fn a_damaged_log_still_leaves_the_layout_to_see() {
    let scratch = healthy();
    Raw::edit(&scratch, |raw| raw.set_word(raw.log(), 999));
    scratch
        .sh("xv6fs info fs.img")
        .exits(1)
        .prints("superblock")
        .prints("log: damaged")
        .says("block 2");
}

#[test]
fn a_wiped_bitmap_is_rebuilt_in_every_format() {
    for format in FORMATS {
        let scratch = Scratch::with_image(format);
        scratch.write("f", noise(50_000));
        let info = scratch
            .sh("xv6fs put fs.img f /; xv6fs info --json fs.img")
            .ok()
            .json();
        let bitmap = info["regions"]
            .as_array()
            .unwrap()
            .iter()
            .find(|region| region["name"] == "bitmap");
        let (size, start) = (&info["block_size"], &bitmap.unwrap()["start"]);
        scratch
            .sh(&format!(
                "dd if=/dev/zero of=fs.img bs={size} seek={start} count=1 conv=notrunc"
            ))
            .ok();
        scratch
            .sh("xv6fs fsck fs.img")
            .exits(4)
            .prints("/f: inode ");
        scratch.sh("xv6fs fsck --repair fs.img").exits(1);
        scratch
            .sh("xv6fs fsck fs.img; xv6fs cat fs.img /f | cmp - f")
            .ok();
    }
}

#[test]
fn what_cannot_be_checked_gets_the_status_of_fsck_8() {
    let scratch = healthy();
    scratch.sh("head -c 100000 fs.img > short.img").ok();
    Raw::edit(&scratch, |raw| raw.set_word(BLOCK + 12, u32::MAX as usize));
    scratch.sh("xv6fs fsck fs.img").exits(8).says("block 1");
    for name in ["short.img", "missing.img", "tree", "tree/other"] {
        scratch
            .sh(&format!("xv6fs fsck --repair {name}"))
            .exits(8)
            .says(name);
    }
    scratch.sh("xv6fs fsck").exits(16).says("Usage");
}
