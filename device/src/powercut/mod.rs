//! What a power cut can leave on a disk. The volatile cache and the crash explorer both ask here.
//!
//! - A write is *at risk* until a flush submitted after it has completed, or until it is made
//!   durable by itself (FUA, write-through, eviction). [`AtRisk`] keeps that account.
//! - Each sector ends, independently, as its durable version or as any later one: [`Versions`].
//! - A write that the cut interrupts may be stored in part: [`Tear`].
//!
//! Nothing here does I/O or holds data.

mod at_risk;
mod tear;

pub use at_risk::{AtRisk, Barrier, Versions, Write, WriteId};
pub use tear::{Pattern, Tear};
