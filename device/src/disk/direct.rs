//! The alignment that O_DIRECT needs, and a buffer that has it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use rustix::fs::{AtFlags, StatxFlags};

use crate::sys::{PAGE, Segment};

/// What O_DIRECT demands of a buffer's address, and of its length and place on the disk.
#[derive(Clone, Copy)]
pub(super) struct Alignment {
    address: usize,
    block: usize,
}

impl Alignment {
    /// Asks the host. Fails if blocks of `block_size` are too small for it.
    pub(super) fn of(file: &File, block_size: u32) -> io::Result<Self> {
        let told = rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN).ok();
        let (address, block) =
            match told.map(|told| (told.stx_dio_mem_align, told.stx_dio_offset_align)) {
                Some(told @ (1.., 1..)) => told,
                // Linux tells only since 6.1. Before, a read that is too small is refused.
                _ if bounce(512, |buffer| file.read_exact_at(buffer, 0)).is_ok() => (512, 512),
                _ => (4096, 4096),
            };
        if block > block_size {
            return Err(io::Error::other(format!(
                "--direct needs --block-size {block} on this disk"
            )));
        }
        Ok(Self {
            address: address as usize,
            block: block as usize,
        })
    }

    pub(super) fn accepts(self, segments: &[Segment]) -> bool {
        segments
            .iter()
            .all(|each| each.is_aligned(self.address, self.block))
    }
}

/// Lends a zeroed, page-aligned buffer: for misaligned O_DIRECT, and to redo a short transfer.
pub(super) fn bounce(
    len: usize,
    transfer: impl FnOnce(&mut [u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut room = vec![0; len + PAGE];
    let start = room.as_ptr().addr().wrapping_neg() % PAGE;
    transfer(&mut room[start..][..len])
}
