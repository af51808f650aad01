//! Reproducible bytes and numbers, from SplitMix64. Any stretch of a seed's bytes can be made
//! without those before it, so a file can be checked piece by piece.

const INCREMENT: u64 = 0x9e37_79b9_7f4a_7c15;

/// A seeded source of numbers.
pub struct Random(u64);

impl Random {
    /// Starts the sequence of `seed`.
    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    /// The next number.
    pub fn next_u64(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(INCREMENT);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ (mixed >> 31)
    }

    /// The next number, scaled to be less than `bound`.
    pub fn below(&mut self, bound: u64) -> u64 {
        ((u128::from(self.next_u64()) * u128::from(bound)) >> 64) as u64
    }
}

/// Fills `bytes` from the little-endian sequence of `seed`, starting at `offset`, a multiple of 8.
pub fn fill(seed: u64, offset: u64, bytes: &mut [u8]) {
    assert!(offset.is_multiple_of(8));
    let mut random = Random(seed.wrapping_add(INCREMENT.wrapping_mul(offset / 8)));
    let (words, tail) = bytes.as_chunks_mut::<8>();
    for word in words {
        *word = random.next_u64().to_le_bytes();
    }
    tail.copy_from_slice(&random.next_u64().to_le_bytes()[..tail.len()]);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_sequence_is_splitmix64() {
        let mut random = Random::new(0);
        assert_eq!(
            [random.next_u64(), random.next_u64()],
            [0xe220_a839_7b1d_cdaf, 0x6e78_9e6a_a1b9_65f4]
        );
    }

    #[test]
    fn pieces_agree_with_the_whole() {
        let (mut whole, mut piece) = ([0; 100], [0; 21]);
        fill(7, 0, &mut whole);
        fill(7, 48, &mut piece);
        assert_eq!(piece, whole[48..69]);
        assert_eq!(whole[..8], Random::new(7).next_u64().to_le_bytes());
    }
}
