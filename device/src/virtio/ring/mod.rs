//! The device's side of a virtqueue.
//!
//! The guest can rewrite a ring at any moment, so each field is read once and checked before use.
//! A request is taken in three steps: `peek` names it, `walk` visits its buffers, and `advance`
//! steps past it. Requests may complete in any order, and `publish` shows a batch of completions
//! to the driver at once.

mod chain;
mod split;
mod split_inflight;

pub(crate) use chain::Broken;
pub(super) use chain::Buffer;
pub(crate) use split::{AvailIndex, SplitRing as Ring};
#[cfg(any(test, feature = "bench"))]
pub(super) use split::{SplitRing, buffer as split_buffer};
