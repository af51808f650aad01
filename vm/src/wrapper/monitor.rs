//! Learns whether a user's QEMU has started, through a QMP monitor of our own.
//!
//! Nothing else proves it: QEMU connects to a disk before it has checked its other options, and a
//! wrapper may hide its exit status. QEMU answers a QMP command only once the machine is built. The
//! guest is held with `-S` until then, so that it cannot end before the answer is sent.

use std::ffi::OsString;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::{UnixListener, UnixStream};

use rustix::process::{Pid, test_kill_process};
use tempfile::TempDir;

use crate::command::QemuCommand;
use crate::error::{Context, Result};
use crate::qemu::with_path;
use crate::scratch;

/// `-mon` on the command line would take away the monitor that `-nographic` gives the user.
const CONFIG: &str = "[mon]\nchardev = \"faultblk-qmp\"\nmode = \"control\"\n";
/// The greeting and the first answer come within this many bytes.
const ENOUGH: usize = 4096;

#[derive(Debug)]
pub(super) struct Monitor {
    folder: TempDir,
    link: Link,
    /// The command's own `-S` is for its user to lift.
    resume: bool,
    received: Vec<u8>,
    /// The process that is to connect, if it is known.
    pub(super) pid: Option<Pid>,
}

#[derive(Debug)]
enum Link {
    Listening(UnixListener),
    Connected(UnixStream),
    Closed,
}

impl Monitor {
    pub(super) fn new(command: &QemuCommand) -> Result<Self> {
        let folder = scratch::sockets()?;
        let listen = || {
            std::fs::write(folder.path().join("config"), CONFIG)?;
            let listener = UnixListener::bind(folder.path().join("qmp"))?;
            listener.set_nonblocking(true).map(|()| listener)
        };
        Ok(Self {
            link: Link::Listening(listen().action("cannot listen for QEMU's monitor")?),
            folder,
            resume: !command.starts_paused()?,
            received: Vec::new(),
            pid: None,
        })
    }

    /// The options that make QEMU connect.
    pub(super) fn options(&self) -> Vec<OsString> {
        let folder = self.folder.path();
        vec![
            "-chardev".into(),
            with_path("socket,id=faultblk-qmp,path=", &folder.join("qmp")),
            "-readconfig".into(),
            folder.join("config").into(),
            "-S".into(),
        ]
    }

    /// What becomes readable when [`advance`](Self::advance) has work.
    pub(super) fn fd(&self) -> Option<BorrowedFd<'_>> {
        match &self.link {
            Link::Listening(listener) => Some(listener.as_fd()),
            Link::Connected(stream) => Some(stream.as_fd()),
            Link::Closed => None,
        }
    }

    /// Does whatever can be done without waiting.
    pub(super) fn advance(&mut self) {
        if let Link::Listening(listener) = &self.link
            && let Ok((stream, _)) = listener.accept()
        {
            let _ = stream.set_nonblocking(true);
            self.link = Link::Connected(stream);
            self.execute("qmp_capabilities");
            if self.resume {
                self.execute("cont");
            }
        }
        let mut chunk = [0; ENOUGH];
        while let Link::Connected(stream) = &mut self.link {
            match stream.read(&mut chunk) {
                Ok(len @ 1..) if self.received.len() < ENOUGH => {
                    self.received.extend(&chunk[..len])
                }
                Ok(1..) => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Ok(0) | Err(_) => self.link = Link::Closed,
            }
        }
    }

    pub(super) fn has_started(&self) -> bool {
        String::from_utf8_lossy(&self.received).contains("\"return\"")
    }

    pub(super) fn is_running(&self) -> bool {
        match self.link {
            Link::Listening(_) => self.pid.is_some_and(|pid| test_kill_process(pid).is_ok()),
            Link::Connected(_) => true,
            Link::Closed => false,
        }
    }

    fn execute(&mut self, command: &str) {
        if let Link::Connected(stream) = &mut self.link {
            // If QEMU has ended, the next read says so.
            let _ = stream.write_all(format!("{{\"execute\":\"{command}\"}}\n").as_bytes());
        }
    }
}

impl Drop for Monitor {
    /// Ends a QEMU that `sudo` has put out of the reach of our signals.
    fn drop(&mut self) {
        self.execute("quit");
        // QEMU drops the commands that it has not yet read when the connection closes.
        if let Link::Connected(stream) = &mut self.link
            && stream.set_nonblocking(false).is_ok()
            && stream
                .set_read_timeout(Some(std::time::Duration::from_secs(2)))
                .is_ok()
        {
            let _ = std::io::copy(&mut stream.take(1 << 20), &mut std::io::sink());
        }
    }
}
