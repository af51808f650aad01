//! Makes a failing state as simple as it can be: the fewest writes lost or torn, the least
//! tearing, and the earliest point.

use std::ops::Range;

use crate::state::{Damage, State};
use crate::timeline::Timeline;

/// Each pass tries this many earlier points at most.
const EARLIER_POINTS: usize = 32;

/// The states that are one step simpler than `state`, the simplest first.
pub(crate) fn simpler(timeline: &Timeline, state: State) -> impl Iterator<Item = State> {
    let (earlier, less_torn) = (
        Vec::from_iter(earlier(timeline, &state)),
        Vec::from_iter(less_torn(&state)),
    );
    fewer_writes(timeline, state)
        .chain(earlier)
        .chain(less_torn)
}

/// The parts of `count` things that delta debugging tries: all, each half, each quarter, and so on.
pub fn ever_smaller_parts(count: usize) -> impl Iterator<Item = Range<usize>> {
    let halve = |&size: &usize| (size > 1).then(|| size.div_ceil(2));
    let sizes = std::iter::successors((count > 0).then_some(count), halve);
    sizes.flat_map(move |size| {
        (0..count)
            .step_by(size)
            .map(move |at| at..count.min(at + size))
    })
}

/// Whether `state` tears a write anywhere but between two aligned units of `unit` bytes.
pub(crate) fn tears_inside(timeline: &Timeline, state: &State, unit: u64) -> bool {
    state.damage.iter().any(|damage| match damage {
        Damage::Lost(_) => false,
        Damage::Sectors { entry, lost } => round(timeline, *entry, lost, unit)[0] != *lost,
        Damage::Bytes { .. } => true,
    })
}

/// The two nearest states that tear only between units: one loses each torn unit, one keeps it.
pub(crate) fn in_whole_units(timeline: &Timeline, state: &State, unit: u64) -> [State; 2] {
    [0, 1].map(|way| {
        let mut rounded = State::prefix(state.point);
        for damage in &state.damage {
            let (entry, Some(sectors)) = (damage.entries().start, damage.sectors()) else {
                rounded.damage.push(damage.clone());
                continue;
            };
            let lost = round(timeline, entry, &sectors, unit)[way].clone();
            if !lost.is_empty() {
                Damage::push_sectors(&mut rounded.damage, entry, lost);
            }
        }
        for damage in &mut rounded.damage {
            let entries = damage.entries();
            if damage.sectors() == Some(0..timeline.sectors_in(entries.start)) {
                *damage = Damage::Lost(entries);
            }
        }
        rounded
    })
}

/// `sectors` of `write`, rounded outward and inward to the nearest unit or edge of the write.
fn round(timeline: &Timeline, write: u32, sectors: &Range<u64>, unit: u64) -> [Range<u64>; 2] {
    let per_unit = (unit / timeline.sector).max(1);
    let lead = timeline.entry(write).bytes.start / timeline.sector % per_unit;
    let count = timeline.sectors_in(write);
    let down = |sector: u64| match sector == count {
        true => count,
        false => ((lead + sector) / per_unit * per_unit).saturating_sub(lead),
    };
    let up = |sector: u64| match sector {
        0 => 0,
        _ => ((lead + sector).next_multiple_of(per_unit) - lead).min(count),
    };
    [
        down(sectors.start)..up(sectors.end),
        up(sectors.start)..down(sectors.end),
    ]
}

/// The damage that `state` does among `entries`.
fn damage_within(timeline: &Timeline, state: &State, entries: Range<u32>) -> Vec<Damage> {
    let mut kept = Vec::new();
    for damage in &state.damage {
        match damage {
            Damage::Lost(lost) => {
                let both = lost.start.max(entries.start)..lost.end.min(entries.end);
                kept.extend(timeline.lose(both, state.point));
            }
            _ if entries.contains(&damage.entries().start) => kept.push(damage.clone()),
            _ => {}
        }
    }
    kept
}

/// Delta debugging: no damage, then each half alone or left out, then each quarter, and so on.
fn fewer_writes(timeline: &Timeline, state: State) -> impl Iterator<Item = State> {
    let damaged = timeline.damaged(&state);
    let (count, point) = (damaged.len(), state.point);
    ever_smaller_parts(count).flat_map(move |part| {
        let state = &state;
        let entries = damaged[part.start]..damaged[part.end - 1] + 1;
        let alone = (part.len() < count).then(|| damage_within(timeline, state, entries.clone()));
        let others = [0..entries.start, entries.end..state.point];
        let left_out = others
            .map(|entries| damage_within(timeline, state, entries))
            .concat();
        alone
            .into_iter()
            .chain([left_out])
            .map(move |damage| State { point, damage })
    })
}

/// Cuts the power sooner after the first damage, and then just before the present point.
fn earlier<'a>(timeline: &'a Timeline, state: &'a State) -> impl Iterator<Item = State> + 'a {
    let first = timeline.writes(state.intact_until()..state.point.saturating_sub(1));
    let step = first.len().div_ceil(EARLIER_POINTS).max(1);
    let spread = first.iter().step_by(step).map(|&write| write + 1);
    let last = state
        .point
        .checked_sub(1)
        .filter(|_| !state.damage.is_empty());
    spread.chain(last).map(|point| State {
        point,
        damage: damage_within(timeline, state, 0..point),
    })
}

/// Loses each torn write whole, mends each torn part, or loses a sector in place of tearing it.
fn less_torn(state: &State) -> impl Iterator<Item = State> {
    let torn = state
        .damage
        .iter()
        .enumerate()
        .filter(|(_, damage)| damage.sectors().is_some());
    torn.flat_map(|(index, damage)| {
        let replace = |place: Range<usize>, with: Option<Damage>| {
            let mut simpler = state.clone();
            simpler.damage.splice(place, with);
            simpler
        };
        let entries = damage.entries();
        let first = state
            .damage
            .partition_point(|other| other.entries().start < entries.start);
        let all = first..first + state.damage_to(entries.start).len();
        let whole = (index == first).then(|| replace(all, Some(Damage::Lost(entries))));
        let sector = match *damage {
            Damage::Bytes { entry, sector, .. } => Some(Damage::Sectors {
                entry,
                lost: sector..sector + 1,
            }),
            _ => None,
        };
        let lost = sector.map(|lost| replace(index..index + 1, Some(lost)));
        [whole, Some(replace(index..index + 1, None)), lost]
            .into_iter()
            .flatten()
    })
}
