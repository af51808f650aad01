//! A report as an SVG bar chart. Each case has its own scale, and a whisker spans the repeats.

use super::report::{Case, Report};
use crate::output::{escape_markup, grouped};

const WIDTH: f64 = 820.0;
const LABELS: f64 = 290.0;
const LONGEST_BAR: f64 = 390.0;
const LINE: f64 = 20.0;

pub(super) fn draw(report: &Report) -> String {
    let mut body = String::new();
    let mut y = LINE + 6.0;
    body += &text(12.0, y, "title", "Requests a second");
    for clause in report.conditions.split("; ").collect::<Vec<_>>().chunks(2) {
        y += LINE - 3.0;
        body += &text(12.0, y, "small", &clause.join("; "));
    }
    for case in &report.cases {
        y += 1.6 * LINE;
        body += &bars(case, y);
        y += LINE * case.rows.len() as f64;
    }
    let height = y + LINE;
    format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="#222">
<style>.title{{font-size:16px}}.title,.case{{font-weight:bold}}.small{{font-size:11px;fill:#555}}.label{{text-anchor:end}}</style>
<rect width="100%" height="100%" fill="#fff"/>
{body}</svg>
"##
    )
}

fn bars(case: &Case, top: f64) -> String {
    let fastest = case
        .rows
        .iter()
        .map(|row| row.range().1)
        .fold(1.0, f64::max);
    let x = |rate: f64| LABELS + LONGEST_BAR * rate / fastest;
    let mut svg = text(12.0, top, "case", &case.name);
    for (index, row) in case.rows.iter().enumerate() {
        let y = top + LINE * (index + 1) as f64;
        let (rate, (slowest, fastest)) = (row.median.requests_per_second, row.range());
        let ours = row.subject.starts_with(super::compare::OURS);
        let colour = if ours { "#2b7bba" } else { "#b4bac0" };
        let ratio = row
            .ratio
            .map(|ratio| format!(" ({ratio:.2}×)"))
            .unwrap_or_default();
        svg += &text(LABELS - 8.0, y, "label", &row.subject);
        svg += &format!(
            "<rect x=\"{LABELS}\" y=\"{:.0}\" width=\"{:.0}\" height=\"15\" fill=\"{colour}\"/>\
             <path d=\"M{:.0} {:.1}H{:.0}\" stroke=\"#222\"/>\n",
            y - 12.0,
            x(rate) - LABELS,
            x(slowest),
            y - 4.5,
            x(fastest),
        );
        svg += &text(
            x(fastest) + 6.0,
            y,
            "value",
            &(grouped(rate as u64) + &ratio),
        );
    }
    svg
}

fn text(x: f64, y: f64, class: &str, words: &str) -> String {
    format!(
        "<text x=\"{x:.0}\" y=\"{y:.0}\" class=\"{class}\">{}</text>\n",
        escape_markup(words)
    )
}
