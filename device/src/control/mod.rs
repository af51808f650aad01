//! Steering a running device, from the same process or over its control socket.

mod client;
mod event;
mod hub;
pub(crate) mod server;
mod stats;

use std::fmt;
use std::sync::Arc;

pub use client::Client;
pub(crate) use event::SECTOR;
pub use event::{Cut, Event, Fault, Lose, Op, RequestInfo};
pub use hub::Events;
pub(crate) use hub::Hub;
use serde::{Deserialize, Serialize};
pub(crate) use stats::Meter;
pub use stats::{OpStats, Stats};

use crate::Error;
use crate::device::Device;

/// The commands that a device takes. [`Handle`] and [`Client`] are its only implementations.
pub trait Control: sealed::Sealed {
    /// Arms a rule. It applies to requests that arrive from now on.
    fn add(&self, rule: &str) -> Result<RuleStatus, Error>;

    /// The armed rules, oldest first.
    fn list(&self) -> Result<Vec<RuleStatus>, Error>;

    /// Disarms a rule, and lets go of the requests that it holds.
    fn remove(&self, id: u64) -> Result<(), Error>;

    /// Removes every rule.
    fn clear(&self) -> Result<(), Error>;

    /// Totals since the device started.
    fn stats(&self) -> Result<Stats, Error>;

    /// Puts a note in the write log, after every request that has completed.
    fn mark(&self, text: &str) -> Result<(), Error>;

    /// Cuts the power. On return the image holds the crash state, and the device answers nothing
    /// until [`power_on`](Self::power_on) or the next front end.
    fn power_cut(&self, lose: Lose) -> Result<Cut, Error>;

    /// Restores the power. The requests that were in flight at the cut fail.
    fn power_on(&self) -> Result<(), Error>;
}

/// Keeps other crates from implementing [`Control`], so that it can gain commands.
mod sealed {
    pub trait Sealed {}
    impl Sealed for super::Handle {}
    impl Sealed for super::Client {}
}

/// A rule, and what it has done.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RuleStatus {
    /// Counts from 1, and is never reused.
    pub id: u64,
    /// Its text.
    pub rule: String,
    /// How many requests it has picked.
    pub picked: u64,
    /// On how many of those it has fired.
    pub fired: u64,
}

impl fmt::Display for RuleStatus {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "rule {} ({}): picked {}, fired {}",
            self.id, self.rule, self.picked, self.fired
        )
    }
}

/// A line that a client sends.
#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case", deny_unknown_fields)]
enum Command {
    // Serde refuses unknown fields only in variants that have braces.
    Version {},
    Add {
        rule: String,
    },
    List {},
    Remove {
        id: u64,
    },
    Clear {},
    Stats {},
    Mark {
        text: String,
    },
    PowerCut {
        #[serde(default)]
        lose: Lose,
    },
    PowerOn {},
    Events {},
}

/// The line that answers it.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Reply<T> {
    Ok(T),
    Error(String),
}

/// Controls a [`Daemon`](crate::Daemon) of this process. Once that has stopped, only `list` and
/// `stats` still succeed.
#[derive(Clone)]
pub struct Handle(pub(crate) Arc<Device>);

impl Handle {
    /// The events from now on.
    pub fn subscribe(&self) -> Events {
        self.0.events.subscribe()
    }
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Handle").field(&self.0.config.image).finish()
    }
}

impl Control for Handle {
    fn add(&self, rule: &str) -> Result<RuleStatus, Error> {
        self.0.running()?.add_rule(rule.parse()?)
    }

    fn list(&self) -> Result<Vec<RuleStatus>, Error> {
        Ok(self.0.rules().list())
    }

    fn remove(&self, id: u64) -> Result<(), Error> {
        match self.0.running()?.remove_rules(Some(id)) {
            0 => Err(Error::Refused(format!("no rule has the id {id}"))),
            _ => Ok(()),
        }
    }

    fn clear(&self) -> Result<(), Error> {
        self.0.running()?.remove_rules(None);
        Ok(())
    }

    fn stats(&self) -> Result<Stats, Error> {
        Ok(self.0.stats())
    }

    fn mark(&self, text: &str) -> Result<(), Error> {
        self.0.running()?.disk.mark(text)
    }

    fn power_cut(&self, lose: Lose) -> Result<Cut, Error> {
        self.0.running()?.power_cut(None, lose)
    }

    fn power_on(&self) -> Result<(), Error> {
        self.0.running()?.power_on();
        Ok(())
    }
}
