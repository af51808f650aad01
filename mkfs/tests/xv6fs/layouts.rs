//! `--layout` and `--force`, and what the commands say about a modified xv6.

use crate::raw::{ADDRESSES, BLOCK, LINKS, Raw, TYPE};
use crate::support::{Scratch, noise};

/// An image of two large files and a directory, without the tag that only our `mkfs` writes.
fn untagged(layout: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("tree/a", noise(20_000));
    scratch.write("tree/b", noise(30_000));
    scratch
        .sh(&format!(
            "mkdir tree/d; xv6fs mkfs fs.img --from tree --layout {layout}"
        ))
        .ok();
    Raw::edit(&scratch, |raw| raw.0[BLOCK + 32..2 * BLOCK].fill(0));
    scratch
}

#[test]
fn mkfs_takes_a_layout_and_info_tells_it() {
    let (scratch, layout) = (Scratch::new(), "block=4096,direct=11,double=1,name=30");
    scratch.write("a-name-of-over-fourteen-bytes", noise(5 << 20));
    scratch
        .sh(&format!("xv6fs mkfs fs.img a-name* --layout {layout}"))
        .ok()
        .prints(layout);
    scratch.sh("xv6fs cat fs.img a-name* | cmp - a-name*").ok();
    scratch.assert_clean();
    scratch
        .sh("xv6fs info fs.img")
        .ok()
        .prints("11 direct, 1 indirect, 1 double-indirect")
        .prints("up to 30 bytes");
    let info = scratch.sh("xv6fs info --json fs.img").ok().json();
    assert_eq!(
        (&info["layout"], &info["double"]),
        (&format!("xv6,{layout}").into(), &1.into())
    );
    scratch
        .sh("xv6fs --layout name=14 info fs.img")
        .prints("up to 14 bytes");
    scratch
        .sh("xv6fs ls fs.img --layout diret=11")
        .exits(2)
        .says("diret=11")
        .says("direct");
    scratch
        .sh("xv6fs mkfs fs.img --layout name=20")
        .exits(2)
        .says("14, 30");
}

#[test]
fn a_file_that_needs_an_unknown_address_is_refused_until_the_layout_is_given() {
    let scratch = untagged("direct=10,double=1,triple=1");
    scratch.write("large", noise(300_000));
    scratch
        .sh("xv6fs info fs.img")
        .ok()
        .prints("xv6,direct=10,")
        .prints("a file of over 266 KiB");
    scratch
        .sh("xv6fs put fs.img large /")
        .exits(2)
        .says("give --layout");
    assert_eq!(scratch.paths(), ["/a", "/b", "/d"]);
    scratch.sh("xv6fs put fs.img large / --layout double=1,triple=1; xv6fs cat fs.img large | cmp - large").ok();
    scratch.assert_clean();
}

#[test]
fn a_format_that_no_layout_fits_is_left_alone_unless_forced() {
    let scratch = untagged("xv6");
    Raw::edit(&scratch, |raw| {
        for file in [2, 3] {
            let indirect = raw.word(raw.inode(file) + ADDRESSES + 48);
            raw.set_word(indirect * BLOCK + BLOCK / 2, 0xdead_beef);
        }
    });
    let before = scratch.read("fs.img");
    for command in [
        "cat fs.img a",
        "ls fs.img",
        "get fs.img / out",
        "info fs.img",
        "put fs.img tree/a /c",
        "mkdir fs.img /e",
        "rm fs.img /a",
        "mount fs.img tree/d",
    ] {
        scratch
            .sh(&format!("xv6fs {command}"))
            .exits(2)
            .says("looks like a modified xv6");
    }
    let check = scratch
        .sh("xv6fs fsck fs.img")
        .exits(4)
        .prints("looks like a modified xv6");
    assert!(!check.stdout.contains("--repair"));
    // fsck(8) passes on -f, which only asks for a full check.
    scratch
        .sh("xv6fs fsck -f -y fs.img")
        .exits(8)
        .says("--force");
    assert!(scratch.read("fs.img") == before);

    scratch
        .sh("xv6fs cat --force fs.img a | cmp - tree/a")
        .ok()
        .says("warning");
    scratch
        .sh("xv6fs fsck --repair --force fs.img")
        .exits(1)
        .says("warning");
    scratch.sh("xv6fs undo fs.img").ok();
    assert!(scratch.read("fs.img") == before);
}

#[test]
fn an_inode_of_unknown_type_is_kept_until_it_is_removed() {
    let scratch = untagged("xv6");
    Raw::edit(&scratch, |raw| raw.set_half(raw.inode(2) + TYPE, 4));
    let before = scratch.read("fs.img");
    let check = scratch
        .sh("xv6fs fsck fs.img")
        .exits(4)
        .prints("/a: inode 2")
        .prints("type 4");
    assert!(!check.stdout.contains("--repair"));
    Raw::edit(&scratch, |raw| raw.set_half(raw.inode(3) + LINKS, 4));
    scratch
        .sh("xv6fs fsck fs.img")
        .exits(4)
        .prints("--repair fixes all but 1");
    scratch
        .sh("xv6fs fsck --repair --force fs.img")
        .exits(4)
        .prints("1 left as found");
    assert!(scratch.read("fs.img") == before);
    scratch
        .sh("xv6fs rm fs.img /a; xv6fs fsck --repair fs.img")
        .exits(1);
    scratch.assert_clean();
}

#[test]
fn a_course_image_with_no_log_and_link_counts_of_one_can_be_used() {
    let scratch = untagged("xv6");
    Raw::edit(&scratch, |raw| {
        raw.set_word(BLOCK + 16, 0);
        raw.set_half(raw.inode(1) + LINKS, 1);
    });
    scratch
        .sh("xv6fs fsck fs.img")
        .ok()
        .prints("note: every directory's link count is 1");
    Raw::edit(&scratch, |raw| raw.point(1, "a", 0));
    scratch.sh("xv6fs fsck fs.img").exits(4).prints("--repair");
    scratch.sh("xv6fs fsck --repair fs.img").exits(1);
    scratch
        .sh("xv6fs rm fs.img /d")
        .exits(2)
        .says("no log")
        .says("--force");
    scratch
        .sh("xv6fs rm --force fs.img /d; xv6fs cat fs.img /lost+found/#2 | cmp - tree/a")
        .ok();
    scratch.assert_clean();
}
