//! The order in which the points of a log are tried, so that a small budget is well spent.
//!
//! A file system repeats a few sequences of writes, and a bug often makes a sequence of its own: a
//! write that bypasses the log is the only one to go from the bitmap to a log block. So points are
//! classed by the regions of the writes on their two sides, and the classes take turns, the rarest
//! first. Within a class the order spreads over the log.

use std::collections::BTreeMap;

use crate::expectations::Expectations;
use crate::timeline::Timeline;

/// The points that can differ from the one before.
pub(super) fn in_order(timeline: &Timeline, expectations: &Expectations) -> Vec<u32> {
    let differs =
        |entry: &u32| timeline.entry(*entry).is_write() || expectations.changes_at(*entry);
    let later = (0..timeline.end()).filter(differs).map(|entry| entry + 1);

    let map = timeline.about.regions.as_deref();
    let regions = map.map(|map| map.regions()).unwrap_or_default();
    let region_of = |write: Option<&u32>| {
        let block = timeline.entry(*write?).bytes.start / map?.block_size().max(1);
        regions.iter().position(|(_, it)| it.contains(&block))
    };
    let mut classes = BTreeMap::<_, Vec<u32>>::new();
    for point in [0].into_iter().chain(later) {
        let (before, after) = (0..point, point..timeline.end());
        let sides = [
            timeline.writes(before).last(),
            timeline.writes(after).first(),
        ];
        // With a map, the points after marks are set apart: they repeat the disk before them.
        let is_mark = map.is_some() && point > 0 && !timeline.entry(point - 1).is_write();
        let class = match expectations.is_urgent(point) {
            true => None,
            false => Some((!is_mark).then(|| sides.map(region_of))),
        };
        classes.entry(class).or_default().push(point);
    }

    let mut ranked = Vec::new();
    for (class, points) in classes {
        let size = points.len();
        let mut spread = Vec::from_iter((0u32..).zip(points.into_iter().rev()));
        spread.sort_unstable_by_key(|&(place, _)| place.reverse_bits());
        let turns = spread.into_iter().enumerate();
        ranked.extend(turns.map(|(turn, (_, point))| (class.is_some(), turn, size, point)));
    }
    ranked.sort_unstable();
    ranked.into_iter().map(|(.., point)| point).collect()
}
