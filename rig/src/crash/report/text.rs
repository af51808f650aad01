//! The report in words, for the terminal. The other forms take their sentences from here.

use std::fmt;

use super::{Example, Report, Tally, Write};
use crate::crash::states::Tearing;
use crate::output::grouped;

/// The most lines of a check's output that the terminal shows.
const DETAIL_LINES: usize = 12;
/// The most groups that the terminal shows in full, and the most that it names.
const FULL_GROUPS: usize = 3;
const NAMED_GROUPS: usize = 30;

/// "1 state", "2,000 states".
pub(super) fn counted(count: u64, noun: &str) -> String {
    let ending = match count {
        1 => "",
        _ if noun.ends_with("sh") => "es",
        _ => "s",
    };
    format!("{} {noun}{ending}", grouped(count))
}

/// Keeps a log's or a check's text from driving the terminal.
fn printable(text: &str) -> String {
    text.replace(|c: char| c.is_control() && c != '\t', "\u{fffd}")
}

impl Report {
    pub(super) fn verdict(&self) -> String {
        let shard = self
            .shard
            .map_or(String::new(), |shard| format!(" of shard {shard}"));
        let states = counted(self.states, "crash state") + &shard;
        match self.failures {
            0 => format!("No failure in {states}"),
            failures => format!(
                "FAILED in {} of {states}, with {}",
                grouped(failures),
                counted(self.groups.len() as u64, "cause")
            ),
        }
    }

    /// What was explored, and how.
    pub(super) fn summary(&self) -> Vec<String> {
        let (settings, rate) = (&self.settings, self.disks as f64 / self.seconds.max(1e-6));
        let [writes, flushes] = [
            counted(self.writes, "write"),
            counted(self.flushes, "flush"),
        ];
        let workloads = if self.workloads > 1 {
            format!(" in {}", counted(self.workloads, "workload"))
        } else {
            String::new()
        };
        let mut lines = vec![
            format!(
                "{writes} and {flushes}{workloads}; cache {}, tear {}, seed {}",
                settings.cache, settings.tear, settings.seed
            ),
            format!(
                "{} checked in {:.2} s, {} a second",
                counted(self.disks, "distinct disk"),
                self.seconds,
                grouped(rate as u64)
            ),
        ];
        if let Some(reboots) = self.reboots_per_second {
            let ratio = grouped((rate / reboots) as u64);
            lines.push(format!(
                "that is {ratio} times the {reboots:.1} a second of booting our guest on each"
            ));
        }
        lines
    }

    pub(super) fn coverage_heading(&self) -> String {
        let extent = if self.exhaustive {
            "exhaustive"
        } else {
            "not exhaustive"
        };
        format!(
            "Coverage{}: {extent}",
            if self.shard.is_some() {
                " of all shards together"
            } else {
                ""
            }
        )
    }

    /// For each kind of state: its name, how many new ones it gave, and how much of it was covered.
    pub(super) fn coverage_rows(&self) -> Vec<(&'static str, u64, String)> {
        let (coverage, tear) = (&self.coverage, self.settings.tear);
        let row = |name, tally: Tally| {
            (
                name,
                tally.states,
                if tally.complete { "all" } else { "some" }.into(),
            )
        };
        let subsets = if tear == Tearing::None {
            "subsets of writes"
        } else {
            "subsets of sectors"
        };
        let intervals = format!(
            "all in {} of {}",
            grouped(coverage.exhausted_intervals),
            counted(coverage.intervals, "interval")
        );
        let mut rows = vec![
            row("prefixes", coverage.prefixes),
            row("one write lost", coverage.one_lost),
            row("one write kept", coverage.one_kept),
            (subsets, coverage.subsets.states, intervals),
        ];
        let drawn = [
            (!coverage.subsets.complete, "the other subsets"),
            (tear >= Tearing::Byte, "torn bytes"),
            (tear >= Tearing::Garbage, "garbage"),
        ];
        let drawn: Vec<_> = drawn
            .into_iter()
            .filter_map(|(is_drawn, what)| is_drawn.then_some(what))
            .collect();
        if !drawn.is_empty() {
            rows.push((
                "at random",
                coverage.sampled,
                format!("a sample of {}", drawn.join(", ")),
            ));
        }
        if self.recovery_crashes > 0 {
            let whose = if self.shard.is_some() {
                "this shard's"
            } else {
                "the"
            };
            rows.push((
                "crashes in recovery",
                self.recovery_crashes,
                format!("a sample, on top of {whose} states"),
            ));
        }
        rows
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{}\n\n{}",
            self.summary().join("\n"),
            self.coverage_heading()
        )?;
        for (name, states, extent) in self.coverage_rows() {
            writeln!(f, "  {name:<20}{:>11}  {extent}", grouped(states))?;
        }
        for (place, group) in self.groups.iter().enumerate().take(NAMED_GROUPS) {
            let gap = if place <= FULL_GROUPS { "\n" } else { "" };
            writeln!(
                f,
                "{gap}{}. {} ({})",
                place + 1,
                printable(&group.cause),
                counted(group.states, "state")
            )?;
            if let Some(example) = group.example.as_ref().filter(|_| place < FULL_GROUPS) {
                writeln!(f, "{example}")?;
            }
        }
        write!(f, "\n{}", self.verdict())
    }
}

impl Example {
    /// The whole answer for one state, which fails if it has a `cause`.
    pub(crate) fn with_verdict(&self, cause: Option<&str>) -> String {
        let verdict = cause.map_or("is sound".into(), |cause| {
            format!("FAILED: {}", printable(cause))
        });
        format!("{} {verdict}\n{self}", self.state)
    }

    /// Each fact that it has, with its name.
    pub(super) fn facts(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let facts = [
            ("crash", Some(&self.explanation)),
            ("after", self.last_mark.as_ref()),
            (
                "found",
                Some(&self.detail).filter(|detail| !detail.is_empty()),
            ),
            ("image", self.image.as_ref()),
            ("reproduce", self.command.as_ref()),
        ];
        facts
            .into_iter()
            .filter_map(|(name, text)| Some((name, text?.as_str())))
    }
}

impl fmt::Display for Example {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = Vec::new();
        for (mut name, text) in self.facts() {
            let lines: Vec<&str> = text.lines().filter(|line| !line.is_empty()).collect();
            for line in &lines[lines.len().saturating_sub(DETAIL_LINES)..] {
                shown.push(format!(
                    "   {:<10} {}",
                    std::mem::take(&mut name),
                    printable(line)
                ));
            }
        }
        f.write_str(&shown.join("\n"))
    }
}

impl fmt::Display for Write {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            entry,
            offset,
            bytes,
            fate,
            ..
        } = self;
        let whose = if self.in_recovery {
            "recovery's entry"
        } else {
            "entry"
        };
        write!(f, "{whose} {entry}, {bytes} bytes at {offset}: {fate}")
    }
}
