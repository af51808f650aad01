//! A report as an SVG bar chart. Each case has its own scale. A row has a bar for its fresh figure
//! and a paler one for its warmed-up figure, and a whisker spans the repeats.

use faultblk_host::text::grouped;
use maud::{Markup, html};

use crate::report::{Case, Figures, Report, Row, State};
use crate::subject::Role;

const WIDTH: f64 = 820.0;
const LABELS: f64 = 290.0;
const LONGEST_BAR: f64 = 390.0;
const LINE: f64 = 17.0;
const STYLE: &str = ".title{font-size:16px}.title,.case{font-weight:bold}\
                     .small{font-size:11px;fill:#555}.label{text-anchor:end}";

/// The report as a bar chart, in SVG.
pub fn chart(report: &Report) -> String {
    let mut y = LINE + 6.0;
    let mut parts = vec![text(
        12.0,
        y,
        "title",
        "Requests a second: fresh, and paler when warmed up",
    )];
    for clause in report.conditions.split("; ").collect::<Vec<_>>().chunks(2) {
        y += LINE - 3.0;
        parts.push(text(12.0, y, "small", &clause.join("; ")));
    }
    for case in &report.cases {
        y += 1.6 * LINE;
        parts.push(bars(case, y));
        y += LINE * lines(case).count() as f64;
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

/// Each bar of a case, and whether it is its row's first.
fn lines(case: &Case) -> impl Iterator<Item = (&Row, &Figures, bool)> {
    case.rows.iter().flat_map(|row| {
        let figures = [State::Fresh, State::Warmed].into_iter();
        let figures = figures.filter_map(|state| row.when(state)).enumerate();
        figures.map(move |(index, figures)| (row, figures, index == 0))
    })
}

fn bars(case: &Case, top: f64) -> Markup {
    let fastest = lines(case).map(|(_, figures, _)| figures.range().1);
    let scale = LONGEST_BAR / fastest.fold(1.0, f64::max);
    html! {
        (text(12.0, top, "case", &case.name))
        @for (index, (row, figures, is_first)) in lines(case).enumerate() {
            @let y = top + LINE * (index + 1) as f64;
            "\n"
            @if is_first { (text(LABELS - 8.0, y, "label", &row.subject)) }
            (bar(row.role, figures, scale, y))
        }
    }
}

fn bar(role: Role, figures: &Figures, scale: f64, y: f64) -> Markup {
    let x = |rate: f64| (LABELS + rate * scale).round();
    let (rate, (slowest, fastest)) = (figures.rate(), figures.range());
    let colour = match (role, figures.state) {
        (Role::Ours, State::Fresh) => "#2b7bba",
        (Role::Ours, State::Warmed) => "#9cc3e4",
        (_, State::Fresh) => "#8f979f",
        (_, State::Warmed) => "#cfd4d8",
    };
    let ratio = figures.ratio.map(|ratio| format!(" ({ratio:.2}×)"));
    let value = grouped(rate as u64) + &ratio.unwrap_or_default();
    html! {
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
