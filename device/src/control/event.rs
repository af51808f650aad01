//! What a device reports as it happens. Each type is also its form in JSON, and a line of text.

use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::powercut::Tear;

/// The unit of every sector number, whatever the block size (virtio 1.2, 5.2.6).
pub(crate) const SECTOR: u64 = 512;

/// What a request asks of the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Op {
    /// Read sectors.
    Read,
    /// Write sectors.
    Write,
    /// Make the completed writes durable.
    Flush,
    /// Give sectors up.
    Discard,
    /// Fill sectors with zeros.
    Zeroes,
}

impl Op {
    pub(crate) const ALL: [Self; 5] = [
        Self::Read,
        Self::Write,
        Self::Flush,
        Self::Discard,
        Self::Zeroes,
    ];

    pub(crate) fn name(self) -> &'static str {
        ["read", "write", "flush", "discard", "zeroes"][self as usize]
    }
}

/// What a power cut takes from the volatile cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Lose {
    /// Every write that is not durable
    All,
    /// Nothing
    None,
    /// Each sector ends as any of its versions since it was last durable
    #[default]
    Random,
}

/// A request, as the rules see it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct RequestInfo {
    /// The queue that it came on, from 0.
    pub queue: u16,
    /// What it asks.
    pub op: Op,
    /// Its first 512-byte sector; 0 for a flush.
    pub sector: u64,
    /// How many bytes of the disk it covers; 0 for a flush.
    pub bytes: u64,
}

impl RequestInfo {
    pub(crate) fn sectors(&self) -> Range<u64> {
        self.sector..self.sector.saturating_add(self.bytes / SECTOR)
    }

    /// The bytes of the disk that it covers.
    pub(crate) fn range(&self) -> Range<u64> {
        self.sector * SECTOR..self.sector * SECTOR + self.bytes
    }
}

/// A rule has fired.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fault {
    /// The rule's id.
    pub id: u64,
    /// The rule's text.
    pub rule: String,
    /// The request that it struck.
    pub request: RequestInfo,
    /// What happens to the request, in words for people.
    pub effect: String,
    /// What is stored, if the write is torn.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tear: Option<Tear>,
}

/// The power has been cut, and the image holds what that left.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Cut {
    /// The id of the rule that cut it, or `None` for a command.
    pub rule: Option<u64>,
    /// What it was to take from the volatile cache.
    pub lose: Lose,
    /// How many 512-byte sectors had a write that was not yet durable.
    pub sectors_at_risk: u64,
    /// How many of those went back to an older version.
    pub sectors_lost: u64,
}

/// Something that happened to the device.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Event {
    /// A rule has fired.
    Fault(Fault),
    /// The power has been cut.
    PowerCut(Cut),
    /// The power is back.
    PowerOn,
    /// A front end has connected.
    Connected,
    /// It has gone, and all that it was told is written is in the image.
    Disconnected,
    /// The driver broke a queue, which is ignored until it is set up again.
    QueueStopped {
        /// Which, from 0.
        queue: u16,
        /// What the driver did.
        reason: String,
    },
    /// Something went wrong that no rule asked for: a bad request, or an error on the host.
    Warning {
        /// What, in words for people.
        message: String,
    },
    /// This subscriber fell too far behind, and events were left out here.
    Missed {
        /// How many.
        events: u64,
    },
    /// An event from a newer daemon.
    #[serde(other)]
    Unknown,
}

impl fmt::Display for Op {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

impl fmt::Display for Lose {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["all", "none", "random"][*self as usize])
    }
}

impl fmt::Display for RequestInfo {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Range { start, end } = self.sectors();
        match end - start {
            0 => write!(f, "{}", self.op),
            1 => write!(f, "{} of sector {start}", self.op),
            _ => write!(f, "{} of sectors {start}-{}", self.op, end - 1),
        }?;
        write!(f, " on queue {}", self.queue)
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "rule {} ({}): {}: {}",
            self.id, self.rule, self.request, self.effect
        )
    }
}

impl fmt::Display for Cut {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("power cut")?;
        if let Some(rule) = self.rule {
            write!(f, " by rule {rule}")?;
        }
        match self.sectors_at_risk {
            0 => f.write_str(": no completed write was at risk"),
            at_risk => write!(
                f,
                ": {} of {at_risk} unflushed sectors lost",
                self.sectors_lost
            ),
        }
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Fault(fault) => fault.fmt(f),
            Self::PowerCut(cut) => cut.fmt(f),
            Self::PowerOn => f.write_str("power on"),
            Self::Connected => f.write_str("front end connected"),
            Self::Disconnected => f.write_str("front end gone"),
            Self::QueueStopped { queue, reason } => write!(f, "queue {queue} stopped: {reason}"),
            Self::Warning { message } => f.write_str(message),
            Self::Missed { events } => write!(f, "{events} events came too fast to be shown"),
            Self::Unknown => f.write_str("an event that this version does not know"),
        }
    }
}
