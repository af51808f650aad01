//! A report on runs in place of crash states: the workload is run once for each fault, and the disk
//! that it leaves is checked. Such a report is saved, merged and shown like any other.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::checker::{Failure, Scope};
use crate::report::data::{Example, Group, MAX_EXAMPLES, Rank, Report};
use crate::settings::Settings;
use crate::source::Source;
use crate::words::{counted, grouped, printable};

/// The most runs that are listed, other than in JSON. Those that passed are the first to be left out.
const LISTED: usize = 40;

/// How one run ended.
#[non_exhaustive]
pub enum RunResult {
    /// The fault did not happen, for this reason, so the run shows nothing.
    NotTested(String),
    /// The fault happened, and the check passed.
    Passed,
    /// The check failed on this disk.
    Failed(Failure, Arc<dyn Source>),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Runs {
    /// How many faults there are to try, over all shards.
    faults: u64,
    made: Vec<Run>,
}

#[derive(Serialize, Deserialize)]
struct Run {
    number: u64,
    fault: String,
    /// Whether the check passed; nothing if the run was not tested.
    passed: Option<bool>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    not_tested: Option<String>,
}

impl Report {
    /// Starts a report on one run for each of so many `faults`, on a disk that `model` describes.
    /// Its `states` count the runs in which the fault happened.
    pub fn of_runs(settings: &Settings, faults: u64, model: &str) -> Self {
        let mut report = Self::new(settings);
        report.fingerprint = format!("{faults} faults");
        report.checked.disk_model = model.into();
        report.exhaustive = false;
        report.runs = Some(Runs {
            faults,
            made: Vec::new(),
        });
        report
    }

    /// Adds the run that `--workload number` repeats. Numbers must rise.
    pub fn add_run(&mut self, number: u64, fault: String, result: RunResult) {
        let fault = printable(&fault);
        let (passed, not_tested) = match result {
            RunResult::NotTested(why) => (None, Some(why)),
            RunResult::Passed => (Some(true), None),
            RunResult::Failed(failure, disk) => {
                self.add_failed_run(number, failure, disk);
                (Some(false), None)
            }
        };
        self.states += u64::from(passed.is_some());
        self.disks = self.states;
        if let Some(runs) = &mut self.runs {
            runs.made.push(Run {
                number,
                fault,
                passed,
                not_tested,
            });
        }
    }

    fn add_failed_run(&mut self, number: u64, failure: Failure, disk: Arc<dyn Source>) {
        self.failures += 1;
        if let Some(group) = self.groups.iter_mut().find(|it| it.cause == failure.cause) {
            group.states += 1;
            return;
        }
        let mut group = Group::new(failure.clone(), 1, Rank::of_run(number));
        let place = self
            .groups
            .partition_point(|other| other.order() <= group.order());
        if place < MAX_EXAMPLES {
            let (workload, detail, facts) = (Some(number), failure.detail, failure.facts);
            group.example = Some(Example {
                workload,
                detail,
                facts,
                ..Example::default()
            });
            self.images.insert(place, disk);
            self.images.truncate(MAX_EXAMPLES);
        }
        self.groups.insert(place, group);
        self.groups
            .iter_mut()
            .skip(MAX_EXAMPLES)
            .for_each(|group| group.example = None);
    }

    /// Completes a report on runs, after the last.
    pub fn finish_runs(&mut self, scope: Scope) {
        self.conclude(scope);
    }

    /// What `states` counts: its short name, and its full one.
    pub(super) fn unit(&self) -> [&'static str; 2] {
        match self.runs {
            Some(_) => ["run", "tested run"],
            None => ["state", "crash state"],
        }
    }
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
