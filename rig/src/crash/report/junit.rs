//! The report as JUnit XML: a failing test case for each cause, or one that passes.

use super::Report;
use super::text::counted;
use crate::output::escape_markup;

impl Report {
    pub(super) fn junit(&self) -> String {
        let name = self.shard.map_or("faultblk crash".into(), |shard| {
            format!("faultblk crash {shard}")
        });
        let totals = format!(
            r#"name="{name}" tests="{}" failures="{}" errors="0" time="{:.3}""#,
            self.groups.len().max(1),
            self.groups.len(),
            self.seconds
        );
        let case = |name: &str| {
            format!(
                r#"    <testcase classname="faultblk.crash" name="{}""#,
                escape_markup(name)
            )
        };
        let mut cases: Vec<String> = Vec::new();
        for group in &self.groups {
            let example = group
                .example
                .as_ref()
                .map(ToString::to_string)
                .unwrap_or_default();
            cases.push(format!(
                "{}>\n      <failure message=\"in {}\">{}</failure>\n    </testcase>",
                case(&group.cause),
                counted(group.states, "crash state"),
                escape_markup(&example)
            ));
        }
        if cases.is_empty() {
            cases.push(case("every crash state is sound") + "/>");
        }
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {totals}>\n  <testsuite {totals}>\n{}\n    \
             <system-out>{}</system-out>\n  </testsuite>\n</testsuites>\n",
            cases.join("\n"),
            escape_markup(&self.to_string())
        )
    }
}
