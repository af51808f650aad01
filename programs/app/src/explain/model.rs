//! The files as the program had left them at some point, and which changes it had not synced.
//!
//! The rules are POSIX's. A sync of a file covers the writes to it that had returned when it began;
//! a change of name needs a sync of the directory, or of both if it moves between two.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;

use faultblk_trace::{BLOCK, Content, Effect, Kind};

use super::{LoggedCall, Trace};

/// An inode number, and the call that created the file, since numbers are reused.
pub(super) type FileId = (u64, Option<usize>);

/// Stands for a file's size among its unsynced blocks.
const SIZE: u64 = u64::MAX;

pub(super) struct Model<'a> {
    files: BTreeMap<FileId, File<'a>>,
    /// The file that has each inode number.
    inodes: HashMap<u64, FileId>,
    pub(super) names: BTreeMap<String, FileId>,
    /// Oldest first.
    pub(super) namings: Vec<Naming<'a>>,
    /// The calls that had begun and not returned.
    pub(super) running: Vec<&'a LoggedCall>,
}

pub(super) struct File<'a> {
    pub(super) id: FileId,
    pub(super) kind: Kind,
    name: String,
    pub(super) content: Content,
    /// The hashes that its blocks have had before.
    pub(super) earlier: HashSet<(u64, u64)>,
    /// When each part that is not synced changed: blocks and the size, or a directory's namings.
    unsynced: BTreeMap<u64, u32>,
    /// The spans of the log during which it was not synced. The last may be open.
    exposures: Vec<Range<u32>>,
    pub(super) changes: usize,
    pub(super) last_write: Option<&'a LoggedCall>,
    /// The call that emptied it, if that is not synced.
    pub(super) emptied: Option<&'a LoggedCall>,
    /// Whether `sync_file_range` was called on it since its last sync.
    pub(super) written_back: bool,
    pub(super) last_sync: Option<&'a LoggedCall>,
    pub(super) failed_sync: Option<&'a LoggedCall>,
}

/// A call that added or removed a name.
pub(super) struct Naming<'a> {
    index: u64,
    pub(super) logged: &'a LoggedCall,
    pub(super) file: FileId,
    pub(super) from: Option<&'a str>,
    pub(super) to: Option<&'a str>,
    directories: Vec<FileId>,
}

impl<'a> File<'a> {
    fn new(id: FileId, kind: Kind, name: &str, content: Content) -> Self {
        Self {
            id,
            kind,
            name: name.into(),
            content,
            earlier: HashSet::new(),
            unsynced: BTreeMap::new(),
            exposures: Vec::new(),
            changes: 0,
            last_write: None,
            emptied: None,
            written_back: false,
            last_sync: None,
            failed_sync: None,
        }
    }

    pub(super) fn title(&self) -> String {
        match (self.kind, &*self.name) {
            (Kind::Directory, ".") => "the top directory".into(),
            (Kind::Directory, name) => format!("the directory {name}"),
            (_, name) => name.into(),
        }
    }

    pub(super) fn is_synced(&self) -> bool {
        self.unsynced.is_empty()
    }

    pub(super) fn exposures(&self, end: u32) -> Vec<Range<u32>> {
        self.exposures
            .iter()
            .map(|span| span.start..span.end.min(end))
            .collect()
    }

    fn change(&mut self, logged: &LoggedCall, parts: impl IntoIterator<Item = u64>) {
        if self.is_synced() {
            self.exposures.push(logged.ended..u32::MAX);
        }
        self.changes += 1;
        self.unsynced
            .extend(parts.into_iter().map(|part| (part, logged.ended)));
    }

    fn write(&mut self, logged: &'a LoggedCall, size: u64, blocks: &[(u64, u64)]) {
        // A symbolic link's target is durable with its name.
        if self.kind == Kind::File {
            let resized = (size != self.content.size).then_some(SIZE);
            self.change(
                logged,
                blocks.iter().map(|&(number, _)| number).chain(resized),
            );
            self.last_write = Some(logged);
        }
        if size == 0 {
            self.emptied = Some(logged);
        }
        let overwritten = blocks
            .iter()
            .map(|&(number, _)| (number, self.content.block(number)));
        let cut_off = self.content.blocks.range(size.div_ceil(BLOCK)..);
        self.earlier
            .extend(overwritten.chain(cut_off.map(|(&number, &hash)| (number, hash))));
        self.content.write(size, blocks);
    }

    fn sync(&mut self, logged: &'a LoggedCall, bytes: &Range<u64>) {
        if logged.outcome.errno.is_some() {
            self.failed_sync = Some(logged);
            return;
        }
        let blocks = bytes.start / BLOCK..bytes.end.div_ceil(BLOCK);
        let covers =
            |part| blocks.contains(&part) || (part == SIZE && bytes.end >= self.content.size);
        // A synchronous write covers what it writes itself.
        self.unsynced
            .retain(|&part, &mut at| !(covers(part) && (at < logged.began || at == logged.ended)));
        (self.last_sync, self.written_back) = (Some(logged), false);
        if self.is_synced() {
            self.emptied = None;
            if let Some(last) = self.exposures.last_mut() {
                last.end = last.end.min(logged.ended + 1);
            }
        }
    }
}

impl<'a> Model<'a> {
    /// After the calls that had returned when entries `0..point` had been issued.
    pub(super) fn at(trace: &'a Trace, point: u32) -> Self {
        let mut model = Self {
            files: BTreeMap::new(),
            inodes: HashMap::new(),
            names: BTreeMap::new(),
            namings: Vec::new(),
            running: Vec::new(),
        };
        for (name, node) in &trace.start.0 {
            let id = (node.inode, None);
            model.add(File::new(id, node.kind, name, node.content.clone()));
            model.names.insert(name.clone(), id);
        }
        let begun = trace.calls.iter().filter(|logged| logged.began < point);
        let (mut returned, running): (Vec<_>, _) = begun.partition(|logged| logged.ended < point);
        returned.sort_by_key(|logged| logged.ended);
        for logged in returned {
            logged
                .outcome
                .effects
                .iter()
                .for_each(|effect| model.apply(logged, effect));
        }
        model.running = running;
        // A file goes by the name that it was given last, or by another if that is gone.
        for (name, id) in &model.names {
            if let Some(file) = model.files.get_mut(id)
                && model.names.get(&file.name) != Some(id)
            {
                file.name.clone_from(name);
            }
        }
        model
    }

    /// The same, with the changes of the calls that were running, but not their syncs.
    pub(super) fn with_running_calls(trace: &'a Trace, point: u32) -> Self {
        let mut model = Self::at(trace, point);
        for logged in model.running.clone() {
            let effects = logged.outcome.effects.iter();
            let changes = effects.filter(|it| !matches!(it, Effect::Sync { .. } | Effect::SyncAll));
            changes.for_each(|effect| model.apply(logged, effect));
        }
        model
    }

    pub(super) fn file(&self, id: FileId) -> Option<&File<'a>> {
        self.files.get(&id)
    }

    pub(super) fn files(&self) -> impl Iterator<Item = &File<'a>> {
        self.files.values()
    }

    /// The titles of the files that have a name and changes that are not synced.
    pub(super) fn unsynced(&self) -> impl Iterator<Item = String> {
        let named: HashSet<_> = self.names.values().collect();
        let mut files: Vec<_> = self
            .files()
            .filter(|it| named.contains(&it.id) && !it.is_synced())
            .collect();
        files.sort_by_key(|file| (file.kind == Kind::Directory, &file.name));
        files.into_iter().map(File::title)
    }

    /// The directory that had yet to be synced for `naming` to be durable.
    pub(super) fn unsynced_directory(&self, naming: &Naming) -> Option<&File<'a>> {
        let mut directories = naming.directories.iter().filter_map(|&id| self.file(id));
        directories.find(|directory| directory.unsynced.contains_key(&naming.index))
    }

    fn add(&mut self, file: File<'a>) {
        self.inodes.insert(file.id.0, file.id);
        self.files.entry(file.id).or_insert(file);
    }

    fn by_inode(&mut self, inode: u64) -> Option<&mut File<'a>> {
        self.files.get_mut(self.inodes.get(&inode)?)
    }

    /// Ignores an effect on a file that is unknown, as one made by an unseen call is.
    fn apply(&mut self, logged: &'a LoggedCall, effect: &'a Effect) {
        match effect {
            &Effect::Create { inode, kind } => {
                self.add(File::new(
                    (inode, Some(logged.number)),
                    kind,
                    "a file with no name",
                    Content::default(),
                ));
            }
            Effect::Link { inode, path } => {
                if let Some(&file) = self.inodes.get(inode) {
                    self.attach(path, vec![(String::new(), file)]);
                    self.note(logged, file, None, Some(path));
                }
            }
            Effect::Remove { path } => {
                if let Some(&(_, file)) = self.detach(path).first() {
                    self.note(logged, file, Some(path), None);
                }
            }
            // Renaming one link of a file over another does nothing.
            Effect::Rename { from, to } if self.names.get(from) == self.names.get(to) => {}
            Effect::Rename { from, to } | Effect::Exchange { from, to } => {
                let (moved, replaced) = (self.detach(from), self.detach(to));
                let mut moves = vec![(from, to, moved)];
                if matches!(effect, Effect::Exchange { .. }) {
                    moves.push((to, from, replaced));
                }
                for (from, to, tree) in moves {
                    if let Some(&(_, file)) = tree.first() {
                        self.attach(to, tree);
                        self.note(logged, file, Some(from), Some(to));
                    }
                }
            }
            Effect::Write {
                inode,
                size,
                blocks,
            } => {
                if let Some(file) = self.by_inode(*inode) {
                    file.write(logged, *size, blocks);
                }
            }
            Effect::Sync { inode, bytes } => {
                if let Some(file) = self.by_inode(*inode) {
                    file.sync(logged, bytes);
                }
            }
            Effect::WriteBack { inode } => {
                if let Some(file) = self.by_inode(*inode) {
                    file.written_back = true;
                }
            }
            Effect::SyncAll => {
                let unsynced = self.files.values_mut().filter(|file| !file.is_synced());
                unsynced.for_each(|file| file.sync(logged, &(0..u64::MAX)));
            }
        }
    }

    /// Takes out `path` and all under it, each with the rest of its name. `path` comes first.
    fn detach(&mut self, path: &str) -> Vec<(String, FileId)> {
        // '0' is the character after '/'.
        let under = self
            .names
            .range(format!("{path}/")..format!("{path}0"))
            .map(|(name, _)| name.clone());
        let names: Vec<_> = [path.to_owned()].into_iter().chain(under).collect();
        let take = |name: String| Some((name[path.len()..].to_owned(), self.names.remove(&name)?));
        names.into_iter().map_while(take).collect()
    }

    fn attach(&mut self, path: &str, tree: Vec<(String, FileId)>) {
        for (rest, id) in tree {
            let name = format!("{path}{rest}");
            self.files
                .entry(id)
                .and_modify(|file| file.name.clone_from(&name));
            self.names.insert(name, id);
        }
    }

    fn note(
        &mut self,
        logged: &'a LoggedCall,
        file: FileId,
        from: Option<&'a str>,
        to: Option<&'a str>,
    ) {
        let index = self.namings.len() as u64;
        let parents = to
            .into_iter()
            .chain(from)
            .filter_map(|path| self.names.get(parent(path)));
        let mut directories: Vec<_> = parents.copied().collect();
        directories.dedup();
        for &id in &directories {
            self.files
                .entry(id)
                .and_modify(|directory| directory.change(logged, [index]));
        }
        self.namings.push(Naming {
            index,
            logged,
            file,
            from,
            to,
            directories,
        });
    }
}

pub(super) fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or(".", |(parent, _)| parent)
}
