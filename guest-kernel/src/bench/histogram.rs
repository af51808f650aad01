//! Counts latencies in fixed space, to within 1%.

use alloc::vec;
use alloc::vec::Vec;

/// Each power of two is split into 2^7 buckets.
const PRECISION_BITS: u32 = 7;

pub(super) struct Histogram(Vec<u64>);

impl Histogram {
    pub(super) fn new() -> Self {
        Self(vec![0; bucket(u64::MAX) + 1])
    }

    pub(super) fn record(&mut self, value: u64) {
        self.0[bucket(value)] += 1;
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.0
            .iter_mut()
            .zip(&other.0)
            .for_each(|(mine, theirs)| *mine += theirs);
    }

    pub(super) fn count(&self) -> u64 {
        self.0.iter().sum()
    }

    /// The value that `thousandths` of the samples do not exceed.
    pub(super) fn quantile(&self, thousandths: u64) -> u64 {
        let (rank, mut seen) = ((self.count() * thousandths).div_ceil(1000), 0);
        let reached = self.0.iter().position(|count| {
            seen += count;
            seen >= rank
        });
        reached.map_or(0, least_value)
    }
}

fn bucket(value: u64) -> usize {
    let shift = (value | 1).ilog2().saturating_sub(PRECISION_BITS);
    ((shift as usize) << PRECISION_BITS) + (value >> shift) as usize
}

fn least_value(bucket: usize) -> u64 {
    let shift = (bucket >> PRECISION_BITS).saturating_sub(1);
    ((bucket - (shift << PRECISION_BITS)) as u64) << shift
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_are_within_one_percent() {
        let (mut odd, mut even) = (Histogram::new(), Histogram::new());
        (1..=50_000).for_each(|value| odd.record(value * 2 - 1));
        (1..=50_000).for_each(|value| even.record(value * 2));
        odd.add(&even);
        for (thousandths, exact) in [(1, 100), (500, 50_000), (990, 99_000), (999, 99_900)] {
            assert!(odd.quantile(thousandths).abs_diff(exact) * 100 < exact);
        }
    }
}
