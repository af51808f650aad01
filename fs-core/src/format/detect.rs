//! Telling an image's format from the image.

use super::{Format, Layout, ufs, xv6};
use crate::check::count_misfits;
use crate::disk::{BlockDevice, BlockIo};
use crate::error::{Error, Result, require};
use crate::log::read_log;

/// Every superblock fits in the first sector of its block.
const SECTOR: usize = 512;

impl Layout {
    /// Detects the format of the volume on `device`, and checks that its geometry is possible.
    pub fn read(device: &dyn BlockDevice) -> Result<Self> {
        let layout = find_superblock(device)?.ok_or(Error::UnknownFormat)?;
        if let Some(flaw) = layout.flaw() {
            return Err(Error::corrupt(1, flaw));
        }
        let short = Error::corrupt(1, "the image is shorter than its superblock says");
        require(layout.bytes() <= device.size(), short)?;
        if layout.assumed {
            better_reading(device, layout)
        } else {
            Ok(layout)
        }
    }
}

/// Tries block 1 at each block size. The smaller sizes come first because a small-block volume
/// could hold anything further in, while a large-block one has only its boot block before.
fn find_superblock(device: &dyn BlockDevice) -> Result<Option<Layout>> {
    let superblock = |block_size: u32| {
        let mut sector = [0; SECTOR];
        if u64::from(block_size) + SECTOR as u64 <= device.size() {
            let outcome = device.read_at(block_size.into(), &mut sector);
            outcome.map_err(|cause| Error::Io {
                action: "reading",
                block: 1,
                cause,
            })?;
        }
        Ok(sector)
    };
    if let Some(layout) = xv6::decode_riscv(&superblock(1024)?) {
        return Ok(Some(layout));
    }
    let layout = xv6::decode_x86(&superblock(512)?);
    if layout.flaw().is_none() {
        return Ok(Some(layout));
    }
    for &block_size in ufs::SPEC.block_sizes.iter().rev() {
        if let Some(layout) = ufs::decode_superblock(&superblock(block_size)?, block_size)? {
            return Ok(Some(layout));
        }
    }
    Ok(None)
}

/// `xv6` and `xv6-big` share a superblock. Picks the one under which the inodes agree better with
/// their sizes and with the bitmap.
fn better_reading(device: &dyn BlockDevice, plain: Layout) -> Result<Layout> {
    let mut disk = BlockIo::borrowing(device, plain.block_size);
    match read_log(&disk, &plain) {
        Ok((_, blocks)) => disk.overlay = blocks,
        // Whoever uses the layout will read the log again, and report this.
        Err(Error::Corrupt { .. }) => {}
        Err(error) => return Err(error),
    }
    let big = Layout {
        format: Format::Xv6Big,
        assumed: false,
        ..plain.clone()
    };
    let plain_misfits = count_misfits(&disk, &plain, u64::MAX)?;
    let big_misfits = count_misfits(&disk, &big, plain_misfits)?;
    Ok(if big_misfits < plain_misfits {
        big
    } else {
        Layout {
            assumed: big_misfits == plain_misfits,
            ..plain
        }
    })
}
