//! What the load generator drives: a virtqueue, or plain system calls as a yardstick.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::Result;
use faultblk_vm::Cancel;

/// The back end gave an error or the wrong data: its failure, not ours.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Failure(pub(crate) String);

/// A request, with its byte offset on the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Request {
    Read(u64),
    Write(u64),
    Flush,
}

/// Each of a queue's slots has at most one request in flight, and two buffers: one that its reads
/// fill and one that its writes send.
pub(crate) trait Queue: Send {
    /// Adds a request, which the back end need not see before it is published.
    fn submit(&mut self, slot: usize, request: Request) -> Result<()>;

    /// Shows the back end what was submitted, with a kick if it wants one.
    fn publish(&mut self) -> Result<()>;

    /// Publishes, waits for at least one request to succeed, and adds the slots of all that have to
    /// `done`.
    fn reap(&mut self, done: &mut Vec<usize>, cancel: &Cancel) -> Result<()>;

    /// Sets the read buffer and the write buffer of a slot that is idle.
    fn fill(&mut self, slot: usize, read: &[u8], write: &[u8]);

    /// What the read buffer of an idle slot holds.
    fn last_read(&mut self, slot: usize) -> Vec<u8>;

    /// Running counts, if this kind of queue has them.
    fn notifications(&self) -> Option<Notifications>;
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Notifications {
    pub(crate) kicks: u64,
    pub(crate) interrupts: u64,
}

/// `pread` and `pwrite` with no virtqueue and so one slot.
pub(crate) struct Bare {
    file: File,
    read: Vec<u8>,
    write: Vec<u8>,
}

impl Bare {
    pub(crate) fn new(file: File, size: usize) -> Self {
        Self {
            file,
            read: vec![0; size],
            write: vec![0; size],
        }
    }
}

impl Queue for Bare {
    fn submit(&mut self, _: usize, request: Request) -> Result<()> {
        match request {
            Request::Read(offset) => self.file.read_exact_at(&mut self.read, offset)?,
            Request::Write(offset) => self.file.write_all_at(&self.write, offset)?,
            Request::Flush => self.file.sync_data()?,
        }
        Ok(())
    }

    fn publish(&mut self) -> Result<()> {
        Ok(())
    }

    fn reap(&mut self, done: &mut Vec<usize>, _: &Cancel) -> Result<()> {
        done.push(0);
        Ok(())
    }

    fn fill(&mut self, _: usize, read: &[u8], write: &[u8]) {
        self.read.copy_from_slice(read);
        self.write.copy_from_slice(write);
    }

    fn last_read(&mut self, _: usize) -> Vec<u8> {
        self.read.clone()
    }

    fn notifications(&self) -> Option<Notifications> {
        None
    }
}
