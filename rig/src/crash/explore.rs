//! The exploration: searches each workload, checks this shard's states in parallel, groups the
//! failures by cause, and shrinks one of each group.
//!
//! A disk belongs to the shard that its hash names, so it is checked once in all.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Instant;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressStyle};
use rayon::prelude::*;

use super::checks::{DAMAGED_IN_RECOVERY, Outcome, Recovery};
use super::hash;
use super::report::{Chart, Folder, Group, MAX_EXAMPLES, Rank, Report, Shard};
use super::states::{Disk, Found, Plan, Search, State};
use super::subject::{Subject, Trial};

/// What is remembered of a check, in 16 bytes.
#[derive(Clone, Copy)]
struct Known {
    /// The digest of the tree, if `has_tree`.
    tree: u64,
    has_tree: bool,
    /// An index into `Explorer::causes`, or `SOUND`.
    cause: u32,
}

const SOUND: u32 = u32::MAX;

pub(super) struct Explorer<'a> {
    trial: &'a Trial,
    report: Report,
    known: HashMap<u64, Known>,
    /// For the few disks that have any.
    other_trees: HashMap<u64, Vec<(u64, State)>>,
    /// Each cause, with its index.
    causes: Vec<String>,
    indices: HashMap<String, u32>,
    /// By the index of their cause, each with its simplest state so far.
    groups: BTreeMap<u32, (Group, State)>,
    /// The workload explored last, which is often the only one.
    loaded: Option<Subject<'a>>,
    progress: ProgressBar,
}

impl<'a> Explorer<'a> {
    pub(super) fn run(
        trial: &'a Trial,
        shard: Option<Shard>,
        progress: ProgressBar,
    ) -> Result<Self> {
        let mut explorer = Self {
            trial,
            report: Report::new(trial.settings.clone(), shard),
            known: HashMap::new(),
            other_trees: HashMap::new(),
            causes: Vec::new(),
            indices: HashMap::new(),
            groups: BTreeMap::new(),
            loaded: None,
            progress,
        };
        let (numbers, each) = (trial.numbers(), trial.settings.max_states);
        let style = ProgressStyle::with_template("{wide_bar} {percent:>3}% {elapsed} {msg}")?;
        explorer.progress.set_style(style);
        explorer
            .progress
            .set_length((numbers.end - numbers.start).saturating_mul(each));

        let start = Instant::now();
        for (done, number) in (0u64..).zip(numbers) {
            explorer.progress.set_position(done.saturating_mul(each));
            explorer.loaded = None;
            let subject = trial.subject(number)?;
            explorer.explore(&subject)?;
            explorer.loaded = Some(subject);
        }
        explorer.report.seconds = start.elapsed().as_secs_f64();
        explorer.report.disks = std::mem::take(&mut explorer.known).len() as u64;
        Ok(explorer)
    }

    fn explore(&mut self, subject: &Subject<'_>) -> Result<()> {
        let settings = &self.trial.settings;
        let plan = Plan {
            tearing: settings.tear,
            seed: settings.seed,
            max_states: settings.max_states,
        };
        let mut chart = Chart::new(
            subject.number,
            &subject.timeline,
            self.trial.layout.as_ref(),
        );
        let (mut order, mut keys) = (0, 0u64);
        let mut check = |batch: Vec<Found>| {
            keys = batch
                .iter()
                .fold(keys, |keys, found| hash::pair(keys, found.key));
            let numbered = (order..).zip(batch).collect::<Vec<_>>();
            order += numbered.len() as u64;
            self.check(subject, numbered, &mut chart)
        };
        let (coverage, open) =
            Search::new(&subject.timeline, &subject.moments(), plan, &mut check).run()?;
        self.report
            .add_workload(&subject.timeline, keys, coverage, open, chart);
        Ok(())
    }

    /// Checks those of `batch` that are this shard's. Each comes with its place in the search.
    fn check(
        &mut self,
        subject: &Subject<'_>,
        mut batch: Vec<(u64, Found)>,
        chart: &mut Chart,
    ) -> Result<()> {
        let (checker, offered) = (&subject.checker, batch.len());
        batch.retain(|(_, found)| self.report.shard.is_none_or(|shard| shard.owns(found.disk)));
        let mut asked = HashSet::new();
        let is_new = |found: &&Found| {
            let identity = checker.identity(found);
            !self.known.contains_key(&identity) && asked.insert(identity)
        };
        let mut new: Vec<&Found> = batch
            .iter()
            .map(|(_, found)| found)
            .filter(is_new)
            .collect();
        // Neighbours in the log differ little, which is what a private image is quick at.
        new.sort_by_key(|found| found.state.point);
        self.progress.inc((offered - new.len()) as u64);

        let examine = |found: &&Found| {
            crate::interrupt::check()?;
            let seed = subject.seed(found.disk);
            let recovery = if found.state.damage.is_empty() {
                Recovery::Many(seed)
            } else {
                Recovery::One(seed)
            };
            let outcome =
                checker.examine(&Disk::new(&subject.timeline, found.state.clone()), recovery)?;
            self.progress.inc(1);
            Ok(outcome)
        };
        let outcomes: Vec<_> = new.par_iter().map(examine).collect::<Result<_>>()?;
        for (found, outcome) in new.into_iter().zip(outcomes) {
            self.remember(checker.identity(found), outcome);
        }
        for (order, found) in batch {
            self.judge(subject, order, found, chart);
        }
        self.progress.set_message(format!(
            "{} states, {} failing",
            self.report.states, self.report.failures
        ));
        Ok(())
    }

    fn remember(&mut self, identity: u64, outcome: Outcome) {
        let Outcome {
            tree,
            other_trees,
            failure,
            recovery_crashes,
        } = outcome;
        let cause = failure.map_or(SOUND, |failure| self.index_of(&failure.cause));
        self.known.insert(
            identity,
            Known {
                tree: tree.unwrap_or(0),
                has_tree: tree.is_some(),
                cause,
            },
        );
        if !other_trees.is_empty() {
            self.other_trees.insert(identity, other_trees);
        }
        self.report.recovery_crashes += recovery_crashes;
    }

    fn index_of(&mut self, cause: &str) -> u32 {
        if !self.indices.contains_key(cause) {
            self.indices.insert(cause.into(), self.causes.len() as u32);
            self.causes.push(cause.into());
        }
        self.indices[cause]
    }

    /// Counts a state whose disk has been checked.
    fn judge(&mut self, subject: &Subject<'_>, order: u64, found: Found, chart: &mut Chart) {
        self.report.states += 1;
        let identity = subject.checker.identity(&found);
        let known = self.known[&identity];
        let others = self
            .other_trees
            .get(&identity)
            .map_or(&[][..], Vec::as_slice);
        let history = subject.history.as_ref().filter(|_| known.has_tree);
        let point = found.state.point;
        let cause = match history.and_then(|history| history.judge(point, known.tree, others)) {
            Some((cause, _)) => self.index_of(cause),
            None if known.cause == SOUND => return,
            None => known.cause,
        };
        self.report.failures += 1;
        chart.add_failure(point);
        let (lost, torn) = subject.timeline.count_damage(&found.state);
        let rank = Rank {
            second_crash: self.causes[cause as usize] == DAMAGED_IN_RECOVERY,
            damaged: lost + torn,
            torn,
            workload: subject.number,
            point,
            order,
        };
        let (group, simplest) = self.groups.entry(cause).or_insert_with(|| {
            let cause = self.causes[cause as usize].clone();
            (
                Group {
                    cause,
                    states: 0,
                    rank,
                    example: None,
                },
                found.state.clone(),
            )
        });
        group.states += 1;
        if rank < group.rank {
            (group.rank, *simplest) = (rank, found.state);
        }
    }

    pub(super) fn has_failures(&self) -> bool {
        self.report.failures > 0
    }

    /// Shrinks the first groups, and saves their images if there is a `folder`.
    pub(super) fn finish(mut self, folder: Option<&Folder>) -> Result<Report> {
        let mut groups: Vec<_> = self.groups.into_values().collect();
        groups.sort_by_key(|(group, _)| group.rank);
        for (place, (mut group, state)) in groups.into_iter().enumerate() {
            if place < MAX_EXAMPLES {
                self.progress
                    .set_message(format!("shrinking failure {}", place + 1));
                let loaded = self
                    .loaded
                    .take()
                    .filter(|subject| subject.number == group.rank.workload);
                let subject = self
                    .loaded
                    .insert(loaded.map_or_else(|| self.trial.subject(group.rank.workload), Ok)?);
                let name = subject.shrink(state, &group.cause)?;
                let (cause, mut example) = subject.diagnose(&name)?;
                if cause.as_ref() != Some(&group.cause) {
                    example
                        .detail
                        .insert_str(0, "the check gave another result when it was run again\n");
                }
                if let Some(folder) = folder {
                    folder.save_image(place, &subject.disk(&name)?)?;
                }
                group.example = Some(example);
            }
            self.report.groups.push(group);
        }
        Ok(self.report)
    }
}
