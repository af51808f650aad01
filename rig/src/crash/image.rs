//! Crash states as files on the host. They are sparse, and only what differs is written.

use std::fs::File;
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use rustix::fs::inotify::{self, CreateFlags, WatchFlags};

use super::source::{self, PAGE, Source};
use super::states::Disk;

/// Writes `content` to a new file, in place of whatever had that name.
pub(super) fn save(content: &dyn Source, path: &Path) -> Result<File> {
    let save = || {
        let file = replace(path)?;
        file.set_len(content.size())?;
        mend(&file, content, content.extents()?)?;
        anyhow::Ok(file)
    };
    save().with_context(|| format!("cannot write {}", path.display()))
}

/// A new, empty file. One that had the name is unlinked, so whoever has it open keeps it whole.
fn replace(path: &Path) -> std::io::Result<File> {
    if path
        .symlink_metadata()
        .is_ok_and(|old| old.is_file() || old.is_symlink())
    {
        std::fs::remove_file(path)?;
    }
    File::create_new(path)
}

/// Makes `file` equal to `content` within `ranges`.
fn mend(file: &File, content: &dyn Source, ranges: Vec<Range<u64>>) -> Result<()> {
    let (mut wanted, mut found) = (Vec::new(), Vec::new());
    for chunk in source::chunks(ranges, 1) {
        for buffer in [&mut wanted, &mut found] {
            buffer.resize((chunk.end - chunk.start) as usize, 0);
        }
        content.read(chunk.start, &mut wanted)?;
        file.read_exact_at(&mut found, chunk.start)?;
        let pages = (chunk.start..)
            .step_by(PAGE)
            .zip(wanted.chunks(PAGE).zip(found.chunks(PAGE)));
        let wrong = pages.filter(|(_, (wanted, found))| wanted != found);
        for run in source::union(
            wrong
                .map(|(start, (page, _))| start..start + page.len() as u64)
                .collect(),
        ) {
            file.write_all_at(&wanted[source::part(&run, chunk.start)], run.start)?;
        }
    }
    Ok(())
}

/// One file that shows state after state to a program that may change it.
///
/// Going to the next state costs only what differs between the two. If the host has reflinks the
/// program gets a clone, and its changes cost nothing. Otherwise inotify tells whether it opened
/// the file for writing, and if so all the data in the file, though not its holes, is compared.
pub(super) struct PrivateImage {
    /// The name that the program is given.
    path: PathBuf,
    /// Where the file is kept if the program gets clones.
    original: Option<PathBuf>,
    shown: Option<Shown>,
}

struct Shown {
    disk: Disk,
    file: File,
    /// Has an event to read once the file may have changed. Without it, we assume so.
    watch: Option<OwnedFd>,
}

impl PrivateImage {
    /// Makes `folder` to keep it in.
    pub(super) fn new(folder: &Path) -> Result<Self> {
        std::fs::create_dir(folder)?;
        let (path, original) = (folder.join("crash.img"), folder.join("original"));
        let can_clone = clone(&replace(&original)?, &path).is_ok();
        Ok(Self {
            path,
            original: can_clone.then_some(original),
            shown: None,
        })
    }

    pub(super) fn show(&mut self, disk: &Disk) -> Result<&Path> {
        let home = self.original.as_ref().unwrap_or(&self.path);
        let reusable =
            |old: &Shown| Arc::ptr_eq(&old.disk.timeline, &disk.timeline) && old.is_at(home);
        let (file, watch) = match self.shown.take().filter(reusable) {
            Some(old) => {
                let stale = match self.original.is_none() && old.take_events() {
                    true => source::union(
                        [source::allocated(&old.file, disk.size()), disk.extents()?].concat(),
                    ),
                    false => disk.differences(&old.disk.state),
                };
                mend(&old.file, disk, stale)
                    .with_context(|| format!("cannot write {}", home.display()))?;
                old.take_events();
                (old.file, old.watch)
            }
            None => (save(disk, home)?, watch(home).ok()),
        };
        if self.original.is_some() {
            clone(&file, &self.path)
                .with_context(|| format!("cannot write {}", self.path.display()))?;
        }
        self.shown = Some(Shown {
            disk: disk.clone(),
            file,
            watch,
        });
        Ok(&self.path)
    }
}

impl Shown {
    /// Whether `path` is still this file, at its size and open to us.
    fn is_at(&self, path: &Path) -> bool {
        let both = self.file.metadata().ok().zip(path.symlink_metadata().ok());
        both.is_some_and(|(ours, named)| {
            ours.ino() == named.ino()
                && ours.len() == self.disk.size()
                && ours.mode() & 0o600 == 0o600
        })
    }

    /// Whether the file may have changed since the last call.
    fn take_events(&self) -> bool {
        let Some(watch) = &self.watch else {
            return true;
        };
        let mut events = [0; PAGE];
        std::iter::from_fn(|| rustix::io::read(watch, &mut events).ok()).count() > 0
    }
}

fn watch(path: &Path) -> rustix::io::Result<OwnedFd> {
    let watch = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
    // Writes through a mapping show only as the close of a file that was open for writing.
    inotify::add_watch(&watch, path, WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE)?;
    Ok(watch)
}

fn clone(original: &File, path: &Path) -> std::io::Result<()> {
    Ok(rustix::fs::ioctl_ficlone(replace(path)?, original)?)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

    use super::*;
    use crate::crash::states::tests::{bytes_of, random_timeline, search};
    use crate::crash::states::{Cache, Entry, Moments, State, Tearing, Timeline};

    #[test]
    fn the_next_state_is_right_whatever_was_done_to_the_last() {
        let folder = tempfile::tempdir().unwrap();
        let mut image = PrivateImage::new(&folder.path().join("0")).unwrap();
        let open = |path: &Path| File::options().write(true).open(path).unwrap();
        let changes: [&dyn Fn(&Path); 6] = [
            &|_| {},
            &|path| open(path).write_all_at(b"scribble", 100).unwrap(),
            &|path| open(path).set_len(10).unwrap(),
            &|path| {
                [0, 320]
                    .into_iter()
                    .for_each(|size| open(path).set_len(size).unwrap())
            },
            &|path| std::fs::remove_file(path).unwrap(),
            &|path| replace(path).unwrap().set_len(320).unwrap(),
        ];
        for seed in 0..3 {
            let timeline = random_timeline(seed, 30, Cache::Volatile);
            let (found, _) = search(&timeline, &Moments::default(), Tearing::Garbage, 100);
            for (found, change) in found.into_iter().zip(changes.iter().cycle()) {
                let disk = Disk::new(&timeline, found.state);
                let path = image.show(&disk).unwrap();
                assert_eq!(std::fs::read(path).unwrap(), bytes_of(&disk));
                change(path);
            }
        }
    }

    /// A gibibyte with a mebibyte of data, which counts the bytes read from it.
    struct Counted(AtomicU64);

    impl Source for Counted {
        fn size(&self) -> u64 {
            1 << 30
        }

        fn read(&self, offset: u64, data: &mut [u8]) -> Result<()> {
            self.0.fetch_add(data.len() as u64, Relaxed);
            data.fill(u8::from(offset < 1 << 20));
            Ok(())
        }

        fn extents(&self) -> Result<Vec<Range<u64>>> {
            Ok(std::iter::once(0..1 << 20).collect())
        }
    }

    #[test]
    fn a_state_costs_what_changed_or_at_worst_the_data() {
        let base = Arc::new(Counted(AtomicU64::new(0)));
        let write = |n: u64| Entry {
            bytes: n << 24..(n << 24) + 4096,
            data_at: Some(0),
            ..Entry::default()
        };
        let entries = (1..=8).map(write).collect();
        let timeline = Timeline::new(
            base.clone(),
            Arc::new(vec![7; 4096]),
            512,
            entries,
            Cache::Volatile,
        );
        let (timeline, folder) = (Arc::new(timeline.unwrap()), tempfile::tempdir().unwrap());
        let mut image = PrivateImage::new(&folder.path().join("0")).unwrap();
        let mut cost = |point| {
            let path = image
                .show(&Disk::new(&timeline, State::prefix(point)))
                .unwrap()
                .to_owned();
            (base.0.swap(0, Relaxed), path)
        };
        cost(8);
        let (bytes, path) = cost(7);
        assert_eq!(bytes, 4096);
        File::options()
            .write(true)
            .open(&path)
            .unwrap()
            .write_all_at(b"x", 1 << 29)
            .unwrap();
        assert!(cost(6).0 < 8 << 20);
        let mut byte = [1];
        File::open(path)
            .unwrap()
            .read_exact_at(&mut byte, 1 << 29)
            .unwrap();
        assert_eq!(byte, [0]);
    }
}
