//! What the load generator drives: a virtqueue, or plain system calls as a yardstick.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::Result;

/// A request, with its byte offset on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Request {
    Read(u64),
    Write(u64),
    Flush,
}

/// Each of a queue's slots has at most one request in flight, and two buffers: one that its reads
/// fill and one that its writes send.
pub(super) trait Queue: Send {
    fn submit(&mut self, slot: usize, request: Request) -> Result<()>;

    /// Waits for at least one request to succeed, and adds the slots of all that have to `done`.
    fn reap(&mut self, done: &mut Vec<usize>) -> Result<()>;

    /// The read buffer and the write buffer of a slot that is idle.
    fn buffers(&mut self, slot: usize) -> (&mut [u8], &mut [u8]);

    /// Interrupts received so far, if this kind of queue has them and kicks.
    fn interrupts(&self) -> Option<u64>;
}

/// `pread` and `pwrite` with no virtqueue and so one slot.
pub(super) struct Bare<'a> {
    file: &'a File,
    read: Vec<u8>,
    write: Vec<u8>,
}

impl<'a> Bare<'a> {
    pub(super) fn new(file: &'a File, size: usize) -> Self {
        Self {
            file,
            read: vec![0; size],
            write: vec![0; size],
        }
    }
}

impl Queue for Bare<'_> {
    fn submit(&mut self, _: usize, request: Request) -> Result<()> {
        match request {
            Request::Read(offset) => self.file.read_exact_at(&mut self.read, offset)?,
            Request::Write(offset) => self.file.write_all_at(&self.write, offset)?,
            Request::Flush => self.file.sync_data()?,
        }
        Ok(())
    }

    fn reap(&mut self, done: &mut Vec<usize>) -> Result<()> {
        done.push(0);
        Ok(())
    }

    fn buffers(&mut self, _: usize) -> (&mut [u8], &mut [u8]) {
        (&mut self.read, &mut self.write)
    }

    fn interrupts(&self) -> Option<u64> {
        None
    }
}
