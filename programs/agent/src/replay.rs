//! Makes a program's calls again, with the writeback and the commits that lead to one state.

use std::collections::HashMap;
use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use faultblk_model::{Attributes, BLOCK, Effect, Id, Kind, Op, Page};
use faultblk_trace::{commit, path_to, write_back_range};
use rustix::fs::{AtFlags, CWD, RenameFlags};

use crate::store::{self, PageWriter, os_name};

struct Replay<'a> {
    root: &'a Path,
    writer: &'a mut PageWriter,
    open: HashMap<Id, File>,
    /// Each is made when it is first named or used.
    unmade: HashMap<Id, (Kind, Attributes)>,
}

pub(crate) fn run(root: &Path, ops: Vec<Op>, writer: &mut PageWriter) -> Result<()> {
    let mut replay = Replay {
        root,
        writer,
        open: HashMap::new(),
        unmade: HashMap::new(),
    };
    ops.iter().try_for_each(|op| {
        replay
            .step(op)
            .with_context(|| format!("cannot replay {:.200}", format!("{op:?}")))
    })
}

/// A regular file is opened for writing, and anything else as far as it can be.
fn open(path: &Path) -> Result<File> {
    let (kind, mut options) = (fs::symlink_metadata(path)?.file_type(), File::options());
    let only_names = if kind.is_file() || kind.is_dir() {
        0
    } else {
        libc::O_PATH | libc::O_NOFOLLOW
    };
    Ok(options
        .read(true)
        .write(kind.is_file())
        .custom_flags(only_names)
        .open(path)?)
}

impl Replay<'_> {
    fn path(&self, path: &str) -> PathBuf {
        self.root.join(os_name(path))
    }

    fn nameless(&self) -> Result<File> {
        Ok(File::options()
            .read(true)
            .write(true)
            .custom_flags(libc::O_TMPFILE)
            .open(self.root)?)
    }

    fn file(&mut self, inode: u64) -> Result<File> {
        if let Some((_, attributes)) = self.unmade.remove(&(inode as Id)) {
            let file = self.nameless()?;
            store::set_all(&path_to(&file), &attributes)?;
            self.open.insert(inode as Id, file);
        }
        Ok(self
            .open
            .get(&(inode as Id))
            .context("the file is not open")?
            .try_clone()?)
    }

    fn step(&mut self, op: &Op) -> Result<()> {
        match op {
            Op::Open(id, path) => drop(self.open.insert(*id, open(&self.path(path))?)),
            Op::Close(id) => drop(self.open.remove(id)),
            Op::Push(id, page) => write_back_range(&self.file((*id).into())?, page * BLOCK, BLOCK)?,
            // A file that has just been made is in the running transaction, and has no data.
            Op::Commit => commit(&self.nameless()?)?,
            Op::Do(effect) => self.make(effect)?,
        }
        Ok(())
    }

    fn make(&mut self, effect: &Effect) -> Result<()> {
        match effect {
            Effect::Create {
                inode,
                kind,
                attributes,
            } => drop(
                self.unmade
                    .insert(*inode as Id, (*kind, attributes.clone())),
            ),
            Effect::Link { inode, path } => self.link(*inode, &self.path(path))?,
            Effect::Remove { path } => {
                fs::remove_file(self.path(path)).or_else(|_| fs::remove_dir(self.path(path)))?
            }
            Effect::Rename { from, to } => fs::rename(self.path(from), self.path(to))?,
            Effect::Exchange { from, to } => rustix::fs::renameat_with(
                CWD,
                self.path(from),
                CWD,
                self.path(to),
                RenameFlags::EXCHANGE,
            )?,
            Effect::Write {
                inode,
                size,
                blocks,
                bytes,
                ..
            } => {
                let file = self.file(*inode)?;
                let pages = Vec::from_iter(blocks.iter().map(|&(at, hash)| (at, Page(hash, None))));
                self.writer
                    .write(&file, &pages, 0..*size, bytes.is_none())?;
                if file.metadata()?.len() != *size {
                    file.set_len(*size)?;
                }
            }
            Effect::Set { inode, attribute } => {
                store::set(&path_to(&self.file(*inode)?), attribute)?
            }
            Effect::Sync {
                inode,
                bytes,
                data_only,
            } => {
                let file = self.file(*inode)?;
                match (bytes.end, data_only) {
                    (u64::MAX, false) => file.sync_all()?,
                    (u64::MAX, true) => file.sync_data()?,
                    _ => {
                        write_back_range(
                            &file,
                            bytes.start,
                            bytes.end.saturating_sub(bytes.start).max(1),
                        )?;
                        commit(&self.nameless()?)?;
                    }
                }
            }
            Effect::SyncAll => rustix::fs::syncfs(File::open(self.root)?)?,
            // The disk's cache may lose what that wrote.
            Effect::WriteBack { .. } => {}
        }
        Ok(())
    }

    fn link(&mut self, inode: u64, path: &Path) -> Result<()> {
        let Some((kind, attributes)) = self.unmade.remove(&(inode as Id)) else {
            let file = self.file(inode)?;
            return Ok(rustix::fs::linkat(
                CWD,
                path_to(&file),
                CWD,
                path,
                AtFlags::SYMLINK_FOLLOW,
            )?);
        };
        let file = store::create(path, kind, &attributes)?.map_or_else(|| open(path), Ok)?;
        self.open.insert(inode as Id, file);
        store::set_all(path, &attributes)
    }
}
