//! A vhost-user front end made of libblkio, which shares no code with our device.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use blkio::{Blkio, Blkioq, Completion, ReqFlags};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{AddressFamily, getpeername, sockopt::socket_peercred};

use super::queue::{Queue, Request};
use super::work::Work;
use crate::interrupt;

/// A back end that answers nothing for this long is taken to be dead.
const PATIENCE: Duration = Duration::from_secs(30);
/// libblkio spends three descriptors on a request.
const DESCRIPTORS_PER_REQUEST: u32 = 3;

/// How the client learns that requests have completed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Wait {
    /// Sleep until an interrupt
    #[default]
    Interrupt,
    /// Spin on the used ring
    Poll,
}

/// A connection, which ends when this is dropped.
pub(super) struct Client {
    pub(super) queues: Vec<Virtqueue>,
    pub(super) capacity: u64,
    /// The back end's process, if it can be seen from here.
    pub(super) pid: Option<u32>,
    _connection: Blkio,
}

impl Client {
    /// Connects with the queues and buffers that `work` needs, able to write only if it does.
    pub(super) fn connect(socket: &Path, work: Work, wait: Wait) -> Result<Self> {
        let (sender, receiver) = std::sync::mpsc::channel();
        let path = socket
            .to_str()
            .context("libblkio needs a socket path in UTF-8")?
            .to_owned();
        // libblkio waits for ever on a back end that is busy with another front end.
        std::thread::spawn(move || drop(sender.send(Self::set_up(&path, work, wait))));
        let start = Instant::now();
        loop {
            interrupt::check()?;
            if let Ok(client) = receiver.recv_timeout(Duration::from_millis(100)) {
                return client.with_context(|| format!("cannot use {}", socket.display()));
            }
            ensure!(
                start.elapsed() < PATIENCE,
                "{} does not answer; is another front end using it?",
                socket.display()
            );
        }
    }

    fn set_up(path: &str, work: Work, wait: Wait) -> Result<Self> {
        let mut blkio = Blkio::new("virtio-blk-vhost-user")?;
        blkio.set_str("path", path)?;
        blkio.set_bool("read-only", work.write_percent == 0)?;
        blkio.connect()?;
        let (offered, block) = (
            blkio.get_i32("max-queues")?,
            blkio.get_i32("request-alignment")?,
        );
        ensure!(
            work.queues as i32 <= offered,
            "it has only {offered} queues"
        );
        ensure!(
            work.size.is_multiple_of(block.max(1) as u64),
            "its blocks are {block} bytes"
        );
        let ring = (work.depth * DESCRIPTORS_PER_REQUEST)
            .next_power_of_two()
            .max(256);
        blkio.set_i32("queue-size", ring as i32)?;
        blkio.set_i32("num-queues", work.queues as i32)?;

        let (size, depth) = (work.size as usize, work.depth as usize);
        let rings = blkio.start()?.queues;
        let share = 2 * size * depth;
        let memory = blkio.alloc_mem_region((share * rings.len()).next_multiple_of(1 << 16))?;
        blkio.map_mem_region(&memory)?;
        let queues = rings
            .into_iter()
            .enumerate()
            .map(|(index, ring)| Virtqueue {
                ring,
                memory: memory.addr + index * share,
                size,
                wait,
                busy: vec![false; depth],
                completions: (0..depth).map(|_| MaybeUninit::uninit()).collect(),
                interrupts: 0,
            });
        Ok(Self {
            queues: queues.collect(),
            capacity: blkio.get_u64("capacity")?,
            pid: socket_peer(),
            _connection: blkio,
        })
    }
}

// SAFETY: libblkio's C interface lets a connection or a queue be used from any one thread at a time.
unsafe impl Send for Client {}
// SAFETY: as above; the buffers are this queue's alone.
unsafe impl Send for Virtqueue {}

/// libblkio keeps its socket to itself, but it is our only Unix socket whose peer is another process.
fn socket_peer() -> Option<u32> {
    let names = std::fs::read_dir("/proc/self/fd").ok()?.flatten();
    let numbers = names.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let peers = numbers.filter(|&number| number > 2).filter_map(|number| {
        // SAFETY: only queries are made; on a descriptor that has been closed they fail.
        let fd = unsafe { BorrowedFd::borrow_raw(number) };
        getpeername(fd)
            .ok()?
            .filter(|peer| peer.address_family() == AddressFamily::UNIX)?;
        Some(socket_peercred(fd).ok()?.pid.as_raw_nonzero().get() as u32)
    });
    peers.filter(|&pid| pid != std::process::id()).last()
}

/// One of a [`Client`]'s queues.
pub(super) struct Virtqueue {
    ring: Blkioq,
    /// The address of every slot's read buffer, and then of every slot's write buffer.
    memory: usize,
    size: usize,
    wait: Wait,
    busy: Vec<bool>,
    completions: Vec<MaybeUninit<Completion>>,
    interrupts: u64,
}

impl Virtqueue {
    fn addresses(&self, slot: usize) -> (*mut u8, *mut u8) {
        let read = self.memory + slot * self.size;
        (
            read as *mut u8,
            (read + self.busy.len() * self.size) as *mut u8,
        )
    }

    /// Kicks the back end if it needs that, and takes what has completed.
    fn take(&mut self, done: &mut Vec<usize>) -> Result<bool> {
        let count = self.ring.do_io(&mut self.completions, 0, None, None)?;
        for completion in &self.completions[..count] {
            // SAFETY: `do_io` filled as many as it returned.
            let Completion {
                user_data: slot,
                ret,
                ..
            } = *unsafe { completion.assume_init_ref() };
            if ret != 0 {
                bail!(super::Failure(format!(
                    "a request failed: {}",
                    std::io::Error::from_raw_os_error(-ret)
                )));
            }
            self.busy[slot] = false;
            done.push(slot);
        }
        Ok(count > 0)
    }

    /// Sleeps until an interrupt, or a little while. libblkio could, but would not say how many came.
    fn sleep(&mut self) {
        let fd = self
            .ring
            .get_completion_fd()
            .expect("this is not a polled queue");
        // SAFETY: the ring keeps its eventfd open.
        let fd = unsafe { BorrowedFd::borrow_raw(fd) };
        let a_while = Timespec {
            tv_sec: 0,
            tv_nsec: 200_000_000,
        };
        let _ = poll(&mut [PollFd::new(&fd, PollFlags::IN)], Some(&a_while));
        let mut count = [0; 8];
        if rustix::io::read(fd, &mut count).is_ok() {
            self.interrupts += u64::from_ne_bytes(count);
        }
    }
}

impl Queue for Virtqueue {
    fn submit(&mut self, slot: usize, request: Request) -> Result<()> {
        self.busy[slot] = true;
        let ((read, write), flags) = (self.addresses(slot), ReqFlags::empty());
        match request {
            Request::Read(offset) => self.ring.read(offset, read, self.size, slot, flags),
            Request::Write(offset) => self.ring.write(offset, write, self.size, slot, flags),
            Request::Flush => self.ring.flush(slot, flags),
        }
        Ok(())
    }

    fn reap(&mut self, done: &mut Vec<usize>) -> Result<()> {
        let mut since = None;
        while !self.take(done)? {
            if self.wait == Wait::Interrupt {
                self.ring.set_completion_fd_enabled(true);
                std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
                let raced = self.take(done)?;
                if !raced {
                    self.sleep();
                }
                self.ring.set_completion_fd_enabled(false);
                if raced {
                    break;
                }
            }
            let waited = since.get_or_insert_with(Instant::now).elapsed();
            if waited > Duration::from_millis(100) {
                interrupt::check()?;
                ensure!(
                    waited < PATIENCE,
                    super::Failure("the back end stopped answering".into())
                );
            }
        }
        Ok(())
    }

    fn buffers(&mut self, slot: usize) -> (&mut [u8], &mut [u8]) {
        assert!(!self.busy[slot]);
        let (read, write) = self.addresses(slot);
        // SAFETY: the two lie apart in a mapping that the ring keeps alive, and the back end is
        // done with them, since the slot is idle.
        unsafe {
            (
                std::slice::from_raw_parts_mut(read, self.size),
                std::slice::from_raw_parts_mut(write, self.size),
            )
        }
    }

    fn interrupts(&self) -> Option<u64> {
        Some(self.interrupts)
    }
}
