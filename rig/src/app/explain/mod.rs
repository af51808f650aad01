//! Says what a crash state lost, in terms of the program's calls and files.
//!
//! A [`Trace`] holds the tracer's events, each with its entry in the write log. Replaying them up
//! to a point gives the model: what the program had written by then, and what of it it had synced.
//! The explanation is the difference between that and the files that the kernel recovered. It only
//! describes a failure; the user's check decides whether there is one.

mod damage;
mod model;
mod sentences;
#[cfg(test)]
mod tests;

use std::collections::{BTreeSet, HashMap};
use std::fmt;

use faultblk_crash::Lane;

use super::trace::{Call, Event, Outcome, Snapshot};
use model::Model;

/// The most files that get a sentence, a place in a list or a lane.
const MAX_FILES: usize = 8;

/// The calls of one recording.
#[derive(Default)]
pub(crate) struct Trace {
    start: Snapshot,
    end: Option<Snapshot>,
    /// In the order in which they began. Calls that failed and did nothing are left out.
    steps: Vec<Step>,
    unseen: BTreeSet<String>,
}

/// A call, with the log entries of its entry and its return.
pub(crate) struct Step {
    /// Counts from 1.
    number: usize,
    pub(crate) call: Call,
    pub(crate) outcome: Outcome,
    began: u32,
    ended: u32,
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "call {}, {}'s {}",
            self.number, self.call.program, self.call
        )
    }
}

/// Why a state looks as it does.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Explanation {
    /// Such as "between call 2, … and call 3, …".
    pub(crate) when: String,
    /// A sentence for each file that differs from what the program had written.
    pub(crate) files: Vec<String>,
    /// A list of the files and directories whose changes had not been synced, if there are any.
    pub(crate) unsynced: Option<String>,
}

impl Trace {
    /// Takes events in their order, each with the number of its entry in the log.
    pub(crate) fn new(events: impl IntoIterator<Item = (u32, Event)>) -> Self {
        let mut trace = Self::default();
        let mut open = HashMap::new();
        for (entry, event) in events {
            match event {
                Event::Start(files) => trace.start = files,
                Event::End(files) => trace.end = Some(files),
                Event::Unseen(what) => drop(trace.unseen.insert(what)),
                Event::Output(_) => {}
                Event::Began(call) => {
                    open.insert(call.id, trace.steps.len());
                    let outcome = Outcome::default();
                    trace.steps.push(Step {
                        number: 0,
                        call,
                        outcome,
                        began: entry,
                        ended: u32::MAX,
                    });
                }
                Event::Ended(outcome) => {
                    if let Some(step) = open
                        .remove(&outcome.id)
                        .map(|index| &mut trace.steps[index])
                    {
                        (step.ended, step.outcome) = (entry, outcome);
                    }
                }
            }
        }
        trace
            .steps
            .retain(|step| step.outcome.errno.is_none() || !step.outcome.effects.is_empty());
        for (step, number) in trace.steps.iter_mut().zip(1..) {
            step.number = number;
        }
        trace
    }

    pub(crate) fn steps(&self) -> &[Step] {
        &self.steps
    }

    /// Explains the state in which entries `0..point` had been issued, and which recovered to
    /// these files, if it mounted.
    pub(crate) fn explain(&self, point: u32, recovered: Option<&Snapshot>) -> Explanation {
        let mut model = Model::at(self, point);
        let mut files = Vec::new();
        if let Some(recovered) = recovered {
            // A call that had not returned may have taken effect or not.
            let with_running = Model::with_running_calls(self, point);
            if damage::find(&with_running, recovered).len() < damage::find(&model, recovered).len()
            {
                model = with_running;
            }
            files = sentences::about(&model, &Model::at(self, u32::MAX), recovered);
        }
        let unsynced: Vec<_> = model.unsynced().collect();
        Explanation {
            when: self.when(point),
            files,
            unsynced: (!unsynced.is_empty()).then(|| list(&unsynced)),
        }
    }

    fn when(&self, point: u32) -> String {
        let (begun, rest) = self
            .steps
            .split_at(self.steps.partition_point(|it| it.began < point));
        let running: Vec<_> = begun.iter().filter(|it| it.ended >= point).collect();
        let last = begun.iter().max_by_key(|it| it.ended);
        match (&running[..], last, rest.first()) {
            ([], None, None) => "with no call made on the disk's files".into(),
            ([], None, Some(next)) => format!("before {next}"),
            ([], Some(last), Some(next)) => format!("between {last} and {next}"),
            ([], Some(last), None) => format!("after {last}, which was the last"),
            _ => format!(
                "during {}",
                Vec::from_iter(running.iter().map(ToString::to_string)).join(" and ")
            ),
        }
    }

    /// What the tracer could not follow, as phrases. Schedules and explanations leave it out.
    pub(crate) fn blind_spots(&self) -> Vec<String> {
        let mut spots: Vec<_> = self
            .unseen
            .iter()
            .map(|what| format!("calls made through {what}"))
            .collect();
        if let Some(end) = &self.end {
            let model = Model::at(self, u32::MAX);
            let paths: Vec<_> = damage::find(&model, end)
                .into_iter()
                .map(|it| it.path.to_owned())
                .collect();
            if !paths.is_empty() {
                spots.push(format!(
                    "changes to {} that no traced call made",
                    list(&paths)
                ));
            }
        }
        spots
    }

    /// For the page: the calls, and for the busiest files the times when they were not synced.
    pub(crate) fn lanes(&self, end: u32) -> Vec<Lane> {
        let calls = self.steps.iter().fold(Lane::new("calls"), |lane, step| {
            lane.span(
                step.began..step.ended.saturating_add(1).min(end),
                step.to_string(),
            )
        });
        let model = Model::at(self, u32::MAX);
        let mut files: Vec<_> = model
            .files()
            .map(|file| (file, file.exposures(end)))
            .collect();
        files.retain(|(_, spans)| !spans.is_empty());
        files.sort_by_key(|(file, _)| std::cmp::Reverse(file.changes));
        files.truncate(MAX_FILES);
        files.sort_by_key(|(_, spans)| spans[0].start);
        let files = files.into_iter().map(|(file, spans)| {
            let text = format!("{} has changes that are not synced", file.title());
            spans
                .into_iter()
                .fold(Lane::new(file.title()), |lane, span| {
                    lane.span(span, text.clone())
                })
        });
        [calls].into_iter().chain(files).collect()
    }
}

/// Joins the first few with commas, and counts the rest.
fn list(items: &[String]) -> String {
    match items.split_at(items.len().min(MAX_FILES)) {
        (all, []) => all.join(", "),
        (first, rest) => format!("{} and {} more", first.join(", "), rest.len()),
    }
}
