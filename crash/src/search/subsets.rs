//! Every state at one point, for writes that tear only between tear units or not at all.
//!
//! The states are a product of independent choices. Without tearing, each write at risk is kept
//! or lost. With it, each tear unit holds any one of its versions; those that look alike count once.

use std::ops::Range;

use anyhow::Result;

use crate::model::Tearing;
use crate::source::{part, union};
use crate::state::{Damage, State};
use crate::timeline::Timeline;

/// With more entries or bytes than this at risk, or more versions of one unit, the states are
/// taken to be too many to list.
const MAX_ENTRIES: usize = 1024;
const MAX_BYTES: u64 = 64 << 20;
const MAX_VERSIONS: usize = MAX_ENTRIES + 1;

/// One independent choice: which of `writes` are lost in one place.
struct Choice {
    writes: Vec<u32>,
    /// The bytes of one tear unit, or of the whole disk if writes do not tear.
    place: Range<u64>,
    /// The sets of lost writes that leave different bytes. The first is empty.
    losses: Vec<Vec<u32>>,
}

/// What one tear unit may hold, and the writes that must be lost there to leave that.
struct Version {
    content: Vec<u8>,
    lost: Vec<u32>,
}

pub(super) struct Subsets<'a> {
    timeline: &'a Timeline,
    point: u32,
    choices: Vec<Choice>,
    pub(super) count: u64,
}

impl<'a> Subsets<'a> {
    /// The states at `point`, unless they are more than `limit`.
    pub(super) fn new(
        timeline: &'a Timeline,
        point: u32,
        tearing: Tearing,
        limit: u64,
    ) -> Result<Option<Self>> {
        let mut subsets = Self {
            timeline,
            point,
            choices: Vec::new(),
            count: 1,
        };
        if timeline.unsettled(point).len() > MAX_ENTRIES {
            return Ok(None);
        }
        let unsettled = timeline.writes(timeline.unsettled(point)).iter().copied();
        let at_risk = unsettled.filter(|&write| timeline.is_at_risk(write, point));
        if tearing == Tearing::None {
            for write in at_risk {
                subsets.add(Choice {
                    writes: vec![write],
                    place: 0..timeline.size(),
                    losses: vec![vec![], vec![write]],
                });
            }
            return Ok((subsets.count <= limit).then_some(subsets));
        }

        let unit = timeline.tear_unit;
        let changed = at_risk.flat_map(|write| timeline.written(write..write + 1));
        let units = changed.map(|bytes| bytes.start / unit..bytes.end.div_ceil(unit));
        let units: Vec<_> = units.collect();
        if units.iter().map(|run| run.end - run.start).sum::<u64>() > MAX_BYTES / unit {
            return Ok(None);
        }
        for number in union(units).into_iter().flatten() {
            let place = number * unit..timeline.size().min((number + 1) * unit);
            match subsets.choice_at(place)? {
                Some(choice) if choice.losses.len() > 1 => subsets.add(choice),
                Some(_) => {}
                None => return Ok(None),
            }
            if subsets.count > limit {
                return Ok(None);
            }
        }
        Ok(Some(subsets))
    }

    fn add(&mut self, choice: Choice) {
        self.count = self.count.saturating_mul(choice.losses.len() as u64);
        self.choices.push(choice);
    }

    /// The choice for one tear unit, unless it has too many versions.
    fn choice_at(&self, place: Range<u64>) -> Result<Option<Choice>> {
        let (timeline, unsettled) = (self.timeline, self.timeline.unsettled(self.point));
        let mut touching = Vec::new();
        for (_, writes) in timeline.index.runs(place.clone()) {
            let rest = &writes[writes.partition_point(|&write| write < unsettled.start)..];
            touching.extend(rest.iter().take_while(|&&write| write < unsettled.end));
        }
        touching.sort_unstable();
        touching.dedup();

        let mut content = vec![0; (place.end - place.start) as usize];
        timeline.read(&State::prefix(unsettled.start), place.start, &mut content)?;
        let lost = Vec::new();
        let (mut versions, mut writes) = (vec![Version { content, lost }], Vec::new());
        for write in touching {
            let bytes = &timeline.entry(write).bytes;
            let common = bytes.start.max(place.start)..bytes.end.min(place.end);
            // A write that covers the unit leaves the same bytes whatever lies under it.
            let distinct = if common == place { 1 } else { versions.len() };
            let mut next = Vec::with_capacity(distinct + versions.len());
            for Version { content, lost } in &versions[..distinct] {
                let (mut content, lost) = (content.clone(), lost.clone());
                timeline.read_write(
                    write,
                    common.start,
                    &mut content[part(&common, place.start)],
                )?;
                add_version(&mut next, Version { content, lost });
            }
            if timeline.is_at_risk(write, self.point) {
                writes.push(write);
                let kept = next.len();
                for mut version in versions {
                    version.lost.push(write);
                    if !next[..kept].iter().any(|it| it.content == version.content) {
                        next.push(version);
                    }
                }
            } else if common == place {
                writes.clear();
            }
            if next.len() > MAX_VERSIONS {
                return Ok(None);
            }
            versions = next;
        }
        let losses = versions.into_iter().map(|version| version.lost).collect();
        Ok(Some(Choice {
            writes,
            place,
            losses,
        }))
    }

    pub(super) fn states(self) -> impl Iterator<Item = State> + 'a {
        (0..self.count).map(move |number| self.state(number))
    }

    /// Reads `number` as one digit for each choice.
    fn state(&self, mut number: u64) -> State {
        let mut fates = Vec::new();
        for Choice {
            writes,
            place,
            losses,
        } in &self.choices
        {
            let lost = &losses[(number % losses.len() as u64) as usize];
            number /= losses.len() as u64;
            let is_lost = |write| lost.binary_search(write).is_ok();
            fates.extend(writes.iter().map(|write| (*write, place, is_lost(write))));
        }
        fates.sort_unstable_by_key(|&(write, place, _)| (write, place.start));

        let mut state = State::prefix(self.point);
        for parts in fates.chunk_by(|one, other| one.0 == other.0) {
            let write = parts[0].0;
            if parts.iter().all(|&(.., lost)| lost) {
                state.damage.push(Damage::Lost(write..write + 1));
                continue;
            }
            for &(_, place, _) in parts.iter().filter(|&&(.., lost)| lost) {
                let sectors = self.timeline.sectors_within(write, place.clone());
                Damage::push_sectors(&mut state.damage, write, sectors);
            }
        }
        state
    }
}

fn add_version(versions: &mut Vec<Version>, new: Version) {
    if versions.iter().all(|old| old.content != new.content) {
        versions.push(new);
    }
}
