//! The kinds of disk that can be explored: when a write is durable, how it tears, and what a
//! discard leaves.

use std::fmt;

use serde::{Deserialize, Serialize};

/// When an answered write becomes durable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Cache {
    /// When a later flush is answered, or at once if it is flagged FUA
    #[default]
    Volatile,
    /// At once: only the writes in flight are at risk
    WriteThrough,
}

/// How much of a write at risk a cut may keep. Each kind includes those before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Tearing {
    /// All or nothing
    None,
    /// Any of its sectors, or of its larger tear units
    #[default]
    Sector,
    /// Any of its bytes
    Byte,
    /// Any of its bytes, or noise in place of a sector
    Garbage,
}

impl Tearing {
    /// Whether it tears inside a sector, in more ways than could ever be listed.
    pub(crate) fn is_sampled(self) -> bool {
        self >= Self::Byte
    }
}

/// What a discarded range holds afterwards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "clap", derive(clap::ValueEnum))]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Discard {
    /// Zeros: a discard is a write like any other
    #[default]
    Zero,
    /// The old data: the disk ignores discards
    Keep,
}

impl fmt::Display for Cache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl fmt::Display for Tearing {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

impl fmt::Display for Discard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
