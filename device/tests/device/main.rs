//! Tests of the device through real sockets, driven by a small front end and by libblkio.

mod containers;
mod control;
mod discard;
mod disks;
mod driver;
mod faults;
mod fixture;
mod host;
mod libblkio;
mod overlap;
mod packed;
mod power;
mod program;
mod protocol;
mod requests;
mod restart;
mod transport;
