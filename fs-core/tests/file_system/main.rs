//! The file system's tests, on disks in memory.

mod calls;
mod corruption;
mod cost;
mod failures;
mod fork;
mod formats;
mod layouts;
mod limits;
mod misfits;
mod model;
mod permissions;
mod power_cuts;
mod support;
mod threads;
