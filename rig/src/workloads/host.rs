//! Runs the file system on the host, over a disk that records, and traces its calls as the guest
//! does. This is the guest's own code without the boot, so a workload takes a millisecond.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::Result;
use faultblk_crash::hash::SeededRng;
use faultblkd::writelog::{Flags, Writer};
use fs_core::{
    BlockDevice, Credentials, DeviceError, DeviceNumber, FileKind, Inode, Namespace, NewNode,
    OpenFlags, Process, Timestamp, Unthreaded, Volume,
};

use super::stored::RecordingFolder;
use super::trace::{TraceWriter, hex};
use super::volume::mount_options;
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
}

/// Where in a file a write starts.
#[derive(Clone, Copy)]
pub(super) enum Place {
    At(u64),
    /// Just before this block, so as to cross into it.
    Block(u64),
    End,
}

struct LoggedImage {
    image: File,
    size: u64,
    log: Mutex<Writer>,
    /// The host's own failure, which must not pass for the workload's.
    host_error: Mutex<Option<std::io::Error>>,
}

impl LoggedImage {
    fn log(&self) -> MutexGuard<'_, Writer> {
        self.log.lock().expect("one thread records")
    }

    fn watch(&self, done: std::io::Result<()>) -> Result<(), DeviceError> {
        done.map_err(|error| {
            *self.host_error.lock().expect("one thread records") = Some(error);
            DeviceError::Failed
        })
    }
}

impl BlockDevice for LoggedImage {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, data: &mut [u8]) -> Result<(), DeviceError> {
        self.watch(self.image.read_exact_at(data, offset))
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> Result<(), DeviceError> {
        self.watch(self.image.write_all_at(data, offset))?;
        self.watch(self.log().write(offset, data, Flags::NONE))
    }

    fn flush(&self) -> Result<(), DeviceError> {
        self.watch(self.log().flush())
    }
}

pub(super) struct Host {
    disk: Arc<LoggedImage>,
    trace: TraceWriter,
    volume: Volume,
    process: Process,
    held: Option<Inode>,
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

impl Host {
    /// Mounts `image`, and starts the log and the trace of `recording`.
    pub(super) fn mount(image: File, recording: &RecordingFolder, mount: &str) -> Result<Self> {
        let log = Mutex::new(Writer::create(recording.log(), 512)?);
        let disk = Arc::new(LoggedImage {
            size: image.metadata()?.len(),
            image,
            log,
            host_error: Mutex::default(),
        });
        let clock = Arc::new(Timestamp::default());
        let volume = Volume::mount(
            disk.clone(),
            mount_options(mount)?,
            Arc::new(Unthreaded),
            clock,
        )?;
        let process = Process::new(Namespace::new(volume.clone()));
        Ok(Self {
            disk,
            trace: TraceWriter::create(&recording.trace(), mount)?,
            volume,
            process,
            held: None,
        })
    }

    pub(super) fn finish(mut self) -> Result<()> {
        self.held = None;
        self.sync()?;
        self.volume.unmount()?;
        self.disk.log().commit()?;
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
            Operation::Write(path, ..) => has_parent(path),
            Operation::Mkdir(path) | Operation::Mknod(path) | Operation::Symlink(_, path) => {
                is_free(path)
            }
            Operation::Link(old, new) => kind(old).is_some() && is_free(new),
            Operation::Rename(old, new) => kind(old).is_some() && has_parent(new),
            Operation::Rmdir(path) => kind(path) == Some(FileKind::Directory),
            Operation::Truncate(path, _) => kind(path) == Some(FileKind::File),
            Operation::Unlink(path) | Operation::UnlinkOpen(path) => kind(path).is_some(),
            Operation::Chmod(path, _) | Operation::Chown(path, _) => kind(path).is_some(),
            Operation::Sync => true,
        }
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
        }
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
        self.disk
            .log()
            .mark(&self.trace.add(&format!("call {words}"))?)?;
        let line = match call(&self.process) {
            Ok(numbers) => numbers
                .iter()
                .fold("ret ok".into(), |line, number| format!("{line} {number}")),
            Err(error) => format!("ret err {}", error.name()),
        };
        if let Some(error) = self
            .disk
            .host_error
            .lock()
            .expect("one thread records")
            .take()
        {
            return Err(anyhow::Error::from(error).context("cannot record the workload"));
        }
        Ok(self.disk.log().mark(&self.trace.add(&line)?)?)
    }
}
