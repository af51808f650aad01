//! The exploration: searches each recording, checks this shard's states in parallel, groups the
//! failures by cause, and shrinks one of each group.
//!
//! It refuses to pass what it has not tested: a workload that wrote nothing, or a log on the
//! wrong base.

use std::collections::HashSet;
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Instant;

use anyhow::{Result, ensure};
use rayon::ThreadPool;
use rayon::prelude::*;

use crate::base;
use crate::cancel::Cancel;
use crate::checker::Checker;
use crate::expectations::Expectations;
use crate::failures::{Failures, Findings};
use crate::hash;
use crate::hasher::DiskHasher;
use crate::image::CrashImage;
use crate::recording::Workload;
use crate::report::{Chart, Group, MAX_EXAMPLES, Rank, Report};
use crate::search::{Found, Plan, Search};
use crate::settings::{MAX_TEAR_UNIT, Settings};
use crate::source::Source;
use crate::state::StateName;
use crate::timeline::Timeline;
use crate::verdict::{Diagnosis, Evaluator, SecondCrashes, Sessions};

/// States are checked once so many are waiting. So a smaller search knows its size from the start.
const BATCH: usize = 4096;

/// How far an exploration has come.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Progress {
    /// The share of the work that is done, from 0 to 1. Until a recording's last 4,096 states, it
    /// is assumed to use up its budget.
    pub spent: f64,
    /// The disks checked so far.
    pub checked: u64,
    /// The disks that there are to check, once that is known.
    pub total: Option<u64>,
    /// The failing states so far. It may lag behind.
    pub failures: u64,
    /// Once the search is over, the failure that is being shrunk, from 1.
    pub shrinking: Option<usize>,
}

/// Explores the crash states of one workload with one checker.
pub struct Explorer<'a, C: Checker> {
    /// Comes before `threads`, so that sessions end before the threads that started them.
    sessions: Sessions<C>,
    threads: Arc<ThreadPool>,
    settings: Settings,
    workload: &'a dyn Workload,
    cancel: Cancel,
    progress: Box<dyn Fn(Progress) + Send + Sync + 'a>,
    /// The recording that the checker is prepared for.
    loaded: Option<(DiskHasher, Expectations)>,
}

/// What an exploration has gathered so far.
struct Gathered {
    report: Report,
    findings: Findings,
    failures: Failures,
    /// The last recording's base, and the number of the first in a row that had it.
    base: Option<(Weak<dyn Source>, u64)>,
    /// Whether anything but an untouched base was put to the test.
    tested: bool,
}

impl<'a, C: Checker> Explorer<'a, C> {
    /// Checks the settings and starts the threads. Nothing is recorded or checked yet.
    pub fn new(settings: Settings, workload: &'a dyn Workload, checker: C) -> Result<Self> {
        let count = workload.count();
        ensure!(count > 0, "the workload has no recording");
        ensure!(
            settings.max_states > 0,
            "a budget of no states tests nothing"
        );
        ensure!(
            settings.workload.is_none_or(|number| number < count),
            "the workloads are 0 to {}",
            count - 1
        );
        let is_unit = |unit: u64| unit.is_power_of_two() && (512..=MAX_TEAR_UNIT).contains(&unit);
        ensure!(
            settings.tear_unit.is_none_or(is_unit),
            "a tear unit is a power of two from 512 bytes to 1 MiB; for less, give --tear byte"
        );
        let threads =
            rayon::ThreadPoolBuilder::new().num_threads(settings.jobs.map_or(0, Into::into));
        Ok(Self {
            sessions: Sessions::new(checker),
            threads: Arc::new(threads.build()?),
            settings,
            workload,
            cancel: Cancel::default(),
            progress: Box::new(drop),
            loaded: None,
        })
    }

    /// Has all work end with an error soon after `cancel` says so.
    pub fn cancel(mut self, cancel: Cancel) -> Self {
        self.cancel = cancel;
        self
    }

    /// Calls `show` after every check, from any thread.
    pub fn on_progress(mut self, show: impl Fn(Progress) + Send + Sync + 'a) -> Self {
        self.progress = Box::new(show);
        self
    }

    /// Searches every recording, and reports what fails.
    pub fn explore(&mut self) -> Result<Report> {
        self.threads.clone().install(|| {
            let mut gathered = Gathered {
                report: Report::new(&self.settings),
                findings: Findings::default(),
                failures: Failures::default(),
                base: None,
                tested: false,
            };
            let start = Instant::now();
            for number in self.numbers() {
                self.load(number)?;
                self.verified(self.search(&mut gathered))?;
            }
            gathered.report.seconds = start.elapsed().as_secs_f64();
            gathered.report.disks = std::mem::take(&mut gathered.findings).len();
            ensure!(
                gathered.tested || gathered.report.failures > 0,
                "nothing was tested: the recording holds no write. Did the workload use this disk?"
            );
            self.finish(gathered)
        })
    }

    /// Checks one state, and reports on it alone.
    pub fn check_state(&mut self, name: &StateName) -> Result<Report> {
        let number = self.only_number()?;
        self.threads.clone().install(|| {
            self.load(number)?;
            let (evaluator, start) = (self.evaluator(), Instant::now());
            let Diagnosis {
                failure,
                is_flaky,
                mut example,
                image,
            } = self.verified(evaluator.diagnose(name, None))?;
            example.workload = self.workload.is_series().then_some(number);
            let mut report = Report::new(&self.settings);
            report.seconds = start.elapsed().as_secs_f64();
            let mut chart = self.chart();
            if let Some(failure) = failure {
                chart.add_failure(name.state.point);
                let rank = Rank::of(
                    evaluator.timeline(),
                    &name.state,
                    name.recovery.is_some(),
                    0,
                );
                let mut group = Group::new(failure, 1, rank);
                group.example = Some(example.clone());
                group.is_flaky = is_flaky;
                report.groups.push(group);
                report.images.push(Arc::new(image));
            }
            report.add_recording(evaluator.timeline(), chart);
            report.narrow_to(example);
            report.conclude(self.sessions.checker.scope());
            Ok(report)
        })
    }

    /// The disk that one state leaves. The checker runs only if a recovery must be crashed.
    pub fn image(&mut self, name: &StateName) -> Result<CrashImage> {
        let number = self.only_number()?;
        if name.recovery.is_none() {
            return CrashImage::named(&self.timeline(number)?, &name.state);
        }
        self.threads.clone().install(|| {
            self.load(number)?;
            self.evaluator().image(name)
        })
    }

    /// Recording `number` under this explorer's disk model.
    pub fn timeline(&self, number: u64) -> Result<Arc<Timeline>> {
        let recording = self.workload.record(number)?;
        if !self.settings.trust_base {
            base::refuse_mismatch(&recording)?;
        }
        Timeline::new(recording, number, &self.settings, &self.cancel).map(Arc::new)
    }

    fn numbers(&self) -> Range<u64> {
        let all = 0..self.workload.count();
        self.settings.workload.map_or(all, |only| only..only + 1)
    }

    fn only_number(&self) -> Result<u64> {
        let Range { start, end } = self.numbers();
        ensure!(
            end - start == 1,
            "say which workload the state is in, with --workload"
        );
        Ok(start)
    }

    fn load(&mut self, number: u64) -> Result<()> {
        self.loaded
            .take_if(|(hasher, _)| hasher.timeline().number() != number);
        if self.loaded.is_none() {
            let timeline = self.timeline(number)?;
            let hasher = DiskHasher::new(&timeline, 0..0)?;
            self.loaded = Some((hasher, self.sessions.checker.prepare(&timeline)?));
        }
        Ok(())
    }

    fn loaded(&self) -> &(DiskHasher, Expectations) {
        self.loaded.as_ref().expect("a recording is loaded first")
    }

    /// `result`, unless an input has changed under it, which also explains any error.
    fn verified<T>(&self, result: Result<T>) -> Result<T> {
        self.loaded().0.timeline().verify().and(result)
    }

    fn evaluator(&self) -> Evaluator<'_, C> {
        Evaluator {
            sessions: &self.sessions,
            settings: &self.settings,
            hasher: &self.loaded().0,
        }
    }

    fn chart(&self) -> Chart {
        let checker = &self.sessions.checker;
        let label = |mark: &_| checker.label(mark);
        Chart::new(self.loaded().0.timeline(), &label, checker.lanes())
    }

    fn search(&self, gathered: &mut Gathered) -> Result<()> {
        let (hasher, expectations) = self.loaded();
        let timeline = hasher.timeline();
        if !self.settings.trust_base {
            base::refuse_result(hasher)?;
        }
        self.sessions
            .with(|checker, session| checker.validate(session, timeline))?;
        let base = Arc::downgrade(timeline.base());
        gathered.base.take_if(|(last, _)| !last.ptr_eq(&base));
        let (_, base) = *gathered.base.get_or_insert((base, timeline.number()));
        // With no write, a check can still find that a promise was made and not kept.
        gathered.tested |= !timeline.writes(0..timeline.end()).is_empty()
            || expectations.ever_change()
            || self.settings.shard.is_some_and(|shard| !shard.owns(0));

        let (number, most) = (timeline.number(), self.settings.max_states);
        let plan = Plan {
            tearing: self.settings.tear,
            seed: self.settings.seed,
            max_states: self.workload.budget(number, most).clamp(1, most),
        };
        let mut chart = self.chart();
        let (mut order, mut keys) = (0, 0u64);
        let mut waiting = Vec::new();
        // The share of this recording's work that is done.
        let mut done = 0.0;
        let mut check = |batch: Vec<Found>| {
            if waiting.len() >= BATCH {
                let next = order as f64 / plan.max_states as f64;
                let batch = std::mem::take(&mut waiting);
                self.examine(batch, done..next, gathered, &mut chart)?;
                done = next;
            }
            for found in batch {
                keys = hash::pair(keys, found.key);
                let shard = self.settings.shard;
                if shard.is_none_or(|shard| shard.owns(found.disk)) {
                    // Hashes count from the base, so equal ones mean nothing across bases.
                    let check = if expectations.by_disk {
                        found.disk
                    } else {
                        found.key
                    };
                    waiting.push((hash::pair(base, check), order, found));
                }
                order += 1;
            }
            Ok(())
        };
        let (coverage, sampled) = Search::new(hasher, expectations, plan, &mut check).run()?;
        self.examine(waiting, done..1.0, gathered, &mut chart)?;
        gathered
            .report
            .add_search(timeline.number(), keys, &coverage, sampled);
        gathered.report.add_recording(timeline, chart);
        Ok(())
    }

    /// Gets a finding for each of `batch` that has none, and counts the verdicts. That is this
    /// `share` of the recording's work.
    fn examine(
        &self,
        batch: Vec<Numbered>,
        share: Range<f64>,
        gathered: &mut Gathered,
        chart: &mut Chart,
    ) -> Result<()> {
        let mut asked = HashSet::new();
        let is_new = |(identity, ..): &&Numbered| {
            !gathered.findings.contains(*identity) && asked.insert(*identity)
        };
        let mut new: Vec<_> = batch.iter().filter(is_new).collect();
        // Neighbours in the log differ little, so an image file goes quickly from one to the next.
        new.sort_by_key(|(.., found)| found.state.point);

        let (evaluator, numbers) = (self.evaluator(), self.numbers());
        let number = evaluator.timeline().number();
        let spent = |done: u64| {
            let within = share.start + (share.end - share.start) * done as f64 / new.len() as f64;
            ((number - numbers.start) as f64 + within) / (numbers.end - numbers.start) as f64
        };
        let (checked, failures) = (gathered.findings.len(), gathered.report.failures);
        let is_last = share.end == 1.0 && number + 1 == numbers.end;
        let (done, failed) = (AtomicU64::new(1), AtomicU64::new(0));
        let examine = |(.., found): &&Numbered| {
            let crashes = match found.state.damage.is_empty() {
                true => SecondCrashes::Many(found.disk),
                false => SecondCrashes::One(found.disk),
            };
            let finding = evaluator.examine(&found.state, crashes)?;
            let (done, fails) = (
                done.fetch_add(1, Relaxed),
                finding.violation.is_some().into(),
            );
            (self.progress)(Progress {
                spent: spent(done),
                checked: checked + done,
                total: is_last.then_some(checked + new.len() as u64),
                failures: failures + failed.fetch_add(fails, Relaxed) + fails,
                shrinking: None,
            });
            Ok(finding)
        };
        let findings = new.par_iter().with_max_len(8).map(examine);
        let findings: Vec<_> = findings.collect::<Result<_>>()?;
        for ((identity, ..), finding) in new.into_iter().zip(findings) {
            gathered.report.recovery_crashes += finding.recovery_crashes;
            gathered.tested |= finding.recovery_wrote;
            gathered.findings.insert(*identity, finding);
        }
        self.count(batch, gathered, chart);
        Ok(())
    }

    /// Gives each of `batch` its verdict.
    fn count(&self, batch: Vec<Numbered>, gathered: &mut Gathered, chart: &mut Chart) {
        let evaluator = self.evaluator();
        for (identity, order, Found { state, .. }) in batch {
            gathered.report.states += 1;
            let finding = gathered.findings.get(identity);
            if let Some(violation) = evaluator.verdict(state.point, &finding) {
                gathered.report.failures += 1;
                chart.add_failure(state.point);
                let second_crash = violation.second_crash.is_some();
                let rank = Rank::of(evaluator.timeline(), &state, second_crash, order);
                gathered.failures.add(violation.failure, rank, state);
            }
        }
    }

    /// Gives the first groups an example.
    fn finish(&mut self, gathered: Gathered) -> Result<Report> {
        let mut report = gathered.report;
        for (place, (mut group, state)) in (1..).zip(gathered.failures.into_sorted()) {
            if place <= MAX_EXAMPLES {
                (self.progress)(Progress {
                    spent: 1.0,
                    checked: report.disks,
                    total: Some(report.disks),
                    failures: report.failures,
                    shrinking: Some(place),
                });
                self.load(group.rank.workload)?;
                let evaluator = self.evaluator();
                let name = evaluator.shrink(state, &group.cause);
                let diagnosis = name.and_then(|it| evaluator.diagnose(&it, Some(group.failure())));
                let Diagnosis {
                    failure,
                    is_flaky,
                    mut example,
                    image,
                } = self.verified(diagnosis)?;
                group.is_flaky = is_flaky;
                if failure.is_some_and(|failure| failure.cause != group.cause) {
                    let warning = "the check gave another result when it was run again\n";
                    example.detail.insert_str(0, warning);
                    example.heading = None;
                }
                example.workload = self.workload.is_series().then_some(group.rank.workload);
                group.example = Some(example);
                report.images.push(Arc::new(image));
            }
            report.groups.push(group);
        }
        report.conclude(self.sessions.checker.scope());
        Ok(report)
    }
}

/// A state, after the identity of its check and its place in the search.
type Numbered = (u64, u64, Found);
