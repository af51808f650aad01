//! Every state at one point, for writes that tear only between sectors or not at all.
//!
//! The states are a product of independent choices. Without tearing, each write at risk is kept
//! or lost. With it, each sector holds any one of its versions; those that look alike count once.

use std::collections::BTreeMap;

use anyhow::Result;
use faultblkd::powercut::Versions;

use super::{Damage, State, Tearing, Timeline};
use crate::crash::hash;
use crate::crash::source::chunks;

/// With more entries or bytes than this at risk, the states are taken to be too many to list.
const MAX_ENTRIES: usize = 1024;
const MAX_BYTES: u64 = 64 << 20;

/// One independent choice: how many of `writes`, oldest first, reached one place.
struct Choice {
    writes: Vec<u32>,
    /// The place on the disk of one sector; `None` for the whole of one write.
    sector: Option<u64>,
    /// The answers that leave different bytes.
    reached: Vec<usize>,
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
        let account = timeline.at_risk(point);
        let at_risk = account.iter().filter(|write| !write.durable);
        if tearing == Tearing::None {
            for write in at_risk {
                subsets.add(Choice {
                    writes: vec![write.payload],
                    sector: None,
                    reached: vec![1, 0],
                });
            }
        } else if at_risk
            .map(|write| write.range.end - write.range.start)
            .sum::<u64>()
            > MAX_BYTES
        {
            return Ok(None);
        } else {
            for run in account
                .versions()
                .iter()
                .filter(|run| !run.at_risk.is_empty())
            {
                subsets.add_sectors(run, limit)?;
            }
        }
        Ok((subsets.count <= limit).then_some(subsets))
    }

    fn add(&mut self, choice: Choice) {
        self.count = self.count.saturating_mul(choice.reached.len() as u64);
        self.choices.push(choice);
    }

    /// Adds a choice for each sector of `run` whose versions differ, until `limit` is passed.
    fn add_sectors(&mut self, run: &Versions<'_, u32>, limit: u64) -> Result<()> {
        let Timeline { sector, .. } = *self.timeline;
        let writes: Vec<u32> = run.at_risk.iter().map(|write| write.payload).collect();
        for chunk in chunks([run.range.clone()], sector) {
            if self.count > limit {
                break;
            }
            let mut data = vec![0; (chunk.end - chunk.start) as usize];
            // For each sector, the newest version with each content.
            let mut newest = vec![BTreeMap::new(); data.len() / sector as usize];
            for reached in 0..=writes.len() {
                match reached.checked_sub(1) {
                    None => {
                        self.timeline
                            .read(&State::prefix(writes[0]), chunk.start, &mut data)?
                    }
                    Some(last) => self
                        .timeline
                        .read_write(writes[last], chunk.start, &mut data)?,
                }
                for (versions, content) in newest.iter_mut().zip(data.chunks(sector as usize)) {
                    versions.insert(hash::sum(0, content, sector), reached);
                }
            }
            for (place, versions) in chunk.step_by(sector as usize).zip(newest) {
                if versions.len() > 1 {
                    let mut reached: Vec<usize> = versions.into_values().collect();
                    reached.sort_unstable_by(|one, other| other.cmp(one));
                    self.add(Choice {
                        writes: writes.clone(),
                        sector: Some(place),
                        reached,
                    });
                }
            }
        }
        Ok(())
    }

    pub(super) fn states(self) -> impl Iterator<Item = State> + 'a {
        (0..self.count).map(move |number| self.state(number))
    }

    /// Reads `number` as one digit for each choice.
    fn state(&self, mut number: u64) -> State {
        let mut fates = Vec::new();
        for choice in &self.choices {
            let answers = choice.reached.len() as u64;
            let reached = choice.reached[(number % answers) as usize];
            number /= answers;
            let writes = choice.writes.iter().enumerate();
            fates.extend(writes.map(|(age, &write)| (write, choice.sector, age >= reached)));
        }
        fates.sort_unstable();

        let mut state = State::prefix(self.point);
        for parts in fates.chunk_by(|one, other| one.0 == other.0) {
            let write = parts[0].0;
            if parts.iter().all(|&(.., lost)| lost) {
                state.damage.push(Damage::Lost(write..write + 1));
                continue;
            }
            let start = self.timeline.entry(write).bytes.start;
            for place in parts
                .iter()
                .filter_map(|&(_, place, lost)| place.filter(|_| lost))
            {
                Damage::push_sector(
                    &mut state.damage,
                    write,
                    (place - start) / self.timeline.sector,
                );
            }
        }
        state
    }
}
