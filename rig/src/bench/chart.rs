//! A report as an SVG bar chart. Each case has its own scale, and a whisker spans the repeats.

use maud::{Markup, html};

use super::compare::OURS;
use super::report::{Case, Report, Row};
use crate::output::grouped;

const WIDTH: f64 = 820.0;
const LABELS: f64 = 290.0;
const LONGEST_BAR: f64 = 390.0;
const LINE: f64 = 20.0;
const STYLE: &str = ".title{font-size:16px}.title,.case{font-weight:bold}\
                     .small{font-size:11px;fill:#555}.label{text-anchor:end}";

pub(super) fn draw(report: &Report) -> String {
    let mut y = LINE + 6.0;
    let mut parts = vec![text(12.0, y, "title", "Requests a second")];
    for clause in report.conditions.split("; ").collect::<Vec<_>>().chunks(2) {
        y += LINE - 3.0;
        parts.push(text(12.0, y, "small", &clause.join("; ")));
    }
    for case in &report.cases {
        y += 1.6 * LINE;
        parts.push(bars(case, y));
        y += LINE * case.rows.len() as f64;
    }
    let height = y + LINE;
    let svg = html! {
        svg xmlns="http://www.w3.org/2000/svg" width=(WIDTH) height=(height)
            viewBox={ "0 0 " (WIDTH) " " (height) }
            font-family="sans-serif" font-size="13" fill="#222" {
            style { (STYLE) }
            rect width="100%" height="100%" fill="#fff" {}
            @for part in parts { "\n" (part) }
        }
        "\n"
    };
    svg.into_string()
}

fn bars(case: &Case, top: f64) -> Markup {
    let fastest = case.rows.iter().map(|row| row.range().1);
    let scale = LONGEST_BAR / fastest.fold(1.0, f64::max);
    html! {
        (text(12.0, top, "case", &case.name))
        @for (index, row) in case.rows.iter().enumerate() {
            "\n" (bar(row, scale, top + LINE * (index + 1) as f64))
        }
    }
}

fn bar(row: &Row, scale: f64, y: f64) -> Markup {
    let x = |rate: f64| (LABELS + rate * scale).round();
    let (rate, (slowest, fastest)) = (row.median.requests_per_second, row.range());
    let colour = if row.subject.starts_with(OURS) {
        "#2b7bba"
    } else {
        "#b4bac0"
    };
    let ratio = row.ratio.map(|ratio| format!(" ({ratio:.2}×)"));
    let value = grouped(rate as u64) + &ratio.unwrap_or_default();
    html! {
        (text(LABELS - 8.0, y, "label", &row.subject))
        rect x=(LABELS) y=((y - 12.0).round()) width=(x(rate) - LABELS) height="15" fill=(colour) {}
        path d=(format!("M{} {:.1}H{}", x(slowest), y - 4.5, x(fastest))) stroke="#222" {}
        (text(x(fastest) + 6.0, y, "value", &value))
    }
}

fn text(x: f64, y: f64, class: &str, words: &str) -> Markup {
    // XML cannot hold most control characters, even as references.
    let is_forbidden = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
    let words = words.replace(is_forbidden, "\u{fffd}");
    html! { text x=(x.round()) y=(y.round()) class=(class) { (words) } }
}
