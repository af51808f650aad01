//! How a write is stored in part.

use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::random::Random;

/// Garbage runs to the end of a sector of this size, or of a larger unit.
const SECTOR: usize = 512;

/// A family of tears.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pattern {
    /// The start of the write is stored.
    Prefix,
    /// Its end is stored.
    Suffix,
    /// Each unit is stored or not, by chance.
    Random,
    /// Its start is stored, and the sector where it stopped is left as noise.
    Garbage,
}

/// One exact way to store part of a write. Offsets count from the start of the write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(tag = "pattern", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Tear {
    /// Only the start is stored.
    Prefix {
        /// How much.
        bytes: usize,
    },
    /// Only the end is stored.
    Suffix {
        /// How much.
        bytes: usize,
    },
    /// Some units are stored: never all, and at least one unless there is only one.
    Random {
        /// The bytes in a unit.
        unit: usize,
        /// Decides which.
        seed: u64,
    },
    /// The start is stored, then noise, and the rest is left as it was.
    Garbage {
        /// Where the noise starts.
        at: usize,
        /// The bytes of noise.
        len: usize,
        /// Decides the noise.
        seed: u64,
    },
}

impl Tear {
    /// Picks a tear of a write of `len` bytes, at a multiple of `unit` bytes. It never stores the
    /// whole write, so a write of a single unit is lost, or becomes garbage.
    pub fn choose(pattern: Pattern, unit: usize, len: usize, seed: u64) -> Self {
        let unit = unit.max(1);
        let units = len.div_ceil(unit) as u64;
        let mut random = Random::new(seed, 0);
        let mut part = || match units {
            0 | 1 => 0,
            _ => (1 + random.below(units - 1)) as usize * unit,
        };
        match pattern {
            Pattern::Prefix => Self::Prefix { bytes: part() },
            Pattern::Suffix => Self::Suffix { bytes: part() },
            Pattern::Random => Self::Random { unit, seed },
            Pattern::Garbage => {
                let at = random.below(units) as usize * unit;
                let end = (at + 1).next_multiple_of(unit.max(SECTOR)).min(len);
                Self::Garbage {
                    at,
                    len: end - at,
                    seed,
                }
            }
        }
    }

    /// The bytes that change when a write of `len` bytes tears this way, in ascending order.
    pub fn stored(&self, len: usize) -> Vec<Range<usize>> {
        let range = match *self {
            Self::Prefix { bytes } => 0..bytes.min(len),
            Self::Suffix { bytes } => len.saturating_sub(bytes)..len,
            Self::Garbage { at, len: noise, .. } => 0..at.saturating_add(noise).min(len),
            Self::Random { unit, seed } => return random_units(unit.max(1), len, seed),
        };
        Vec::from_iter((!range.is_empty()).then_some(range))
    }

    /// Stores this part of `new` over `disk`.
    ///
    /// # Panics
    /// If their lengths differ.
    pub fn apply(&self, new: &[u8], disk: &mut [u8]) {
        assert_eq!(
            new.len(),
            disk.len(),
            "a write covers as much of the disk as it holds"
        );
        for range in self.stored(new.len()) {
            disk[range.clone()].copy_from_slice(&new[range.clone()]);
            if let Self::Garbage { at, seed, .. } = *self {
                Random::new(seed, 1).fill(&mut disk[at.min(range.end)..range.end]);
            }
        }
    }
}

fn random_units(unit: usize, len: usize, seed: u64) -> Vec<Range<usize>> {
    let units = len.div_ceil(unit) as u64;
    let mut random = Random::new(seed, 0);
    let lost = random.below(units);
    let kept = (lost + 1 + random.below(units.saturating_sub(1))) % units.max(1);
    let mut ranges: Vec<Range<usize>> = Vec::new();
    for index in (0..units).filter(|&index| index != lost && (index == kept || random.coin())) {
        let start = index as usize * unit;
        let end = start.saturating_add(unit).min(len);
        match ranges.last_mut() {
            Some(last) if last.end == start => last.end = end,
            _ => ranges.push(start..end),
        }
    }
    ranges
}

impl fmt::Display for Tear {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Prefix { bytes: 0 } | Self::Suffix { bytes: 0 } => f.write_str("nothing kept"),
            Self::Prefix { bytes } => write!(f, "first {bytes} bytes kept"),
            Self::Suffix { bytes } => write!(f, "last {bytes} bytes kept"),
            Self::Random { unit: 1, .. } => f.write_str("random bytes kept"),
            Self::Random { unit, .. } => write!(f, "random {unit}-byte pieces kept"),
            Self::Garbage { at: 0, len, .. } => write!(f, "first {len} bytes left as garbage"),
            Self::Garbage { at, len, .. } => {
                write!(f, "first {at} bytes kept, then {len} bytes of garbage")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_chosen_tear_stores_a_proper_part_in_whole_units() {
        for pattern in [Pattern::Prefix, Pattern::Suffix, Pattern::Random] {
            for (unit, seed) in [1, 512]
                .into_iter()
                .flat_map(|unit| (0..50).map(move |s| (unit, s)))
            {
                let tear = Tear::choose(pattern, unit, 2048, seed);
                let mut disk = [0; 2048];
                tear.apply(&[1; 2048], &mut disk);
                let kept = disk.iter().filter(|&&byte| byte == 1).count();
                assert!(0 < kept && kept < 2048, "{tear}");
                assert_eq!(
                    kept,
                    tear.stored(2048).iter().map(Range::len).sum::<usize>()
                );
                assert!(
                    disk.chunks(unit)
                        .all(|piece| piece.iter().all(|&byte| byte == piece[0]))
                );
            }
            assert!(Tear::choose(pattern, 512, 512, 1).stored(512).is_empty());
        }
    }

    #[test]
    fn garbage_spoils_the_rest_of_one_sector() {
        for seed in 0..50 {
            let tear = Tear::choose(Pattern::Garbage, 1, 2048, seed);
            let Tear::Garbage { at, len, .. } = tear else {
                panic!("{tear}")
            };
            assert!((at + len) % 512 == 0 && (1..=512).contains(&len));
            let mut disk = [0; 2048];
            tear.apply(&[1; 2048], &mut disk);
            assert!(disk[..at].iter().all(|&byte| byte == 1));
            assert!(disk[at..at + len].iter().any(|&byte| byte > 1));
            assert!(disk[at + len..].iter().all(|&byte| byte == 0));
        }
    }
}
