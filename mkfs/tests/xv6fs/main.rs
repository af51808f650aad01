//! The `xv6fs` program, run as a user runs it.

mod files;
mod fsck;
mod hostile;
mod interrupts;
mod layouts;
mod mkfs;
mod raw;
mod support;
mod undo;
