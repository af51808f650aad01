//! virtio-blk as a driver sees it. Section numbers are those of the virtio 1.2 specification.

#[cfg(any(test, feature = "bench"))]
pub(crate) mod comparison;
mod inflight;
pub(crate) mod request;
mod ring;
mod settings;
mod vring;

pub(crate) use inflight::{InflightLayout, InflightMemory};
pub(crate) use ring::{AvailIndex, Broken, Layout, Ring};
pub(crate) use settings::{Settings, features};
pub(crate) use vring::{SHARE_MEMORY, Vring};
