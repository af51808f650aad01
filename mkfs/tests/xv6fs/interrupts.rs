//! A command that is ended early leaves nothing unfinished.

use crate::support::Scratch;

/// Has `command` read 3 MiB from the pipe `in`, and then sends it `signal` while it waits for more.
fn interrupted(scratch: &Scratch, command: &str, signal: &str) -> String {
    let script = format!(
        "mkfifo in; xv6fs {command} & exec 3> in; head -c 3M /dev/urandom >&3
        kill -{signal} $!; wait $! || echo $?; rm in; ls -A"
    );
    scratch.sh(&script).ok().stdout
}

#[test]
fn put_leaves_the_old_file_or_none() {
    let scratch = Scratch::new();
    scratch.sh("xv6fs mkfs fs.img --format xv6-big --size 16M; echo old | xv6fs put fs.img /dev/stdin old").ok();
    for (name, signal) in [("new", "TERM"), ("old", "HUP")] {
        assert_eq!(
            interrupted(&scratch, &format!("put fs.img in {name}"), signal),
            "2\nfs.img\n"
        );
        assert_eq!(scratch.paths(), ["/old"]);
    }
    interrupted(&scratch, "put fs.img in new", "KILL");
    assert!(!scratch.paths().contains(&"/new".into()));
    scratch.sh("xv6fs cat fs.img old").ok().prints("old");
    scratch.assert_clean();
}

#[test]
fn mkfs_leaves_the_old_image_and_says_when_it_replaces_files() {
    let scratch = Scratch::with_image("xv6");
    assert_eq!(
        scratch
            .sh("xv6fs mkfs fs.img; xv6fs mkdir fs.img a b")
            .ok()
            .stderr,
        ""
    );
    let command = "mkfs fs.img --format xv6-big --size 16M in";
    assert_eq!(interrupted(&scratch, command, "TERM"), "2\nfs.img\n");
    scratch
        .sh("xv6fs mkfs fs.img")
        .ok()
        .says("replaced a volume that held 2 files");
}

#[test]
fn get_leaves_a_whole_file_or_none() {
    let scratch = Scratch::new();
    let script = "xv6fs mkfs fs.img --format ufs-log --size 256M >&2; head -c 200M /dev/zero | tr '\\0' x | xv6fs put fs.img /dev/stdin big
        mkdir out; xv6fs get fs.img big out & until [ -n \"$(ls -A out)\" ]; do :; done
        kill $! || true; wait $! || true; find out -type f -printf '%f %s'";
    let left = scratch.sh(script).ok().stdout;
    assert!(["", "big 209715200"].contains(&&*left), "{left}");
}
