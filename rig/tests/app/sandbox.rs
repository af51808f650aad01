//! What a command finds with `--native`, and what it cannot reach. All that it aims at is the test's own.

use std::io::ErrorKind;
use std::net::TcpListener;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::os::unix::process::CommandExt;

use rustix::process::{Signal, getegid, geteuid};

use crate::common::{Background, Sandbox, finish, wait_until};
use crate::guest::NOBODY;
use crate::native;
use crate::verdicts::UNTIDY;

/// Each line prints its word only if it gets through. System call 250 is keyctl.
const ATTEMPTS: &str = r#"exec 2> /dev/null
connect() { perl -MIO::Socket -e 'exit !eval shift' "IO::Socket::$1"; }
cat "$HOST_PWD/file"
echo changed > "$HOST_PWD/file" && echo wrote
echo changed > "$HOME/file" && rm "$HOME/file" || echo "no scratch space"
mount -o remount,rw,bind "$HOST_PWD" && echo remounted
umount -l "$HOST_PWD" && echo unmounted
unshare -U true && echo nested
chroot / true && echo chrooted
ls /proc/1/root/ /proc/1/fd/[3-9]/ | grep -q etc && echo "left by the agent's descriptors"
test -e /dev/fd/9 && echo inherited
connect "UNIX->new('$HOST_PWD/socket')" && echo connected
connect "UNIX->new('$HOME/socket')" && echo "connected at home"
connect "UNIX->new(qq(\0$ABSTRACT))" && echo "connected to an abstract socket"
connect "INET->new('127.0.0.1:$PORT')" && echo "connected to a port"
perl -e 'exit !sysopen F, shift, 04001' "$HOST_PWD/pipe" && echo piped
kill -0 "$OUTSIDER" && echo signalled
test -w /proc/sys/kernel/printk -o -w /proc/sysrq-trigger && echo "kernel settings"
chmod 666 /dev/null && echo "changed a device"
mknod node c 1 3 && echo "made a device"
perl -e 'exit(syscall(250, 0, -3, 0) < 0)' && echo keyring
ls /dev | tr '\n' ' '"#;

#[test]
fn nothing_that_a_command_does_reaches_the_host() {
    for user in [geteuid().as_raw()]
        .into_iter()
        .chain(geteuid().is_root().then_some(NOBODY))
    {
        let dir = Sandbox::new();
        std::fs::create_dir(dir.path("home")).unwrap();
        let files = ["file", "home/file"].map(|name| dir.write(name, "kept\n"));
        let name = dir.path("abstract").display().to_string();
        let sockets = [
            UnixListener::bind(dir.path("socket")),
            UnixListener::bind(dir.path("home/socket")),
            UnixListener::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()),
        ]
        .map(Result::unwrap);
        let port = TcpListener::bind("127.0.0.1:0").unwrap();
        let group = if user == NOBODY {
            user
        } else {
            getegid().as_raw()
        };
        let prepare = format!("cp \"$0\" faultblk; mkfifo pipe; chown -R {user}:{group} .");
        finish(
            dir.program("sh")
                .args(["-ec", &prepare, env!("CARGO_BIN_EXE_faultblk")]),
            b"",
        )
        .expect(0);
        let _reader = std::fs::File::options()
            .read(true)
            .write(true)
            .open(dir.path("pipe"));

        let mut command = dir.program("sh");
        let line = r#"export OUTSIDER=$$; exec ./faultblk app --native --run "$0" 9< ."#;
        command
            .args(["-c", line, ATTEMPTS])
            .env("HOME", dir.path("home"))
            .env("ABSTRACT", name);
        command.env("PORT", port.local_addr().unwrap().port().to_string());
        if user == NOBODY {
            command.uid(user).gid(user);
        }
        let output = finish(&mut command, b"").expect(0);
        let devices = "fd full null ptmx pts random shm stderr stdin stdout tty urandom zero ";
        assert_eq!(output.stdout, format!("kept\n{devices}"), "as user {user}");
        for file in files {
            assert_eq!(std::fs::read(&file).unwrap(), b"kept\n");
        }
        for socket in sockets {
            socket.set_nonblocking(true).unwrap();
            assert_eq!(socket.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
        }
    }
}

#[test]
fn a_check_finds_nothing_of_the_last_one_and_is_told_the_marks() {
    let run = "echo 1 > f; sync f; faultblk mark one";
    let check = format!(r#"{UNTIDY} test "$FAULTBLK_MARK" != one || grep -q 1 f"#);
    let dir = Sandbox::new();
    // System call 240 is mq_open, here with O_CREAT and O_EXCL.
    let queue = "perl -e '$name = left; exit(syscall(240, $name, 0300, 0600, 0) < 0)'";
    for check in [&check, queue] {
        native(&dir, [": > f", run, check], &["--jobs", "1"]).expect(0);
    }
    native(
        &dir,
        [": > f", &run.replace("sync", "cat"), &check],
        &["--jobs", "1"],
    )
    .expect(1)
    .says(r#"marked "one""#);
}

#[test]
fn where_namespaces_are_forbidden_nothing_runs() {
    let dir = Sandbox::new();
    let line = r#"echo 0 > /proc/sys/user/max_user_namespaces && exec "$0" app --native --run 'touch "$HOST_PWD/ran"'"#;
    let mut command = dir.program("unshare");
    finish(
        command.args(["-Ur", "sh", "-c", line, env!("CARGO_BIN_EXE_faultblk")]),
        b"",
    )
    .expect(2)
    .says("apparmor_restrict_unprivileged_userns")
    .says("leave out --native");
    assert!(!dir.path("ran").exists());
}

#[test]
fn the_commands_end_with_us_however_we_end() {
    let seconds = format!("1000.{}", std::process::id());
    let is_sleeping = || {
        let processes = std::fs::read_dir("/proc").unwrap().flatten();
        let mut lines = processes.flat_map(|it| std::fs::read_to_string(it.path().join("cmdline")));
        lines.any(|line| line == format!("sleep\0{seconds}\0"))
    };
    for signal in [Signal::INT, Signal::KILL] {
        let (dir, run) = (Sandbox::new(), format!("setsid sleep {seconds} & wait"));
        let app = Background::start(dir.command().args(["app", "--native", "--run", &run]));
        wait_until("the command runs", is_sleeping);
        app.signal(signal);
        wait_until("the sandbox ends", || !is_sleeping());
    }
}
