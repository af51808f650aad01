//! The results of a benchmark, as JSON and as a table.

use std::fmt;

use serde::Serialize;

use super::work::{Sample, Work};
use crate::output::grouped;

/// Rises when a field changes its meaning or goes; new fields may come at any time.
const VERSION: u32 = 1;

#[derive(Serialize)]
pub(super) struct Report {
    version: u32,
    /// The machine and the method, in words.
    pub(super) conditions: String,
    /// The guest's instructions were emulated, so its figures say more of QEMU than of the disk.
    pub(super) emulated: bool,
    pub(super) cases: Vec<Case>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) targets: Vec<Target>,
}

/// One kind of work, on each subject.
#[derive(Serialize)]
pub(super) struct Case {
    pub(super) name: String,
    work: Work,
    pub(super) rows: Vec<Row>,
}

#[derive(Serialize)]
pub(super) struct Row {
    pub(super) subject: String,
    pub(super) median: Sample,
    /// Requests a second over those of the case's best baseline row.
    pub(super) ratio: Option<f64>,
    /// The range of the repeats' requests a second, as a percentage of their median.
    spread_percent: f64,
    samples: Vec<Sample>,
}

/// A figure that this project means to reach, and what it was in this run.
#[derive(Serialize)]
pub(super) struct Target {
    pub(super) name: String,
    pub(super) wanted: String,
    pub(super) measured: f64,
    pub(super) unit: &'static str,
    pub(super) met: bool,
}

impl Report {
    pub(super) fn new(method: &str, cases: Vec<Case>) -> Self {
        let cpus = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let model = cpus
            .lines()
            .find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let linux = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let linux = linux.trim().split('-').next().unwrap_or_default();
        let model = model.map_or("an unknown CPU", |(_, model)| model);
        let build = if cfg!(debug_assertions) {
            "; DEBUG BUILD"
        } else {
            ""
        };
        let conditions = format!("{cores} cores of {model}, Linux {linux}; {method}{build}");
        Self {
            version: VERSION,
            conditions,
            emulated: false,
            cases,
            targets: Vec::new(),
        }
    }
}

impl Case {
    /// Ratios are to the fastest row whose subject starts with `baseline`.
    pub(super) fn new(name: String, work: Work, rows: Vec<Row>, baseline: &str) -> Self {
        let mut case = Self { name, work, rows };
        let best = case.best(baseline).map(|best| best.requests_per_second);
        for row in &mut case.rows {
            row.ratio = best.map(|best| row.median.requests_per_second / best);
        }
        case
    }

    /// The medians of the fastest row whose subject starts with `subject`.
    pub(super) fn best(&self, subject: &str) -> Option<Sample> {
        let rows = self
            .rows
            .iter()
            .filter(|row| row.subject.starts_with(subject));
        let medians = rows.map(|row| row.median);
        medians.max_by(|a, b| a.requests_per_second.total_cmp(&b.requests_per_second))
    }
}

impl Row {
    pub(super) fn new(subject: String, samples: Vec<Sample>) -> Self {
        let median = Sample::median(&samples);
        let mut row = Self {
            subject,
            median,
            ratio: None,
            spread_percent: 0.0,
            samples,
        };
        let (slowest, fastest) = row.range();
        row.spread_percent = 100.0 * (fastest - slowest) / median.requests_per_second;
        row
    }

    /// The requests a second of the slowest and the fastest repeat.
    pub(super) fn range(&self) -> (f64, f64) {
        let rates = self.samples.iter().map(|sample| sample.requests_per_second);
        (
            rates.clone().fold(f64::INFINITY, f64::min),
            rates.fold(0.0, f64::max),
        )
    }

    fn cells(&self) -> [String; HEADINGS.len()] {
        let known = |figure: Option<f64>, digits| {
            figure.map_or("-".into(), |figure| format!("{figure:.digits$}"))
        };
        let median = &self.median;
        [
            grouped(median.requests_per_second as u64),
            known(self.ratio, 2),
            format!("{:.0}%", self.spread_percent),
            grouped((median.bytes_per_second / f64::from(1 << 20)) as u64),
            known(Some(median.p50_us), 1),
            known(Some(median.p99_us), 1),
            known(Some(median.p999_us), 1),
            known(median.kicks_per_request, 3),
            known(median.interrupts_per_request, 3),
            known(median.cpu_us_per_request, 2),
        ]
    }
}

const HEADINGS: [&str; 10] = [
    "req/s",
    "ratio",
    "spread",
    "MiB/s",
    "p50 µs",
    "p99 µs",
    "p99.9 µs",
    "kicks/req",
    "irqs/req",
    "CPU µs/req",
];

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}", self.conditions)?;
        let mut lines = Vec::new();
        for case in &self.cases {
            lines.push((format!("\n{}", case.name), HEADINGS.map(String::from)));
            lines.extend(
                case.rows
                    .iter()
                    .map(|row| (format!("  {}", row.subject), row.cells())),
            );
        }
        let length = |text: &String| text.trim_start_matches('\n').chars().count();
        let first = lines
            .iter()
            .map(|(label, _)| length(label))
            .max()
            .unwrap_or(0);
        let widths: [_; HEADINGS.len()] = std::array::from_fn(|column| {
            lines
                .iter()
                .map(|(_, cells)| length(&cells[column]))
                .max()
                .unwrap_or(0)
        });
        for (label, cells) in &lines {
            write!(f, "\n{label}{:1$}", "", first - length(label))?;
            for (cell, width) in cells.iter().zip(widths) {
                write!(f, "  {cell:>width$}")?;
            }
        }

        let width = self
            .targets
            .iter()
            .map(|target| length(&target.name))
            .max()
            .unwrap_or(0);
        if !self.targets.is_empty() {
            write!(f, "\n\n{:width$}  {:>14}  wanted", "target", "measured")?;
        }
        for Target {
            name,
            wanted,
            measured,
            unit,
            met,
        } in &self.targets
        {
            let verdict = if *met { "" } else { "  MISSED" };
            write!(
                f,
                "\n{name:width$}  {measured:>10.2} {unit:3}  {wanted}{verdict}"
            )?;
        }
        Ok(())
    }
}
