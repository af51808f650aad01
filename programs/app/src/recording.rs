//! The folder that holds a workload's recordings, so that its states can be built again.
//!
//! ```text
//! app.json                 the version, the volume, and the schedules in their order
//! pages                    each page that a file held, once; without it, the model has no states
//! SCHEDULE/base.img        the disk, mounted and synced, as the workload began
//! SCHEDULE/writes.log      its writes, with a mark "faultblk-app N" for step N
//! SCHEDULE/steps.jsonl     the steps, one a line: marks, output and file system calls
//! native/steps.jsonl       the steps, if there are no schedules
//! ```
//!
//! Version 1 had no pages, and its steps had no stacks and no attributes.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use faultblk_crash::stored::{self, RecordingFolder};
use faultblk_crash::{FileSource, Recording, Source, Workload};
use faultblk_model::{Rules, Step, Trace};
use faultblk_trace::{Plan, Schedule};
use faultblkd::ReadLock;
use serde::{Deserialize, Serialize};

use crate::agent::Agent;
use crate::commands::CHANGED_NOTHING;
use crate::config::{Config, Notice};
use crate::filesystem::Volume;
use crate::pages::PageFile;
use crate::runner::Runner;
use crate::steps::Attachment;
use crate::upcalls::{Log, Quota};

const VERSION: u32 = 2;
const MANIFEST: &str = "app.json";
const PAGES: &str = "pages";
const NATIVE: &str = "native";

#[derive(Serialize, Deserialize)]
struct Manifest {
    version: u32,
    volume: Volume,
    #[serde(default)]
    mkfs_options: String,
    #[serde(default)]
    is_volume_chosen: bool,
    schedules: Vec<Schedule>,
}

/// A workload, recorded under each of its schedules.
pub struct Recordings {
    folder: PathBuf,
    manifest: Manifest,
    pub(crate) pages: Arc<PageFile>,
    _locks: Vec<[Option<ReadLock>; 2]>,
}

impl Recordings {
    /// Records into the empty `folder`.
    pub(crate) fn record(runner: &mut Runner, config: &Config, folder: &Path) -> Result<Self> {
        let schedules = &config.schedules;
        let mut pending = if schedules.is_empty() {
            Schedule::ALL.to_vec()
        } else {
            schedules.to_vec()
        };
        let mut recorded = Vec::new();
        let pages = config
            .model
            .map(|_| File::create_new(folder.join(PAGES)))
            .transpose()?;
        while let Some(&schedule) = pending.first() {
            (config.on_notice)(Notice::Recorded(
                recorded.len(),
                recorded.len() + pending.len(),
            ));
            let subfolder = folder_of(folder, schedule);
            std::fs::create_dir(&subfolder.path)?;
            let plan = Plan {
                schedule,
                ..Plan::default()
            };
            let run = runner
                .run(plan, Some(&subfolder), pages.as_ref())?
                .succeeded()?;
            save_steps(&subfolder.steps(), &run.steps)?;
            let is_wanted = |other: Schedule| {
                let chooses = schedules.is_empty() && schedule == Schedule::Plain;
                !chooses || other.adds_to(run.steps.iter().filter_map(Step::event))
            };
            pending.retain(|&other| other != schedule && is_wanted(other));
            recorded.push(schedule);
        }
        (config.on_notice)(Notice::Recorded(recorded.len(), recorded.len()));
        Self::finish(config, recorded, folder)
    }

    /// Runs the setup and the workload in a sandbox, and records them into the empty `folder`.
    pub(crate) fn record_natively(agent: &Agent, folder: &Path) -> Result<Self> {
        let (setup, pages) = (agent.set_up(false)?, File::create_new(folder.join(PAGES))?);
        let run = agent
            .trace(Plan::default(), &setup, Some(&pages), None, Log::None)?
            .succeeded()?;
        let trace = run.trace();
        ensure!(
            !trace.changes.is_empty() || !trace.unexplained().is_empty(),
            CHANGED_NOTHING
        );
        let subfolder = folder_of(folder, NATIVE);
        std::fs::create_dir(&subfolder.path)?;
        save_steps(&subfolder.steps(), &run.steps)?;
        Self::finish(&agent.config, Vec::new(), folder)
    }

    fn finish(config: &Config, schedules: Vec<Schedule>, folder: &Path) -> Result<Self> {
        let manifest = Manifest {
            version: VERSION,
            volume: config.volume.clone(),
            mkfs_options: config.mkfs_options.clone(),
            is_volume_chosen: config.is_volume_chosen,
            schedules,
        };
        std::fs::write(folder.join(MANIFEST), serde_json::to_vec_pretty(&manifest)?)?;
        Self::open(folder)
    }

    /// Opens what [`App::record`](crate::App::record) left in `folder`.
    pub fn open(folder: &Path) -> Result<Self> {
        let manifest: Manifest = stored::read_json(&folder.join(MANIFEST), VERSION)?;
        let subfolders = manifest.schedules.iter().map(|&it| folder_of(folder, it));
        let locks = subfolders.map(|it| stored::lock_recording(&it.base(), &it.log()));
        let path = folder.join(PAGES);
        let pages = path.exists().then(|| PageFile::open(&path)).transpose();
        Ok(Self {
            pages: Arc::new(
                pages
                    .with_context(|| format!("cannot read {}", path.display()))?
                    .unwrap_or_default(),
            ),
            _locks: locks.collect::<Result<_>>()?,
            folder: folder.into(),
            manifest,
        })
    }

    /// The disk that they were made on, which their states need too.
    pub fn volume(&self) -> &Volume {
        &self.manifest.volume
    }

    /// Gives `config` the volume that they were made on.
    pub fn configure(&self, config: &mut Config) {
        config.volume = self.volume().clone();
        config.mkfs_options = self.manifest.mkfs_options.clone();
        config.is_volume_chosen = self.manifest.is_volume_chosen;
    }

    pub(crate) fn has_pages(&self) -> bool {
        self.folder.join(PAGES).exists()
    }

    /// The disk as the workload began, if it ran in a guest.
    pub(crate) fn base(&self) -> Option<PathBuf> {
        Some(folder_of(&self.folder, self.manifest.schedules.first()?).base())
    }

    /// The run that the model's states come from, which is the first.
    pub(crate) fn trace(&self, rules: Rules, max_trace: u64) -> Result<Trace> {
        let first = self
            .manifest
            .schedules
            .first()
            .map_or(NATIVE.into(), ToString::to_string);
        let steps = read_steps(&folder_of(&self.folder, first).steps(), max_trace)?;
        Ok(Trace::new((0..).zip(&steps), rules, self.pages.clone()))
    }

    /// Where they are.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// `folder`, and each file that a recording there may have.
    pub fn files(folder: &Path) -> Vec<PathBuf> {
        let files = Schedule::ALL.map(|schedule| folder_of(folder, schedule).files());
        let own = [folder.into(), folder.join(MANIFEST), folder.join(PAGES)];
        [
            &files.concat()[..],
            &folder_of(folder, NATIVE).files(),
            &own,
        ]
        .concat()
    }
}

impl Workload for Recordings {
    fn count(&self) -> u64 {
        self.manifest.schedules.len() as u64
    }

    fn is_series(&self) -> bool {
        true
    }

    fn record(&self, number: u64) -> Result<Recording> {
        let schedule = self.manifest.schedules.get(number as usize);
        let schedule = *schedule.context("there is no such recording")?;
        let folder = folder_of(&self.folder, schedule);
        ensure!(
            FileSource::open(folder.base())?.size() == self.volume().size,
            "{} does not have the size that {MANIFEST} gives",
            folder.base().display()
        );
        let recording = Recording::open(folder.base(), folder.log())?;
        let (steps, pages) = (read_steps(&folder.steps(), u64::MAX)?, self.pages.clone());
        Ok(recording
            .named(format!("schedule {schedule}"))
            .attach(Attachment { steps, pages }))
    }
}

fn folder_of(parent: &Path, name: impl ToString) -> RecordingFolder {
    RecordingFolder::at(parent.join(name.to_string()))
}

fn save_steps(path: &Path, steps: &[Step]) -> Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    for step in steps {
        serde_json::to_writer(&mut file, step)?;
        writeln!(file)?;
    }
    Ok(file.flush()?)
}

fn read_steps(path: &Path, max_trace: u64) -> Result<Vec<Step>> {
    let mut quota = Quota::new(max_trace);
    let mut read = || {
        let steps = serde_json::Deserializer::from_reader(stored::open(path)?).into_iter();
        steps
            .map(|step| Ok(step?).and_then(|it| quota.take_step(&it).map(|()| it)))
            .collect::<Result<_>>()
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}
