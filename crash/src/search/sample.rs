//! Draws one state at random.
//!
//! A uniform draw would nearly always lose half of everything, which hides the bugs that need one
//! exact loss. So the amount of damage is drawn first, from one write to dozens.

use std::collections::BTreeSet;
use std::ops::Range;

use faultblkd::powercut::{Pattern, Tear};

use crate::hash::SeededRng;
use crate::model::Tearing;
use crate::state::{Damage, State};
use crate::timeline::Timeline;

/// Up to two to this power of the writes get a fate of their own; the rest share one.
const MOST_DOUBLINGS: u64 = 6;
/// A longer write is torn within a stretch of this many tear units.
const TORN_STRETCH: u64 = 256;

/// A state at `point`, where some write must be at risk.
pub(super) fn draw(
    timeline: &Timeline,
    point: u32,
    tearing: Tearing,
    rng: &mut SeededRng,
) -> State {
    let mut writes = timeline.writes(timeline.unsettled(point));
    let count = 1 << rng.below(MOST_DOUBLINGS + 1);
    if rng.one_in(2) {
        writes = &writes[writes.len().saturating_sub(2 * count)..];
    }
    let picks = (0..count).map(|_| rng.pick(writes));
    let picks: BTreeSet<u32> = picks
        .filter(|&write| timeline.is_at_risk(write, point))
        .collect();

    let rest_lost = rng.one_in(4);
    let mut state = State::prefix(point);
    let mut next = 0;
    for &write in picks.iter().chain([&point]) {
        if rest_lost {
            state.damage.extend(timeline.lose(next..write, point));
        }
        next = write + 1;
        if write == point || (picks.len() > 1 && rng.one_in(3)) {
            continue;
        }
        if tearing != Tearing::None && !rng.one_in(3) {
            tear(timeline, write, tearing, rng, &mut state.damage);
        } else if picks.len() > 1 || !rest_lost {
            state.damage.push(Damage::Lost(write..next));
        }
    }
    state
}

/// Loses some tear units of `write`, and if `tearing` allows, tears some sectors inside.
fn tear(
    timeline: &Timeline,
    write: u32,
    tearing: Tearing,
    rng: &mut SeededRng,
    damage: &mut Vec<Damage>,
) {
    const PATTERNS: [Pattern; 3] = [Pattern::Prefix, Pattern::Suffix, Pattern::Random];
    let Range { start, end } = timeline.entry(write).bytes;
    let unit = timeline.tear_unit;
    let (first, units) = (start / unit, end.div_ceil(unit) - start / unit);
    let sectors = |units: Range<u64>| {
        timeline.sectors_within(
            write,
            (first + units.start) * unit..(first + units.end) * unit,
        )
    };
    let stretch = units.min(TORN_STRETCH);
    let start = rng.below(units - stretch + 1);

    let inside = tearing >= Tearing::Byte && !rng.one_in(4);
    let mut kept = vec![inside && rng.one_in(2); stretch as usize];
    for stored in Tear::choose(rng.pick(&PATTERNS), 1, kept.len(), rng.seed()).stored(kept.len()) {
        kept[stored].fill(true);
    }
    // Headers and commit records start their writes, so the first sector is torn more often.
    let torn = [rng.one_in(2).then_some(0), Some(rng.below(stretch))];
    for (index, kept) in (0..).zip(kept) {
        let within = sectors(start + index..start + index + 1);
        if inside && torn.contains(&Some(index)) {
            let (pattern, unit) = match tearing == Tearing::Garbage && rng.one_in(2) {
                true => (Pattern::Garbage, rng.pick(&[1, timeline.sector as usize])),
                false => (rng.pick(&PATTERNS), 1),
            };
            let tear = Tear::choose(pattern, unit, timeline.sector as usize, rng.seed());
            damage.push(Damage::Bytes {
                entry: write,
                sector: within.start,
                tear,
            });
        } else if !kept {
            Damage::push_sectors(damage, write, within);
        }
    }
    if start + stretch < units && rng.one_in(2) {
        Damage::push_sectors(damage, write, sectors(start + stretch..units));
    }
}
