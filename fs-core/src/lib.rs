//! The xv6 file-system stack and its checker.
#![no_std]
