//! What a report holds. The field names are those of `report.json`, version 1; a field that an
//! earlier release did not write has a default.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::checker::Failure;
use crate::hash;
use crate::report::chart::Chart;
use crate::report::run_list::Runs;
use crate::search::Coverage;
use crate::settings::{Settings, Shard};
use crate::shrink::tears_inside;
use crate::source::Source;
use crate::state::State;
use crate::timeline::Timeline;

pub(super) const VERSION: u32 = 1;
/// Only this many groups are shrunk and given an image. The rest are counted.
pub(crate) const MAX_EXAMPLES: usize = 20;
/// Most disks store this many aligned bytes whole, so a report says when a failure needs less.
pub(crate) const PAGE_UNIT: u64 = 4096;
/// The most runs of sampled points that are listed.
const MAX_SPANS: usize = 1000;

/// The result of an exploration. It displays as text and serializes as `report.json`.
#[derive(Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    pub(super) version: u32,
    /// The words that start a command to reproduce a state; none for `faultblk crash`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) program: Vec<String>,
    /// The options that name the input.
    pub(super) input: Vec<String>,
    /// Whether the input is a recording beside the report. If absent, whether `input` is empty.
    #[serde(default)]
    pub(super) recorded: Option<bool>,
    /// The words that end such a command, after `--`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) trailing: Vec<String>,
    pub(super) settings: AllSettings,
    pub(super) shard: Option<Shard>,
    /// A hash of all the states chosen, over all shards.
    pub(super) fingerprint: String,
    pub(super) workloads: u64,
    pub(super) writes: u64,
    pub(super) flushes: u64,
    /// Whether some recording has writes that need a flush, and no flush at all.
    #[serde(default)]
    pub(super) never_flushed: bool,
    /// This shard's states: each is a disk, with what was expected when it was left.
    pub states: u64,
    /// The checks that they took. Unless the checker goes by the disk alone, a disk counts once for
    /// each expectation.
    pub disks: u64,
    /// The crashes during recovery, on top of those.
    pub recovery_crashes: u64,
    /// The states that failed.
    pub failures: u64,
    /// The time for recording and checking, without shrinking.
    pub seconds: f64,
    /// The rate of booting a guest on each state, if the caller has measured it for comparison.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reboots_per_second: Option<f64>,
    /// Whether every possible state was covered, by all shards together.
    pub exhaustive: bool,
    pub(super) coverage: Coverage,
    /// The points at which some subsets were not tried.
    pub(super) sampled_points: Vec<Span>,
    /// The failures by cause: simplest first, and then those of each other class.
    pub groups: Vec<Group>,
    /// The state, if only one was asked about.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub only_state: Option<Example>,
    /// Each run, if the report is on runs and not on crash states.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) runs: Option<Runs>,
    /// Advice on the result, and remarks on the log.
    #[serde(default)]
    pub notes: Vec<String>,
    /// Reasons why a pass may mean nothing.
    #[serde(default)]
    pub doubts: Vec<String>,
    /// What a pass means.
    #[serde(default)]
    pub checked: Checked,
    /// Of the first recording that fails, or else the first.
    pub(super) timeline: Chart,
    /// The disk of each group that has an example.
    #[serde(skip)]
    pub(crate) images: Vec<Arc<dyn Source>>,
    /// The folder to keep beside the report, if it is `recorded`.
    #[serde(skip)]
    pub(super) recording: Option<PathBuf>,
}

/// The explorer's settings, and beside them the checker's.
#[derive(Default, PartialEq, Serialize, Deserialize)]
pub(super) struct AllSettings {
    #[serde(flatten)]
    pub(super) explorer: Settings,
    #[serde(flatten)]
    pub(super) checker: Map<String, Value>,
}

/// What was checked, and what was not.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Checked {
    /// The kind of disk, in words.
    pub disk_model: String,
    /// The aligned bytes that were lost or kept as one.
    pub tear_unit: u64,
    /// Whose code did the recovery.
    pub recovery: String,
    /// What the contents were compared with; `None` if they are not known to have been compared.
    pub contents: Option<String>,
    /// Each thing that a pass says nothing about.
    pub not_covered: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Span {
    pub(super) workload: u64,
    pub(super) first: u32,
    pub(super) last: u32,
}

/// The failing states that share a cause.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Group {
    /// See [`Failure::cause`].
    pub cause: String,
    /// The heading of its simplest state before shrinking.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    heading: Option<String>,
    /// See [`Failure::class`](field@Failure::class).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub class: Option<String>,
    /// How many states fail this way.
    pub states: u64,
    /// Whether its example passed when it was checked again, so that no crash can be blamed.
    #[serde(default, rename = "flaky", skip_serializing_if = "std::ops::Not::not")]
    pub is_flaky: bool,
    /// That of its simplest state before shrinking.
    pub(crate) rank: Rank,
    /// The simplest state found, for each of the first 20 groups.
    pub example: Option<Example>,
}

impl Group {
    pub(crate) fn new(failure: Failure, states: u64, rank: Rank) -> Self {
        Self {
            cause: failure.cause,
            heading: failure.heading,
            class: failure.class,
            states,
            is_flaky: false,
            rank,
            example: None,
        }
    }

    /// The cause in the check's own words.
    pub fn heading(&self) -> &str {
        let shown = self.example.as_ref().and_then(|it| it.heading.as_ref());
        shown.or(self.heading.as_ref()).unwrap_or(&self.cause)
    }

    /// The heading, with a warning if it is flaky.
    pub(super) fn title(&self) -> String {
        let flaky = if self.is_flaky { "flaky: " } else { "" };
        format!("{flaky}{}", self.heading())
    }

    /// As much of its failure as it keeps.
    pub(crate) fn failure(&self) -> Failure {
        Failure {
            heading: self.heading.clone(),
            class: self.class.clone(),
            ..Failure::new(&self.cause)
        }
    }

    /// Sorts groups as a report lists them.
    pub(crate) fn order(&self) -> impl Ord {
        (&self.class, self.rank)
    }
}

/// Orders failing states, simplest first, alike in every shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Rank {
    second_crash: bool,
    /// So a group's example tears inside a page only if all its states do.
    #[serde(default)]
    small_tear: bool,
    damaged: usize,
    torn: usize,
    pub(crate) workload: u64,
    point: u32,
    /// Its place in the search.
    order: u64,
}

impl Rank {
    pub(super) fn of_run(workload: u64) -> Self {
        Self {
            workload,
            ..Self::default()
        }
    }

    pub(crate) fn of(timeline: &Timeline, state: &State, second_crash: bool, order: u64) -> Self {
        let (lost, torn) = timeline.count_damage(state);
        Self {
            second_crash,
            small_tear: tears_inside(timeline, state, PAGE_UNIT),
            damaged: lost + torn,
            torn,
            workload: timeline.number(),
            point: state.point,
            order,
        }
    }
}

/// One state, explained.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Example {
    /// The number of its recording, if the workload is a series.
    pub workload: Option<u64>,
    /// The name of its recording, if that has one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recording: Option<String>,
    /// Its name, which parses as a [`StateName`](crate::StateName).
    pub state: String,
    /// How many entries had been submitted.
    pub point: u32,
    /// The last mark before the cut.
    pub last_mark: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) heading: Option<String>,
    /// What the cut did to the disk.
    pub explanation: String,
    /// What the check found.
    pub detail: String,
    /// The check's other rows.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub facts: Vec<(String, String)>,
    pub(crate) writes: Vec<Write>,
    /// Whether it tears a write inside an aligned 4096 bytes.
    #[serde(default)]
    pub small_tear: bool,
    /// Where its disk is, once the report is saved.
    pub image: Option<String>,
    /// The command that checks it again, once the report is saved.
    pub command: Option<String>,
}

/// A write that is lost or torn.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Write {
    pub(crate) entry: u32,
    pub(crate) in_recovery: bool,
    pub(crate) offset: u64,
    pub(crate) bytes: u64,
    pub(crate) fate: String,
}

impl Report {
    /// Whether no state failed.
    pub fn passed(&self) -> bool {
        self.failures == 0
    }

    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            version: VERSION,
            recorded: Some(false),
            settings: AllSettings {
                explorer: settings.clone(),
                checker: Map::new(),
            },
            shard: settings.shard,
            exhaustive: true,
            ..Self::default()
        }
    }

    pub(super) fn is_recorded(&self) -> bool {
        self.recorded.unwrap_or(self.input.is_empty())
    }

    /// Accounts for a finished search of recording `workload`, whose states hash to `keys`.
    pub(crate) fn add_search(
        &mut self,
        workload: u64,
        keys: u64,
        coverage: &Coverage,
        sampled: Vec<RangeInclusive<u32>>,
    ) {
        self.fingerprint = format!("{:016x}", hash::of(&(&self.fingerprint, keys)));
        let tears_inside = self.settings.explorer.tear.is_sampled() && coverage.intervals > 0;
        self.exhaustive &= coverage.prefixes.complete && coverage.subsets.complete && !tears_inside;
        self.coverage.add(coverage, self.workloads == 0);
        for (first, last) in sampled.into_iter().map(RangeInclusive::into_inner) {
            let has_room = self.sampled_points.len() < MAX_SPANS;
            match self.sampled_points.last_mut() {
                Some(span) if span.workload == workload && span.last + 1 == first => {
                    span.last = last
                }
                _ if has_room => self.sampled_points.push(Span {
                    workload,
                    first,
                    last,
                }),
                _ => break,
            }
        }
    }

    /// Accounts for what is in one recording.
    pub(crate) fn add_recording(&mut self, timeline: &Timeline, chart: Chart) {
        let entries = || timeline.entries.iter();
        self.writes += timeline.writes(0..timeline.end()).len() as u64;
        self.flushes += entries().filter(|entry| entry.flush).count() as u64;
        self.never_flushed |= timeline.never_flushes();
        self.checked.tear_unit = self.checked.tear_unit.max(timeline.tear_unit);
        add_new(&mut self.checked.not_covered, timeline.about.not_covered());
        add_new(&mut self.notes, timeline.about.notes.clone());
        add_new(&mut self.doubts, timeline.about.doubts.clone());
        if self.workloads == 0 {
            self.timeline = chart;
        } else {
            self.timeline.absorb(chart);
        }
        self.workloads += 1;
    }

    /// Makes this the report on one state, which failed if there is a group.
    pub(crate) fn narrow_to(&mut self, state: Example) {
        (self.states, self.disks, self.failures) = (1, 1, self.groups.len() as u64);
        (self.exhaustive, self.shard) = (false, None);
        self.coverage = Coverage::default();
        self.only_state = Some(state);
    }
}

impl Checked {
    pub(super) fn add_not_covered(&mut self, more: impl IntoIterator<Item = String>) {
        add_new(&mut self.not_covered, more);
    }
}

fn add_new(list: &mut Vec<String>, more: impl IntoIterator<Item = String>) {
    for item in more {
        if !list.contains(&item) {
            list.push(item);
        }
    }
}
