//! What the first process of a Linux guest shares with the host.
//!
//! The agent itself is the program in `program/`. It assumes that it is root and process 1, and so
//! none of it is in this library. The crate offers no interface to other programs.

#![allow(missing_docs)]

pub mod boot;
pub mod frame;
pub mod mark;
pub mod protocol;
