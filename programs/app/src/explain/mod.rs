//! Says what a crash state lost, in terms of the program's calls and files.
//!
//! A [`Trace`] holds the tracer's events, each with its entry in the write log. Replaying them up
//! to a point gives the model: what the program had written by then, and what of it it had synced.
//! The explanation is the difference between that and the files that the kernel recovered. It only
//! describes a failure; the user's check decides whether there is one.

mod calls;
mod damage;
mod model;
mod sentences;
#[cfg(test)]
mod tests;

use faultblk_crash::Lane;
use faultblk_trace::Snapshot;

pub(crate) use calls::{LoggedCall, Trace};
use model::Model;
use sentences::MAX_FILES;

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
            .calls
            .split_at(self.calls.partition_point(|it| it.began < point));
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
        let calls = self.calls.iter().fold(Lane::new("calls"), |lane, logged| {
            lane.span(
                logged.began..logged.ended.saturating_add(1).min(end),
                logged.to_string(),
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
