//! A small x86-64 kernel with its own virtio-blk driver.
#![no_std]
