//! Hashes and random numbers that are the same in every run, so that shards agree.

use std::hash::{Hash, Hasher};

use faultblk_host::sparse::is_zero;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

/// The hash of any value.
pub fn of(value: &(impl Hash + ?Sized)) -> u64 {
    let mut hasher = Xxh3Default::new();
    value.hash(&mut hasher);
    hasher.finish()
}

pub(crate) fn pair(one: u64, other: u64) -> u64 {
    xxh3_64(&(u128::from(one) << 64 | u128::from(other)).to_le_bytes())
}

/// The sum of a hash of each `unit` bytes and their place, so that a change is the difference
/// of two sums. Zeros add nothing, so holes need not be read.
pub fn sum(offset: u64, data: &[u8], unit: u64) -> u64 {
    let units = (offset / unit..).zip(data.chunks(unit as usize));
    let filled = units.filter(|(_, bytes)| !is_zero(bytes));
    filled.fold(0, |sum, (place, bytes)| {
        sum.wrapping_add(pair(place, xxh3_64(bytes)))
    })
}

/// Random numbers that depend only on a seed.
#[derive(Debug)]
pub struct SeededRng(ChaCha8Rng);

impl SeededRng {
    /// One of a seed's independent streams.
    pub fn new(seed: u64, stream: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(pair(seed, stream)))
    }

    /// A seed short enough to type.
    pub(crate) fn seed(&mut self) -> u64 {
        self.0.next_u32().into()
    }

    /// A number from 0 up to, but not including, `bound`.
    pub fn below(&mut self, bound: u64) -> u64 {
        ((u128::from(self.0.next_u64()) * u128::from(bound)) >> 64) as u64
    }

    /// True once in `chances` calls, on average.
    pub fn one_in(&mut self, chances: u64) -> bool {
        self.below(chances) == 0
    }

    /// One of `choices`, which must not be empty.
    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    /// `count` random bytes.
    pub fn bytes(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.0.fill_bytes(&mut bytes);
        bytes
    }
}
