//! A vhost-user virtio-blk back end that fails on command.

pub mod powercut;
mod random;
pub mod units;
pub mod writelog;
