//! Sizes and durations as people type them: a decimal number and a unit, in any letter case.

pub use faultblk_units::{Error, parse_duration, parse_size};
