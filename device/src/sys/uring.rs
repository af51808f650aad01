//! io_uring, for I/O that would block. It owns a request's buffers while the kernel uses them.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, RawFd};

use io_uring::types::{Fixed, FsyncFlags};
use io_uring::{IoUring, opcode};
use rustix::fs::FallocateFlags;

use super::Buffers;

/// How many operations the kernel may hold at once.
const DEPTH: u32 = 256;
const DATA_FILE: Fixed = Fixed(0);
const SYNC_FILE: Fixed = Fixed(1);

/// Something to do to the image.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Operation {
    Read {
        offset: u64,
    },
    Write {
        offset: u64,
    },
    Allocate {
        offset: u64,
        len: u64,
        mode: FallocateFlags,
    },
    Sync,
}

/// An operation in the kernel's hands, with the caller's `tag` for it.
pub(crate) struct Task<T> {
    pub(crate) operation: Operation,
    pub(crate) tag: T,
    pub(crate) buffers: Buffers,
}

pub(crate) struct Uring<T> {
    ring: IoUring,
    /// Each task is at the index that the kernel hands back.
    flying: Vec<Option<Task<T>>>,
    free: Vec<usize>,
}

impl<T> Uring<T> {
    /// Syncs go to `sync`, and all else to `data`.
    pub(crate) fn new(data: &File, sync: &File) -> io::Result<Self> {
        let ring = IoUring::new(DEPTH)?;
        ring.submitter()
            .register_files(&[data.as_raw_fd(), sync.as_raw_fd()])?;
        // A sandbox may allow a ring to be made, and not to be used.
        ring.submit()?;
        let flying = (0..DEPTH).map(|_| None).collect();
        Ok(Self {
            ring,
            flying,
            free: (0..DEPTH as usize).rev().collect(),
        })
    }

    pub(crate) fn is_idle(&self) -> bool {
        self.free.len() == self.flying.len()
    }

    pub(crate) fn is_full(&self) -> bool {
        self.free.is_empty()
    }

    /// Queues an operation on the data of `buffers`, for the next `submit`. It must not be full.
    pub(crate) fn push(&mut self, operation: Operation, tag: T, buffers: Buffers) {
        let index = self.free.pop().expect("the caller made room");
        let (vectors, count) = (buffers.data().as_ptr().cast(), buffers.data().len() as u32);
        let entry = match operation {
            Operation::Read { offset } => opcode::Readv::new(DATA_FILE, vectors, count)
                .offset(offset)
                .build(),
            Operation::Write { offset } => opcode::Writev::new(DATA_FILE, vectors, count)
                .offset(offset)
                .build(),
            Operation::Allocate { offset, len, mode } => opcode::Fallocate::new(DATA_FILE, len)
                .offset(offset)
                .mode(mode.bits() as i32)
                .build(),
            Operation::Sync => opcode::Fsync::new(SYNC_FILE)
                .flags(FsyncFlags::DATASYNC)
                .build(),
        };
        self.flying[index] = Some(Task {
            operation,
            tag,
            buffers,
        });
        // SAFETY: the vectors are on the heap, and they and their memory belong to `buffers`,
        // which stays in `flying` until the kernel reports completion, even if `self` is dropped.
        let pushed = unsafe { self.ring.submission().push(&entry.user_data(index as u64)) };
        pushed.expect("the submission queue has an entry for each index");
    }

    /// Hands what is queued to the kernel. What it has no room for now stays queued.
    pub(crate) fn submit(&mut self) {
        if self.has_unsubmitted() {
            let _ = self.ring.submit();
        }
    }

    pub(crate) fn has_unsubmitted(&mut self) -> bool {
        !self.ring.submission().is_empty()
    }

    fn has_completion(&mut self) -> bool {
        !self.ring.completion().is_empty()
    }

    /// Waits until `pop` has something, unless nothing is in flight.
    pub(crate) fn wait(&mut self) {
        while !self.is_idle() && !self.has_completion() {
            let _ = self.ring.submit_and_wait(1);
        }
    }

    /// Takes one finished operation, with the bytes that it moved.
    pub(crate) fn pop(&mut self) -> Option<(Task<T>, io::Result<u64>)> {
        let entry = self.ring.completion().next()?;
        let index = entry.user_data() as usize;
        let task = self.flying[index].take()?;
        self.free.push(index);
        let result = entry.result();
        Some((
            task,
            u64::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result)),
        ))
    }
}

impl<T> AsRawFd for Uring<T> {
    fn as_raw_fd(&self) -> RawFd {
        self.ring.as_raw_fd()
    }
}

impl<T> Drop for Uring<T> {
    fn drop(&mut self) {
        while !self.is_idle() {
            self.wait();
            self.pop();
        }
    }
}
