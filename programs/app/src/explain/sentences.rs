//! Words for a loss: what is wrong with the file, which later call reached the disk without it, and
//! which sync was lacking.

use std::collections::{HashMap, HashSet};

use faultblk_model::{
    Attribute, Change, Cut, Effect, Id, Kind, LoggedCall, Snapshot, Trace, What, parent,
};

use super::damage;

/// The most files that get a sentence, a place in a list or a lane.
pub(super) const MAX_FILES: usize = 8;
const NEVER: &str = "was never fsynced";

pub(super) fn title(path: &str, is_directory: bool) -> String {
    match path {
        "." => "the top directory".into(),
        _ if is_directory => format!("the directory {path}"),
        _ => path.into(),
    }
}

/// What a call did, such as "f was unlinked".
pub(super) fn tell(logged: &LoggedCall) -> String {
    let (name, paths) = (&*logged.call.name, &logged.call.paths);
    let path = paths.last().map_or("everything", |it| it);
    match logged.outcome.effects.first() {
        Some(Effect::Create { .. }) => format!("{path} was created"),
        Some(Effect::Link { .. }) => format!(
            "{} was linked as {path}",
            paths.first().map_or(path, |it| it)
        ),
        Some(Effect::Remove { .. }) if name == "rmdir" => format!("{path} was removed"),
        Some(Effect::Remove { .. }) => format!("{path} was unlinked"),
        Some(Effect::Rename { from, to }) => format!("{from} was renamed to {to}"),
        Some(Effect::Exchange { from, to }) => format!("{from} and {to} were exchanged"),
        Some(Effect::Write { .. }) if name == "truncate" => format!("{path} was truncated"),
        Some(Effect::Write { .. }) => format!("{path} was written"),
        Some(Effect::Set { .. }) => format!("{path} had its {name}"),
        _ => format!("{} was synced", title(path, false)),
    }
}

/// One cut, with the files that the program had written and those that were left.
pub(super) struct Scene<'a> {
    pub(super) trace: &'a Trace,
    pub(super) point: u32,
    pub(super) lost: Vec<u32>,
    written: Snapshot,
    /// As the model has them, so the inode numbers are ids.
    left: Snapshot,
    /// What a real kernel recovered, if that is what is explained.
    recovered: Option<&'a Snapshot>,
}

impl<'a> Scene<'a> {
    pub(super) fn new(trace: &'a Trace, cut: &Cut) -> Self {
        Self {
            trace,
            point: cut.point,
            lost: trace.lost(cut),
            written: trace.whole(&trace.seen_at(cut.point)),
            left: trace.whole(&trace.files(cut)),
            recovered: None,
        }
    }

    pub(super) fn call(&self, change: &Change) -> &'a LoggedCall {
        self.trace
            .call_of(change.action)
            .expect("only calls change files")
    }

    /// Whether some change of `action` is kept.
    pub(super) fn keeps(&self, action: u32) -> bool {
        let mut changes = self.trace.actions[action as usize].changes.clone();
        changes.any(|it| self.lost.binary_search(&it).is_err())
    }

    fn path_in(files: &Snapshot, id: Id) -> Option<&str> {
        let found = files.0.iter().find(|(_, node)| node.inode == u64::from(id));
        found.map(|(path, _)| &**path)
    }

    /// The name that the call used, or for a change of a file's own, the one that the file is left with.
    fn path(&self, change: &Change) -> &str {
        let named = [&self.left, &self.written]
            .into_iter()
            .find_map(|it| Self::path_in(it, change.file));
        let used = self.call(change).call.paths.last().map_or(".", |it| it);
        named
            .filter(|_| change.entries().is_empty())
            .unwrap_or(used)
    }

    /// The file or directory whose sync would have saved `change`, by the name that it had then.
    pub(super) fn unsynced(&self, change: &Change) -> String {
        let paths = &self.call(change).call.paths;
        match change.entries() {
            [] => title(paths.last().map_or(".", |it| it), false),
            // One half of a rename between two directories.
            [entry] if entry.new.is_none() => {
                title(parent(paths.first().map_or(".", |it| it)), true)
            }
            _ => title(parent(paths.last().map_or(".", |it| it)), true),
        }
    }

    /// The sentence for a lost `change`, which the call `later` has overtaken.
    pub(super) fn sentence(&self, change: &Change, later: Option<&LoggedCall>) -> String {
        let (logged, path) = (self.call(change), title(self.path(change), false));
        let (verb, damage, lack) = match &change.what {
            What::Names(entries) => {
                let damage = match entries[0].new {
                    None => "is still there",
                    Some(_) if self.left.0.contains_key(&path) => "is old",
                    Some(_) => "is missing",
                };
                let lack = self.lack_of_sync(change);
                let after = if lack == NEVER { " after that" } else { "" };
                let lack = format!(
                    ": {}, but {} {lack}{after}",
                    tell(logged),
                    self.unsynced(change)
                );
                (
                    entries[0].new.map_or("removed", |_| "named"),
                    damage.into(),
                    lack,
                )
            }
            What::Attribute(attribute) => {
                let what = match attribute {
                    Attribute::Mode(_) => "mode".into(),
                    Attribute::Owner(_) => "owner".into(),
                    Attribute::Extended(name, _) => format!("attribute {name}"),
                    Attribute::Modified(_) => "time".into(),
                };
                (
                    "changed",
                    format!("has its old {what}"),
                    self.lack_of_data(change),
                )
            }
            _ => ("written", self.damage(change), self.lack_of_data(change)),
        };
        match later {
            Some(later) if later.number == logged.number => {
                format!("{path} {damage}: the cut tore one {}", logged.call.name)
            }
            Some(later) => format!(
                "{}; {path}, {verb} before that, {damage}{lack}",
                tell(later)
            ),
            None => format!("{path} {damage}{lack}"),
        }
    }

    fn damage(&self, change: &Change) -> String {
        let content = |files: &'_ Snapshot| {
            Some(
                files
                    .0
                    .get(Self::path_in(files, change.file)?)?
                    .content
                    .clone(),
            )
        };
        match content(&self.written).zip(content(&self.left)) {
            Some((written, left)) => damage::of_content(&written, &left, |_, _| true),
            None => "lacks a change".into(),
        }
    }

    /// The calls that synced one of the inodes that `change` alters, or wrote it back.
    fn syncs(&self, change: &Change) -> impl Iterator<Item = &'a LoggedCall> + use<'a> {
        let targets = change.targets();
        let concerns = move |effect: &Effect| match *effect {
            Effect::Sync { inode, .. } | Effect::WriteBack { inode } => {
                targets.contains(&(inode as Id))
            }
            _ => false,
        };
        self.trace
            .calls
            .iter()
            .filter(move |it| it.outcome.effects.iter().any(&concerns))
    }

    /// The end of a sentence about a file's own change.
    fn lack_of_data(&self, change: &Change) -> String {
        let logged = self.call(change);
        let cut = self
            .trace
            .actions
            .get(self.point as usize)
            .map_or(u32::MAX, |it| it.place);
        let done = Vec::from_iter(self.syncs(change).filter(|it| it.ended < cut));
        let after = &done[done.partition_point(|it| it.ended < logged.began)..];
        if let Some(failed) = after.iter().position(|it| it.outcome.errno.is_some()) {
            return match after[failed..].iter().find(|it| it.outcome.errno.is_none()) {
                Some(retry) => format!(
                    ": {} failed, and {retry} succeeded without writing the lost data",
                    after[failed]
                ),
                None => format!(": {} failed", after[failed]),
            };
        }
        match (after.last(), self.lack_of_sync(change)) {
            (Some(last), _) if last.call.name == "sync_file_range" => {
                ", and sync_file_range, unlike fsync, makes nothing durable".into()
            }
            (Some(last), _) if last.began < logged.ended => {
                format!(": {last} began before that had finished")
            }
            (Some(last), _) => format!(": {last} does not cover that"),
            (None, NEVER) if !done.is_empty() => {
                ", and was not fsynced after its last change".into()
            }
            (None, lack) => format!(", and {lack}"),
        }
    }

    fn lack_of_sync(&self, change: &Change) -> &'static str {
        match self.trace.call_of(change.durable_at - 1) {
            Some(_) => "had not been fsynced yet",
            None => NEVER,
        }
    }

    /// A later call whose change is on the disk: if possible one that named the file of `change`,
    /// then one that changed any name.
    fn overtaker(&self, change: &Change) -> Option<&'a LoggedCall> {
        let later = (change.action + 1..self.point).filter(|&action| self.keeps(action));
        let first_change = |action: u32| {
            self.trace
                .change(self.trace.actions[action as usize].changes.start)
        };
        let telling = later
            .map(first_change)
            .filter(|it| it.file != change.file || it.is_journalled());
        let rank = |it: &&Change| {
            it.entries()
                .first()
                .map(|entry| entry.new == Some(change.file))
        };
        // After a failed sync, the order of later calls is beside the point.
        let has_failed = self.syncs(change).any(|it| it.outcome.errno.is_some());
        telling
            .max_by_key(rank)
            .filter(|_| !has_failed)
            .map(|it| self.call(it))
    }

    /// The sentence for a path at which the recovered files are as no cut leaves them.
    fn mismatch(&self, path: &str) -> String {
        let (written, recovered) = (
            self.written.0.get(path),
            self.recovered.and_then(|it| it.0.get(path)),
        );
        let damage = match (written, recovered) {
            (_, None) => "is missing".into(),
            (None, _) => "is still there".into(),
            (_, Some(found)) if found.unreadable => "cannot be read".into(),
            (Some(written), Some(found))
                if found.kind == Kind::File && written.content != found.content =>
            {
                let changes = self
                    .trace
                    .changes
                    .iter()
                    .filter(|it| u64::from(it.file) == written.inode);
                let old = changes.filter_map(|it| match it.what {
                    What::Data { page, old, .. } => Some((page, old?)),
                    _ => None,
                });
                let old: HashSet<_> = old.collect();
                damage::of_content(&written.content, &found.content, |page, hash| {
                    old.contains(&(page, hash))
                })
            }
            _ => "has other attributes or links".into(),
        };
        let own = |it: &&Change| {
            it.action < self.point && written.is_some_and(|node| node.inode == u64::from(it.file))
        };
        let last_durable = self
            .trace
            .changes
            .iter()
            .filter(own)
            .map(|it| it.durable_at)
            .max();
        match last_durable.is_some_and(|at| at <= self.point) {
            true => format!("{path} {damage}, although it was fsynced"),
            false => format!("{path} {damage}, which no lost call explains"),
        }
    }
}

/// A sentence for each of the first few files that `recovered` does not have as the program had left
/// them. `cut` is the nearest to it, and differs from it at the `unexplained` paths.
pub(crate) fn losses(
    trace: &Trace,
    cut: &Cut,
    recovered: &Snapshot,
    unexplained: &[String],
) -> Vec<String> {
    let scene = Scene {
        recovered: Some(recovered),
        ..Scene::new(trace, cut)
    };
    let differing: HashSet<&str> = scene.written.differences(&scene.left).into_iter().collect();
    // For each file, its last lost change of name, or else its last lost change.
    let mut last: HashMap<Id, &Change> = HashMap::new();
    for change in scene.lost.iter().map(|&it| trace.change(it)) {
        let is_named = |it: &&Change| !it.entries().is_empty();
        if is_named(&change) || !last.get(&change.file).is_some_and(is_named) {
            last.insert(change.file, change);
        }
    }
    let mut changes = Vec::from_iter(last.into_values());
    changes.sort_by_key(|change| std::cmp::Reverse(change.action));
    let shows = |change: &&Change| {
        differing.contains(scene.path(change))
            && !unexplained.iter().any(|it| it == scene.path(change))
    };
    let explained = changes
        .into_iter()
        .filter(shows)
        .map(|it| scene.sentence(it, scene.overtaker(it)));
    let mut all = unexplained
        .iter()
        .map(|path| scene.mismatch(path))
        .chain(explained);
    let mut sentences = Vec::from_iter(all.by_ref().take(MAX_FILES));
    sentences.extend(all.next().map(|_| "other files differ too".into()));
    if sentences.is_empty() {
        sentences.push("no file differs from what the program had written by then".into());
    }
    sentences
}
