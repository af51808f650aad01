//! What a log says about itself: who wrote it, and for our own logs, of which disk.

use std::fmt;
use std::io;
use std::time::Duration;

use super::format::SIGNATURE;

/// A fingerprint covers this much of each end of the disk.
const SAMPLE: u64 = 1 << 20;

/// How a log was recorded. It is kept in spare bytes of the superblock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recording {
    /// For how long a silence answers were held, if they were.
    pub linger: Option<Duration>,
    /// What the disk told its driver that it writes as one.
    pub physical_block_size: Option<u32>,
    /// The disk before the first entry.
    pub base: Option<Fingerprint>,
    /// The writer has not closed the log: it is still running, was killed, or could not write.
    pub is_unfinished: bool,
    /// If several disks were recorded together: this one's number, from 0, and how many there were.
    pub member: Option<(u64, u64)>,
}

/// A disk's size, and a hash of its first and last MiB.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint {
    pub(super) size: u64,
    hash: u64,
}

/// Who wrote a log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Origin {
    /// This device, with the submission and completion of each request.
    Faultblk,
    /// Linux's dm-log-writes, which also holds plain writes back until the next flush.
    Linux,
    /// Nothing in it tells. QEMU's blklogwrites and our first release write the same bytes.
    Unknown,
}

impl Recording {
    pub(super) fn encode(&self) -> [u64; 8] {
        let base = self.base.map_or([0; 2], |base| [base.size, base.hash]);
        let linger = self.linger.map_or(0, |time| time.as_nanos() as u64);
        let (disk, disks) = self.member.unwrap_or_default();
        [
            SIGNATURE,
            self.physical_block_size.unwrap_or(0).into(),
            linger,
            base[0],
            base[1],
            self.is_unfinished.into(),
            disk,
            disks,
        ]
    }

    pub(super) fn decode(words: [u64; 8]) -> Option<Self> {
        let [
            signature,
            block,
            linger,
            size,
            hash,
            unfinished,
            disk,
            disks,
        ] = words;
        (signature == SIGNATURE).then(|| Self {
            linger: (linger > 0).then(|| Duration::from_nanos(linger)),
            physical_block_size: u32::try_from(block)
                .ok()
                .filter(|size| size.is_power_of_two()),
            base: (size > 0).then_some(Fingerprint { size, hash }),
            is_unfinished: unfinished != 0,
            member: (disk < disks).then_some((disk, disks)),
        })
    }
}

impl Fingerprint {
    /// Takes it from a disk of `size` bytes. `read_at` fills a buffer from an offset.
    pub fn of(
        size: u64,
        mut read_at: impl FnMut(u64, &mut [u8]) -> io::Result<()>,
    ) -> io::Result<Self> {
        let mut bytes = vec![0; SAMPLE.min(size) as usize];
        let mut hash = 0_u64;
        for offset in [0, size.saturating_sub(SAMPLE)] {
            read_at(offset, &mut bytes)?;
            // Stored logs hold this hash, so it must never change.
            for &word in bytes.as_chunks().0 {
                hash = (hash ^ u64::from_le_bytes(word))
                    .wrapping_mul(0x9e37_79b9_7f4a_7c15)
                    .rotate_left(29);
            }
        }
        Ok(Self { size, hash })
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Faultblk => "faultblk",
            Self::Linux => "Linux's dm-log-writes",
            Self::Unknown => "QEMU, or another writer that keeps no times",
        })
    }
}
