//! Pipes: a bounded queue of bytes between a reading end and a writing end.

use alloc::collections::VecDeque;
use alloc::sync::Arc;

use crate::error::{Error, Result};
use crate::sync::{Monitor, Scheduler};

/// How much a pipe holds before its writer waits.
const CAPACITY: usize = 64 << 10;
/// A write of up to this much is never interleaved with another.
const ATOMIC_BYTES: usize = 4096;

#[derive(Default)]
struct Pipe {
    queue: VecDeque<u8>,
    /// Whether either end has been closed.
    broken: bool,
}

pub(super) struct PipeEnd(Arc<Monitor<Pipe>>);

impl PipeEnd {
    pub(super) fn pair(scheduler: Arc<dyn Scheduler>) -> (Self, Self) {
        let pipe = Arc::new(Monitor::new(Pipe::default(), scheduler));
        (Self(pipe.clone()), Self(pipe))
    }

    /// Waits for some bytes, or for the writer to go.
    pub(super) fn read(&self, data: &mut [u8]) -> usize {
        let mut pipe = self.0.lock();
        while pipe.queue.is_empty() && !pipe.broken && !data.is_empty() {
            pipe = self.0.wait(pipe);
        }
        let count = data.len().min(pipe.queue.len());
        for (byte, queued) in data.iter_mut().zip(pipe.queue.drain(..count)) {
            *byte = queued;
        }
        self.0.notify(pipe);
        count
    }

    /// Queues all of `data`, unless the reader goes first.
    pub(super) fn write(&self, data: &[u8]) -> Result<usize> {
        let mut done = 0;
        for piece in data.chunks(ATOMIC_BYTES) {
            let mut pipe = self.0.lock();
            while pipe.queue.len() + piece.len() > CAPACITY && !pipe.broken {
                pipe = self.0.wait(pipe);
            }
            if pipe.broken {
                return if done == 0 {
                    Err(Error::BrokenPipe)
                } else {
                    Ok(done)
                };
            }
            pipe.queue.extend(piece);
            self.0.notify(pipe);
            done += piece.len();
        }
        Ok(done)
    }
}

impl Drop for PipeEnd {
    fn drop(&mut self) {
        let mut pipe = self.0.lock();
        pipe.broken = true;
        self.0.notify(pipe);
    }
}
