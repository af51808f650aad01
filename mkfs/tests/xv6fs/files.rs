//! `ls`, `cat`, `mkdir`, `rm`, `put`, `get` and `info` on sound images.

use crate::raw::{ADDRESSES, BLOCK, Raw};
use crate::support::{FORMATS, Scratch, noise};

#[test]
fn a_tree_goes_in_comes_out_and_is_removed_in_every_format() {
    for format in FORMATS {
        let scratch = Scratch::with_image(format);
        let free = || {
            scratch.sh("xv6fs info --json fs.img").ok().json()["free_blocks"]
                .as_u64()
                .unwrap()
        };
        let free_before = free();
        scratch.write("tree/fourteen-bytes", noise(70_000));
        scratch.write("tree/a b/é,x", "text");
        scratch.sh("mkdir tree/empty; touch tree/nothing; ln tree/fourteen-bytes tree/twin
            xv6fs mkdir -p fs.img /x/y/ x; xv6fs put fs.img tree /x/y
            xv6fs get fs.img /x/y/tree copy; diff -r tree copy; test copy/twin -ef copy/fourteen-bytes").ok();
        scratch.assert_clean();
        assert!(free() < free_before);
        scratch.sh("xv6fs rm fs.img /x").exits(2).says("not empty");
        scratch
            .sh("xv6fs rm fs.img /x/y/tree/empty x/y/tree/twin; xv6fs rm -r fs.img /x/")
            .ok();
        assert_eq!((scratch.paths(), free()), (vec![], free_before), "{format}");
        scratch.assert_clean();
    }
}

#[test]
fn ufs_log_keeps_modes_times_and_links() {
    let scratch = Scratch::with_image("ufs-log");
    scratch.sh("mkdir t; echo hi > t/run; chmod 4750 t/run; touch -d @1234.5 t/run; ln -s run t/link; mkfifo t/pipe
        xv6fs put fs.img t/. /").ok();
    scratch
        .sh("xv6fs ls fs.img")
        .ok()
        .prints("-rwxr-x---")
        .prints("link -> run")
        .prints("prw-r--r--");
    let got = scratch.sh("xv6fs get fs.img / out; stat -c '%a %.1Y' out/run; readlink out/link; xv6fs cat fs.img /link");
    got.ok()
        .prints("750 1234.5\nrun\nhi\n")
        .says("fs.img:/pipe: left out");
}

#[test]
fn zeros_are_stored_where_a_stock_kernel_could_not_read_a_hole() {
    let scratch = Scratch::with_image("xv6");
    scratch
        .sh("truncate -s 12K holes; xv6fs put fs.img holes /")
        .ok();
    let raw = Raw(scratch.read("fs.img"));
    assert!((0..12).all(|slot| raw.word(raw.inode(2) + ADDRESSES + 4 * slot) != 0));
}

#[test]
fn put_replaces_a_file_whole_or_not_at_all() {
    let scratch = Scratch::with_image("xv6");
    scratch.sh("echo older | xv6fs put fs.img /dev/stdin /f; echo old | xv6fs put fs.img /dev/stdin /f").ok();
    for name in ["/f", "/new"] {
        scratch
            .sh(&format!("xv6fs put fs.img /dev/zero {name}"))
            .exits(2)
            .says("too large");
    }
    assert_eq!(
        scratch.sh("xv6fs get fs.img /f /dev/stdout").ok().stdout,
        "old\n"
    );
    assert_eq!(scratch.paths(), ["/f"]);
    scratch.assert_clean();
}

#[test]
fn wrong_requests_name_the_place_and_change_nothing() {
    let scratch = Scratch::with_image("xv6");
    scratch
        .sh("mkdir d; touch f; xv6fs put fs.img f /; xv6fs mkdir fs.img /d; cp fs.img before")
        .ok();
    for (command, message) in [
        ("cat fs.img /missing", "fs.img:/missing: "),
        ("cat fs.img /d", "fs.img:/d: "),
        ("ls fs.img /f/x", "fs.img:/f/x: "),
        ("ls missing.img", "missing.img: No such file"),
        ("info f", "f: "),
        ("mkdir fs.img /d", "exists"),
        ("mkdir -p fs.img /f/x", "fs.img:/f"),
        ("rm fs.img /f/", "fs.img:/f/: "),
        ("rm -r fs.img /", "no name"),
        ("rm -r fs.img /d/..", "no name"),
        ("put fs.img d /f", "fs.img:/f: "),
        ("put fs.img f /nowhere/", "fs.img:/nowhere/: "),
        ("put fs.img f /fifteen-letters", "too long"),
        ("put fs.img fs.img /self", "the image itself"),
        ("get fs.img /f fs.img", "the image itself"),
        ("get fs.img /f nowhere/f", "nowhere: No such file"),
        ("cat fs.img", "Usage"),
    ] {
        scratch
            .sh(&format!("xv6fs {command}"))
            .exits(2)
            .says(message);
        scratch.sh("cmp fs.img before").ok();
    }
}

#[test]
fn a_closed_pipe_is_no_failure_and_a_full_one_is() {
    let scratch = Scratch::with_image("xv6");
    scratch.write("f", noise(250_000));
    assert_eq!(
        scratch
            .sh("xv6fs put fs.img f /; xv6fs cat fs.img /f | true")
            .ok()
            .stderr,
        ""
    );
    scratch
        .sh("xv6fs ls fs.img > /dev/full")
        .exits(2)
        .says("standard output");
}

#[test]
fn recursion_stops_at_its_limit() {
    let scratch = Scratch::new();
    scratch.sh("xv6fs mkfs fs.img --inodes 300").ok();
    let deep = "/d".repeat(258);
    scratch
        .sh(&format!(
            "mkdir -p tree{deep}; xv6fs mkdir -p fs.img {deep}"
        ))
        .ok();
    for command in [
        "ls -R fs.img",
        "get fs.img / out",
        "rm -r fs.img /d",
        "put fs.img tree/. /",
    ] {
        scratch
            .sh(&format!("xv6fs {command}"))
            .exits(2)
            .says("more than 256 directories deep");
    }
    scratch.sh("xv6fs rm -r fs.img /d/d/d /d").ok();
    scratch.assert_clean();
}

#[test]
fn info_accounts_for_every_block() {
    for format in FORMATS {
        let info = Scratch::with_image(format)
            .sh("xv6fs info --json fs.img")
            .ok()
            .json();
        let mut next = 0;
        for region in info["regions"].as_array().unwrap() {
            assert_eq!(region["start"], next);
            next += region["blocks"].as_u64().unwrap();
        }
        assert_eq!(next * info["block_size"].as_u64().unwrap(), 4 << 20);
        assert_eq!(
            (&info["format"], &info["log"]["state"]),
            (&format.into(), &"empty".into())
        );
    }
}

#[test]
fn writing_to_an_image_that_fits_two_formats_says_which_was_assumed() {
    let scratch = Scratch::with_image("xv6-big");
    scratch.write("f", noise(20_000));
    // Another mkfs leaves nothing after the superblock's eight words.
    Raw::edit(&scratch, |raw| raw.0[BLOCK + 32..2 * BLOCK].fill(0));
    scratch.sh("xv6fs put fs.img f /").ok().says("assuming xv6");
    assert_eq!(scratch.sh("xv6fs put fs.img f /g").ok().stderr, "");
    scratch.sh("xv6fs fsck fs.img").ok().prints("(xv6): clean");
}
