//! The folder that holds a workload's recordings, so that its states can be built again.
//!
//! ```text
//! app.json                 the version, the volume, and the schedules in their order
//! SCHEDULE/base.img        the disk, mounted and synced, as the workload began
//! SCHEDULE/writes.log      its writes, with a mark "faultblk-app N" for step N
//! SCHEDULE/steps.jsonl     the steps, one a line: marks, output and file system calls
//! ```

use std::fs::File;
use std::io::{BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use faultblk_crash::stored::{self, RecordingFolder};
use faultblk_crash::{FileSource, Recording, Source, Workload};
use faultblk_trace::{Plan, Schedule};
use faultblkd::ReadLock;
use serde::{Deserialize, Serialize};

use crate::config::{Config, Notice};
use crate::filesystem::Volume;
use crate::runner::Runner;
use crate::steps::Step;

const VERSION: u32 = 1;
const MANIFEST: &str = "app.json";

#[derive(Serialize, Deserialize)]
struct Manifest {
    version: u32,
    volume: Volume,
    schedules: Vec<Schedule>,
}

/// A workload, recorded under each of its schedules.
pub struct Recordings {
    folder: PathBuf,
    manifest: Manifest,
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
            let run = runner.run(plan, Some(&subfolder))?.succeeded()?;
            save_steps(&subfolder.steps(), &run.steps)?;
            let is_wanted = |other: Schedule| {
                let chooses = schedules.is_empty() && schedule == Schedule::Plain;
                !chooses || other.adds_to(run.steps.iter().filter_map(Step::event))
            };
            pending.retain(|&other| other != schedule && is_wanted(other));
            recorded.push(schedule);
        }
        (config.on_notice)(Notice::Recorded(recorded.len(), recorded.len()));
        let manifest = Manifest {
            version: VERSION,
            volume: config.volume.clone(),
            schedules: recorded,
        };
        std::fs::write(folder.join(MANIFEST), serde_json::to_vec_pretty(&manifest)?)?;
        Self::open(folder)
    }

    /// Opens what [`App::record`](crate::App::record) left in `folder`.
    pub fn open(folder: &Path) -> Result<Self> {
        let manifest: Manifest = stored::read_json(&folder.join(MANIFEST), VERSION)?;
        let subfolders = manifest.schedules.iter().map(|&it| folder_of(folder, it));
        let locks = subfolders.map(|it| stored::lock_recording(&it.base(), &it.log()));
        Ok(Self {
            _locks: locks.collect::<Result<_>>()?,
            folder: folder.into(),
            manifest,
        })
    }

    /// The disk that they were made on, which their states need too.
    pub fn volume(&self) -> &Volume {
        &self.manifest.volume
    }

    /// Where they are.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// `folder`, and each file that a recording there may have.
    pub fn files(folder: &Path) -> Vec<PathBuf> {
        let files = Schedule::ALL.map(|schedule| folder_of(folder, schedule).files());
        [files.concat(), vec![folder.into(), folder.join(MANIFEST)]].concat()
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
        let (recording, path) = (
            Recording::open(folder.base(), folder.log())?,
            folder.steps(),
        );
        let steps = read_steps(&path).with_context(|| format!("cannot read {}", path.display()))?;
        Ok(recording
            .named(format!("schedule {schedule}"))
            .attach(steps))
    }
}

fn folder_of(parent: &Path, schedule: Schedule) -> RecordingFolder {
    RecordingFolder::at(parent.join(schedule.to_string()))
}

fn save_steps(path: &Path, steps: &[Step]) -> Result<()> {
    let mut file = BufWriter::new(File::create(path)?);
    for step in steps {
        serde_json::to_writer(&mut file, step)?;
        writeln!(file)?;
    }
    Ok(file.flush()?)
}

fn read_steps(path: &Path) -> Result<Vec<Step>> {
    let reader = serde_json::Deserializer::from_reader(stored::open(path)?);
    Ok(reader.into_iter().collect::<Result<_, _>>()?)
}
