//! Sizes and durations as people type them, read by `faultblk-units`.
//!
//! These wrap that crate's items, so that its types are no part of this crate's interface.

use std::time::Duration;

/// Why a text is not a size or a duration.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(transparent)]
pub struct Error(faultblk_units::Error);

/// Parses a number of bytes, such as `4096`, `4k`, `10MiB` or `1.5G`.
pub fn parse_size(text: &str) -> Result<u64, Error> {
    faultblk_units::parse_size(text).map_err(Error)
}

/// Parses a time with its unit, such as `50us`, `1.5ms` or `2s`.
pub fn parse_duration(text: &str) -> Result<Duration, Error> {
    faultblk_units::parse_duration(text).map_err(Error)
}
