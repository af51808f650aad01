//! The file system's tests, on disks in memory.

mod model;
mod support;
