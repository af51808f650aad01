//! The report as one page that loads nothing and runs no script.

use super::text::counted;
use super::{Group, Report};
use crate::output::{escape_markup, grouped};

const LEGEND: &str = "<span class='write'>■</span> write &nbsp; <span class='flush'>▏</span>flush &nbsp; \
    <span class='mark'>■</span> mark or call &nbsp; <span class='failure'>■</span> crashes here fail &nbsp; \
    <span class='sampled'>▬</span> subsets only sampled. Point at anything for details.";

impl Report {
    pub(super) fn html(&self) -> String {
        let verdict = self.verdict();
        let class = if self.failures == 0 { "fine" } else { "failed" };
        let summary: String = self
            .summary()
            .iter()
            .map(|line| format!("<p>{line}</p>\n"))
            .collect();
        let row = |(name, states, extent)| {
            format!(
                "<tr><th>{name}</th><td class='count'>{}</td><td>{extent}</td></tr>\n",
                grouped(states)
            )
        };
        let rows: String = self.coverage_rows().into_iter().map(row).collect();
        let whose = if self.workloads > 1 {
            format!(" of workload {}", self.timeline.workload)
        } else {
            String::new()
        };
        let failures = if self.groups.is_empty() {
            ""
        } else {
            "<h2>Failures, simplest first</h2>\n"
        };
        let sections: String = (1..).zip(&self.groups).map(section).collect();
        format!(
            "<!DOCTYPE html>\n<html lang='en'>\n<meta charset='utf-8'>\n\
             <meta name='viewport' content='width=device-width'>\n\
             <meta http-equiv='Content-Security-Policy' content=\"default-src 'none'; style-src 'unsafe-inline'\">\n\
             <title>faultblk crash: {verdict}</title>\n<style>\n{}</style>\n\
             <h1 class='{class}'>{verdict}</h1>\n{summary}\
             <h2>Timeline{whose}</h2>\n<figure>{}</figure>\n<p>{LEGEND}</p>\n\
             <h2>{}</h2>\n<table>\n{rows}</table>\n{failures}{sections}</html>\n",
            include_str!("page.css"),
            self.svg(),
            self.coverage_heading(),
        )
    }
}

fn section((number, group): (u32, &Group)) -> String {
    let row = |(name, text)| {
        format!(
            "<tr><th>{name}</th><td><pre>{}</pre></td></tr>\n",
            escape_markup(text)
        )
    };
    let mut rows = String::new();
    if let Some(example) = &group.example {
        let writes = example
            .writes
            .iter()
            .map(ToString::to_string)
            .collect::<Vec<_>>()
            .join("\n");
        let mut facts: Vec<_> = example.facts().collect();
        facts.splice(1..1, (!writes.is_empty()).then_some(("writes", &*writes)));
        rows = facts.into_iter().map(row).collect();
    }
    format!(
        "<section id='failure-{number}'>\n<h3>{number}. {} <small>({})</small></h3>\n<table>\n{rows}</table>\n</section>\n",
        escape_markup(&group.cause),
        counted(group.states, "state")
    )
}
