//! `xv6fs mkfs` and `mkfs.xv6`.

use std::fs::File;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::inotify;
use xv6fs::{Access, Image};

use crate::raw::{BLOCK, Raw};
use crate::support::{FORMATS, Output, Scratch, noise};

#[test]
fn it_takes_the_arguments_of_xv6s_makefile_and_makes_its_superblock() {
    let scratch = Scratch::new();
    scratch.write("README", "read me");
    scratch.write("user/_sh", noise(50_000));
    scratch.write("user/_cat", noise(20_000));
    scratch
        .sh("xv6fs mkfs fs.img README user/_sh user/_cat")
        .ok();

    let raw = Raw(scratch.read("fs.img"));
    let superblock: Vec<_> = (0..8).map(|word| raw.word(BLOCK + 4 * word)).collect();
    assert_eq!(superblock, [0x1020_3040, 2000, 1953, 200, 31, 2, 33, 46]);
    assert_eq!(raw.0.len(), 2000 * BLOCK);
    let listing = scratch.sh("xv6fs ls fs.img / | tr -s ' '").ok().stdout;
    assert_eq!(
        listing,
        "file 2 1 7 README\nfile 4 1 20000 cat\nfile 3 1 50000 sh\n"
    );
    scratch.sh("xv6fs cat fs.img /sh | cmp - user/_sh").ok();
    scratch.assert_clean();
}

#[test]
fn the_same_files_give_the_same_bytes_whatever_their_times_order_and_holes() {
    let scratch = Scratch::new();
    scratch.write("noise", noise(30_000));
    scratch.sh("mkdir -p a/d b/d; for n in 1 2 3 4 5; do cp noise a/d/$n; cp noise b/d/$((6 - n)); done
        truncate -s 60000 a/zeros; head -c 60000 /dev/zero > b/zeros; touch -d 2001-01-01 b/d/*").ok();
    for format in FORMATS {
        let mkfs = format!("xv6fs mkfs --format {format} --size 4M");
        scratch
            .sh(&format!(
                "{mkfs} fs.img --from a; {mkfs} b.img --from b; cmp fs.img b.img"
            ))
            .ok();
        scratch
            .sh("xv6fs info fs.img")
            .ok()
            .prints(&format!("fs.img: {format}, "));
        scratch.assert_clean();
    }
    let dated =
        "SOURCE_DATE_EPOCH=77 xv6fs mkfs fs.img noise --format ufs-log >&2; xv6fs ls --json fs.img";
    assert_eq!(scratch.sh(dated).ok().json()[0]["mtime"]["seconds"], 77);
}

#[test]
fn a_failure_leaves_the_old_image_and_nothing_else() {
    let scratch = Scratch::with_image("xv6");
    scratch.write("in/huge", noise(300_000));
    scratch.write("in/large", noise(200_000));
    scratch.write("in/fifteen-letters", "");
    scratch.write("in/_large", "");
    let before = scratch.read("fs.img");
    for (arguments, cause) in [
        ("in/missing", "in/missing: No such file"),
        ("in/huge", "too large"),
        ("in/large --size 200K", "larger --size"),
        ("in/fifteen-letters", "too long"),
        ("in/large in/_large", "same name"),
        ("--from in/large", "Not a directory"),
        ("fs.img", "the image itself"),
        ("--size 3K", "fs.img: "),
        ("--size 9000T", "fs.img: "),
        ("--inodes 70000", "inode"),
        ("--format ufs", "ufs-log"),
    ] {
        scratch
            .sh(&format!("xv6fs mkfs fs.img {arguments}"))
            .exits(2)
            .says(cause);
        assert!(scratch.read("fs.img") == before, "{arguments}");
        assert_eq!(scratch.sh("ls -A").stdout, "fs.img\nin\n");
    }
}

#[test]
fn other_data_is_overwritten_only_by_force() {
    let scratch = Scratch::new();
    for data in [
        b"my thesis".to_vec(),
        noise(100_000),
        [vec![0; 900_000], vec![1]].concat(),
    ] {
        scratch.write("fs.img", &data);
        scratch.sh("xv6fs mkfs fs.img").exits(2).says("--force");
        assert!(scratch.read("fs.img") == data);
        scratch.sh("xv6fs mkfs fs.img --force").ok();
        scratch.assert_clean();
    }
    scratch
        .sh("mkfifo pipe; xv6fs mkfs pipe --force")
        .exits(2)
        .says("neither a regular file");
}

#[test]
fn a_link_to_the_image_and_its_mode_outlive_a_new_mkfs() {
    let scratch = Scratch::with_image("xv6");
    scratch
        .sh("chmod 640 fs.img; ln -s fs.img link; xv6fs mkfs link --format ufs-log; test -L link")
        .ok();
    scratch
        .sh("stat -c %a fs.img; xv6fs info fs.img")
        .ok()
        .prints("640\nfs.img: ufs-log");
}

#[test]
fn a_tree_that_holds_the_image_is_copied_without_it() {
    let scratch = Scratch::with_image("xv6");
    scratch.sh("touch other; xv6fs mkfs fs.img --from .").ok();
    assert_eq!(scratch.paths(), ["/other"]);
}

#[test]
fn an_image_in_use_is_refused_and_readers_share() {
    let scratch = Scratch::with_image("xv6");
    let reader = Image::open(&scratch.path("fs.img"), Access::Read).unwrap();
    scratch.assert_clean();
    scratch
        .sh("xv6fs mkfs fs.img --force")
        .exits(2)
        .says("in use");
    drop(reader);
    scratch
        .sh("flock fs.img xv6fs ls fs.img")
        .exits(2)
        .says("in use");
    let _writer = Image::open(&scratch.path("fs.img"), Access::Write).unwrap();
    assert!(
        xv6fs::check_unlocked(&scratch.path("fs.img"))
            .unwrap()
            .is_clean()
    );
}

/// Replaces `fs.img` while `xv6fs mkdir` waits for its lock. Returns how that command ended.
fn mkdir_while_the_image_is_replaced(scratch: &Scratch) -> Output {
    scratch.sh("xv6fs mkfs new.img").ok();
    let old = File::open(scratch.path("fs.img")).unwrap();
    old.lock().unwrap();
    let events = inotify::init(inotify::CreateFlags::CLOEXEC).unwrap();
    // The writer closes the image each time that it finds it locked.
    let closed = inotify::WatchFlags::CLOSE_WRITE;
    inotify::add_watch(&events, scratch.path("fs.img"), closed).unwrap();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| scratch.sh("xv6fs mkdir fs.img /d"));
        let limit = Timespec {
            tv_sec: 120,
            tv_nsec: 0,
        };
        let ready = poll(&mut [PollFd::new(&events, PollFlags::IN)], Some(&limit));
        assert_eq!(ready, Ok(1), "the writer never opened the image");
        std::fs::rename(scratch.path("new.img"), scratch.path("fs.img")).unwrap();
        old.unlock().unwrap();
        writer.join().unwrap()
    })
}

#[test]
fn a_writer_that_waits_for_the_lock_writes_to_the_image_that_replaced_it() {
    let scratch = Scratch::with_image("xv6");
    // The writer waits for a second. On a busy machine it may give up, which proves nothing.
    let mut attempts = (0..20).map(|_| mkdir_while_the_image_is_replaced(&scratch));
    let finished = attempts.find(|output| !output.stderr.contains("in use"));
    finished.expect("the writer gave up every time").ok();
    assert_eq!(scratch.paths(), ["/d"]);
}

#[test]
fn mkfs_and_fsck_of_util_linux_drive_it() {
    let scratch = Scratch::new();
    scratch
        .sh("for tool in mkfs fsck; do ln -s \"$(command -v xv6fs)\" $tool.xv6; done")
        .ok();
    let run = |command: &str| scratch.sh(&format!("PATH=$PWD:$PATH {command}"));
    run("mkfs -t xv6 fs.img 3000")
        .ok()
        .prints("3000 blocks of 1024");
    scratch.sh("truncate -s 5M blank").ok();
    run("mkfs -t xv6 --format ufs-log blank")
        .ok()
        .prints("ufs-log, 5 MiB");
    Raw::edit(&scratch, |raw| raw.flip_bitmap(2999));
    run("fsck -t xv6 -n -f \"$PWD/fs.img\"").exits(4);
    run("fsck -t xv6 -a \"$PWD/fs.img\"").exits(1);
    run("fsck -t xv6 -py \"$PWD/fs.img\"").ok();
    run("fsck.xv6 -n -y fs.img").exits(16);
}

#[test]
fn ten_gibibytes_and_a_file_in_the_triple_indirect_block_stay_sparse() {
    let scratch = Scratch::new();
    scratch
        .sh("echo first > far; truncate -s 40G far; echo last >> far
        xv6fs mkfs fs.img far --format ufs-log --size 10GiB
        xv6fs get fs.img /far back
        test $(stat -c %s back) = $(stat -c %s far)
        test $(du -ck fs.img back | tail -n 1 | cut -f1) -lt 20000
        head -c 6 back; tail -c 5 back")
        .ok()
        .prints("first\nlast\n");
    scratch.assert_clean();
    let refusal = Image::open(&scratch.path("fs.img"), Access::Read)
        .unwrap()
        .read("/far");
    assert!(
        refusal
            .unwrap_err()
            .to_string()
            .contains("larger than 1 GiB")
    );
}
