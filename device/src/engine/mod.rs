//! What a worker borrows to serve requests: the rules, the store and the power.
//!
//! A disk knows block requests and buffers. It knows no virtio, and owns no worker.

mod disk;
mod shared;
mod transfer;

pub(crate) use disk::Disk;
pub(crate) use shared::{PendingCut, Shared};
pub(crate) use transfer::{Step, Transfer};
