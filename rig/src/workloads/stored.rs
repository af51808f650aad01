//! A workload that has been recorded: a base image, a write log and perhaps a trace of calls.

use std::io::ErrorKind;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use faultblk_crash::{Cancel, FileSource, Recording, Source, Workload, save_image};
use faultblkd::ReadLock;
use fs_core::{Layout, LayoutOptions};
use tempfile::TempDir;

use super::trace::TraceReader;
use super::volume::{self, Regions, mount_options};
use crate::{interrupt, scratch};

/// Has the explorer give up at Ctrl-C.
pub(crate) fn on_interrupt() -> Cancel {
    Cancel::when(|| interrupt::check().is_err())
}

/// A folder that holds one run of a workload. Its clones keep a scratch folder alive.
#[derive(Clone)]
pub(crate) struct RecordingFolder {
    pub(crate) path: PathBuf,
    _scratch: Option<Arc<TempDir>>,
}

impl RecordingFolder {
    pub(crate) fn at(path: &Path) -> Self {
        Self {
            path: path.into(),
            _scratch: None,
        }
    }

    /// An empty folder that removes itself.
    pub(crate) fn scratch() -> Result<Self> {
        let scratch = scratch::files()?;
        Ok(Self {
            path: scratch.path().into(),
            _scratch: Some(Arc::new(scratch)),
        })
    }

    pub(crate) fn base(&self) -> PathBuf {
        self.path.join("base.img")
    }

    pub(crate) fn log(&self) -> PathBuf {
        self.path.join("writes.log")
    }

    pub(crate) fn trace(&self) -> PathBuf {
        self.path.join("trace.txt")
    }

    pub(crate) fn files(&self) -> [PathBuf; 4] {
        [self.path.clone(), self.base(), self.log(), self.trace()]
    }
}

/// Attached to a recording whose calls are known.
pub(crate) struct Trace {
    /// The folder that holds them.
    pub(crate) folder: RecordingFolder,
    /// The layout that the volume was mounted with.
    pub(crate) layout: Layout,
    /// Whether the code under test has just made both the base and the trace. What is wrong with
    /// either is then its failure, and not a bad input.
    pub(crate) is_generated: bool,
}

/// The image that a script or a generator starts from.
pub(crate) enum Start<'a> {
    Copy(&'a Path),
    Empty(xv6fs::Recipe),
}

impl Start<'_> {
    /// Makes a scratch folder with this image as its base.
    pub(crate) fn folder(&self) -> Result<RecordingFolder> {
        let folder = RecordingFolder::scratch()?;
        match self {
            Self::Copy(path) => {
                let _lock = lock_base(path)?;
                save_image(&FileSource::open(path)?, &folder.base(), &on_interrupt())?;
            }
            Self::Empty(recipe) => _ = xv6fs::make(&folder.base(), recipe)?,
        }
        Ok(folder)
    }
}

/// Keeps QEMU and our own programs from writing to an input. One that cannot be opened is left for
/// its reader to refuse.
fn lock(input: &Path) -> std::io::Result<Option<ReadLock>> {
    // Opening a pipe would wait for its writer.
    let is_pipe = input.metadata().is_ok_and(|it| it.file_type().is_fifo());
    match (!is_pipe).then(|| ReadLock::take(input)) {
        Some(Err(error)) if error.kind() == ErrorKind::ResourceBusy => Err(error),
        locked => Ok(locked.and_then(Result::ok)),
    }
}

fn lock_base(base: &Path) -> Result<Option<ReadLock>> {
    lock(base).with_context(|| format!("cannot use {} as the base", base.display()))
}

/// Locks a recording's base and log. A log that is still being written says so itself.
pub(crate) fn lock_recording(base: &Path, log: &Path) -> Result<[Option<ReadLock>; 2]> {
    Ok([lock_base(base)?, lock(log).unwrap_or(None)])
}

/// Fails if `image` is not a raw disk, but a format such as qcow2.
pub(crate) fn refuse_container(image: &Path) -> Result<()> {
    // Opening a pipe would wait for its writer, so this refuses one first.
    FileSource::open(image)?;
    let probed = faultblkd::container::probe(image);
    match probed.with_context(|| format!("cannot read {}", image.display()))? {
        Some(container) => bail!(container.refusal(image)),
        None => Ok(()),
    }
}

pub(crate) struct Stored {
    base: Arc<dyn Source>,
    /// We copied the base ourselves, before the workload ran.
    base_is_copy: bool,
    log: PathBuf,
    /// The base's layout, if it is in one of our formats.
    layout: Option<Layout>,
    /// The folder that it all comes from, if the calls are known.
    pub(crate) traced: Option<RecordingFolder>,
    /// The options that the volume was mounted with, if the trace gives them.
    pub(crate) mount: Option<String>,
    _locks: [Option<ReadLock>; 2],
}

impl Stored {
    pub(crate) fn from_log(base: &Path, log: &Path, layout: &LayoutOptions) -> Result<Self> {
        let _locks = lock_recording(base, log)?;
        let base: Arc<dyn Source> = Arc::new(FileSource::open(base)?);
        Ok(Self {
            _locks,
            layout: volume::layout(&base, layout).ok(),
            base,
            base_is_copy: false,
            log: log.into(),
            traced: None,
            mount: None,
        })
    }

    pub(crate) fn from_folder(folder: RecordingFolder) -> Result<Self> {
        let mount = TraceReader::open(&folder.trace())?.mount;
        let layout = mount_options(&mount)?.layout;
        Ok(Self {
            mount: Some(mount),
            traced: Some(folder.clone()),
            ..Self::without_trace(&folder, &layout)?
        })
    }

    /// The base and the log in `folder`.
    pub(crate) fn without_trace(folder: &RecordingFolder, layout: &LayoutOptions) -> Result<Self> {
        Ok(Self {
            base_is_copy: true,
            ..Self::from_log(&folder.base(), &folder.log(), layout)?
        })
    }
}

impl Workload for Stored {
    fn record(&self, _: u64) -> Result<Recording> {
        let mut recording = Recording::from_log(self.base.clone(), &self.log, &on_interrupt())?;
        if self.base_is_copy {
            recording = recording.on_copied_base();
        }
        let Some(layout) = self.layout.clone() else {
            return Ok(recording);
        };
        let recording = recording.with_regions(Regions(layout.clone()));
        Ok(match self.traced.clone() {
            Some(folder) => recording.attach(Trace {
                folder,
                layout,
                is_generated: false,
            }),
            None => recording,
        })
    }
}
