//! The states that a power cut could leave: naming them, reading them and choosing among them.
//! Nothing here knows a file system.

mod hashes;
mod index;
mod sample;
mod search;
mod shrink;
mod state;
mod subsets;
#[cfg(test)]
pub(super) mod tests;
mod timeline;
mod view;

use std::fmt;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

pub(super) use hashes::Hashes;
pub(super) use search::{Coverage, Found, Moments, Plan, Search, Tally};
pub(super) use shrink::shrink;
pub(super) use state::{Damage, Inclusive, Name, State};
pub(super) use timeline::{Entry, Mark, Timeline};
pub(super) use view::Disk;

/// When a completed write becomes durable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Cache {
    /// At the next flush, or at once if it is flagged FUA
    #[default]
    Volatile,
    /// At once: only the write in flight is at risk
    WriteThrough,
}

/// How much of a write at risk a cut may keep. Each kind includes those before it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize,
)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Tearing {
    /// All or nothing
    None,
    /// Any of its sectors
    #[default]
    Sector,
    /// Any of its bytes
    Byte,
    /// Any of its bytes, or noise in place of a sector
    Garbage,
}

fn spell(value: &impl ValueEnum, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let spelling = value.to_possible_value().expect("no variant is hidden");
    f.write_str(spelling.get_name())
}

impl fmt::Display for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        spell(self, f)
    }
}

impl fmt::Display for Tearing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        spell(self, f)
    }
}
