//! Starts an agent on the host, where it confines itself. See `native/main.rs` in its crate.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use faultblk_agent::frame;
use faultblk_agent::protocol::Welcome;
use faultblk_host::lock;
use faultblk_trace::path_to;
use faultblk_vm::{Cancel, Error};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::io::Errno;

use crate::agent::{Agent, Connection};
use crate::config::Config;

const PROGRAM: &[u8] = include_bytes!(env!("EMBEDDED_faultblk-sandbox"));
/// For the sandbox to confine itself, and for a message that has begun.
const LIMIT: Duration = Duration::from_secs(120);
/// How often a wait looks whether it has been cancelled.
const TICK: Duration = Duration::from_millis(50);

/// Starts sandboxes.
pub(crate) struct Launcher {
    program: File,
    config: Arc<Config>,
    welcome: Welcome,
}

impl Launcher {
    pub(crate) fn new(config: Arc<Config>, welcome: Welcome) -> Result<Self> {
        let mut file = File::from(memfd_create("faultblk-sandbox", MemfdFlags::CLOEXEC)?);
        file.write_all(PROGRAM)?;
        // A program that is open for writing cannot be run.
        let program = File::open(path_to(&file))?;
        Ok(Self {
            program,
            config,
            welcome,
        })
    }

    pub(crate) fn start(&self) -> Result<Agent> {
        let ((socket, theirs), errors) = (
            UnixStream::pair()?,
            File::from(memfd_create("errors", MemfdFlags::CLOEXEC)?),
        );
        socket.set_read_timeout(Some(LIMIT))?;
        socket.set_write_timeout(Some(LIMIT))?;
        // It ends when its channel closes, and so does not outlive us.
        let child = Command::new(path_to(&self.program))
            .arg0("faultblk-sandbox")
            .arg("--sandbox")
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            .stderr(errors.try_clone()?)
            .process_group(0)
            .spawn()
            .context("cannot start the sandbox")?;
        let sandbox = Sandbox {
            socket,
            errors,
            child: Mutex::new(child),
            cancel: self.config.cancel.clone(),
        };
        sandbox.send_frame(&frame::encode(&self.welcome)?)?;
        sandbox.receive_body(LIMIT)?;
        Ok(Agent {
            connection: Box::new(sandbox),
            config: self.config.clone(),
        })
    }
}

struct Sandbox {
    socket: UnixStream,
    errors: File,
    child: Mutex<Child>,
    cancel: Cancel,
}

impl Sandbox {
    /// No command can end the sandbox, so its end is no failure of a state.
    fn broken(&self, cause: io::Error) -> Error {
        self.kill();
        let words = self.last_words();
        Error::NotStarted(match words.strip_prefix("faultblk: ") {
            Some(why) => why.into(),
            None => format!("the sandbox ended: {cause}\n{words}")
                .trim_end()
                .into(),
        })
    }
}

impl Connection for Sandbox {
    fn send_frame(&self, frame: &[u8]) -> Result<(), Error> {
        (&self.socket)
            .write_all(frame)
            .map_err(|error| self.broken(error))
    }

    fn has_message(&self, limit: Duration) -> Result<bool, Error> {
        let start = Instant::now();
        while let Some(left) = limit.checked_sub(start.elapsed()) {
            self.cancel.check()?;
            match poll(
                &mut [PollFd::new(&self.socket, PollFlags::IN)],
                left.min(TICK).try_into().ok().as_ref(),
            ) {
                Ok(0) | Err(Errno::INTR) => {}
                ready => {
                    return ready
                        .map(|_| true)
                        .map_err(|error| self.broken(error.into()));
                }
            }
        }
        Ok(false)
    }

    fn receive_body(&self, _: Duration) -> Result<Vec<u8>, Error> {
        let read = |length| {
            let mut bytes = vec![0; length];
            (&self.socket).read_exact(&mut bytes).map(|()| bytes)
        };
        let length = read(frame::HEADER).and_then(|header| frame::body_length(&header));
        length.and_then(read).map_err(|error| self.broken(error))
    }

    fn kill(&self) {
        let _ = self.socket.shutdown(std::net::Shutdown::Both);
        let _ = lock(&self.child).wait();
    }

    fn last_words(&self) -> String {
        let mut words = [0; 4096];
        let length = self.errors.read_at(&mut words, 0).unwrap_or(0);
        String::from_utf8_lossy(&words[..length]).trim().into()
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        self.kill();
    }
}
