//! Turns the entry and the return of each call into events, and carries out the plan around it.

use std::collections::BTreeSet;
use std::fs;
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};

use crate::contents::{Contents, WHOLE};
use crate::disk::{Action, Entry, Inode, TracedTree};
use crate::fail::{NoWriteback, Target};
use crate::output::Channel;
use crate::schedule::{Change, EarlyWriter};
use crate::syscalls::Syscall;
use crate::tracee::{Tracee, cached_status};
use crate::{Call, Content, Effect, Event, Kind, Outcome, Plan, Snapshot};

/// A mapped file up to this size is searched for stores at every call; a larger one, at its syncs.
const SMALL_MAPPING: u64 = 256 << 10;

pub(crate) struct Observer<'a> {
    pub(crate) disk: Arc<TracedTree>,
    plan: Plan,
    early: EarlyWriter,
    channel: &'a Channel<'a>,
    contents: Contents,
    /// The files that have been mapped for writing.
    mapped: Vec<Mapped>,
    unseen: BTreeSet<&'static str>,
    calls: u32,
    syncs: u32,
    _no_writeback: Option<NoWriteback>,
}

struct Mapped {
    inode: u64,
    name: String,
    program: String,
}

/// A call that has begun.
pub(crate) enum Pending {
    Output,
    Call {
        id: u32,
        action: Box<Action>,
        alone: bool,
        failing: Option<Target>,
    },
}

impl Pending {
    /// No other call may begin until this one ends, or waits for something other than the disk.
    pub(crate) fn runs_alone(&self) -> bool {
        matches!(self, Self::Call { alone: true, .. })
    }
}

impl<'a> Observer<'a> {
    pub(crate) fn start(root: &Path, plan: Plan, channel: &'a Channel<'a>) -> Result<Self> {
        let disk = TracedTree::new(root)?;
        let start = Snapshot::take(&disk.root)?;
        let contents = Contents::new(&start);
        channel.record(Event::Start(start))?;
        Ok(Self {
            disk: Arc::new(disk),
            plan,
            early: EarlyWriter::new(plan.schedule),
            channel,
            contents,
            mapped: Vec::new(),
            unseen: BTreeSet::new(),
            calls: 0,
            syncs: 0,
            _no_writeback: plan.fail_sync.map(|_| NoWriteback::new()).transpose()?,
        })
    }

    pub(crate) fn finish(mut self) -> Result<()> {
        self.find_stores(|_| true)?;
        self.channel
            .record(Event::End(Snapshot::take(&self.disk.root)?))?;
        self.early.finish(&self.contents);
        Ok(())
    }

    /// Whether a call that names no path can be of interest. This never blocks.
    pub(crate) fn cares_for(&self, tracee: Tracee, syscall: Syscall) -> bool {
        let file = syscall.fd().map(|fd| cached_status(&tracee.fd(fd), true));
        file.is_none_or(|it| {
            it.is_some_and(|it| self.disk.holds(&it) || self.channel.is_output(&it))
        })
    }

    /// Looks at the entry of a call that names no path. Returns nothing if its return is of no interest.
    pub(crate) fn begin(
        &mut self,
        tracee: Tracee,
        name: &'static str,
        syscall: Syscall,
    ) -> Result<Option<Pending>> {
        let is_output =
            |fd| cached_status(&tracee.fd(fd), true).is_some_and(|it| self.channel.is_output(&it));
        match syscall {
            Syscall::Unseen if self.unseen.insert(name) => {
                self.channel.record(Event::Unseen(name.into()))?
            }
            Syscall::Map { fd, protection } if protection & libc::PROT_WRITE != 0 => {
                if let Some(file) = self.disk.regular(tracee.fd(fd)) {
                    self.note_mapping(tracee, file);
                }
            }
            Syscall::Write { fd, .. } if is_output(fd) => {
                self.find_stores(|_| false)?;
                return Ok(Some(Pending::Output));
            }
            _ => {}
        }
        let action = self.disk.action(tracee, syscall);
        action
            .map(|action| self.begin_action(tracee, name, action))
            .transpose()
    }

    pub(crate) fn begin_action(
        &mut self,
        tracee: Tracee,
        name: &str,
        action: Action,
    ) -> Result<Pending> {
        self.find_stores(|inode| match &action {
            Action::Sync(files) => files.iter().any(|(file, _)| file.metadata.ino() == inode),
            other => matches!(other, Action::SyncAll),
        })?;
        let name = match (&action, name) {
            (Action::Create { .. }, _) => "create",
            (Action::Change(_), "open") => "truncate",
            (Action::Write { sync: true, .. }, _) => "O_SYNC write",
            _ => name,
        };
        let synced = action.synced_file();
        let sync = synced.map(|_| {
            self.syncs += 1;
            self.syncs
        });
        let paths = action
            .entries()
            .iter()
            .map(|entry| entry.name.clone())
            .collect();
        let id = self.began(tracee.name(), name, paths, sync)?;

        let mut failing = None;
        if let Some((file, writes_at)) = synced.filter(|_| sync == self.plan.fail_sync) {
            let target = Target::find(&file.link, writes_at)
                .with_context(|| format!("cannot find the sectors of {}", file.entry.name))?;
            self.channel.with_host(|host| host.fail(&target.sectors))?;
            failing = Some(target);
        }
        match &action {
            Action::Write { file, .. } | Action::Change(file) => {
                self.contents.open(file.metadata.ino(), &file.link)
            }
            Action::Remove(entry)
            | Action::Rename {
                to: entry,
                exchange: false,
                ..
            } => self.release(entry),
            _ => {}
        }
        // Were syncs to overlap, the one that is failed could hit another's data.
        let writes_out = sync.is_some() || matches!(action, Action::SyncAll | Action::WriteBack(_));
        let alone = writes_out
            && self
                .plan
                .fail_sync
                .is_some_and(|target| self.syncs <= target);
        Ok(Pending::Call {
            id,
            action: Box::new(action),
            alone,
            failing,
        })
    }

    fn began(
        &mut self,
        program: String,
        name: &str,
        paths: Vec<String>,
        sync: Option<u32>,
    ) -> Result<u32> {
        let id = self.calls;
        self.calls += 1;
        self.channel.record(Event::Began(Call {
            id,
            program,
            name: name.into(),
            paths,
            sync,
        }))?;
        Ok(id)
    }

    /// Lets go of a file whose last name is about to be removed.
    fn release(&mut self, entry: &Entry) {
        if let Some(file) = cached_status(&entry.path, false)
            && self.disk.holds(&file)
            && file.links == 1
        {
            self.contents.close(file.inode);
        }
    }

    /// Looks at a call's return, which is a value or an errno.
    pub(crate) fn end(
        &mut self,
        tracee: Tracee,
        pending: Pending,
        result: Result<u64, i32>,
    ) -> Result<()> {
        let Pending::Call {
            id,
            action,
            failing,
            ..
        } = pending
        else {
            return self.channel.pass_lines();
        };
        let failed_writes = match failing {
            Some(_target) => self.channel.with_host(|host| host.heal())?,
            None => 0,
        };
        let mut change = Change::default();
        let effects = self.effects(tracee, &action, result.ok(), &mut change);
        if effects.iter().any(|effect| !effect.paths().is_empty()) {
            let entries = action.entries().into_iter();
            change.directories = entries
                .filter_map(|it| Some(it.path.parent()?.to_owned()))
                .collect();
            change.directories.dedup();
        }
        let errno = result.err();
        self.channel.record(Event::Ended(Outcome {
            id,
            errno,
            effects,
            failed_writes,
        }))?;
        self.early.after(&change, &self.contents);
        if let Action::Write { file, .. } | Action::Change(file) = &*action
            && file.metadata.nlink() == 0
        {
            self.contents.close(file.metadata.ino());
        }
        Ok(())
    }

    /// What `action` did, given what it returned if it succeeded.
    fn effects(
        &mut self,
        tracee: Tracee,
        action: &Action,
        returned: Option<u64>,
        change: &mut Change,
    ) -> Vec<Effect> {
        let sync = |file: &Inode, bytes| Effect::Sync {
            inode: file.metadata.ino(),
            bytes,
        };
        match (action, returned) {
            (
                Action::Write {
                    file,
                    offset,
                    sync: syncs,
                },
                _,
            ) => {
                // A write can fail after it has changed the cache, and does not say how much.
                let bytes = *offset..returned.map_or(u64::MAX, |len| offset.saturating_add(len));
                let written = self.reread(file.metadata.ino(), bytes.clone(), change);
                written
                    .into_iter()
                    .chain(syncs.then(|| sync(file, bytes)))
                    .collect()
            }
            (Action::Sync(files), _) => files
                .iter()
                .map(|(file, bytes)| sync(file, bytes.clone()))
                .collect(),
            (Action::SyncAll, _) => vec![Effect::SyncAll],
            (_, None) => vec![],
            (Action::WriteBack(file), _) => vec![Effect::WriteBack {
                inode: file.metadata.ino(),
            }],
            (Action::Change(file), _) => {
                Vec::from_iter(self.reread(file.metadata.ino(), WHOLE, change))
            }
            (Action::Create { entry, named }, Some(fd)) => {
                let Ok(file) = fs::metadata(tracee.fd(fd as _)) else {
                    return vec![];
                };
                let link = named.then(|| Effect::Link {
                    inode: file.ino(),
                    path: entry.name.clone(),
                });
                [self.create(file.ino(), Kind::File)]
                    .into_iter()
                    .chain(link)
                    .collect()
            }
            (Action::Make(entry), _) => self.make(entry, true),
            (Action::Link { to, .. }, _) => self.make(to, false),
            (Action::Remove(entry), _) => vec![Effect::Remove {
                path: entry.name.clone(),
            }],
            (Action::Rename { from, to, exchange }, _) => {
                let (from, to) = (from.name.clone(), to.name.clone());
                vec![if *exchange {
                    Effect::Exchange { from, to }
                } else {
                    Effect::Rename { from, to }
                }]
            }
        }
    }

    fn create(&mut self, inode: u64, kind: Kind) -> Effect {
        self.contents.create(inode);
        self.mapped.retain(|file| file.inode != inode);
        Effect::Create { inode, kind }
    }

    /// The effects of a new name, for a `new` file or for one that exists.
    fn make(&mut self, entry: &Entry, new: bool) -> Vec<Effect> {
        let Ok(file) = fs::symlink_metadata(&entry.path) else {
            return vec![];
        };
        let (inode, mut effects) = (file.ino(), Vec::new());
        if new {
            effects.push(self.create(inode, file.file_type().into()));
            if let Ok(Content { size, blocks }) = Content::of_symlink(&entry.path) {
                effects.push(Effect::Write {
                    inode,
                    size,
                    blocks: Vec::from_iter(blocks),
                });
            }
        } else if file.is_file() {
            self.contents.open(inode, &entry.path);
        }
        effects.push(Effect::Link {
            inode,
            path: entry.name.clone(),
        });
        effects
    }

    fn reread(&mut self, inode: u64, bytes: Range<u64>, change: &mut Change) -> Option<Effect> {
        let before = self.contents.size(inode);
        let effect = self.contents.reread(inode, bytes);
        change.file = Some(inode);
        change.shrank = self.contents.size(inode) < before;
        effect
    }

    fn note_mapping(&mut self, tracee: Tracee, file: Inode) {
        let inode = file.metadata.ino();
        if file.metadata.nlink() > 0 {
            self.contents.open(inode, &file.link);
            self.mapped.retain(|file| file.inode != inode);
            self.mapped.push(Mapped {
                inode,
                name: file.entry.name,
                program: tracee.name(),
            });
        }
    }

    /// Reports what was stored in small mapped files and in the `wanted` ones, as a call for each.
    fn find_stores(&mut self, wanted: impl Fn(u64) -> bool) -> Result<()> {
        for index in 0..self.mapped.len() {
            let (inode, mut change) = (self.mapped[index].inode, Change::default());
            let small = self
                .contents
                .allocated(inode)
                .is_some_and(|bytes| bytes <= SMALL_MAPPING);
            if (small || wanted(inode))
                && let Some(effect) = self.reread(inode, WHOLE, &mut change)
            {
                let Mapped { name, program, .. } = &self.mapped[index];
                let id = self.began(program.clone(), "mmap store", vec![name.clone()], None)?;
                self.channel.record(Event::Ended(Outcome {
                    id,
                    effects: vec![effect],
                    ..Outcome::default()
                }))?;
                self.early.after(&change, &self.contents);
            }
        }
        Ok(())
    }
}
