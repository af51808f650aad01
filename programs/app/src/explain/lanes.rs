//! The rows of the page's timeline: the calls, and when the busiest files were not synced.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::Range;

use faultblk_crash::Lane;
use faultblk_model::{Id, Trace, parent};

use super::sentences::{MAX_FILES, title};

/// Time is counted in the entries of a log that has `log_end` of them, or else in actions.
pub(crate) fn lanes(trace: &Trace, log_end: Option<u32>) -> Vec<Lane> {
    let end = log_end.unwrap_or(trace.end());
    let place = |action: u32| match (trace.actions.get(action as usize), log_end) {
        (None, _) => end,
        (Some(action), Some(_)) => action.place,
        (Some(_), None) => action,
    };
    let mut calls = Lane::new("calls");
    for (action, logged) in (0..trace.end()).filter_map(|it| Some((it, trace.call_of(it)?))) {
        let start = log_end.map_or(action, |_| logged.began);
        calls = calls.span(start..end.min(place(action) + 1), logged.call.to_string());
    }

    // For each inode: its title, how often it changed, and when it was not synced.
    let mut files: BTreeMap<Id, (String, usize, Vec<Range<u32>>)> = BTreeMap::new();
    for change in &trace.changes {
        let span = place(change.action)..end.min(place(change.durable_at - 1) + 1);
        let paths = trace
            .call_of(change.action)
            .map_or(&[][..], |it| &it.call.paths);
        // The first entry of a rename is its last path.
        for (id, path) in change.targets().into_iter().zip(paths.iter().rev()) {
            let is_naming = !change.entries().is_empty();
            let (name, count, spans) = files.entry(id).or_default();
            *name = title(
                if is_naming { parent(path) } else { path },
                is_naming || path == ".",
            );
            *count += 1;
            match spans.last_mut() {
                Some(last) if last.end >= span.start => last.end = last.end.max(span.end),
                _ => spans.push(span.clone()),
            }
        }
    }
    // Files that have one name in turn, such as a journal, share a row.
    let mut rows: BTreeMap<String, (usize, Vec<Range<u32>>)> = BTreeMap::new();
    for (name, count, spans) in files.into_values() {
        let row = rows.entry(name).or_default();
        row.0 += count;
        row.1.extend(spans);
    }
    let mut rows = Vec::from_iter(rows);
    rows.sort_by_key(|(_, (count, _))| Reverse(*count));
    rows.truncate(MAX_FILES);
    rows.sort_by_key(|(_, (_, spans))| spans[0].start);
    let rows = rows.into_iter().map(|(name, (_, spans))| {
        let text = format!("{name} has changes that are not synced");
        spans
            .into_iter()
            .fold(Lane::new(name), |lane, span| lane.span(span, &text))
    });
    [calls].into_iter().chain(rows).collect()
}
