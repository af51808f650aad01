//! Tests of the device through real sockets, driven by a small front end and by libblkio.

mod driver;
mod fixture;
mod requests;
