//! A Linux guest that runs the host's programs, with nothing for the user to build.
//!
//! The guest is a distribution's [`Kernel`], an [`Initramfs`] whose `init` is the program that is
//! running now, and the host's root directory, shared read-only over 9p. That program is the
//! guest's *agent*: it calls [`init::start`], and then exchanges messages of its own design with
//! the [`Linux`] that the host holds. The guest has loopback and no other network.

mod fetch;
mod frame;
pub mod init;
mod initramfs;
mod kernel;
mod machine;
mod modules;

pub use initramfs::Initramfs;
pub use kernel::{Kernel, Search};
pub use machine::{Hardware, Linux};
pub use modules::Module;
