//! Joins the reports of all shards into the one that an unsharded run gives.
//!
//! Counts add up, because no disk is in two shards. A group's example comes from the shard that
//! had its simplest state, which is the state that an unsharded run shrinks.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};

use super::{Folder, Group, MAX_EXAMPLES, Report, VERSION};
use crate::crash::source::Input;

const MAX_REPORT: u64 = 256 << 20;

pub(crate) struct Merged {
    pub(crate) report: Report,
    /// Where each example's image is.
    images: Vec<PathBuf>,
    first: Folder,
}

fn read(folder: &Folder) -> Result<Report> {
    let read = || {
        let file = BufReader::new(File::open(folder.json())?.take(MAX_REPORT));
        let report: Report = serde_json::from_reader(file)?;
        ensure!(
            report.version == VERSION,
            "it is of version {}, and this program reads {VERSION}",
            report.version
        );
        ensure!(report.shard.is_some(), "it is not from a run with --shard");
        Ok(report)
    };
    read().with_context(|| format!("cannot use {}", folder.json().display()))
}

/// Reads one report of each shard of one exploration, in order.
fn read_all(folders: &[PathBuf]) -> Result<Vec<(Folder, Report)>> {
    let each = folders
        .iter()
        .map(|path| Folder(path.clone()))
        .map(|folder| read(&folder).map(|report| (folder, report)));
    let mut shards = each.collect::<Result<Vec<_>>>()?;
    shards.sort_by_key(|(_, report)| report.shard.map(|shard| shard.number));
    let (first_folder, first) = shards.first().context("there is nothing to merge")?;
    let count = first.shard.map_or(0, |shard| shard.of);
    for (expected, (folder, report)) in (1..).zip(&shards) {
        let both = format!("{} and {}", first_folder.0.display(), folder.0.display());
        let (number, of) = report
            .shard
            .map_or((0, 0), |shard| (shard.number, shard.of));
        ensure!(
            report.settings == first.settings && of == count,
            "{both} were run with different options"
        );
        ensure!(
            report.fingerprint == first.fingerprint,
            "{both} explored different writes; if a script varies from run to run, give every shard one --recording"
        );
        ensure!(number >= expected, "shard {number}/{count} is given twice");
        ensure!(number == expected, "shard {expected}/{count} is missing");
    }
    if shards.len() as u64 != count {
        bail!("shard {}/{count} is missing", shards.len() + 1);
    }
    Ok(shards)
}

impl Merged {
    pub(crate) fn read(folders: &[PathBuf]) -> Result<Self> {
        let mut shards = read_all(folders)?;
        let mut groups: BTreeMap<String, (Group, PathBuf)> = BTreeMap::new();
        for (folder, report) in &mut shards {
            for (place, group) in report.groups.drain(..).enumerate() {
                let mut best = (group, folder.image(place));
                if let Some(other) = groups.remove(&best.0.cause) {
                    let states = best.0.states.saturating_add(other.0.states);
                    best = std::cmp::min_by_key(best, other, |(group, _)| group.rank);
                    best.0.states = states;
                }
                groups.insert(best.0.cause.clone(), best);
            }
        }
        let mut groups: Vec<_> = groups.into_values().collect();
        groups.sort_by_key(|(group, _)| group.rank);

        let (first, mut report) = shards.remove(0);
        for (_, other) in shards {
            let sums = [
                &mut report.states,
                &mut report.disks,
                &mut report.recovery_crashes,
                &mut report.failures,
            ];
            for (sum, more) in sums.into_iter().zip([
                other.states,
                other.disks,
                other.recovery_crashes,
                other.failures,
            ]) {
                *sum = sum.saturating_add(more);
            }
            report.seconds = report.seconds.max(other.seconds);
            report.timeline.absorb(other.timeline);
        }
        let mut images: Vec<_>;
        (report.groups, images) = groups.into_iter().unzip();
        report
            .groups
            .iter_mut()
            .skip(MAX_EXAMPLES)
            .for_each(|group| group.example = None);
        images.truncate(MAX_EXAMPLES);
        report.shard = None;
        Ok(Self {
            report,
            images,
            first,
        })
    }

    pub(crate) fn save(&mut self, folder: &Folder) -> Result<()> {
        for (place, image) in self.images.iter().enumerate() {
            folder.save_image(place, &Input::open(image)?)?;
        }
        if self.report.input.is_empty() {
            folder.save_recording(&self.first.recording())?;
        }
        folder.save_report(&mut self.report)
    }
}
