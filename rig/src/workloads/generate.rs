//! Makes up workloads: every short sequence of a fixed set of operations, or seeded long ones.
//! The edge cases are numbered after either kind.

use std::fs::File;
use std::sync::Arc;

use anyhow::{Context, Result};
use faultblk_crash::hash::SeededRng;
use faultblk_crash::{FileSource, Recording, Source, Workload, save_image};
use fs_core::{Layout, LayoutOptions};

use super::edge_cases::{self, EDGE_CASES};
use super::host::{Host, Operation, Place};
use super::stored::{RecordingFolder, Start, Trace, on_interrupt};
use super::volume::{self, Regions, mount_options};

/// The tree that every sequence and random workload starts from.
const SETUP: &[Operation<'static>] = &[
    Operation::Mkdir("d"),
    Operation::Mkdir("e"),
    Operation::Write("a", Place::At(0), 3000),
    Operation::Write("d/b", Place::At(0), 1500),
    Operation::Write("d/b", Place::Block(13), 700),
];

/// Between them these allocate and free inodes, direct and indirect blocks, and directory entries.
const ALPHABET: &[Operation<'static>] = &[
    Operation::Write("c", Place::At(0), 100),
    Operation::Write("a", Place::At(1000), 1500),
    Operation::Write("a", Place::End, 40_000),
    Operation::Write("a", Place::Block(300), 10),
    Operation::Truncate("a", 0),
    Operation::Truncate("d/b", 700),
    Operation::Mkdir("e/d"),
    Operation::Rmdir("e"),
    Operation::Link("a", "e/c"),
    Operation::Symlink("d/b", "c"),
    Operation::Mknod("c"),
    Operation::Unlink("a"),
    Operation::Unlink("d/b"),
    Operation::UnlinkOpen("a"),
    Operation::Rename("a", "e/a"),
    Operation::Rename("a", "d/b"),
    Operation::Rename("d", "e/d"),
    Operation::Rename("d", "e"),
    Operation::Chmod("a", 0o600),
    Operation::Sync,
];

/// Workloads that are made up. They run on the host.
pub(crate) struct Generated {
    generator: Generator,
    /// What all but the edge cases start from.
    base: Base,
    mount: String,
}

/// A volume that has been prepared for a workload.
struct Base {
    image: Arc<dyn Source>,
    layout: Layout,
}

impl Base {
    /// Does `setup` on a copy of `start`.
    fn new(start: &Start<'_>, layout: &LayoutOptions, setup: &[Operation<'_>]) -> Result<Self> {
        let folder = start.folder()?;
        let open = || anyhow::Ok(Arc::new(FileSource::open(folder.base())?) as Arc<dyn Source>);
        let before = open()?;
        let layout = volume::layout(&before, layout).context("cannot mount the base image")?;
        volume::require_sound(&before, &layout)?;

        let image = File::options().read(true).write(true).open(folder.base())?;
        let mut host = Host::mount(image, &layout, &folder, "")?;
        host.perform_all(setup, &mut SeededRng::new(0, 0))?;
        host.finish()?;
        // The open file outlives its folder.
        let image = open()?;
        Ok(Self { image, layout })
    }

    /// Records what `drive` does to a copy of this volume.
    fn record(
        &self,
        mount: &str,
        drive: impl FnOnce(&mut Host) -> Result<()>,
    ) -> Result<Recording> {
        let folder = RecordingFolder::scratch(faultblk_vm::scratch::files()?);
        let work = folder.path.join("work.img");
        let image = save_image(&*self.image, &work, &on_interrupt())?;
        std::fs::remove_file(work)?;
        let mut host = Host::mount(image, &self.layout, &folder, mount)?;
        drive(&mut host)?;
        host.finish()?;

        let recording = Recording::from_log(self.image.clone(), &folder.log(), &on_interrupt())?;
        let recording = recording.one_at_a_time();
        Ok(recording
            .with_regions(Regions(self.layout.clone()))
            .attach(Trace {
                folder,
                layout: self.layout.clone(),
                is_generated: true,
            }))
    }
}

impl Generated {
    pub(crate) fn new(generator: Generator, start: &Start<'_>, mount: &str) -> Result<Self> {
        Ok(Self {
            generator,
            base: Base::new(start, &mount_options(mount)?.layout, SETUP)?,
            mount: mount.into(),
        })
    }
}

impl Workload for Generated {
    fn count(&self) -> u64 {
        (self.generator.count()).saturating_add(EDGE_CASES.len() as u64)
    }

    fn budget(&self, number: u64, max_states: u64) -> u64 {
        if number < self.generator.count() {
            max_states
        } else {
            edge_cases::budget(max_states)
        }
    }

    fn record(&self, number: u64) -> Result<Recording> {
        let Some(place) = number.checked_sub(self.generator.count()) else {
            return (self.base).record(&self.mount, |host| self.generator.drive(number, host));
        };
        let case = &EDGE_CASES[place as usize];
        let start = Start::Empty(case.recipe(&self.base.layout)?);
        let base = Base::new(&start, &LayoutOptions::default(), case.setup)?;
        let drive = |host: &mut Host| host.perform_all(case.operations, &mut SeededRng::new(0, 1));
        Ok(base.record(&self.mount, drive)?.named(case.name))
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Generator {
    Sequences { length: u32 },
    Random { count: u64, length: u32, seed: u64 },
}

impl Generator {
    fn count(self) -> u64 {
        match self {
            Self::Sequences { length } => (ALPHABET.len() as u64).pow(length),
            Self::Random { count, .. } => count,
        }
    }

    /// Does workload `number` on `host`.
    fn drive(self, number: u64, host: &mut Host) -> Result<()> {
        match self {
            Self::Sequences { length } => {
                // Sequences that begin alike write the same bytes, so they share those disks.
                let mut rng = SeededRng::new(0, 1);
                let letters = ALPHABET.len() as u64;
                let digits = (0..length)
                    .rev()
                    .map(|place| number / letters.pow(place) % letters);
                digits
                    .map(|digit| ALPHABET[digit as usize])
                    .try_for_each(|next| host.perform(next, &mut rng))
            }
            Self::Random { length, seed, .. } => {
                let mut rng = SeededRng::new(seed, number);
                (0..length).try_for_each(|_| random_step(host, &mut rng))
            }
        }
    }
}

/// Draws until an operation has the paths that it needs. It may still fail, which is a test too.
fn random_step(host: &mut Host, rng: &mut SeededRng) -> Result<()> {
    loop {
        let [path, other] = [(); 2].map(|()| {
            let directory = rng.pick(&["", "", "", "d/", "d/", "e/", "d/e/", "c/"]);
            format!(
                "{directory}{}",
                rng.pick(&["a", "b", "c", "d", "e", "fourteen-bytes"])
            )
        });
        let operation = random_operation(&path, &other, rng);
        if host.has_paths_for(operation) {
            return host.perform(operation, rng);
        }
    }
}

fn random_operation<'a>(path: &'a str, other: &'a str, rng: &mut SeededRng) -> Operation<'a> {
    let scale = rng.pick(&[100, 100, 3000, 3000, 3000, 10_000, 10_000, 50_000]);
    match rng.below(32) {
        0..=7 => {
            let block = rng.pick(&[11, 12, 140, 267, 1035, 2060]);
            let places = [
                Place::At(0),
                Place::End,
                Place::At(rng.below(10_000)),
                Place::Block(block),
            ];
            Operation::Write(path, rng.pick(&places), 1 + rng.below(scale) as usize)
        }
        8..=10 => Operation::Truncate(path, rng.below(scale)),
        11..=12 => Operation::Mkdir(path),
        13..=14 => Operation::Rmdir(path),
        15..=19 => Operation::Unlink(path),
        20..=21 => Operation::UnlinkOpen(path),
        22..=23 => Operation::Link(path, other),
        24..=27 => Operation::Rename(path, other),
        28 => rng.pick(&[Operation::Symlink(other, path), Operation::Mknod(path)]),
        29 => Operation::Chmod(path, rng.below(0o1000) as u16),
        30 => Operation::Chown(path, rng.below(3) as u32),
        _ => Operation::Sync,
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use faultblk_crash::{Cache, Explorer, Outcome, Settings, Tearing, check_with};
    use fs_core::ProblemKind::{Orphan, UnfinishedTruncate};
    use fs_core::{Format, LogState, Report};

    use super::*;
    use crate::workloads::volume::Overlay;

    /// What fsck finds, before any recovery, on each prefix of an edge case, by its point.
    fn prefixes(format: Format, name: &str) -> Vec<(u32, Report)> {
        let generator = Generator::Sequences { length: 0 };
        let start = Start::Empty(xv6fs::Recipe::new(format));
        let place = EDGE_CASES.iter().position(|case| case.name == name);
        let generated = Generated::new(generator, &start, "").unwrap();
        let recording = generated.record(1 + place.unwrap() as u64).unwrap();
        let reports = Mutex::new(Vec::new());
        let checker = check_with(|crash| {
            let report = fs_core::check(&*Overlay::new(crash.recorder()))?;
            reports.lock().unwrap().push((crash.point(), report));
            Ok(Outcome::pass())
        });
        let mut settings = Settings::default();
        (settings.cache, settings.tear) = (Cache::WriteThrough, Tearing::None);
        let explorer = Explorer::new(settings, &recording, checker);
        explorer.unwrap().explore().unwrap();
        reports.into_inner().unwrap()
    }

    /// An edge case that had stopped reaching its edge would still pass, so this looks at its disks.
    #[test]
    fn each_edge_case_reaches_its_edge() {
        for format in [Format::Xv6, Format::UfsLog] {
            let reaches = |name, edge: &dyn Fn(u32, &Report) -> bool| {
                let found = prefixes(format, name);
                let reached = found.iter().any(|(point, report)| edge(*point, report));
                assert!(reached, "{format}: {name}");
            };
            reaches("large files", &|_, report| {
                u64::from(report.used_blocks * report.layout.block_size) > 300_000
            });
            for kind in [UnfinishedTruncate, Orphan] {
                reaches("truncations that outgrow the log", &|_, report| {
                    report.problems.iter().any(|found| found.kind == kind)
                });
            }
            reaches("a full volume", &|_, report| {
                report.used_blocks as usize == report.layout.data.len()
            });
            reaches("a full volume", &|_, report| {
                report.layout.root + report.used_inodes == report.layout.inodes
            });
            reaches("a base with a committed log", &|point, report| {
                point == 0 && matches!(report.log, LogState::Committed(_))
            });
        }
    }
}
