//! Sizes, durations and text encodings as people type them.
//!
//! The device, the host's tools and the guest all read their input through this crate, so a
//! spelling that one of them accepts is accepted by all.

#![no_std]

extern crate alloc;

mod quantity;
pub mod text;

pub use quantity::{Error, RoundedDuration, RoundedSize, parse_duration, parse_size};
