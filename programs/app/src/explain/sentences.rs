//! Words for each difference: what is wrong with the file, which later call reached the disk
//! without it, and which sync was lacking.

use std::cmp::Reverse;
use std::collections::HashSet;

use faultblk_trace::{Effect, Kind, Snapshot};

use super::LoggedCall;
use super::damage::{self, Damage, Difference};
use super::model::{File, Model, Naming};

/// The most files that get a sentence, a place in a list or a lane.
pub(super) const MAX_FILES: usize = 8;

struct Scene<'a> {
    model: &'a Model<'a>,
    /// The model after the last call, which knows the syncs that were still to come.
    finally: &'a Model<'a>,
    recovered: &'a Snapshot,
}

/// A sentence for each of the first few differences. Those that a later call overtook come first.
pub(super) fn about(model: &Model, finally: &Model, recovered: &Snapshot) -> Vec<String> {
    let scene = Scene {
        model,
        finally,
        recovered,
    };
    let mut differences = damage::find(model, recovered);
    if differences.is_empty() {
        return vec!["no file differs from what the program had written by then".into()];
    }
    // A lost rename shows at both of its names, and is told at the new one.
    let mut told = HashSet::new();
    differences.sort_by_key(|it| it.damage == Damage::StillThere);
    differences.retain(|it| {
        scene
            .lost_naming(it)
            .is_none_or(|lost| told.insert(lost.logged.number))
    });

    let mut sentences: Vec<_> = differences.iter().map(|it| scene.sentence(it)).collect();
    sentences.sort_by_key(|it| Reverse((it.overtaken, it.latest_call)));
    let rest = sentences.split_off(sentences.len().min(MAX_FILES)).len();
    let rest = (rest > 0).then(|| format!("other files that differ: {rest}"));
    sentences
        .into_iter()
        .map(|it| it.text)
        .chain(rest)
        .collect()
}

struct Sentence {
    text: String,
    overtaken: bool,
    latest_call: Option<usize>,
}

impl<'a> Scene<'a> {
    fn file(&self, path: &str) -> Option<&'a File<'a>> {
        self.model.file(*self.model.names.get(path)?)
    }

    /// The change of name whose loss is this difference.
    fn lost_naming(&self, difference: &Difference) -> Option<&'a Naming<'a>> {
        let (path, mut latest_first) = (Some(difference.path), self.model.namings.iter().rev());
        match difference.damage {
            Damage::Missing | Damage::Replaced => latest_first.find(|naming| naming.to == path),
            Damage::StillThere => latest_first.find(|naming| naming.from == path),
            _ => None,
        }
    }

    fn sentence(&self, difference: &Difference) -> Sentence {
        let Difference { path, damage } = difference;
        let (file, lost) = (self.file(path), self.lost_naming(difference));
        let change = lost
            .map(|naming| naming.logged)
            .or(file.and_then(|file| file.last_write));
        // After a failed sync, the order of later calls is beside the point.
        let overtaker = file
            .filter(|file| file.failed_sync.is_none())
            .zip(change)
            .and_then(|(file, change)| self.overtaker(file, change));
        let lack = match (lost, file) {
            (Some(naming), _) => self.lack_of_name(naming),
            (None, Some(file)) => self.lack_of_data(file),
            (None, None) => ", although no traced call made it".into(),
        };
        let emptied = file
            .and_then(|file| file.emptied)
            .filter(|_| matches!(damage, Damage::Empty | Damage::Short { .. }));
        let verb = if lost.is_some() { "named" } else { "written" };
        let text = match (emptied, &overtaker) {
            (Some(_), _) => {
                format!("{path} was truncated; {path}, written after that, {damage}{lack}")
            }
            (None, Some(later)) => format!("{later}; {path}, {verb} before that, {damage}{lack}"),
            (None, None) => format!("{path} {damage}{lack}"),
        };
        Sentence {
            text,
            overtaken: emptied.is_some() || overtaker.is_some(),
            latest_call: change.map(|logged| logged.number),
        }
    }

    /// A call after `change` that did reach the disk: if possible one that published `file`, then
    /// one that took a name away, then a write.
    fn overtaker(&self, file: &File, change: &LoggedCall) -> Option<String> {
        let later = self
            .model
            .namings
            .iter()
            .rev()
            .take_while(|it| it.logged.ended > change.ended);
        let mut kept = later.filter(|naming| self.reached_disk(naming));
        let own = kept
            .clone()
            .find(|naming| naming.file == file.id && naming.to.is_some());
        if let Some(naming) = own.or_else(|| kept.find(|naming| naming.from.is_some())) {
            return Some(self.tell(naming));
        }
        let written = self.model.names.keys().filter_map(|path| {
            let other = self.file(path)?;
            let write = other
                .last_write
                .filter(|write| write.ended > change.ended)?;
            (self.recovered.0.get(path)?.content == other.content).then_some((write.ended, path))
        });
        written.max().map(|(_, path)| format!("{path} was written"))
    }

    fn reached_disk(&self, naming: &Naming) -> bool {
        let is_at = |path| {
            self.recovered
                .0
                .get(path)
                .is_some_and(|node| node.inode == naming.file.0)
        };
        match (naming.from, naming.to) {
            (_, Some(to)) => is_at(to),
            // A file that was never durable is gone whether or not its removal was.
            (Some(from), None) => {
                let synced = self
                    .model
                    .file(naming.file)
                    .is_some_and(|file| file.last_sync.is_some());
                (naming.file.1.is_none() || synced) && !is_at(from)
            }
            (None, None) => false,
        }
    }

    fn tell(&self, naming: &Naming) -> String {
        let directory = self
            .model
            .file(naming.file)
            .is_some_and(|it| it.kind == Kind::Directory);
        match (
            naming.from,
            naming.to.unwrap_or_default(),
            &naming.logged.call.paths[..],
        ) {
            (Some(from), "", _) if directory => format!("{from} was removed"),
            (Some(from), "", _) => format!("{from} was unlinked"),
            (Some(from), to, _) => format!("{from} was renamed to {to}"),
            (None, to, [from, _]) => format!("{from} was linked as {to}"),
            (None, to, _) => format!("{to} was created"),
        }
    }

    /// The end of a sentence about a change of name that was lost.
    fn lack_of_name(&self, naming: &Naming) -> String {
        let Some(directory) = self.model.unsynced_directory(naming) else {
            return format!(
                ", although {} and its directory was fsynced",
                self.tell(naming)
            );
        };
        let lack = self.lack_of_sync(directory, naming.logged);
        let after = if lack == NEVER { " after that" } else { "" };
        format!(
            ": {}, but {} {lack}{after}",
            self.tell(naming),
            directory.title()
        )
    }

    /// The end of a sentence about a file's contents.
    fn lack_of_data(&self, file: &File) -> String {
        match (file.failed_sync, file.last_sync, file.last_write) {
            (Some(failed), Some(retry), _) if retry.began > failed.ended => {
                format!(": {failed} failed, and {retry} succeeded without writing the lost data")
            }
            (Some(failed), ..) => format!(": {failed} failed"),
            (None, _, None) => ", although no traced call wrote to it".into(),
            (None, ..) if file.is_synced() => ", although it was fsynced".into(),
            (None, ..) if file.written_back => {
                ", and sync_file_range, unlike fsync, makes nothing durable".into()
            }
            (None, earlier, Some(write)) => match self.lack_of_sync(file, write) {
                NEVER if earlier.is_some() => ", and was not fsynced after its last write".into(),
                lack => format!(", and {lack}"),
            },
        }
    }

    fn lack_of_sync(&self, file: &File, change: &LoggedCall) -> &'static str {
        let syncs_it = |effect: &Effect| match effect {
            Effect::Sync { inode, .. } => *inode == file.id.0,
            other => *other == Effect::SyncAll,
        };
        let last_sync = self.finally.file(file.id).and_then(|file| file.last_sync);
        if self
            .model
            .running
            .iter()
            .any(|logged| logged.outcome.effects.iter().any(syncs_it))
        {
            "was still being fsynced"
        } else if last_sync.is_some_and(|sync| sync.began > change.ended) {
            "had not been fsynced yet"
        } else {
            NEVER
        }
    }
}

const NEVER: &str = "was never fsynced";
