//! The q35 machine, behind safe functions. All of the kernel's `unsafe` is in here.
//!
//! There is one address space and one privilege level. RAM is mapped to itself, so a heap address
//! is also a bus address. Interrupts are off except where `interrupts` says.

#![allow(unsafe_code)]

mod boot;
pub(crate) mod clock;
pub(crate) mod context;
pub(crate) mod cpu;
pub(crate) mod interrupts;
pub(crate) mod memory;
pub(crate) mod pci;
pub(crate) mod ports;

pub(crate) use boot::{BootInfo, entry};

core::arch::global_asm!(include_str!("runtime.s"));
