//! The front ends that put a load on a back end: our own, and libblkio as an independent check.

mod blkio;
mod front_end;
mod memory;
mod virtqueue;

use std::os::fd::{BorrowedFd, RawFd};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::Failure;
use super::driver::{Driver, FrontEnd};
use super::queue::Queue;
use super::work::Work;
use crate::interrupt;

/// A back end that answers nothing for this long is taken to be dead.
const PATIENCE: Duration = Duration::from_secs(30);
/// A request takes three descriptors, unless they are in an indirect table.
const DESCRIPTORS_PER_REQUEST: u32 = 3;

/// The back end lacks something that the load or the driver needs.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct Unsupported(String);

/// A connection, which ends when this is dropped.
pub(super) struct Client {
    pub(super) queues: Vec<Box<dyn Queue>>,
    pub(super) capacity: u64,
    /// The back end's process, if it can be seen from here.
    pub(super) pid: Option<u32>,
    _connection: Box<dyn Send>,
}

impl Client {
    /// Connects with the queues and buffers that `work` needs, able to write only if it does.
    pub(super) fn connect(socket: &Path, work: Work, driver: Driver) -> Result<Self> {
        let (sender, receiver) = std::sync::mpsc::channel();
        let connect = match driver.front_end {
            FrontEnd::Own => front_end::connect,
            FrontEnd::Libblkio => blkio::connect,
        };
        // Both wait for ever on a back end that is busy with another front end.
        let path = socket.to_owned();
        std::thread::spawn(move || drop(sender.send(connect(&path, work, driver))));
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
}

/// Refuses a load that a disk with this many queues, and blocks of this size, cannot take.
fn check_fit(work: Work, queues: u32, block: u64) -> Result<()> {
    require(
        work.queues <= queues,
        format!("it has only {queues} queues"),
    )?;
    let is_aligned = work.size.is_multiple_of(block.max(1));
    require(is_aligned, format!("its blocks are {block} bytes"))
}

fn require(is_supported: bool, otherwise: impl Into<String>) -> Result<()> {
    ensure!(is_supported, Unsupported(otherwise.into()));
    Ok(())
}

/// The number of entries in each ring.
fn ring_size(work: Work) -> u16 {
    let descriptors = work.slots_per_queue() as u32 * DESCRIPTORS_PER_REQUEST;
    descriptors.next_power_of_two().max(256) as u16
}

/// Sleeps until an interrupt, or a little while, and returns how many came.
#[allow(unsafe_code)]
fn sleep(eventfd: RawFd) -> u64 {
    // SAFETY: each caller's queue keeps its eventfd open.
    let eventfd = unsafe { BorrowedFd::borrow_raw(eventfd) };
    let a_while = Timespec {
        tv_sec: 0,
        tv_nsec: 200_000_000,
    };
    let _ = poll(&mut [PollFd::new(&eventfd, PollFlags::IN)], Some(&a_while));
    let mut count = [0; 8];
    rustix::io::read(eventfd, &mut count).map_or(0, |_| u64::from_ne_bytes(count))
}

/// Bounds one wait for completions.
#[derive(Default)]
struct Deadline {
    since: Option<Instant>,
    spins: u32,
}

impl Deadline {
    /// Fails if the wait has been too long, or was interrupted.
    fn check(&mut self) -> Result<()> {
        let waited = self.since.get_or_insert_with(Instant::now).elapsed();
        if waited > Duration::from_millis(100) {
            interrupt::check()?;
            ensure!(
                waited < PATIENCE,
                Failure("the back end stopped answering".into())
            );
        }
        Ok(())
    }

    /// The same for a turn of a polling loop, in which reading the clock would take most of the time.
    fn spin(&mut self) -> Result<()> {
        self.spins = self.spins.wrapping_add(1);
        match self.spins % 4096 {
            0 => self.check(),
            _ => Ok(()),
        }
    }
}
