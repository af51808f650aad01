//! Draws one state at random.
//!
//! A uniform draw would nearly always lose half of everything, which hides the bugs that need one
//! exact loss. So the amount of damage is drawn first, from one write to dozens.

use std::collections::BTreeSet;

use faultblkd::powercut::{Pattern, Tear};

use super::{Damage, State, Tearing, Timeline};
use crate::crash::hash::Dice;

/// Up to two to this power of the writes get a fate of their own; the rest share one.
const MOST_DOUBLINGS: u64 = 6;
/// A longer write is torn within a stretch of this many sectors.
const TORN_STRETCH: u64 = 256;

/// A state at `point`, where some write must be at risk.
pub(super) fn draw(timeline: &Timeline, point: u32, tearing: Tearing, dice: &mut Dice) -> State {
    let mut writes = timeline.writes(timeline.unsettled(point));
    let count = 1 << dice.below(MOST_DOUBLINGS + 1);
    if dice.one_in(2) {
        writes = &writes[writes.len().saturating_sub(2 * count)..];
    }
    let picks = (0..count).map(|_| dice.pick(writes));
    let picks: BTreeSet<u32> = picks
        .filter(|&write| timeline.is_at_risk(write, point))
        .collect();

    let rest_lost = dice.one_in(4);
    let mut state = State::prefix(point);
    let mut next = 0;
    for &write in picks.iter().chain([&point]) {
        if rest_lost {
            state.damage.extend(timeline.lose(next..write, point));
        }
        next = write + 1;
        if write == point || (picks.len() > 1 && dice.one_in(3)) {
            continue;
        }
        if tearing != Tearing::None && !dice.one_in(3) {
            tear(timeline, write, tearing, dice, &mut state.damage);
        } else if picks.len() > 1 || !rest_lost {
            state.damage.push(Damage::Lost(write..next));
        }
    }
    state
}

/// Loses some sectors of `write`, and if `tearing` allows, tears some inside.
fn tear(
    timeline: &Timeline,
    write: u32,
    tearing: Tearing,
    dice: &mut Dice,
    damage: &mut Vec<Damage>,
) {
    const PATTERNS: [Pattern; 3] = [Pattern::Prefix, Pattern::Suffix, Pattern::Random];
    let sectors = timeline.sectors_in(write);
    let stretch = sectors.min(TORN_STRETCH);
    let start = dice.below(sectors - stretch + 1);

    let inside = tearing >= Tearing::Byte && !dice.one_in(4);
    let mut kept = vec![inside && dice.one_in(2); stretch as usize];
    for stored in Tear::choose(dice.pick(&PATTERNS), 1, kept.len(), dice.seed()).stored(kept.len())
    {
        kept[stored].fill(true);
    }
    // Headers and commit records start their writes, so the first sector is torn more often.
    let torn = [dice.one_in(2).then_some(0), Some(dice.below(stretch))];
    for (index, kept) in (0..).zip(kept) {
        let sector = start + index;
        if inside && torn.contains(&Some(index)) {
            let (pattern, unit) = match tearing == Tearing::Garbage && dice.one_in(2) {
                true => (Pattern::Garbage, dice.pick(&[1, timeline.sector as usize])),
                false => (dice.pick(&PATTERNS), 1),
            };
            let tear = Tear::choose(pattern, unit, timeline.sector as usize, dice.seed());
            damage.push(Damage::Bytes {
                entry: write,
                sector,
                tear,
            });
        } else if !kept {
            Damage::push_sector(damage, write, sector);
        }
    }
    if start + stretch < sectors && dice.one_in(2) {
        damage.push(Damage::Sectors {
            entry: write,
            lost: start + stretch..sectors,
        });
    }
}
