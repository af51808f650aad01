//! The constants and flags of the format.

use std::ops::{BitOr, RangeInclusive};

pub(super) const MAGIC: u64 = 0x006a_7366_7773_6872;
pub(super) const VERSION: u64 = 1;
/// The bytes in use at the start of the superblock, and of an entry's header.
pub(super) const HEADER: usize = 32;
/// What follows the header of the superblock, if the log keeps times.
pub(super) const SIGNATURE: u64 = u64::from_le_bytes(*b"faultblk");
/// Where the times are in an entry. replay-log insists that the byte after the header is zero.
pub(super) const SUBMITTED_AT: usize = 40;
pub(super) const COMPLETED_AT: usize = 48;
/// The bytes in use at the start of a superblock or an entry, in a log that keeps times.
pub(super) const TIMED_HEADER: usize = 96;
/// A sector size is a power of two in this range.
const SECTOR_SIZES: RangeInclusive<u32> = 64..=1 << 23;

/// The longest mark, in bytes: what fits beside the header in a sector of 512.
pub const MAX_MARK: usize = 512 - HEADER;

pub(super) fn is_sector_size(size: u32) -> bool {
    size.is_power_of_two() && SECTOR_SIZES.contains(&size)
}

/// What an entry does besides writing its data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(pub(super) u64);

impl Flags {
    /// A plain write.
    pub const NONE: Self = Self(0);
    /// All earlier entries are durable before this entry's own data is written.
    pub const FLUSH: Self = Self(1);
    /// This entry is durable when it completes.
    pub const FUA: Self = Self(2);
    /// The range is discarded, and no data follows.
    pub const DISCARD: Self = Self(4);
    /// The entry is a note from the user.
    pub const MARK: Self = Self(8);
    /// The file system called this write metadata.
    pub const METADATA: Self = Self(16);

    /// Whether all of `other` are set.
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    /// The flags as stored.
    pub fn bits(self) -> u64 {
        self.0
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
