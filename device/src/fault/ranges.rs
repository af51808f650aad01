//! A set of sectors, kept as disjoint ranges.

use std::collections::BTreeMap;
use std::ops::Range;

/// Maps the start of each range to its end.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Ranges(BTreeMap<u64, u64>);

impl Ranges {
    pub(super) fn overlaps(&self, range: &Range<u64>) -> bool {
        self.last_overlap(range).is_some()
    }

    pub(super) fn insert(&mut self, range: Range<u64>) {
        self.remove(&range);
        if !range.is_empty() {
            self.0.insert(range.start, range.end);
        }
    }

    pub(super) fn remove(&mut self, range: &Range<u64>) {
        while let Some(found) = self.last_overlap(range) {
            self.0.remove(&found.start);
            let rest = [found.start..range.start, range.end..found.end];
            self.0.extend(
                rest.into_iter()
                    .filter(|part| !part.is_empty())
                    .map(|part| (part.start, part.end)),
            );
        }
    }

    fn last_overlap(&self, range: &Range<u64>) -> Option<Range<u64>> {
        let (&start, &end) = self.0.range(..range.end).next_back()?;
        (end > range.start && !range.is_empty()).then_some(start..end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::random::Random;

    #[test]
    fn it_agrees_with_a_bitmap() {
        let (mut set, mut bitmap, mut random) = (Ranges::default(), [false; 48], Random::new(1, 0));
        for _ in 0..2000 {
            let start = random.below(40);
            let range = start..start + random.below(8);
            let bits = &mut bitmap[range.start as usize..range.end as usize];
            assert_eq!(set.overlaps(&range), bits.contains(&true));
            let insert = random.coin();
            bits.fill(insert);
            if insert {
                set.insert(range)
            } else {
                set.remove(&range)
            }
        }
    }
}
