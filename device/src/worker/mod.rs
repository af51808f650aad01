//! The request path. A worker takes requests from some of the queues, has the rules plan each,
//! carries them out on a drive, and completes them.

mod event_loop;
mod execute;
mod job;
mod poll;
mod queue;
mod shared;

pub(crate) use event_loop::Worker;
pub(crate) use shared::{SharedWorker, Wakeup};
