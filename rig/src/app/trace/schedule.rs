//! When the kernel writes what the program has not synced.
//!
//! Left alone, Linux keeps changes in memory for seconds, so a short workload's log shows few of the
//! orders in which they may reach the disk. A schedule makes some of them go at once. It only does
//! what the kernel may do at any moment by itself, which is to write back a file's pages and to
//! commit metadata, so a program that is correct passes under each.

use std::collections::HashSet;
use std::fmt;
use std::fs::File;
use std::path::PathBuf;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use super::contents::Contents;
use super::{Effect, Event, sys};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Schedule {
    /// The kernel writes when it likes
    #[default]
    Plain,
    /// Directory changes and truncations are durable at once; data follows last, newest file first
    Directories,
    /// Data is sent to the disk at once, with no flush; directory changes wait
    Data,
    /// Each call is durable before the next begins
    Everything,
}

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let value = self.to_possible_value().expect("no variant is hidden");
        f.write_str(value.get_name())
    }
}

/// What a call changed, as far as schedules care.
#[derive(Default)]
pub(super) struct Change {
    /// The directories whose entries changed.
    pub(super) directories: Vec<PathBuf>,
    /// The file whose data or size changed.
    pub(super) file: Option<u64>,
    pub(super) shrank: bool,
}

impl Schedule {
    pub(crate) const ALL: [Self; 4] =
        [Self::Plain, Self::Directories, Self::Data, Self::Everything];

    /// Whether it could record anything that the plain schedule, which gave these events, did not.
    pub(crate) fn adds_to<'a>(self, plain: impl IntoIterator<Item = &'a Event>) -> bool {
        let (mut names, mut data) = (false, false);
        for event in plain {
            let Event::Ended(outcome) = event else {
                continue;
            };
            for effect in &outcome.effects {
                names |= !effect.paths().is_empty();
                data |= matches!(effect, Effect::Write { .. });
            }
        }
        match self {
            Self::Plain => false,
            Self::Directories => names || data,
            Self::Data | Self::Everything => data,
        }
    }
}

/// Carries out a schedule.
///
/// A write error must be left for the program's next sync, as one in the kernel's own writeback
/// is. Our fsync would take it, so a file is fsynced only while all its writeback has succeeded.
pub(super) struct EarlyWriter {
    schedule: Schedule,
    /// The inodes that have had a write error.
    failed: HashSet<u64>,
}

impl EarlyWriter {
    pub(super) fn new(schedule: Schedule) -> Self {
        Self {
            schedule,
            failed: HashSet::new(),
        }
    }

    /// Writes early, while the thread that made the change is stopped.
    pub(super) fn after(&mut self, change: &Change, contents: &Contents) {
        if let Some((inode, file)) = change.file.and_then(|it| Some((it, contents.file(it)?))) {
            match self.schedule {
                Schedule::Data => _ = sys::write_back(file),
                Schedule::Everything => self.write_through(inode, file),
                Schedule::Directories if change.shrank => match Family::of(file) {
                    Ok(Family::InPlace) => self.write_through(inode, file),
                    _ => _ = commit(file),
                },
                Schedule::Directories | Schedule::Plain => {}
            }
        }
        if matches!(self.schedule, Schedule::Directories | Schedule::Everything) {
            for directory in &change.directories {
                let _ = File::open(directory).and_then(|directory| commit(&directory));
            }
        }
    }

    /// Runs once the command has ended. Unmounting would write the oldest file first.
    pub(super) fn finish(&mut self, contents: &Contents) {
        if self.schedule == Schedule::Directories {
            for (inode, file) in contents.newest_first() {
                self.write_through(inode, file);
            }
        }
    }

    fn write_through(&mut self, inode: u64, file: &File) {
        if sys::write_back(file).is_err() {
            self.failed.insert(inode);
        }
        if !self.failed.contains(&inode) {
            let _ = commit(file);
        }
    }
}

/// How a file system places data, and what makes it commit.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Family {
    /// It overwrites data in place and journals metadata, as ext4 and XFS do.
    InPlace,
    Btrfs,
    F2fs,
}

impl Family {
    pub(super) fn of(file: &File) -> std::io::Result<Self> {
        Ok(match rustix::fs::fstatfs(file)?.f_type as u32 {
            0x9123_683e => Self::Btrfs,
            0xf2f5_2010 => Self::F2fs,
            _ => Self::InPlace,
        })
    }
}

/// Makes the metadata of `file` durable, by the commit that the file system's timer would start.
///
/// On btrfs and f2fs an fsync would write a log of one file, which the kernel never does unasked.
fn commit(file: &File) -> std::io::Result<()> {
    match Family::of(file)? {
        Family::InPlace => file.sync_all(),
        Family::Btrfs => sys::btrfs_commit(file),
        Family::F2fs => sys::f2fs_checkpoint(file),
    }
}
