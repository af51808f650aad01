//! Where the writes to explore come from: a user's log, a script in our guest, or a generator.

mod generate;
mod host;
mod script;
mod trace;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use clap::ValueEnum;
use fs_core::MountOptions;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

pub(super) use generate::Generator;
pub(super) use trace::{Call, Step, TraceReader, is_trace_mark, mark_text};

use super::hash::Dice;
use super::image;
use super::source::{Input, Source};
use super::states::{Cache, Timeline};
use crate::scratch;
use host::Host;

/// What makes a call durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Durable {
    /// Its return
    Call,
    /// The return of a later fsync
    Fsync,
}

/// A folder that holds one run of a workload.
pub(super) struct Recording(pub(super) PathBuf);

impl Recording {
    pub(super) fn base(&self) -> PathBuf {
        self.0.join("base.img")
    }

    pub(super) fn log(&self) -> PathBuf {
        self.0.join("writes.log")
    }

    pub(super) fn trace(&self) -> PathBuf {
        self.0.join("trace.txt")
    }

    pub(super) fn files(&self) -> [PathBuf; 3] {
        [self.base(), self.log(), self.trace()]
    }
}

/// The image that a script or a generator starts from.
pub(super) enum Start<'a> {
    Copy(&'a Path),
    Empty(xv6fs::Recipe),
}

/// One or more workloads that start from the same base.
pub(super) struct Workloads {
    pub(super) base: Arc<dyn Source>,
    log: PathBuf,
    /// The calls behind the log, if they are known.
    pub(super) trace: Option<PathBuf>,
    pub(super) mount: String,
    generator: Option<Generator>,
    /// Holds the recording, if we made it.
    scratch: Option<TempDir>,
}

pub(super) fn mount_options(text: &str) -> Result<MountOptions> {
    text.parse()
        .map_err(|error| anyhow!("cannot mount with {text:?}: {error}"))
}

impl Workloads {
    pub(super) fn from_log(base: &Path, log: &Path, mount: &str) -> Result<Self> {
        let base = Arc::new(Input::open(base)?);
        Ok(Self {
            base,
            log: log.into(),
            trace: None,
            mount: mount.into(),
            generator: None,
            scratch: None,
        })
    }

    pub(super) fn from_recording(recording: &Recording) -> Result<Self> {
        let mount = TraceReader::open(&recording.trace())?.mount;
        Ok(Self {
            trace: Some(recording.trace()),
            ..Self::from_log(&recording.base(), &recording.log(), &mount)?
        })
    }

    /// Runs `script` in our guest.
    pub(super) fn from_script(script: &[u8], start: &Start<'_>, mount: &str) -> Result<Self> {
        Self::record(start, |recording| script::record(script, recording, mount))
    }

    pub(super) fn from_generator(
        generator: Generator,
        start: &Start<'_>,
        mount: &str,
    ) -> Result<Self> {
        let set_up = |recording: &Recording| {
            let base = std::fs::File::options()
                .read(true)
                .write(true)
                .open(recording.base())?;
            let mut host =
                Host::mount(base, recording, "").context("cannot mount the base image")?;
            let mut dice = Dice::new(0, 0);
            generate::SETUP
                .iter()
                .try_for_each(|&operation| host.perform(operation, &mut dice))?;
            host.finish()
        };
        Ok(Self {
            generator: Some(generator),
            mount: mount.into(),
            ..Self::record(start, set_up)?
        })
    }

    /// Makes the base in a scratch folder, and has `run` add a log and a trace.
    fn record(start: &Start<'_>, run: impl FnOnce(&Recording) -> Result<()>) -> Result<Self> {
        let scratch = scratch::files()?;
        let recording = Recording(scratch.path().into());
        match start {
            Start::Copy(path) => drop(image::save(&Input::open(path)?, &recording.base())?),
            Start::Empty(recipe) => _ = xv6fs::make(&recording.base(), recipe)?,
        }
        run(&recording)?;
        Ok(Self {
            scratch: Some(scratch),
            ..Self::from_recording(&recording)?
        })
    }

    pub(super) fn count(&self) -> u64 {
        self.generator.map_or(1, Generator::count)
    }

    pub(super) fn are_generated(&self) -> bool {
        self.generator.is_some()
    }

    fn recording(&self) -> Option<Recording> {
        self.scratch
            .as_ref()
            .map(|folder| Recording(folder.path().into()))
    }

    /// A script's recording, which must be kept because a second run might differ.
    pub(super) fn script_recording(&self) -> Option<Recording> {
        self.recording().filter(|_| !self.are_generated())
    }

    /// The writes of workload `number`. From now on `trace` is that workload's.
    pub(super) fn load(&self, number: u64, cache: Cache) -> Result<Timeline> {
        if let Some((generator, recording)) = self.generator.zip(self.recording()) {
            let image = image::save(&*self.base, &recording.0.join("work.img"))?;
            let mut host = Host::mount(image, &recording, &self.mount)?;
            generator.drive(number, &mut host)?;
            host.finish()?;
        }
        Timeline::load(self.base.clone(), &self.log, cache)
    }
}
