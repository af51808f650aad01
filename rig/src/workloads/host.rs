//! Runs the file system on the host, over a disk that records, and traces its calls as the guest
//! does. This is the guest's own code without the boot, so a workload takes a millisecond.

use std::fs::File;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use faultblk_crash::hash::SeededRng;
use fs_core::{
    Credentials, DeviceNumber, FileKind, Inode, Layout, MountOptions, Namespace, NewNode,
    OpenFlags, Process, Volume,
};

use super::logged::{Connection, LoggedImage};
use super::stored::RecordingFolder;
use super::trace::{TraceWriter, hex};
use super::volume::{self, mount_options};
use crate::interrupt;

#[derive(Clone, Copy)]
pub(super) enum Operation<'a> {
    /// Creates the file if need be, and writes this many random bytes.
    Write(&'a str, Place, usize),
    Truncate(&'a str, u64),
    Mkdir(&'a str),
    Rmdir(&'a str),
    Mknod(&'a str),
    /// The target, then the path.
    Symlink(&'a str, &'a str),
    Link(&'a str, &'a str),
    Rename(&'a str, &'a str),
    Unlink(&'a str),
    /// Removes a file or directory, but keeps it open until the next such operation.
    UnlinkOpen(&'a str),
    Chmod(&'a str, u16),
    Chown(&'a str, u32),
    Sync,
    /// Writes a few bytes under each of this many indirect blocks.
    WriteSparse(&'a str, u64),
    /// Takes all but this many of the free blocks, for files in the root.
    FillBlocks(u32),
    /// Takes all but this many of the free inodes, for empty files in the root.
    FillInodes(u32),
    /// Kills the file system as soon as the next call has committed, and mounts the volume again.
    /// The disk keeps its power, so the commit may still be in its cache.
    RestartAtCommit,
    /// Kills the file system as soon as the next call has committed. Nothing more reaches the disk.
    HaltAtCommit,
}

/// Where in a file a write starts.
#[derive(Clone, Copy)]
pub(super) enum Place {
    At(u64),
    /// Just before this block, so as to cross into it.
    Block(u64),
    End,
}

pub(super) struct Host {
    image: Arc<LoggedImage>,
    trace: TraceWriter,
    options: MountOptions,
    disk: Arc<Connection>,
    volume: Volume,
    process: Process,
    held: Option<Inode>,
    /// Whether the next call is to be followed by a new mount, if it is killed.
    restart: bool,
}

/// What a call returns, as its trace gives it.
type Returned = fs_core::Result<Vec<u64>>;

fn nothing((): ()) -> Vec<u64> {
    Vec::new()
}

fn made(inode: &Inode) -> Returned {
    let new = inode.metadata()?;
    Ok(vec![
        new.inode.into(),
        new.mode.into(),
        new.uid.into(),
        new.gid.into(),
    ])
}

fn start(
    image: &Arc<LoggedImage>,
    layout: &Layout,
    options: MountOptions,
) -> Result<(Arc<Connection>, Volume, Process)> {
    let disk = Connection::new(image);
    let volume = volume::mount(disk.clone(), layout, options);
    image.check()?;
    let volume = volume.context("cannot mount the workload's volume")?;
    ensure!(
        !volume.is_read_only(),
        "the base image has no log to write through; --layout force does without one"
    );
    let process = Process::new(Namespace::new(volume.clone()));
    Ok((disk, volume, process))
}

impl Host {
    /// Mounts `image`, and starts the log and the trace of `recording`.
    pub(super) fn mount(
        image: File,
        layout: &Layout,
        recording: &RecordingFolder,
        mount: &str,
    ) -> Result<Self> {
        let image = LoggedImage::new(image, &recording.log())?;
        let options = mount_options(mount)?;
        let (disk, volume, process) = start(&image, layout, options)?;
        Ok(Self {
            image,
            trace: TraceWriter::create(&recording.trace(), mount)?,
            options,
            disk,
            volume,
            process,
            held: None,
            restart: false,
        })
    }

    pub(super) fn finish(mut self) -> Result<()> {
        self.held = None;
        self.sync()?;
        self.volume.unmount()?;
        self.image.log().commit()?;
        self.trace.finish()
    }

    /// Whether the paths that `operation` uses exist, and those that it makes could.
    pub(super) fn has_paths_for(&self, operation: Operation<'_>) -> bool {
        let kind = |path: &str| self.process.lstat(path).map(|found| found.kind).ok();
        let has_parent = |path: &str| {
            kind(&format!(
                "{}/.",
                path.rsplit_once('/').map_or(".", |split| split.0)
            ))
            .is_some()
        };
        let is_free = |path| has_parent(path) && kind(path).is_none();
        match operation {
            Operation::Write(path, ..) | Operation::WriteSparse(path, _) => has_parent(path),
            Operation::Mkdir(path) | Operation::Mknod(path) | Operation::Symlink(_, path) => {
                is_free(path)
            }
            Operation::Link(old, new) => kind(old).is_some() && is_free(new),
            Operation::Rename(old, new) => kind(old).is_some() && has_parent(new),
            Operation::Rmdir(path) => kind(path) == Some(FileKind::Directory),
            Operation::Truncate(path, _) => kind(path) == Some(FileKind::File),
            Operation::Unlink(path) | Operation::UnlinkOpen(path) => kind(path).is_some(),
            Operation::Chmod(path, _) | Operation::Chown(path, _) => kind(path).is_some(),
            Operation::Sync
            | Operation::FillBlocks(_)
            | Operation::FillInodes(_)
            | Operation::RestartAtCommit
            | Operation::HaltAtCommit => true,
        }
    }

    pub(super) fn perform_all(&mut self, all: &[Operation<'_>], rng: &mut SeededRng) -> Result<()> {
        all.iter().try_for_each(|&next| self.perform(next, rng))
    }

    /// A call that the file system refuses is traced like any other, and is no error.
    pub(super) fn perform(&mut self, operation: Operation<'_>, rng: &mut SeededRng) -> Result<()> {
        interrupt::check()?;
        match operation {
            Operation::Write(path, place, count) => self.write(path, place, &rng.bytes(count)),
            Operation::Truncate(path, size) => self.by_inode("truncate", path, size, |process| {
                process.truncate(path, size)
            }),
            Operation::Chmod(path, mode) => {
                self.by_inode("chmod", path, mode, |process| process.chmod(path, mode))
            }
            Operation::Chown(path, id) => {
                self.by_inode("chown", path, format!("{id} {id}"), |process| {
                    process.chown(path, Some(id), Some(id))
                })
            }
            Operation::Mkdir(path) => self.by_path("mkdir", &[path], "", |process| {
                made(&process.mkdir(path, 0o755)?)
            }),
            Operation::Mknod(path) => {
                let device = NewNode::CharDevice(DeviceNumber { major: 7, minor: 1 });
                self.by_path("mknod", &[path], " 7 1", |process| {
                    made(&process.mknod(path, device, 0o644)?)
                })
            }
            Operation::Symlink(target, path) => {
                self.by_path("symlink", &[target, path], "", |process| {
                    made(&process.symlink(target, path)?)
                })
            }
            Operation::Link(old, new) => self.by_path("link", &[old, new], "", |process| {
                process.link(old, new).map(nothing)
            }),
            Operation::Rename(old, new) => self.by_path("rename", &[old, new], "", |process| {
                process.rename(old, new).map(nothing)
            }),
            Operation::Rmdir(path) => self.by_path("rmdir", &[path], "", |process| {
                process.rmdir(path).map(nothing)
            }),
            Operation::Unlink(path) => self.by_path("unlink", &[path], "", |process| {
                process.unlink(path).map(nothing)
            }),
            Operation::UnlinkOpen(path) => {
                self.held = self.process.resolve_no_follow(path).ok();
                let is_directory = self
                    .process
                    .lstat(path)
                    .is_ok_and(|found| found.kind == FileKind::Directory);
                self.perform(
                    if is_directory {
                        Operation::Rmdir(path)
                    } else {
                        Operation::Unlink(path)
                    },
                    rng,
                )
            }
            Operation::Sync => self.sync(),
            Operation::WriteSparse(path, count) => {
                let addresses = u64::from(self.volume.layout().block_size / 4);
                let mut places = (1..=count).map(|place| Place::Block(place * addresses));
                places.try_for_each(|place| self.write(path, place, &rng.bytes(3)))
            }
            Operation::FillBlocks(left) => self.fill_blocks(left, rng),
            Operation::FillInodes(left) => {
                let mut numbers = left..self.volume.usage()?.free_inodes;
                numbers.try_for_each(|number| self.write(&format!("i{number}"), Place::End, &[]))
            }
            Operation::RestartAtCommit | Operation::HaltAtCommit => {
                // The next commit must be that of the next call.
                self.sync()?;
                self.disk.drop_after_commit(self.volume.layout());
                self.restart = matches!(operation, Operation::RestartAtCommit);
                Ok(())
            }
        }
    }

    /// Appends a block at a time. A file is left before it can reach the smallest format's limit.
    fn fill_blocks(&mut self, left: u32, rng: &mut SeededRng) -> Result<()> {
        let usage = self.volume.usage()?;
        for block in 0..usage.free_blocks {
            if self.volume.usage()?.free_blocks <= left {
                break;
            }
            let data = rng.bytes(usage.block_size as usize);
            self.write(&format!("f{}", block / 100), Place::End, &data)?;
        }
        Ok(())
    }

    fn sync(&mut self) -> Result<()> {
        self.call("fsync".into(), |process| {
            process.namespace().sync().map(nothing)
        })
    }

    fn write(&mut self, path: &str, place: Place, data: &[u8]) -> Result<()> {
        if self.process.stat(path).is_err() {
            self.by_path("create", &[path], "", |process| {
                process.open_file(path, OpenFlags::WRITE | OpenFlags::CREATE, 0o644)?;
                made(&process.resolve(path)?)
            })?;
        }
        let Ok(inode) = self.process.resolve(path) else {
            return Ok(());
        };
        let offset = match place {
            Place::At(offset) => offset,
            Place::Block(block) => block * u64::from(self.volume.layout().block_size) - 5,
            Place::End => inode.metadata()?.size,
        };
        self.call(
            format!("write {} {offset} {}", inode.number(), hex(data)),
            |_| {
                Ok(vec![
                    inode.write_at(&Credentials::ROOT, offset, data)? as u64
                ])
            },
        )
    }

    fn by_path(
        &mut self,
        name: &str,
        paths: &[&str],
        rest: &str,
        call: impl FnOnce(&Process) -> Returned,
    ) -> Result<()> {
        let paths: Vec<String> = paths.iter().map(|path| hex(path.as_bytes())).collect();
        self.call(
            format!(
                "{name} {} {}{rest}",
                self.volume.layout().root,
                paths.join(" ")
            ),
            call,
        )
    }

    fn by_inode(
        &mut self,
        name: &str,
        path: &str,
        rest: impl std::fmt::Display,
        call: impl FnOnce(&Process) -> fs_core::Result<()>,
    ) -> Result<()> {
        let Ok(found) = self.process.stat(path) else {
            return Ok(());
        };
        self.call(format!("{name} {} {rest}", found.inode), |process| {
            call(process).map(nothing)
        })
    }

    fn call(&mut self, words: String, call: impl FnOnce(&Process) -> Returned) -> Result<()> {
        self.mark(&format!("call {words}"))?;
        let line = match call(&self.process) {
            Ok(numbers) => numbers
                .iter()
                .fold("ret ok".into(), |line, number| format!("{line} {number}")),
            Err(error) => format!("ret err {}", error.name()),
        };
        self.image.check()?;
        if std::mem::take(&mut self.restart) {
            self.remount()?;
        }
        self.mark(&line)
    }

    /// Replaces a mount that has been killed. Its call counts as returned only afterwards.
    fn remount(&mut self) -> Result<()> {
        // A lazy volume has not committed yet, and one without a log never does.
        self.held = None;
        self.volume.sync()?;
        let layout = self.volume.layout().clone();
        (self.disk, self.volume, self.process) = start(&self.image, &layout, self.options)?;
        Ok(())
    }

    fn mark(&mut self, line: &str) -> Result<()> {
        Ok(self.image.log().mark(&self.trace.add(line)?)?)
    }
}
