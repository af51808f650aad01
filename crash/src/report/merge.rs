//! Joins the reports of all shards into the one that an unsharded run gives.
//!
//! Counts add up, because no disk is in two shards. A group's example comes from the shard that
//! had its simplest state, which is the state that an unsharded run shrinks.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use crate::report::data::{Group, MAX_EXAMPLES, Report, VERSION};
use crate::report::folder::OutputFolder;
use crate::source::FileSource;

const MAX_REPORT: u64 = 256 << 20;

fn read(folder: &OutputFolder) -> Result<Report> {
    let read = || {
        let file = BufReader::new(File::open(folder.json())?.take(MAX_REPORT));
        let report: Report = serde_json::from_reader(file)?;
        ensure!(
            report.version == VERSION,
            "it is of version {}, and this program reads {VERSION}",
            report.version
        );
        ensure!(
            (report.failures == 0) == report.groups.is_empty(),
            "its count of failures does not match its causes"
        );
        ensure!(report.shard.is_some(), "it is not from a run with --shard");
        Ok(report)
    };
    read().with_context(|| format!("cannot use {}", folder.json().display()))
}

/// Reads one report of each shard of one exploration, in order.
fn read_all(folders: &[PathBuf]) -> Result<Vec<(OutputFolder, Report)>> {
    let each = folders
        .iter()
        .map(|path| OutputFolder::new(path, Vec::new()))
        .map(|folder| read(&folder).map(|report| (folder, report)));
    let mut shards = each.collect::<Result<Vec<_>>>()?;
    shards.sort_by_key(|(_, report)| report.shard.map(|shard| shard.number));
    let (first_folder, first) = shards.first().context("there is nothing to merge")?;
    let count = first.shard.map_or(0, |shard| shard.of);
    for (expected, (folder, report)) in (1..).zip(&shards) {
        let both = format!(
            "{} and {}",
            first_folder.path.display(),
            folder.path.display()
        );
        let (number, of) = report
            .shard
            .map_or((0, 0), |shard| (shard.number, shard.of));
        ensure!(
            report.settings == first.settings && report.trailing == first.trailing && of == count,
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

impl Report {
    /// Joins the reports that all the shards of one exploration saved in `folders`. It refuses
    /// shards that are missing, or that explored something else.
    pub fn merge(folders: &[PathBuf]) -> Result<Self> {
        let mut shards = read_all(folders)?;
        for (_, report) in &mut shards {
            report.remove_derived();
        }
        let groups = merge_groups(&mut shards);
        // A doubt stands unless some shard that checked a state is free of it.
        let busy = shards.iter().filter(|(_, report)| report.states > 0);
        let doubts = busy
            .map(|(_, report)| report.doubts.clone())
            .reduce(|mut common, more| {
                common.retain(|doubt| more.contains(doubt));
                common
            });

        let (first, mut report) = shards.remove(0);
        for (_, other) in shards {
            report.add_shard(other);
        }
        for (place, (mut group, image)) in groups.into_iter().enumerate() {
            if place < MAX_EXAMPLES {
                report.images.push(Arc::new(FileSource::open(image)?));
            } else {
                group.example = None;
            }
            report.groups.push(group);
        }
        report.shard = None;
        report.doubts = doubts.unwrap_or_default();
        report.recording = report.is_recorded().then(|| first.recording());
        report.add_derived();
        Ok(report)
    }

    fn add_shard(&mut self, other: Self) {
        for (sum, more) in [
            (&mut self.states, other.states),
            (&mut self.disks, other.disks),
            (&mut self.recovery_crashes, other.recovery_crashes),
            (&mut self.failures, other.failures),
        ] {
            *sum = sum.saturating_add(more);
        }
        self.seconds = self.seconds.max(other.seconds);
        self.checked.add_not_covered(other.checked.not_covered);
        if let Some((runs, more)) = self.runs.as_mut().zip(other.runs) {
            runs.absorb(more);
        }
        self.timeline.absorb(other.timeline);
    }
}

/// Takes the groups out of `shards`, and joins them by cause. Each comes with its example's image.
fn merge_groups(shards: &mut [(OutputFolder, Report)]) -> Vec<(Group, PathBuf)> {
    let mut groups: BTreeMap<String, (Group, PathBuf)> = BTreeMap::new();
    for (folder, report) in shards {
        for (place, group) in report.groups.drain(..).enumerate() {
            let mut best = (group, folder.image(place));
            if let Some(other) = groups.remove(&best.0.cause) {
                let states = best.0.states.saturating_add(other.0.states);
                best = std::cmp::min_by_key(best, other, |(it, _)| (!it.is_flaky, it.rank));
                best.0.states = states;
            }
            groups.insert(best.0.cause.clone(), best);
        }
    }
    let mut groups: Vec<_> = groups.into_values().collect();
    groups.sort_by(|one, other| one.0.order().cmp(&other.0.order()));
    groups
}
