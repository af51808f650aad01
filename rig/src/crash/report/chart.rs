//! A workload's writes and flushes by disk region, counted in columns of entries, and drawn as SVG.

use std::collections::BTreeMap;
use std::ops::Range;

use fs_core::Layout;
use indicatif::BinaryBytes;
use serde::{Deserialize, Serialize};

use super::Report;
use crate::crash::states::{Inclusive, Timeline};
use crate::crash::workload::mark_text;
use crate::output::escape_markup;

const MAX_COLUMNS: u32 = 320;
/// The most regions for a disk whose layout is not known.
const MAX_REGIONS: u32 = 12;

const LABEL_WIDTH: f64 = 150.0;
const PLOT_WIDTH: f64 = 900.0;
const ROW: f64 = 22.0;

/// How many of something there are in each column that has any.
type Counts = BTreeMap<u32, u64>;

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Chart {
    pub(super) workload: u64,
    entries: u32,
    entries_per_column: u32,
    regions: Vec<Region>,
    flushes: Counts,
    /// The last in each column.
    marks: BTreeMap<u32, String>,
    /// By the last entry before the crash.
    failures: Counts,
}

#[derive(Serialize, Deserialize)]
struct Region {
    name: String,
    writes: Counts,
}

fn regions_of(layout: &Layout) -> Vec<(String, Range<u64>)> {
    let header_end = layout.log.end.min(layout.log.start + 1);
    let blocks = [
        (
            "superblock",
            0..layout.log.start.min(layout.inode_table.start),
        ),
        ("log header", layout.log.start..header_end),
        ("log", header_end..layout.log.end),
        ("inodes", layout.inode_table.clone()),
        ("bitmap", layout.bitmap.clone()),
        ("data", layout.data.clone()),
    ];
    let offset = |block: u32| u64::from(block) * u64::from(layout.block_size);
    blocks
        .map(|(name, blocks)| (name.into(), offset(blocks.start)..offset(blocks.end)))
        .into()
}

/// Slices the disk as finely as leaves few enough slices in which a write starts.
fn busy_regions(timeline: &Timeline) -> Vec<(String, Range<u64>)> {
    let mut slices: Vec<u64> = timeline
        .written(0..timeline.end())
        .map(|bytes| bytes.start / timeline.sector)
        .collect();
    slices.sort_unstable();
    slices.dedup();
    let mut size = timeline.sector;
    while slices.len() > MAX_REGIONS as usize {
        slices.iter_mut().for_each(|slice| *slice /= 2);
        slices.dedup();
        size *= 2;
    }
    let region = |start: u64| (format!("from {}", BinaryBytes(start)), start..start + size);
    slices
        .into_iter()
        .map(|slice| region(slice * size))
        .collect()
}

impl Chart {
    pub(crate) fn new(workload: u64, timeline: &Timeline, layout: Option<&Layout>) -> Self {
        let entries_per_column = timeline.end().div_ceil(MAX_COLUMNS).max(1);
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
        let marks = timeline.marks.iter();
        Self {
            workload,
            entries: timeline.end(),
            entries_per_column,
            regions: layout
                .map_or_else(|| busy_regions(timeline), regions_of)
                .into_iter()
                .map(region)
                .collect(),
            flushes: count(&|entry| timeline.entry(entry).flush),
            marks: marks
                .map(|mark| {
                    (
                        mark.entry / entries_per_column,
                        mark_text(&mark.text).into(),
                    )
                })
                .collect(),
            failures: Counts::new(),
        }
    }

    fn column_before(&self, point: u32) -> u32 {
        point.saturating_sub(1) / self.entries_per_column.max(1)
    }

    pub(crate) fn add_failure(&mut self, point: u32) {
        *self.failures.entry(self.column_before(point)).or_default() += 1;
    }

    /// Adds another shard's failures in the same workload, or else keeps the first workload that fails.
    pub(super) fn absorb(&mut self, other: Self) {
        let interest = |chart: &Self| (chart.failures.is_empty(), chart.workload);
        if other.workload == self.workload {
            for (column, more) in other.failures {
                let count = self.failures.entry(column).or_default();
                *count = count.saturating_add(more);
            }
        } else if interest(&other) < interest(self) {
            *self = other;
        }
    }

    fn x(&self, entry: f64) -> f64 {
        LABEL_WIDTH + PLOT_WIDTH * (entry / f64::from(self.entries.max(1))).min(1.0)
    }

    /// A rectangle over one column, with a tooltip.
    fn cell(&self, class: &str, column: u32, top: f64, height: f64, what: &str) -> String {
        let first = u64::from(column) * u64::from(self.entries_per_column);
        let end = (first + u64::from(self.entries_per_column))
            .min(self.entries.into())
            .max(first + 1);
        let (left, right) = (self.x(first as f64), self.x(end as f64));
        let width = if class == "flush" {
            (0.4 * (right - left)).min(2.0)
        } else {
            0.85 * (right - left)
        };
        let x = (left + right - width) / 2.0;
        let (entries, what) = (Inclusive(first..end), escape_markup(what));
        format!(
            "<rect class='{class}' x='{x:.1}' y='{top:.1}' width='{width:.1}' height='{height:.1}'>\
             <title>entry {entries}: {what}</title></rect>\n"
        )
    }
}

fn label(top: f64, name: &str) -> String {
    let (x, y, name) = (LABEL_WIDTH - 10.0, top + 15.0, escape_markup(name));
    format!(
        "<rect class='lane' x='{LABEL_WIDTH}' y='{top}' width='{PLOT_WIDTH}' height='{}'/>\
         <text x='{x}' y='{y}' text-anchor='end'>{name}</text>\n",
        ROW - 2.0
    )
}

impl Report {
    pub(super) fn svg(&self) -> String {
        let chart = &self.timeline;
        let [failures, marks, regions] = [4.0, 5.0, 6.0].map(|row| row * ROW);
        let bottom = regions + ROW * chart.regions.len() as f64;
        let mut svg = format!(
            "<svg viewBox='0 0 {} {}' role='img' aria-label='writes, flushes and failures in time'>\n",
            LABEL_WIDTH + PLOT_WIDTH + 30.0,
            bottom + 2.0 * ROW
        );
        svg += &(label(failures, "failing states") + &label(marks, "marks and calls"));
        for (row, region) in chart.regions.iter().enumerate() {
            let top = regions + ROW * row as f64;
            svg += &label(top, &region.name);
            for (&column, count) in &region.writes {
                svg += &chart.cell(
                    "write",
                    column,
                    top + 2.0,
                    ROW - 6.0,
                    &format!("{count} to {}", region.name),
                );
            }
        }
        for (&column, count) in &chart.flushes {
            svg += &chart.cell(
                "flush",
                column,
                regions,
                bottom - regions - 2.0,
                &format!("{count} flush"),
            );
        }
        for (&column, text) in &chart.marks {
            svg += &chart.cell("mark", column, marks + 6.0, ROW - 14.0, text);
        }
        let most = chart
            .failures
            .values()
            .max()
            .map_or(1.0, |&most| (most as f64).ln_1p().max(1.0));
        for (&column, &count) in &chart.failures {
            let height = (ROW - 2.0) * (0.25 + 0.75 * (count as f64).ln_1p() / most);
            svg += &chart.cell(
                "failure",
                column,
                failures + ROW - 2.0 - height,
                height,
                &format!("{count} failing"),
            );
        }
        svg + &self.pins(failures, bottom) + &self.axis(bottom) + "</svg>\n"
    }

    /// A numbered link at the crash of each example.
    fn pins(&self, lowest: f64, bottom: f64) -> String {
        let chart = &self.timeline;
        let examples = (1..)
            .zip(&self.groups)
            .filter_map(|(number, group)| Some((number, group.example.as_ref()?)));
        let shown = examples.filter(|(_, example)| example.workload.unwrap_or(0) == chart.workload);
        let (mut lines, mut pins) = (String::new(), String::new());
        let mut taken: Vec<(f64, f64)> = Vec::new();
        for (number, example) in shown {
            let crash = chart.x(example.point.into());
            let places = (0..).map(|step| {
                (
                    crash + ROW * f64::from(step / 4),
                    lowest - ROW * (f64::from(step % 4) + 0.5),
                )
            });
            let mut free = places.filter(|&(x, y)| {
                taken
                    .iter()
                    .all(|other| other.1 != y || (other.0 - x).abs() > 20.0)
            });
            let (x, y) = free.next().expect("the places are endless");
            taken.push((x, y));
            lines += &format!("<path class='crash' d='M{x:.1} {y}H{crash:.1}V{bottom}'/>\n");
            pins += &format!(
                "<a href='#failure-{number}'><title>{}</title><circle cx='{x:.1}' cy='{y}' r='10'/>\
                 <text class='pin' x='{x:.1}' y='{}' text-anchor='middle'>{number}</text></a>\n",
                escape_markup(&example.explanation),
                y + 4.0
            );
        }
        lines + &pins
    }

    /// The entry numbers, and a bar under the points that were only sampled.
    fn axis(&self, top: f64) -> String {
        let chart = &self.timeline;
        let mut svg = format!(
            "<text x='{}' y='{}' text-anchor='end'>log entry</text>\n",
            LABEL_WIDTH - 10.0,
            top + ROW
        );
        for span in self
            .sampled_points
            .iter()
            .filter(|span| span.workload == chart.workload)
        {
            let (left, right) = (
                chart.x(f64::from(span.first) - 1.0),
                chart.x(span.last.into()),
            );
            svg += &format!(
                "<rect class='sampled' x='{left:.1}' y='{top}' width='{:.1}' height='5'/>\n",
                right - left
            );
        }
        let entries = u64::from(chart.entries);
        let mut steps = (0..).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)));
        let step = steps
            .find(|step| entries / step <= 12)
            .expect("the steps are endless");
        for entry in (0..=entries).step_by(step as usize) {
            svg += &format!(
                "<text x='{:.1}' y='{}' text-anchor='middle'>{entry}</text>\n",
                chart.x(entry as f64),
                top + ROW
            );
        }
        svg
    }
}
