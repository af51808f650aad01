//! `get` and `ls` on images whose names and links try to lead elsewhere.

use crate::raw::Raw;
use crate::support::Scratch;

/// Everything outside `deep/out` is as `with_victim` left it.
fn assert_contained(scratch: &Scratch) {
    let outside =
        "find . -path ./deep/out -prune -o -path ./tree -prune -o -print | sort; cat victim/file";
    assert_eq!(
        scratch.sh(outside).ok().stdout,
        ".\n./deep\n./fs.img\n./victim\n./victim/file\nsafe"
    );
}

/// An image of the tree that `script` makes, beside files that must not be touched.
fn with_victim(format: &str, script: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("victim/file", "safe");
    scratch
        .sh(&format!(
            "mkdir -p deep/out tree; (cd tree; {script})
        xv6fs mkfs fs.img --format {format} --size 1M --from tree"
        ))
        .ok();
    scratch
}

#[test]
fn names_that_are_paths_are_refused_and_the_rest_is_copied() {
    for name in ["../escaped", "../../victim", "./..", "z/../../x", ""] {
        let scratch = with_victim("xv6", "mkdir a z; echo evil > a/file; echo good > z/file");
        Raw::edit(&scratch, |raw| raw.rename(1, "a", name.as_bytes()));
        scratch.sh("xv6fs get fs.img / deep/out").exits(1);
        assert_eq!(scratch.read("deep/out/z/file"), b"good\n");
        assert_contained(&scratch);
    }
}

#[test]
fn a_link_and_a_directory_of_one_name_do_not_lead_out() {
    let scratch = with_victim(
        "xv6-big",
        "ln -s ../../victim a; mkdir b; echo evil > b/file",
    );
    Raw::edit(&scratch, |raw| raw.rename(1, "b", b"a"));
    scratch.sh("xv6fs get fs.img / deep/out");
    scratch.sh("test -e deep/out/a").ok();
    assert_contained(&scratch);
}

#[test]
fn links_already_in_the_target_are_not_written_through() {
    let scratch = with_victim("xv6", "mkdir d; echo evil | tee d/file soft hard fs.img");
    scratch.sh("cd deep/out; ln -s ../../victim d; ln -s ../../victim/file soft; ln ../../victim/file hard; ln ../../fs.img .").ok();
    scratch
        .sh("xv6fs get fs.img / deep/out")
        .exits(2)
        .says("deep/out/d: ")
        .says("the image itself");
    assert_eq!(
        [scratch.read("deep/out/soft"), scratch.read("deep/out/hard")],
        [b"evil\n"; 2]
    );
    assert_contained(&scratch);
}

#[test]
fn cycles_and_second_ways_into_a_directory_end_the_walk() {
    // The inodes are /a 2, /a/b 3 and /a/c 4.
    for target in [1, 2, 3] {
        let scratch = with_victim("xv6", "mkdir -p a/b a/c");
        Raw::edit(&scratch, |raw| raw.point(2, "c", target));
        for command in ["ls -R fs.img", "get fs.img / deep/out"] {
            scratch
                .sh(&format!("xv6fs {command}"))
                .exits(1)
                .says("fs.img:/a/c: ");
        }
    }
}

#[test]
fn names_cannot_steer_a_terminal() {
    let scratch = with_victim("xv6", "touch a");
    Raw::edit(&scratch, |raw| {
        raw.rename(1, "a", b"\x1b[2J\n\xff");
        raw.set_half(raw.inode(2) + crate::raw::LINKS, 5);
    });
    scratch
        .sh("xv6fs ls fs.img")
        .ok()
        .prints("\\u{1b}[2J\\n\\xff\n");
    assert!(
        !scratch
            .sh("xv6fs fsck fs.img")
            .exits(4)
            .stdout
            .contains('\x1b')
    );
    let listing = scratch.sh("xv6fs ls --json fs.img").ok().json();
    assert_eq!(
        listing[0]["name_bytes"],
        serde_json::json!(b"\x1b[2J\n\xff")
    );
}

#[test]
fn files_that_share_blocks_cannot_fill_the_host() {
    let scratch = with_victim("xv6", "head -c 260K /dev/zero > a; touch b c d e f");
    Raw::edit(&scratch, |raw| {
        let [first, copies @ ..] = [2, 3, 4, 5, 6, 7].map(|number| raw.inode(number));
        copies
            .into_iter()
            .for_each(|copy| raw.0.copy_within(first..first + 64, copy));
    });
    scratch
        .sh("xv6fs get fs.img / deep/out")
        .exits(1)
        .says("share blocks");
    assert_eq!(scratch.sh("ls -A deep/out").stdout, "a\nb\nc\n");
}
