//! `xv6fs mount`, through the kernel.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, geteuid, kill_process};

use crate::support::{FORMATS, PROGRAM, Scratch, noise};

/// `fs.img`, mounted on `m`.
struct Mounted<'a> {
    scratch: &'a Scratch,
    /// timeout(1), which bounds every wait and passes signals on.
    server: Child,
}

impl<'a> Mounted<'a> {
    /// Fails only if this machine does not allow FUSE mounts.
    fn new(scratch: &'a Scratch, options: &[&str]) -> Result<Self, String> {
        scratch.sh("mkdir -p m").ok();
        let server = Command::new("timeout")
            .args([
                "--foreground",
                "--kill-after=5",
                "120",
                PROGRAM,
                "mount",
                "fs.img",
                "m",
            ])
            .args(options)
            .current_dir(scratch.path("."))
            .stderr(Stdio::piped())
            .spawn();
        let mut mounted = Self {
            scratch,
            server: server.unwrap(),
        };
        let mut line = String::new();
        BufReader::new(mounted.server.stderr.as_mut().unwrap())
            .read_line(&mut line)
            .unwrap();
        if line.contains("is mounted") {
            return Ok(mounted);
        }
        let no_device = File::options()
            .read(true)
            .write(true)
            .open("/dev/fuse")
            .is_err();
        assert!(
            no_device || line.contains("not permitted") || line.contains("fusermount3:"),
            "{line}"
        );
        assert!(line.contains("FUSE needs /dev/fuse"), "{line}");
        assert_eq!(mounted.server.wait().unwrap().code(), Some(2));
        Err(line.trim().to_owned())
    }

    fn unmount(mut self) {
        self.scratch.sh("fusermount3 -u m").ok();
        assert!(self.server.wait().unwrap().success());
    }

    fn terminate(mut self) {
        kill_process(Pid::from_child(&self.server), Signal::TERM).unwrap();
        assert!(self.server.wait().unwrap().success());
        self.scratch.sh("rmdir m").ok();
    }
}

impl Drop for Mounted<'_> {
    fn drop(&mut self) {
        self.scratch.sh("fusermount3 -uzq m");
        let _ = self.server.wait();
    }
}

pub(crate) fn fuse() -> Result<(), String> {
    Mounted::new(&Scratch::with_image("xv6"), &[]).map(Mounted::unmount)
}

pub(crate) fn fuse_as_root() -> Result<(), String> {
    if geteuid().is_root() {
        fuse()
    } else {
        Err("only root can act as another user on a mount".to_owned())
    }
}

pub(crate) fn ordinary_programs_work_on_every_format() {
    for format in FORMATS {
        let scratch = Scratch::with_image(format);
        scratch.write("noise", noise(60_000));
        let mounted = Mounted::new(&scratch, &[]).unwrap();
        scratch
            .sh(
                "cd m; mkdir -p a/b gone; cp -p ../noise a/f; ln a/f twin; mv a/f a/b/g; rmdir gone
            echo one > text; echo two >> text; sed -i s/one/1/ text; truncate -s 5 text
            exec 3<> doomed; rm doomed; echo alive >&3; grep -q alive /dev/fd/3
            touch a/n{1..150}; test $(ls a | wc -l) = 151; rm a/n*
            test $(stat -c %h twin) = 2; test $(stat -f -c %a .) -gt 0",
            )
            .ok();
        scratch
            .sh("touch m/$(printf %0256d 0)")
            .exits(1)
            .says("File name too long");
        scratch.sh("rmdir m/a").exits(1).says("not empty");
        mounted.unmount();
        scratch.assert_clean();
        assert_eq!(scratch.paths(), ["/a", "/a/b", "/a/b/g", "/text", "/twin"]);
        assert_eq!(
            scratch
                .sh("xv6fs cat fs.img /a/b/g | cmp - noise; xv6fs cat fs.img text")
                .ok()
                .stdout,
            "1\ntwo"
        );
    }
}

pub(crate) fn ufs_log_keeps_attributes_across_mounts_and_a_signal_unmounts() {
    let scratch = Scratch::with_image("ufs-log");
    let mounted = Mounted::new(&scratch, &[]).unwrap();
    scratch.sh("cd m; truncate -s 100M f; echo end >> f; chown 12:34 f; chmod 4751 f; touch -d @-5.25 f; ln -s f l; mkfifo p").ok();
    scratch.sh("xv6fs ls fs.img").exits(2).says("in use");
    scratch.sh("findmnt m").ok().prints("fs.img fuse.xv6fs");
    mounted.terminate();

    let before = scratch.read("fs.img");
    let mounted = Mounted::new(&scratch, &["--read-only"]).unwrap();
    let shown =
        scratch.sh("stat -L -c '%a %u:%g %.2Y' m/l; test -p m/p; cp m/f copy; tail -c 4 copy");
    assert_eq!(shown.ok().stdout, "4751 12:34 -5.25\nend\n");
    scratch.sh("touch m/new").exits(1).says("Read-only");
    scratch.sh("xv6fs ls fs.img /f").ok().prints("-rwsr-x--x");
    mounted.unmount();
    assert!(scratch.read("fs.img") == before);
}

pub(crate) fn fsync_makes_a_write_durable_and_a_full_volume_says_so() {
    let scratch = Scratch::with_image("ufs-log");
    let mounted = Mounted::new(&scratch, &[]).unwrap();
    scratch
        .sh("echo kept > m/f; sync m/f; cp fs.img now.img; xv6fs cat now.img /f")
        .ok()
        .prints("kept");
    scratch
        .sh("head -c 5M /dev/zero > m/big")
        .exits(1)
        .says("No space left");
    mounted.unmount();
    scratch.assert_clean();
}

pub(crate) fn other_users_are_held_to_the_permissions() {
    let scratch = Scratch::with_image("ufs-log");
    let mounted = Mounted::new(&scratch, &["--allow-other"]).unwrap();
    scratch
        .sh("chmod 755 .; mkdir m/team; chown :77 m/team; chmod 2770 m/team")
        .ok();
    let member = "setpriv --reuid 500 --regid 500 --groups 77";
    scratch
        .sh(&format!(
            "{member} mkdir m/team/d; stat -c '%u:%g %a' m/team/d"
        ))
        .ok()
        .prints("500:77 2755");
    scratch
        .sh(&format!("{member} touch m/f"))
        .exits(1)
        .says("Permission denied");
    mounted.unmount();
}
