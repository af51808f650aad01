//! Chooses which states to check, within a budget, and keeps account of what that covers.
//!
//! Nothing becomes durable and no expectation changes within an *interval* of the log, so the
//! states at its last point include those at all its others. The order is: prefixes, one write
//! lost, one write kept, whole intervals from the smallest, and a sample of the rest. A kind that
//! does not fit in what is left of the budget takes half of it, spread over the log. Prefixes also
//! take what the kinds that lose whole writes have no use for, so tears cannot crowd them out.
//!
//! The choice depends only on the timeline and the plan, so every shard makes the same one.

mod coverage;
mod points;
mod sample;
mod subsets;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::convert::identity;
use std::ops::RangeInclusive;

use anyhow::Result;
use rayon::prelude::*;

pub(crate) use coverage::{Coverage, Tally};

use crate::expectations::Expectations;
use crate::hash::{self, SeededRng};
use crate::hasher::DiskHasher;
use crate::model::Tearing;
use crate::state::{Damage, State};
use crate::timeline::Timeline;
use subsets::Subsets;

/// States are hashed, and then checked, this many at a time.
const BATCH: u64 = 4096;
/// An open-ended kind is given up after this many repeats, and as many again for every 16 new states.
const REPEATS: u64 = 256;
/// While prefixes are left untried, tears get only one in this many states.
const TEARS_SHARE: u64 = 32;

#[derive(Clone, Copy)]
pub(crate) struct Plan {
    pub(crate) tearing: Tearing,
    pub(crate) seed: u64,
    pub(crate) max_states: u64,
}

/// A state that has not come up before.
pub(crate) struct Found {
    pub(crate) state: State,
    /// The hash of its disk.
    pub(crate) disk: u64,
    /// The hash of its disk and of what is expected of it.
    pub(crate) key: u64,
}

pub(crate) struct Search<'a> {
    timeline: &'a Timeline,
    hasher: &'a DiskHasher,
    expectations: &'a Expectations,
    plan: Plan,
    seen: HashSet<u64>,
    /// Says how many states it took. Once that is not all, nothing more is offered.
    check: &'a mut dyn FnMut(Vec<Found>) -> Result<usize>,
    is_stopped: bool,
}

struct Interval {
    points: RangeInclusive<u32>,
    /// How many subsets it has, if they fit the budget.
    subsets: Option<u64>,
    exhausted: bool,
}

impl Interval {
    fn list<'a>(&self, timeline: &'a Timeline, plan: Plan) -> Result<Option<Subsets<'a>>> {
        Subsets::new(timeline, *self.points.end(), plan.tearing, plan.max_states)
    }
}

impl<'a> Search<'a> {
    pub(crate) fn new(
        hasher: &'a DiskHasher,
        expectations: &'a Expectations,
        plan: Plan,
        check: &'a mut dyn FnMut(Vec<Found>) -> Result<usize>,
    ) -> Self {
        Self {
            timeline: hasher.timeline(),
            hasher,
            expectations,
            plan,
            seen: HashSet::new(),
            check,
            is_stopped: false,
        }
    }

    /// Returns what was covered, and the points at which some subsets were not.
    pub(crate) fn run(mut self) -> Result<(Coverage, Vec<RangeInclusive<u32>>)> {
        let mut intervals = self.intervals();
        let points = points::in_order(self.timeline, self.expectations);
        self.count_subsets(&mut intervals)?;
        let quiet = points
            .iter()
            .filter(|&&point| self.timeline.unsettled(point).is_empty());
        let total = total(&intervals).saturating_add(quiet.count() as u64);
        let all_fit = total <= self.plan.max_states;

        let size = |count: u64| if all_fit { 0 } else { count };
        let timeline = self.timeline;
        let older = |&point: &u32| older_writes(timeline, point).len() as u64;
        let losses: u64 = points.iter().map(older).sum();
        let kept = Vec::from_iter(points.iter().copied().filter(|at| older(at) > 0));
        let (budget, count) = (self.plan.max_states, kept.len() as u64);
        let for_others = (losses + count + budget / TEARS_SHARE).min(budget / 2);
        let prefixes = self.offer(
            points.iter(),
            |&point| Some(State::prefix(point)),
            (size(points.len() as u64) > budget).then_some(budget - for_others),
        )?;
        let one_lost = self.offer_kind(one_lost(timeline, points), size(losses))?;
        let one_kept = self.offer_kind(
            kept.into_iter().map(|at| Some(one_kept(timeline, at))),
            size(count),
        )?;
        let subsets = self.offer_subsets(&mut intervals, all_fit)?;
        let sampled = self.offer_sample(&intervals)?;

        let open = intervals.iter().filter(|interval| !interval.exhausted);
        let mut open: Vec<_> = open.map(|interval| interval.points.clone()).collect();
        open.sort_unstable_by_key(|points| *points.start());
        let coverage = Coverage {
            prefixes,
            one_lost: Tally {
                complete: one_lost.complete || subsets.complete,
                ..one_lost
            },
            one_kept: Tally {
                complete: one_kept.complete || subsets.complete,
                ..one_kept
            },
            subsets,
            sampled,
            intervals: intervals.len() as u64,
            exhausted_intervals: (intervals.len() - open.len()) as u64,
        };
        Ok((coverage, open))
    }

    /// Spends the whole budget on a sample.
    pub(crate) fn sample_only(mut self) -> Result<()> {
        self.offer_sample(&self.intervals()).map(drop)
    }

    fn intervals(&self) -> Vec<Interval> {
        let timeline = self.timeline;
        let ends = (1..=timeline.end()).filter(|&point| {
            point == timeline.end()
                || timeline.settles_after(point)
                || self.expectations.changes_at(point)
        });
        let mut start = 1;
        let all = ends.map(|end| std::mem::replace(&mut start, end + 1)..=end);
        let at_risk = all.filter(|points| !timeline.unsettled(*points.end()).is_empty());
        at_risk
            .map(|points| Interval {
                points,
                subsets: None,
                exhausted: false,
            })
            .collect()
    }

    fn count_subsets(&self, intervals: &mut [Interval]) -> Result<()> {
        let (timeline, plan) = (self.timeline, self.plan);
        intervals
            .par_iter_mut()
            .with_min_len(64)
            .try_for_each(|interval| {
                timeline.cancel.check()?;
                interval.subsets = interval.list(timeline, plan)?.map(|subsets| subsets.count);
                Ok(())
            })
    }

    fn left(&self) -> u64 {
        self.plan.max_states - self.seen.len() as u64
    }

    /// Offers a kind that has at most `size` new states.
    fn offer_kind(
        &mut self,
        states: impl Iterator<Item = Option<State>>,
        size: u64,
    ) -> Result<Tally> {
        self.offer(
            states,
            identity,
            (size > self.left()).then(|| self.left().div_ceil(2)),
        )
    }

    fn offer_subsets(&mut self, intervals: &mut [Interval], all_fit: bool) -> Result<Tally> {
        let mut room = match all_fit || total(intervals) <= self.left() {
            true => u64::MAX,
            false => self.left() / 2,
        };
        intervals.sort_by_key(|interval| interval.subsets.unwrap_or(u64::MAX));
        let mut chosen = Vec::new();
        for interval in &mut *intervals {
            let Some(count) = interval.subsets.filter(|&count| count <= room) else {
                break;
            };
            room -= count;
            interval.exhausted = true;
            chosen.extend(interval.list(self.timeline, self.plan)?);
        }
        let complete = chosen.len() == intervals.len();
        let tally = self.offer(chosen.into_iter().flat_map(Subsets::states), Some, None)?;
        intervals
            .iter_mut()
            .for_each(|it| it.exhausted &= tally.complete);
        Ok(Tally {
            complete: complete && tally.complete,
            ..tally
        })
    }

    fn offer_sample(&mut self, intervals: &[Interval]) -> Result<u64> {
        let (timeline, Plan { tearing, seed, .. }) = (self.timeline, self.plan);
        let open = intervals
            .iter()
            .filter(|interval| !interval.exhausted || tearing.is_sampled());
        let points = open.flat_map(|interval| {
            interval
                .points
                .clone()
                .map(|at| [at, *interval.points.end()])
        });
        let points: Vec<u32> = points
            .flatten()
            .filter(|&at| !timeline.unsettled(at).is_empty())
            .collect();
        if points.is_empty() {
            return Ok(0);
        }
        let seed = hash::pair(seed, self.hasher.of_prefix(timeline.end()));
        let draw = |number| {
            let mut rng = SeededRng::new(seed, number);
            Some(sample::draw(timeline, rng.pick(&points), tearing, &mut rng))
        };
        Ok(self.offer(0.., draw, Some(self.left()))?.states)
    }

    /// Makes a state of each item that stands for one, and passes on the new states: all, or no
    /// more than `limit`.
    fn offer<T: Send>(
        &mut self,
        items: impl Iterator<Item = T>,
        make: impl Fn(T) -> Option<State> + Sync,
        limit: Option<u64>,
    ) -> Result<Tally> {
        let mut items = items.peekable();
        let (mut new, mut repeats) = (0, 0);
        while items.peek().is_some() {
            let is_spent = |limit| new == limit || repeats > REPEATS * (1 + new / 16);
            if self.is_stopped || limit.is_some_and(is_spent) {
                return Ok(Tally {
                    states: new,
                    complete: false,
                });
            }
            self.timeline.cancel.check()?;
            let wanted = limit.map_or(BATCH, |limit| BATCH.min(limit - new));
            let batch: Vec<T> = items.by_ref().take(wanted as usize).collect();
            let (hasher, expectations, offered) = (self.hasher, self.expectations, batch.len());
            let states = batch.into_par_iter().with_min_len(64).filter_map(&make);
            let hashed = states.map(|state| {
                let disk = hasher.of_state(&state)?;
                Ok(Found {
                    key: hash::pair(disk, expectations.key(state.point)),
                    disk,
                    state,
                })
            });
            let mut found = hashed.collect::<Result<Vec<_>>>()?;
            found.retain(|found| self.seen.insert(found.key));
            repeats += (offered - found.len()) as u64;
            let (count, taken) = (found.len(), (self.check)(found)?);
            new += taken as u64;
            self.is_stopped = taken < count;
        }
        Ok(Tally {
            states: new,
            complete: !self.is_stopped,
        })
    }
}

fn total(intervals: &[Interval]) -> u64 {
    let counts = intervals
        .iter()
        .map(|interval| interval.subsets.unwrap_or(u64::MAX));
    counts.fold(0, u64::saturating_add)
}

/// The unsettled writes before the last entry. To lose that one too is only a shorter prefix.
fn older_writes(timeline: &Timeline, point: u32) -> &[u32] {
    timeline.writes(timeline.unsettled(point).start..point.saturating_sub(1))
}

/// Loses the newest older write at every point, then the one before it, and so on. A write that
/// is already durable gives `None`.
fn one_lost(timeline: &Timeline, mut points: Vec<u32>) -> impl Iterator<Item = Option<State>> {
    let rounds = (1..).map_while(move |back| {
        points.retain(|&point| older_writes(timeline, point).len() >= back);
        (!points.is_empty()).then(|| (back, points.clone()))
    });
    rounds.flat_map(move |(back, points)| {
        points.into_iter().map(move |point| {
            let writes = older_writes(timeline, point);
            let write = writes[writes.len() - back];
            let damage = vec![Damage::Lost(write..write + 1)];
            timeline
                .is_at_risk(write, point)
                .then_some(State { point, damage })
        })
    })
}

fn one_kept(timeline: &Timeline, point: u32) -> State {
    State {
        point,
        damage: timeline.lose(0..point - 1, point).collect(),
    }
}
