//! A vhost-user virtio-blk back end that fails on command.
//!
//! [`Daemon`] serves an image on a socket from background threads. Its [`Handle`], or a [`Client`]
//! of the control socket, adds fault rules, cuts the power and reads statistics:
//!
//! ```
//! use faultblkd::{Config, Control, Daemon};
//!
//! # let dir = tempfile::tempdir()?;
//! # let (image, socket) = (dir.path().join("disk.img"), dir.path().join("disk.sock"));
//! # std::fs::write(&image, [0; 4096])?;
//! let daemon = Daemon::start(&Config::new(&image), &socket)?;
//! daemon.handle().add("error,op=write,nth=3")?;
//! // Run a guest on `socket` here.
//! let never_fired = daemon.stop()?;
//! assert_eq!(never_fired[0].rule, "error,op=write,nth=3");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A request goes one way through the modules:
//!
//! ```text
//! vhost_user → virtio::ring → virtio::request → fault → disk::{recorder → cache → image}
//! ```
//!
//! `worker` carries it along that path, and `control` steers from the side.

pub mod cli;
mod config;
pub mod container;
mod control;
mod daemon;
mod device;
mod disk;
mod error;
mod fault;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
pub mod powercut;
mod random;
mod socket;
mod sys;
pub mod units;
mod vhost_user;
mod virtio;
mod worker;
pub mod writelog;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use config::{Config, FaultOptions};
pub use control::{
    Client, Control, Cut, Event, Events, Fault, Handle, Lose, Op, OpStats, RequestInfo, RuleStatus,
    Stats,
};
pub use daemon::Daemon;
pub use error::Error;
pub use fault::{Rule, RuleError};

/// Locks a mutex even if its last holder panicked, so that the device can still be stopped.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
