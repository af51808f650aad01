//! The folder that holds a workload's recordings, so that its states can be built again.
//!
//! ```text
//! app.json                 the version, the volume, and the schedules in their order
//! SCHEDULE/base.img        the disk, mounted and synced, as the workload began
//! SCHEDULE/writes.log      its writes, with a mark "faultblk-app N" for step N
//! SCHEDULE/steps.jsonl     the steps, one a line: marks, output and file system calls
//! ```

use std::fs::File;
use std::io::{BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use faultblk_crash::{FileSource, Mark, Recording, Source, Timeline, Workload};
use faultblkd::ReadLock;
use serde::{Deserialize, Serialize};

use super::explain::Trace;
use super::filesystem::Volume;
use super::promises::{Promises, Step};
use super::protocol::Bytes;
use super::session::Session;
use super::trace::{Plan, Schedule};
use crate::output;
use crate::workloads::lock_recording;

const VERSION: u32 = 1;
const MANIFEST: &str = "app.json";
const REFERENCE: &str = "faultblk-app ";

/// The text of the mark that stands for step `number`.
pub(super) fn reference(number: usize) -> String {
    format!("{REFERENCE}{number}")
}

#[derive(Serialize, Deserialize)]
struct Manifest {
    version: u32,
    volume: Volume,
    schedules: Vec<Schedule>,
}

/// A workload, recorded under each of its schedules.
pub(super) struct Recordings {
    folder: PathBuf,
    manifest: Manifest,
    _locks: Vec<ReadLock>,
}

impl Recordings {
    /// Records into the empty `folder`. Without a choice of `schedules`, it takes the plain one and
    /// all that could differ from it.
    pub(super) fn record(
        session: &mut Session,
        volume: &Volume,
        schedules: &[Schedule],
        folder: &Path,
    ) -> Result<Self> {
        let mut pending = if schedules.is_empty() {
            Schedule::ALL.to_vec()
        } else {
            schedules.to_vec()
        };
        let mut recorded = Vec::new();
        let progress = output::progress("recording", pending.len());
        while let Some(&schedule) = pending.first() {
            let take = Take::of(folder, schedule);
            std::fs::create_dir(&take.0)?;
            let plan = Plan {
                schedule,
                ..Plan::default()
            };
            let ran = session.run(plan, Some(&take))?.succeeded()?;
            let is_wanted = |other: Schedule| {
                let chooses = schedules.is_empty() && schedule == Schedule::Plain;
                !chooses || other.adds_to(ran.steps.iter().filter_map(Step::event))
            };
            pending.retain(|&other| other != schedule && is_wanted(other));
            recorded.push(schedule);
            progress.inc(1);
        }
        let manifest = Manifest {
            version: VERSION,
            volume: volume.clone(),
            schedules: recorded,
        };
        std::fs::write(folder.join(MANIFEST), serde_json::to_vec_pretty(&manifest)?)?;
        Self::open(folder)
    }

    pub(super) fn open(folder: &Path) -> Result<Self> {
        let path = folder.join(MANIFEST);
        let read = || {
            ensure!(path.is_file(), "there is no such file");
            let manifest: serde_json::Value =
                serde_json::from_reader(BufReader::new(File::open(&path)?))?;
            let version = &manifest["version"];
            ensure!(
                *version == VERSION,
                "its version is {version}, and only {VERSION} is known"
            );
            anyhow::Ok(serde_json::from_value(manifest)?)
        };
        let manifest: Manifest =
            read().with_context(|| format!("cannot read {}", path.display()))?;
        let mut locks = Vec::new();
        for take in manifest.schedules.iter().map(|&it| Take::of(folder, it)) {
            locks.extend(
                lock_recording(&take.base(), &take.log())?
                    .into_iter()
                    .flatten(),
            );
        }
        Ok(Self {
            _locks: locks,
            folder: folder.into(),
            manifest,
        })
    }

    pub(super) fn volume(&self) -> &Volume {
        &self.manifest.volume
    }

    pub(super) fn schedules(&self) -> &[Schedule] {
        &self.manifest.schedules
    }

    pub(super) fn folder(&self) -> &Path {
        &self.folder
    }

    /// `folder`, and each file that a recording there may have.
    pub(super) fn files(folder: &Path) -> Vec<PathBuf> {
        let takes = Schedule::ALL.map(|schedule| Take::of(folder, schedule));
        let files = takes
            .iter()
            .flat_map(|it| [it.base(), it.log(), it.steps()]);
        files
            .chain([folder.into(), folder.join(MANIFEST)])
            .collect()
    }
}

impl Workload for Recordings {
    fn count(&self) -> u64 {
        self.schedules().len() as u64
    }

    fn is_series(&self) -> bool {
        true
    }

    fn record(&self, number: u64) -> Result<Recording> {
        let schedule = *self
            .schedules()
            .get(number as usize)
            .context("there is no such recording")?;
        let take = Take::of(&self.folder, schedule);
        ensure!(
            FileSource::open(take.base())?.size() == self.volume().size,
            "{} does not have the size that {MANIFEST} gives",
            take.base().display()
        );
        let recording = Recording::open(take.base(), take.log())?;
        Ok(recording
            .named(format!("schedule {schedule}"))
            .attach(take.read_steps()?))
    }
}

/// The folder of one schedule's recording.
pub(super) struct Take(PathBuf);

impl Take {
    fn of(folder: &Path, schedule: Schedule) -> Self {
        Self(folder.join(schedule.to_string()))
    }

    pub(super) fn base(&self) -> PathBuf {
        self.0.join("base.img")
    }

    pub(super) fn log(&self) -> PathBuf {
        self.0.join("writes.log")
    }

    fn steps(&self) -> PathBuf {
        self.0.join("steps.jsonl")
    }

    pub(super) fn save_steps(&self, steps: &[Step]) -> Result<()> {
        let mut file = BufWriter::new(File::create(self.steps())?);
        for step in steps {
            serde_json::to_writer(&mut file, step)?;
            writeln!(file)?;
        }
        Ok(file.flush()?)
    }

    fn read_steps(&self) -> Result<Vec<Step>> {
        let path = self.steps();
        let read = || {
            ensure!(path.is_file(), "there is no such file");
            let reader = serde_json::Deserializer::from_reader(BufReader::new(File::open(&path)?));
            anyhow::Ok(reader.into_iter().collect::<Result<_, _>>()?)
        };
        read().with_context(|| format!("cannot read {}", path.display()))
    }
}

/// The steps of one recording, at their places in its log.
#[derive(Default)]
pub(super) struct History {
    /// The steps that are promises, each with its entry.
    pub(super) promises: Vec<(u32, Step)>,
    pub(super) trace: Trace,
}

impl History {
    pub(super) fn of(timeline: &Timeline) -> Result<Self> {
        let steps: &Vec<Step> = timeline
            .attachment()
            .context("the recording has no steps")?;
        let mut pending = (0..).map(reference).zip(steps).peekable();
        let place = |mark: &Mark| match pending.next_if(|(reference, _)| *reference == mark.text) {
            Some((_, step)) => Ok((mark.entry, step.clone())),
            None => {
                ensure!(
                    !mark.text.starts_with(REFERENCE),
                    "the recording's steps do not match its log"
                );
                // It was made from the host, on the control socket.
                Ok((mark.entry, Step::Mark(Bytes(mark.text.clone().into()))))
            }
        };
        let mut placed = timeline
            .marks()
            .iter()
            .map(place)
            .collect::<Result<Vec<_>>>()?;
        ensure!(
            pending.next().is_none(),
            "the recording's log ends before its steps do"
        );
        let events = placed
            .iter()
            .filter_map(|(entry, step)| Some((*entry, step.event()?.clone())));
        let trace = Trace::new(events);
        placed.retain(|(_, step)| step.promise().is_some());
        Ok(Self {
            promises: placed,
            trace,
        })
    }

    /// What had been promised once the entries before `point` were in the log.
    pub(super) fn promised_at(&self, point: u32) -> Promises {
        let made = self.promises.iter().take_while(|(entry, _)| *entry < point);
        Promises::after(made.map(|(_, step)| step))
    }

    /// The promise at `entry`, if there is one.
    pub(super) fn promise(&self, entry: u32) -> Option<&Step> {
        let place = self
            .promises
            .binary_search_by_key(&entry, |(entry, _)| *entry);
        place.ok().map(|place| &self.promises[place].1)
    }
}
