//! The driver's interface: batches of reads and writes, and flushes, from any number of tasks.
//!
//! Data is copied through buffers that the queue owns, so a caller's memory is its own again as
//! soon as a call returns, whatever the device does later.

use alloc::vec::Vec;
use core::sync::atomic::{AtomicBool, Ordering};

use super::setup::feature;
use super::stream::SharedQueue;
use super::{Error, Hardware, Memory, Operation, Options, Request, Stream};

/// The driver of one virtio block device. Offsets and lengths are in bytes.
pub struct Driver<H: Hardware> {
    pub(crate) hardware: H,
    pub(super) options: Options,
    pub(super) features: u64,
    pub(super) bytes: u64,
    pub(super) block_bytes: u32,
    pub(super) queues: Vec<SharedQueue<H::Memory>>,
    /// A write was abandoned. It may land at any time, on top of a newer one.
    pub(super) write_in_doubt: AtomicBool,
}

/// What a disk has done since it started.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Counters {
    /// Requests submitted on each queue.
    pub requests: Vec<u64>,
    /// Notifications sent to the device.
    pub kicks: u64,
    /// Interrupts taken.
    pub interrupts: u64,
    /// Requests that the device failed.
    pub errors: u64,
    /// Waits that reached their deadline.
    pub timeouts: u64,
}

impl<H: Hardware> Driver<H> {
    /// The capacity.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// The logical block size: the least that can be written.
    pub fn block_bytes(&self) -> u32 {
        self.block_bytes
    }

    /// Whether the device refuses writes.
    pub fn is_read_only(&self) -> bool {
        self.has(feature::RO)
    }

    /// Whether the queues are packed rings rather than split ones.
    pub fn is_packed(&self) -> bool {
        self.has(feature::RING_PACKED)
    }

    /// The number of queues in use. CPU `n` uses queue `n` modulo this.
    pub fn queues(&self) -> usize {
        self.queues.len()
    }

    /// How many requests fit in a queue at once.
    pub(crate) fn depth(&self) -> usize {
        self.queues
            .iter()
            .map(|shared| shared.state.lock().queue.capacity())
            .min()
            .unwrap_or(0)
    }

    /// The counts so far.
    pub fn counters(&self) -> Counters {
        let mut total = Counters {
            interrupts: self.hardware.interrupts(),
            ..Counters::default()
        };
        for shared in &self.queues {
            let state = shared.state.lock();
            total.requests.push(state.counts.requests);
            total.kicks += state.counts.kicks;
            total.errors += state.counts.errors;
            total.timeouts += state.counts.timeouts;
        }
        total
    }

    /// Fills each buffer from its offset, all at once. A read may cover part of a block.
    pub fn read(&self, runs: &mut [(u64, &mut [u8])]) -> Result<(), Error> {
        let block = u64::from(self.block_bytes);
        if self.options.skip_wait.is_some() {
            // A read sees every earlier write, so that only a power cut reveals the bug.
            self.finish(Stream::new(self), Operation::Read)?;
        }
        let mut stream = Stream::new(self);
        for (tag, (offset, bytes)) in runs.iter().enumerate() {
            let before = offset % block;
            let data =
                self.allocate((before as usize + bytes.len()).next_multiple_of(block as _))?;
            stream.push(Request {
                operation: Operation::Read,
                offset: offset - before,
                data,
                tag,
            })?;
        }
        stream.finish(|request| {
            let (offset, bytes) = &mut runs[request.tag];
            request
                .data
                .read((*offset - request.offset) as usize, bytes);
        })
    }

    /// Writes whole blocks, all at once and in no particular order.
    pub fn write(&self, runs: &[(u64, &[u8])]) -> Result<(), Error> {
        let mut stream = Stream::new(self);
        for &(offset, bytes) in runs {
            let mut data = self.allocate(bytes.len())?;
            data.write(0, bytes);
            stream.push(Request {
                operation: Operation::Write,
                offset,
                data,
                tag: 0,
            })?;
        }
        self.finish(stream, Operation::Write)
    }

    /// Makes every finished write durable. A device without FLUSH has no cache (5.2.6.2).
    pub fn flush(&self) -> Result<(), Error> {
        if !self.has(feature::FLUSH) {
            return Ok(());
        }
        let mut stream = Stream::new(self);
        stream.push(Request {
            operation: Operation::Flush,
            offset: 0,
            data: self.allocate(0)?,
            tag: 0,
        })?;
        self.finish(stream, Operation::Flush)
    }

    /// Runs the requests of one call and waits for them, unless [`Options::skip_wait`] applies.
    fn finish(&self, mut stream: Stream<H>, operation: Operation) -> Result<(), Error> {
        if let Some(skipped) = self.options.skip_wait
            && !stream.adopt_detached()
            && skipped == operation
        {
            stream.detach()?;
        }
        stream.finish(drop)
    }

    /// Refuses a request that is misaligned, out of range or not allowed.
    pub(super) fn check(&self, request: &Request<H::Memory>) -> Result<(), Error> {
        let (offset, size) = (request.offset, request.data.size() as u64);
        match request.operation {
            Operation::Flush => Ok(()),
            Operation::Write if self.is_read_only() => Err(Error::ReadOnly),
            Operation::Write if self.write_in_doubt.load(Ordering::Acquire) => {
                Err(Error::WriteInDoubt)
            }
            _ if size == 0 || !(offset | size).is_multiple_of(self.block_bytes.into()) => {
                Err(Error::Misaligned(self.block_bytes))
            }
            _ if offset > self.bytes || size > self.bytes - offset => Err(Error::OutOfRange),
            _ => Ok(()),
        }
    }

    /// Allocates no more than one descriptor can describe.
    pub(crate) fn allocate(&self, size: usize) -> Result<H::Memory, Error> {
        u32::try_from(size)
            .ok()
            .and_then(|_| self.hardware.allocate(size))
            .ok_or(Error::OutOfMemory)
    }

    pub(super) fn has(&self, feature: u64) -> bool {
        self.features & feature != 0
    }
}
