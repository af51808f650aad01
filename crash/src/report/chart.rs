//! A recording's writes and flushes by disk region, counted in columns of entries.

use std::collections::BTreeMap;
use std::ops::Range;

use faultblk_units::RoundedSize;
use serde::{Deserialize, Serialize};

use crate::checker::Lane;
use crate::recording::Mark;
use crate::regions::RegionMap;
use crate::timeline::Timeline;

const MAX_COLUMNS: u32 = 320;
/// The most regions for a disk whose layout is not known.
const MAX_REGIONS: u32 = 12;
/// The most lanes from a checker, and the most bars in each. Longer lanes are thinned evenly.
const MAX_LANES: usize = 40;
const MAX_SPANS: usize = 2000;

/// How many of something there are in each column that has any.
type Counts = BTreeMap<u32, u64>;

/// A timeline for the page.
#[derive(Default, Serialize, Deserialize)]
pub struct Chart {
    pub(super) workload: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) name: Option<String>,
    pub(super) entries: u32,
    pub(super) entries_per_column: u32,
    pub(super) regions: Vec<Region>,
    pub(super) flushes: Counts,
    /// The last in each column.
    pub(super) marks: BTreeMap<u32, String>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(super) lanes: Vec<ChartLane>,
    /// By the last entry before the crash.
    pub(super) failures: Counts,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Region {
    pub(super) name: String,
    pub(super) writes: Counts,
}

#[derive(Serialize, Deserialize)]
pub(super) struct ChartLane {
    pub(super) name: String,
    pub(super) spans: Vec<(Range<u32>, String)>,
}

impl From<Lane> for ChartLane {
    fn from(Lane { name, spans }: Lane) -> Self {
        let step = spans.len().div_ceil(MAX_SPANS).max(1);
        let spans = spans.into_iter().step_by(step).collect();
        Self { name, spans }
    }
}

fn mapped_regions(map: &dyn RegionMap) -> Vec<(String, Range<u64>)> {
    let offset = |block: u64| block.saturating_mul(map.block_size());
    let regions = map.regions().into_iter();
    regions
        .map(|(name, blocks)| (name, offset(blocks.start)..offset(blocks.end)))
        .collect()
}

/// Slices the disk as finely as leaves few enough slices in which a write starts.
fn busy_regions(timeline: &Timeline) -> Vec<(String, Range<u64>)> {
    let mut slices: Vec<u64> = timeline
        .writes(0..timeline.end())
        .iter()
        .map(|&write| timeline.entry(write).bytes.start / timeline.sector)
        .collect();
    slices.sort_unstable();
    slices.dedup();
    let mut size = timeline.sector;
    while slices.len() > MAX_REGIONS as usize {
        slices.iter_mut().for_each(|slice| *slice /= 2);
        slices.dedup();
        size *= 2;
    }
    let region = |start: u64| (format!("from {}", RoundedSize(start)), start..start + size);
    slices
        .into_iter()
        .map(|slice| region(slice * size))
        .collect()
}

impl Chart {
    /// A timeline of so many `entries`, with a text at some of them.
    pub fn new(
        workload: u64,
        name: Option<String>,
        entries: u32,
        marks: impl Iterator<Item = (u32, String)>,
        lanes: Vec<Lane>,
    ) -> Self {
        let entries_per_column = entries.div_ceil(MAX_COLUMNS).max(1);
        let marks = marks.map(|(entry, text)| (entry / entries_per_column, text));
        Self {
            workload,
            name,
            entries,
            entries_per_column,
            marks: marks.collect(),
            lanes: lanes.into_iter().take(MAX_LANES).map(Into::into).collect(),
            ..Self::default()
        }
    }

    pub(crate) fn of_log(
        timeline: &Timeline,
        label: &dyn Fn(&Mark) -> Option<String>,
        lanes: Vec<Lane>,
    ) -> Self {
        let regions = match timeline.about.regions.as_deref() {
            Some(map) => mapped_regions(map),
            // Beside a program's calls, places on the disk say nothing.
            None if !lanes.is_empty() => vec![("disk writes".into(), 0..timeline.size())],
            None => busy_regions(timeline),
        };
        let marks = timeline.marks().iter();
        let marks = marks.filter_map(|mark| Some((mark.entry, label(mark)?)));
        let name = timeline.about.name.clone();
        let chart = Self::new(timeline.number(), name, timeline.end(), marks, lanes);
        let entries_per_column = chart.entries_per_column;
        let count = |is_counted: &dyn Fn(u32) -> bool| {
            let mut counts = Counts::new();
            for entry in (0..timeline.end()).filter(|&entry| is_counted(entry)) {
                *counts.entry(entry / entries_per_column).or_default() += 1;
            }
            counts
        };
        let region = |(name, within): (String, Range<u64>)| {
            let overlaps =
                |bytes: &Range<u64>| bytes.start.max(within.start) < bytes.end.min(within.end);
            Region {
                name,
                writes: count(&|entry| overlaps(&timeline.entry(entry).bytes)),
            }
        };
        Self {
            regions: regions.into_iter().map(region).collect(),
            flushes: count(&|entry| timeline.entry(entry).flush),
            ..chart
        }
    }

    pub(super) fn is_of_log(&self) -> bool {
        !self.regions.is_empty() || self.lanes.is_empty()
    }

    fn column_before(&self, point: u32) -> u32 {
        point.saturating_sub(1) / self.entries_per_column.max(1)
    }

    pub(crate) fn add_failure(&mut self, point: u32) {
        *self.failures.entry(self.column_before(point)).or_default() += 1;
    }

    /// Adds another shard's failures in the same workload, or else keeps the first workload that fails.
    pub(super) fn absorb(&mut self, other: Self) {
        let interest =
            |chart: &Self| (chart.failures.is_empty(), chart.is_of_log(), chart.workload);
        if self.entries_per_column == 0 {
            *self = other;
        } else if other.workload == self.workload {
            for (column, more) in other.failures {
                let count = self.failures.entry(column).or_default();
                *count = count.saturating_add(more);
            }
        } else if interest(&other) < interest(self) {
            *self = other;
        }
    }
}
