//! virtio-blk as a driver sees it. Section numbers are those of the virtio 1.2 specification.

pub(crate) mod request;
mod ring;
mod settings;

pub(crate) use ring::{Broken, Ring};
pub(crate) use settings::{Settings, features};
