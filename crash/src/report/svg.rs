//! Draws a report's chart: time runs to the right, with a row for each lane and each region.

use std::ops::Range;

use maud::{Markup, html};

use crate::report::chart::Chart;
use crate::report::data::Report;
use crate::state::Inclusive;
use crate::words::printable;

const LABEL_WIDTH: f64 = 180.0;
const PLOT_WIDTH: f64 = 900.0;
const ROW: f64 = 22.0;
/// The rows above the first lane, which hold the numbered pins.
const PIN_ROWS: u32 = 4;
/// About the width of one character of a label.
const CHARACTER: f64 = 6.8;

/// A coordinate, to a tenth of a pixel.
fn px(value: f64) -> String {
    format!("{value:.1}")
}

/// The end of `text`, if not all of it fits in `width`. That is the telling part of a path.
fn fitted(text: &str, width: f64) -> String {
    let (text, room) = (printable(text), (width / CHARACTER) as usize);
    match text.chars().count() {
        length if length <= room => text,
        length => ['…']
            .into_iter()
            .chain(text.chars().skip(length + 1 - room))
            .collect(),
    }
}

/// The name and background of a row.
fn row(top: f64, name: &str) -> Markup {
    html! {
        rect.lane x=(LABEL_WIDTH) y=(top) width=(PLOT_WIDTH) height=(ROW - 2.0) {}
        text x=(LABEL_WIDTH - 10.0) y=(top + 15.0) text-anchor="end" {
            title { (printable(name)) } (fitted(name, LABEL_WIDTH - 10.0))
        }
    }
}

impl Chart {
    fn x(&self, entry: f64) -> f64 {
        LABEL_WIDTH + PLOT_WIDTH * (entry / f64::from(self.entries.max(1))).min(1.0)
    }

    /// A rectangle over one column, with a tooltip.
    fn cell(&self, class: &str, column: u32, top: f64, height: f64, what: &str) -> Markup {
        let step = u64::from(self.entries_per_column);
        let first = u64::from(column) * step;
        let end = (first + step).min(self.entries.into()).max(first + 1);
        let (left, right) = (self.x(first as f64), self.x(end as f64));
        let width = match class {
            "flush" => (0.4 * (right - left)).min(2.0),
            _ => 0.85 * (right - left),
        };
        html! {
            rect class=(class) x=(px((left + right - width) / 2.0)) y=(px(top))
                width=(px(width)) height=(px(height)) {
                title { "entry " (Inclusive(first..end).to_string()) ": " (printable(what)) }
            }
        }
    }

    /// A bar over `entries`, with its text if that fits.
    fn bar(&self, entries: &Range<u32>, top: f64, what: &str) -> Markup {
        let left = self.x(entries.start.into());
        let width = (self.x(entries.end.into()) - left - 1.0).max(2.0);
        html! {
            g {
                title { (printable(what)) }
                rect.bar x=(px(left)) y=(top + 1.0) width=(px(width)) height=(ROW - 4.0) rx="3" {}
                @if CHARACTER * what.chars().count() as f64 <= width - 4.0 {
                    text.inside x=(px(left + 3.0)) y=(top + 14.0) { (printable(what)) }
                }
            }
        }
    }

    fn failure_cells(&self, top: f64) -> Markup {
        let most = self.failures.values().max();
        let most = most.map_or(1.0, |&most| (most as f64).ln_1p().max(1.0));
        html! {
            @for (&column, &count) in &self.failures {
                @let height = (ROW - 2.0) * (0.25 + 0.75 * (count as f64).ln_1p() / most);
                (self.cell("failure", column, top + ROW - 2.0 - height, height, &format!("{count} failing")))
            }
        }
    }
}

impl Report {
    pub(super) fn svg(&self) -> Markup {
        let chart = &self.timeline;
        let [failures, marks, lanes] = [0, 1, 2].map(|row| f64::from(PIN_ROWS + row) * ROW);
        let regions = lanes + ROW * chart.lanes.len() as f64;
        let bottom = regions + ROW * chart.regions.len() as f64;
        let view = format!(
            "0 0 {} {}",
            LABEL_WIDTH + PLOT_WIDTH + 30.0,
            bottom + 2.0 * ROW
        );
        html! {
            svg viewBox=(view) role="img" aria-label="writes, flushes and failures in time" {
                (row(failures, "failing states"))
                (chart.failure_cells(failures))
                (row(marks, "marks"))
                @for (&column, text) in &chart.marks {
                    (chart.cell("mark", column, marks + 6.0, ROW - 14.0, text))
                }
                @for (place, lane) in chart.lanes.iter().enumerate() {
                    @let top = lanes + ROW * place as f64;
                    (row(top, &lane.name))
                    @for (entries, text) in &lane.spans { (chart.bar(entries, top, text)) }
                }
                @for (place, region) in chart.regions.iter().enumerate() {
                    @let top = regions + ROW * place as f64;
                    (row(top, &region.name))
                    @for (&column, count) in &region.writes {
                        (chart.cell("write", column, top + 2.0, ROW - 6.0, &format!("{count} to {}", region.name)))
                    }
                }
                @for (&column, count) in &chart.flushes {
                    (chart.cell("flush", column, regions, (bottom - regions - 2.0).max(0.0), &format!("{count} flush")))
                }
                (self.pins(failures, bottom))
                (self.axis(bottom))
            }
        }
    }

    /// A numbered link at the crash of each example.
    fn pins(&self, lowest: f64, bottom: f64) -> Markup {
        let chart = &self.timeline;
        let examples = (1..).zip(&self.groups);
        let examples =
            examples.filter_map(|(number, group)| Some((number, group.example.as_ref()?)));
        let shown = examples.filter(|(_, example)| example.workload.unwrap_or(0) == chart.workload);
        let mut pins = Vec::new();
        for (number, example) in shown {
            let crash = chart.x(example.point.into());
            let mut places = (0..).map(|step| {
                let (across, up) = (f64::from(step / PIN_ROWS), f64::from(step % PIN_ROWS));
                // Pins that crowd the right edge spread to the left.
                let away = if crash > LABEL_WIDTH + PLOT_WIDTH / 2.0 {
                    -ROW
                } else {
                    ROW
                };
                (crash + away * across, lowest - ROW * (up + 0.5))
            });
            let is_free = |&(x, y): &(f64, f64)| {
                pins.iter()
                    .all(|&((left, top), ..): &((f64, f64), _, _, _)| {
                        top != y || (left - x).abs() > 20.0
                    })
            };
            let place = places.find(is_free).expect("the places are endless");
            pins.push((place, crash, number, example));
        }
        html! {
            @for &((x, y), crash, ..) in &pins {
                path.crash d=(format!("M{x:.1} {y}H{crash:.1}V{bottom}")) {}
            }
            @for &((x, y), _, number, example) in &pins {
                a href={ "#failure-" (number) } {
                    title { (printable(&example.explanation)) }
                    circle cx=(px(x)) cy=(y) r="10" {}
                    text.pin x=(px(x)) y=(y + 4.0) text-anchor="middle" { (number) }
                }
            }
        }
    }

    /// The entry numbers, and a bar under the points that were only sampled.
    fn axis(&self, top: f64) -> Markup {
        let chart = &self.timeline;
        let entries = u64::from(chart.entries);
        let mut steps = (0..).flat_map(|power| [1, 2, 5].map(|digit| digit * 10u64.pow(power)));
        let step = steps
            .find(|step| entries / step <= 12)
            .expect("the steps are endless");
        html! {
            text x=(LABEL_WIDTH - 10.0) y=(top + ROW) text-anchor="end" { @if chart.is_of_log() { "log entry" } @else { "step" } }
            @for span in self.sampled_points.iter().filter(|span| span.workload == chart.workload) {
                @let left = chart.x(f64::from(span.first) - 1.0);
                rect.sampled x=(px(left)) y=(top) width=(px(chart.x(span.last.into()) - left)) height="5" {}
            }
            @for entry in (0..=entries).step_by(step as usize) {
                text x=(px(chart.x(entry as f64))) y=(top + ROW) text-anchor="middle" { (entry) }
            }
        }
    }
}
