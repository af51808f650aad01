//! The explorer against the live device, over real sockets: the two must agree on what a power
//! cut can leave. `LIVE_CASES` sets how many random cases each property tries.

// The device's test driver is borrowed whole, and only part of it is used here.
#[allow(dead_code, unused_imports, unused_macros)]
#[path = "../../../device/tests/device/driver/mod.rs"]
mod driver;
#[allow(dead_code)]
#[path = "../../../device/tests/device/fixture.rs"]
mod fixture;

mod commits;
mod cuts;
mod session;
