//! The report as JUnit XML: a failing test case for each cause, or one that passes.

use maud::{Markup, PreEscaped, html};

use crate::report::data::Report;
use crate::report::group::Group;
use crate::words::{counted, printable};

impl Report {
    /// The report as JUnit XML.
    pub fn junit(&self) -> String {
        let mut name = self.program();
        name.extend(self.shard.map(|shard| shard.to_string()));
        let (name, time) = (printable(&name.join(" ")), format!("{:.3}", self.seconds));
        let (tests, failures) = (self.groups.len().max(1), self.groups.len());
        let class = printable(&self.program().join("."));
        let xml = html! {
            (PreEscaped("<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n"))
            testsuites name=(name) tests=(tests) failures=(failures) errors="0" time=(time) {
                testsuite name=(name) tests=(tests) failures=(failures) errors="0" time=(time) {
                    properties {
                        @for (name, text) in self.closing_rows() {
                            "\n" property name=(name) value=(printable(&text).replace('\n', "; ")) {}
                        }
                    }
                    @for group in &self.groups { "\n" (failing_case(&class, group, self.unit()[1])) }
                    @if self.groups.is_empty() { "\n" (self.passing_case(&class)) }
                    "\n" system-out { (printable(&self.to_string())) }
                }
            }
        };
        xml.into_string() + "\n"
    }

    fn passing_case(&self, class: &str) -> Markup {
        let name = match self.only_state {
            Some(_) => "the crash state is sound".into(),
            None => format!("every {} is sound", self.unit()[1]),
        };
        html! {
            testcase classname=(class) name=(name) {
                // A pass that may mean nothing must not show as green.
                @if !self.doubts.is_empty() { skipped message=(printable(&self.verdict())) {} }
            }
        }
    }
}

fn failing_case(program: &str, group: &Group, unit: &str) -> Markup {
    let class = group.class.as_deref().map(printable);
    html! {
        testcase classname={ (program) @if let Some(class) = class { "." (class) } }
            name=(printable(&group.title())) {
            failure message={ "in " (counted(group.states, unit)) } {
                @if let Some(example) = &group.example { (example) }
            }
        }
    }
}
