//! What a worker borrows to serve requests: the rules, the storage and the power.
//!
//! A drive knows block requests and buffers. It knows no virtio, and owns no worker.

mod shared;
mod transfer;
mod unit;

pub(crate) use shared::{PendingCut, Shared};
pub(crate) use transfer::{Step, Transfer};
pub(crate) use unit::Drive;
