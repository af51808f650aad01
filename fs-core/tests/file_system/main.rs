//! The file system's tests, on disks in memory.

mod calls;
mod corruption;
mod cost;
mod failures;
mod formats;
mod limits;
mod model;
mod permissions;
mod power_cuts;
mod support;
mod threads;
