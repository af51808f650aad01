//! The runs that a report lists, when it is on runs and not on crash states.

use serde::{Deserialize, Serialize};

use crate::words::{counted, grouped};

/// The most runs that are listed, other than in JSON. Those that passed are the first to be left out.
const LISTED: usize = 40;

#[derive(Serialize, Deserialize)]
pub(super) struct Runs {
    /// How many faults there are to try, over all shards.
    pub(super) faults: u64,
    pub(super) made: Vec<Run>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Run {
    pub(super) number: u64,
    pub(super) fault: String,
    /// Whether the check passed; nothing if the run was not tested.
    pub(super) passed: Option<bool>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) not_tested: Option<String>,
}

impl Runs {
    pub(super) fn absorb(&mut self, other: Self) {
        self.made.extend(other.made);
        self.made.sort_by_key(|run| run.number);
    }

    fn untested(&self) -> u64 {
        self.made.iter().filter(|run| run.passed.is_none()).count() as u64
    }

    pub(super) fn left_out(&self) -> Vec<String> {
        let (untried, untested) = (
            self.faults.saturating_sub(self.made.len() as u64),
            self.untested(),
        );
        let all = counted(self.faults, "fault");
        let gaps = [
            (untried, "not tried"),
            (untested, "tried, but did not happen"),
        ];
        let gaps = gaps.into_iter().filter(|(count, _)| *count > 0);
        gaps.map(|(count, how)| format!("{} of {all}: {how}", grouped(count)))
            .collect()
    }

    pub(super) fn summary(&self, seconds: f64) -> String {
        format!(
            "{} in {seconds:.2} s",
            counted(self.made.len() as u64, "run")
        )
    }

    /// For each run: its verdict, its number, and its fault.
    pub(super) fn rows(&self) -> Vec<(&'static str, u64, String)> {
        let is_long = self.made.len() > LISTED;
        let shown = self
            .made
            .iter()
            .filter(|run| !is_long || run.passed != Some(true));
        let row = |run: &Run| match (run.passed, &run.not_tested) {
            (Some(true), _) => ("passed", run.number, run.fault.clone()),
            (Some(false), _) => ("FAILED", run.number, run.fault.clone()),
            (None, why) => (
                "not tested",
                run.number,
                format!("{}: {}", run.fault, why.as_deref().unwrap_or("no fault")),
            ),
        };
        shown.take(LISTED).map(row).collect()
    }
}
