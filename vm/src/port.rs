//! A stream of bytes to and from a running guest, such as a serial port.
//!
//! A thread reads whatever the guest sends into a bounded buffer, so the guest runs on while
//! nobody is waiting. Readers take from that buffer. They learn that the machine has stopped only
//! after they have had all that it sent.

use std::io::Read;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use faultblk_host::text::Tail;
use faultblk_host::{lock, stdout};
use rustix::io::Errno;
use rustix::net::{SendFlags, send};

use crate::error::{Context, Error, Result};
use crate::stop::Stop;
use crate::transcript::Escape;

/// The most unread bytes that are kept.
const CAPACITY: usize = 16 << 20;
/// How much is kept for [`Port::tail`], whether it has been read or not.
const TAIL: usize = 16 << 10;

/// What happens when the guest sends more than is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Overflow {
    Block,
    DropOldest,
}

/// What of the guest's output is copied to our standard output.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Echo {
    Nothing,
    All,
    /// No escape sequences, since a terminal answers some and nobody would read the answer.
    PlainText,
}

/// How a machine stopped, once it has. Its ports and its `Vm` all wait on this.
#[derive(Debug, Default)]
pub(crate) struct StopCell {
    /// The inner `None` stands for a cancellation.
    value: Mutex<Option<Option<Stop>>>,
    changed: Condvar,
}

impl StopCell {
    pub(crate) fn set(&self, stop: Option<Stop>) {
        lock(&self.value).get_or_insert(stop);
        self.changed.notify_all();
    }

    pub(crate) fn wait(&self, limit: Duration) -> Result<Stop> {
        let woken = self
            .changed
            .wait_timeout_while(lock(&self.value), limit, |value| value.is_none());
        let value = *woken.unwrap_or_else(PoisonError::into_inner).0;
        value.ok_or(Error::Timeout)?.ok_or(Error::Cancelled)
    }
}

/// One end of a character device of a guest. Clones share one buffer.
///
/// Each wait fails with [`Error::Timeout`] at its limit, with [`Error::Stopped`] if the machine
/// stops first, and with [`Error::Cancelled`] if it is cancelled. A failed read takes nothing.
#[derive(Clone, Debug)]
pub struct Port(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    socket: UnixStream,
    buffer: Mutex<Buffer>,
    changed: Condvar,
    /// Held for the whole of a `send`, so that two are never interleaved.
    sending: Mutex<()>,
    reader: Mutex<Option<JoinHandle<()>>>,
    stop: Arc<StopCell>,
}

#[derive(Debug, Default)]
struct Buffer {
    /// The unread bytes are `bytes[start..]`.
    bytes: Vec<u8>,
    start: usize,
    recent: Tail<TAIL>,
    /// The machine has stopped, so the reader must not wait for room.
    closing: bool,
    ended: bool,
}

impl Buffer {
    fn unread(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    fn push(&mut self, bytes: &[u8], overflow: Overflow) {
        if overflow == Overflow::DropOldest {
            self.start += (self.unread().len() + bytes.len()).saturating_sub(CAPACITY);
        }
        if self.start > self.bytes.len() / 2 {
            self.bytes.drain(..std::mem::take(&mut self.start));
        }
        self.bytes.extend(bytes);
        self.recent.push(bytes);
    }
}

impl Port {
    pub(crate) fn new(
        socket: UnixStream,
        stop: Arc<StopCell>,
        overflow: Overflow,
        echo: Echo,
    ) -> Result<Self> {
        let shared = Arc::new(Shared {
            socket,
            buffer: Mutex::default(),
            changed: Condvar::new(),
            sending: Mutex::default(),
            reader: Mutex::default(),
            stop,
        });
        let for_reader = shared.clone();
        let reader = std::thread::Builder::new()
            .name("port".into())
            .spawn(move || for_reader.receive(overflow, echo))
            .action("cannot start a thread")?;
        *lock(&shared.reader) = Some(reader);
        Ok(Self(shared))
    }

    /// Takes in what is still on its way, and then ends the stream.
    pub(crate) fn close(&self) {
        let _ = self.0.socket.shutdown(Shutdown::Both);
        self.0.change(|buffer| buffer.closing = true);
        lock(&self.0.reader).take().map(JoinHandle::join);
    }

    /// Sends all of `bytes` to the guest.
    pub fn send(&self, mut bytes: &[u8], limit: Duration) -> Result<()> {
        let start = Instant::now();
        let _sending = lock(&self.0.sending);
        while !bytes.is_empty() {
            let left = limit.saturating_sub(start.elapsed());
            let socket = &self.0.socket;
            socket
                .set_write_timeout(Some(left.max(Duration::from_millis(1))))
                .action("cannot write to the guest")?;
            match send(socket, bytes, SendFlags::NOSIGNAL) {
                Ok(sent) => bytes = &bytes[sent..],
                Err(Errno::INTR) => {}
                Err(Errno::AGAIN) => return Err(Error::Timeout),
                Err(_) => return Err(self.stopped(left)),
            }
        }
        Ok(())
    }

    /// Takes the next line, without its line feed.
    pub fn read_line(&self, limit: Duration) -> Result<String> {
        let line = self.read_until(b"\n", limit)?;
        Ok(String::from_utf8_lossy(&line[..line.len() - 1]).into_owned())
    }

    /// Takes everything up to and including the next `pattern`.
    pub fn read_until(&self, pattern: &[u8], limit: Duration) -> Result<Vec<u8>> {
        self.read_with(limit, |unread| {
            let mut starts = 0..(unread.len() + 1).saturating_sub(pattern.len());
            let start = starts.find(|&start| unread[start..].starts_with(pattern))?;
            Some(start + pattern.len())
        })
    }

    /// Takes exactly `len` bytes.
    pub fn read_exact(&self, len: usize, limit: Duration) -> Result<Vec<u8>> {
        self.read_with(limit, |unread| (unread.len() >= len).then_some(len))
    }

    /// Waits until something has arrived, and leaves it unread.
    pub(crate) fn peek(&self, limit: Duration) -> Result<()> {
        self.read_with(limit, |unread| unread.first().map(|_| 0))
            .map(drop)
    }

    /// Takes whatever has arrived, waiting only if nothing has.
    pub fn read_some(&self, limit: Duration) -> Result<Vec<u8>> {
        self.read_with(limit, |unread| Some(unread.len()).filter(|&len| len > 0))
    }

    /// Waits for the machine to stop, and takes all that is left.
    pub fn read_to_end(&self) -> Vec<u8> {
        let _ = self.0.stop.wait(Duration::MAX);
        self.read_some(Duration::ZERO).unwrap_or_default()
    }

    /// The last `lines` lines that the guest has sent, read or not.
    pub fn tail(&self, lines: usize) -> String {
        lock(&self.0.buffer).recent.lines(lines)
    }

    /// Waits until `wanted` says how many of the unread bytes to take, and takes them.
    fn read_with(
        &self,
        limit: Duration,
        wanted: impl Fn(&[u8]) -> Option<usize>,
    ) -> Result<Vec<u8>> {
        let start = Instant::now();
        let mut buffer = lock(&self.0.buffer);
        loop {
            let left = limit.saturating_sub(start.elapsed());
            if let Some(len) = wanted(buffer.unread()) {
                let taken = buffer.unread()[..len].to_vec();
                buffer.start += len;
                self.0.changed.notify_all();
                return Ok(taken);
            } else if buffer.unread().len() >= CAPACITY {
                return Err(Error::Overflow);
            } else if buffer.ended {
                drop(buffer);
                return Err(self.stopped(left));
            } else if left.is_zero() {
                return Err(Error::Timeout);
            }
            let woken = self.0.changed.wait_timeout(buffer, left);
            buffer = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    /// The error for a port whose other end has closed.
    fn stopped(&self, limit: Duration) -> Error {
        self.0.stop.wait(limit).map_or_else(|e| e, Error::Stopped)
    }
}

impl Shared {
    fn change(&self, change: impl FnOnce(&mut Buffer)) {
        change(&mut lock(&self.buffer));
        self.changed.notify_all();
    }

    /// The port's thread.
    fn receive(&self, overflow: Overflow, echo: Echo) {
        let (mut chunk, mut escape) = (vec![0; 64 << 10], Escape::None);
        loop {
            let bytes = match (&self.socket).read(&mut chunk) {
                Err(error) if error.kind() == std::io::ErrorKind::Interrupted => continue,
                Ok(0) | Err(_) => break,
                Ok(len) => &chunk[..len],
            };
            if echo != Echo::Nothing {
                let mut shown = bytes.to_vec();
                shown.retain(|&byte| echo == Echo::All || escape.admits(byte));
                stdout::write(&shown);
            }
            self.change(|buffer| buffer.push(bytes, overflow));
            let is_full = |buffer: &mut Buffer| {
                overflow == Overflow::Block && !buffer.closing && buffer.unread().len() >= CAPACITY
            };
            drop(self.changed.wait_while(lock(&self.buffer), is_full));
        }
        self.change(|buffer| buffer.ended = true);
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::OwnedFd;
    use std::process::Command;

    use super::*;
    use crate::launch::Launch;
    use crate::{Cancel, Supervision, Vm};

    const LONG: Duration = Duration::from_secs(120);

    /// A shell in the role of a guest.
    fn shell(script: &str, overflow: Overflow, cancel: &Cancel) -> (Vm, Port) {
        let mut launch = Launch::new(Command::new("sh"));
        let (port, theirs) = launch.port(overflow, Echo::Nothing).unwrap();
        let theirs = OwnedFd::from(theirs);
        launch.command.args(["-c", script]);
        launch.command.stdin(theirs.try_clone().unwrap());
        launch.command.stdout(theirs);
        let vm = launch.start(&Supervision::new(cancel.clone())).unwrap();
        (vm, port)
    }

    #[test]
    fn all_that_was_sent_is_read_before_the_stop() {
        let script = "read a; echo got $a; printf 'no end'; exit 3";
        let (vm, port) = shell(script, Overflow::Block, &Cancel::new());
        let early = port.read_line(Duration::from_millis(10));
        assert!(matches!(early, Err(Error::Timeout)));
        port.send(b"it\n", LONG).unwrap();
        let stop = vm.wait().unwrap();
        assert!(matches!(stop, Stop::Exited(status) if status.code() == Some(3)));
        assert_eq!(port.read_line(LONG).unwrap(), "got it");
        assert!(matches!(port.read_line(LONG), Err(Error::Stopped(same)) if same == stop));
        assert!(matches!(port.send(b"x", LONG), Err(Error::Stopped(_))));
        assert_eq!(port.read_to_end(), b"no end");
        assert_eq!(port.tail(5), "got it\nno end");
    }

    #[test]
    fn a_token_ends_only_its_own_machines_whichever_thread_started_them() {
        let (first, second) = (Cancel::new(), Cancel::new());
        let [(_vm, cancelled), (_other, spared)] = [&first, &second].map(|cancel| {
            let start = || shell("exec cat", Overflow::Block, cancel);
            std::thread::scope(|scope| scope.spawn(start).join().unwrap())
        });
        let waiter = std::thread::spawn(move || cancelled.read_line(LONG));
        first.cancel();
        assert!(matches!(waiter.join().unwrap(), Err(Error::Cancelled)));
        spared.send(b"alive\n", LONG).unwrap();
        assert_eq!(spared.read_line(LONG).unwrap(), "alive");
    }

    #[test]
    fn a_flood_is_bounded() {
        let flood = "head -c 20000000 /dev/zero; echo end";
        let (vm, console) = shell(flood, Overflow::DropOldest, &Cancel::new());
        vm.wait().unwrap();
        let kept = console.read_to_end();
        assert!(kept.len() == CAPACITY && kept.ends_with(b"\0end\n"));

        let (_vm, port) = shell(flood, Overflow::Block, &Cancel::new());
        let too_much = port.read_exact(20_000_000, LONG);
        assert!(matches!(too_much, Err(Error::Overflow)));
        for _ in 0..2 {
            port.read_exact(10_000_000, LONG).unwrap();
        }
        assert_eq!(port.read_line(LONG).unwrap(), "end");
    }
}
