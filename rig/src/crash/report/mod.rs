//! The result of an exploration. It is stored as JSON, and every other form is drawn from that.

mod chart;
mod folder;
mod html;
mod junit;
mod merge;
mod text;

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

pub(super) use chart::Chart;
pub(super) use folder::{Folder, refuse_to_replace};
pub(super) use merge::Merged;

use super::hash;
use super::states::{Cache, Coverage, Tally, Tearing, Timeline};
use super::workload::Durable;

const VERSION: u32 = 1;
/// Only this many groups are shrunk and given an image. The rest are counted.
pub(super) const MAX_EXAMPLES: usize = 20;
/// The most runs of sampled points that are listed.
const MAX_SPANS: usize = 1000;

/// Everything besides the input that decides the result.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Settings {
    pub(super) cache: Cache,
    pub(super) tear: Tearing,
    pub(super) seed: u64,
    pub(super) max_states: u64,
    pub(super) check: Option<String>,
    pub(super) timeout_seconds: Option<f64>,
    pub(super) durable: Option<Durable>,
    pub(super) recovery_crashes: u64,
    pub(super) workload: Option<u64>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            cache: Cache::default(),
            tear: Tearing::default(),
            seed: 1,
            max_states: 100_000,
            check: None,
            timeout_seconds: None,
            durable: None,
            recovery_crashes: 32,
            workload: None,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Shard {
    /// From 1.
    pub(super) number: u64,
    of: u64,
}

impl Shard {
    pub(super) fn owns(self, disk: u64) -> bool {
        disk % self.of + 1 == self.number
    }
}

impl FromStr for Shard {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let numbers = text
            .split_once('/')
            .and_then(|(number, of)| number.parse().ok().zip(of.parse().ok()));
        let shard = numbers.map(|(number, of)| Self { number, of });
        shard
            .filter(|shard| (1..=shard.of).contains(&shard.number))
            .ok_or("a shard is K/N, with K from 1 to N")
    }
}

impl fmt::Display for Shard {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.number, self.of)
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Report {
    version: u32,
    /// The options that name the input. Empty for a script, whose recording is beside the report.
    pub(super) input: Vec<String>,
    settings: Settings,
    pub(super) shard: Option<Shard>,
    /// A hash of all the states chosen, over all shards.
    fingerprint: String,
    workloads: u64,
    writes: u64,
    flushes: u64,
    /// This shard's states: each is a disk, with what had been acknowledged when it was left.
    pub(super) states: u64,
    /// The different disks among them. For `--check`, a disk counts once for each mark.
    pub(super) disks: u64,
    pub(super) recovery_crashes: u64,
    pub(super) failures: u64,
    pub(super) seconds: f64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) reboots_per_second: Option<f64>,
    /// Whether every possible state was covered. This and the next two are over all shards.
    exhaustive: bool,
    coverage: Coverage,
    /// The points at which some subsets were not tried.
    sampled_points: Vec<Span>,
    /// Simplest first.
    pub(super) groups: Vec<Group>,
    /// Of the first workload that fails, or else the first.
    timeline: Chart,
}

#[derive(Serialize, Deserialize)]
struct Span {
    workload: u64,
    first: u32,
    last: u32,
}

/// The failing states that share a cause.
#[derive(Serialize, Deserialize)]
pub(super) struct Group {
    pub(super) cause: String,
    pub(super) states: u64,
    /// That of its simplest state before shrinking.
    pub(super) rank: Rank,
    pub(super) example: Option<Example>,
}

/// Orders failing states, simplest first, alike in every shard.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Rank {
    pub(super) second_crash: bool,
    pub(super) damaged: usize,
    pub(super) torn: usize,
    pub(super) workload: u64,
    pub(super) point: u32,
    /// Its place in the search.
    pub(super) order: u64,
}

/// One state, explained.
#[derive(Serialize, Deserialize)]
pub(super) struct Example {
    /// If workloads are generated.
    pub(super) workload: Option<u64>,
    pub(super) state: String,
    pub(super) point: u32,
    pub(super) last_mark: Option<String>,
    pub(super) explanation: String,
    /// What the check said.
    pub(super) detail: String,
    pub(super) writes: Vec<Write>,
    pub(super) image: Option<String>,
    pub(super) command: Option<String>,
}

/// A write that is lost or torn.
#[derive(Serialize, Deserialize)]
pub(super) struct Write {
    pub(super) entry: u32,
    pub(super) in_recovery: bool,
    pub(super) offset: u64,
    pub(super) bytes: u64,
    pub(super) fate: String,
}

impl Report {
    pub(super) fn new(settings: Settings, shard: Option<Shard>) -> Self {
        let none = Tally {
            states: 0,
            complete: true,
        };
        Self {
            version: VERSION,
            input: Vec::new(),
            settings,
            shard,
            fingerprint: String::new(),
            workloads: 0,
            writes: 0,
            flushes: 0,
            states: 0,
            disks: 0,
            recovery_crashes: 0,
            failures: 0,
            seconds: 0.0,
            reboots_per_second: None,
            exhaustive: true,
            coverage: Coverage {
                prefixes: none,
                one_lost: none,
                one_kept: none,
                subsets: none,
                sampled: 0,
                intervals: 0,
                exhausted_intervals: 0,
            },
            sampled_points: Vec::new(),
            groups: Vec::new(),
            timeline: Chart::default(),
        }
    }

    /// Accounts for a finished search, whose states hash to `keys`.
    pub(super) fn add_workload(
        &mut self,
        timeline: &Timeline,
        keys: u64,
        coverage: Coverage,
        sampled: Vec<RangeInclusive<u32>>,
        chart: Chart,
    ) {
        self.fingerprint = format!("{:016x}", hash::of(&(&self.fingerprint, keys)));
        self.writes += timeline.writes(0..timeline.end()).len() as u64;
        self.flushes += timeline.entries.iter().filter(|entry| entry.flush).count() as u64;
        let tears_inside = self.settings.tear >= Tearing::Byte && coverage.intervals > 0;
        self.exhaustive &= coverage.prefixes.complete && coverage.subsets.complete && !tears_inside;
        self.coverage.add(&coverage);
        for (first, last) in sampled.into_iter().map(RangeInclusive::into_inner) {
            let has_room = self.sampled_points.len() < MAX_SPANS;
            match self.sampled_points.last_mut() {
                Some(span) if span.workload == chart.workload && span.last + 1 == first => {
                    span.last = last
                }
                _ if has_room => self.sampled_points.push(Span {
                    workload: chart.workload,
                    first,
                    last,
                }),
                _ => break,
            }
        }
        if self.workloads == 0 {
            self.timeline = chart;
        } else {
            self.timeline.absorb(chart);
        }
        self.workloads += 1;
    }
}
