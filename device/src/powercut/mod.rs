//! What a power cut can leave on a disk. The volatile cache and the crash explorer both ask here.
//!
//! - A write is *at risk* from its submission until it is durable. A flush makes it durable if the
//!   write was answered before the flush appeared in the ring, and only once the flush has been
//!   answered with success. A forced write (FUA, write-through) is durable once it is answered.
//!   [`Flight`] holds those times, [`AtRisk`] keeps the account as they pass, and
//!   [`durable_points`] works it out for a whole log.
//! - Each sector ends, independently, as its durable version or as any later one: [`Versions`].
//! - A write that the cut interrupts may be stored in part: [`Tear`].
//!
//! Nothing here does I/O or holds data.

mod at_risk;
mod flight;
mod points;
mod tear;

pub use at_risk::{AtRisk, Barrier, Versions, Write, WriteId};
pub use flight::Flight;
pub use points::{NEVER, Step, durable_points};
pub use tear::{Pattern, Tear};
