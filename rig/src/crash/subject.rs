//! One workload with the check that judges it: asks about a single state, and gives a full answer.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
use fs_core::Layout;

use super::checks::{self, BuiltIn, Checker, External, Failure, History, Recovery};
use super::explain;
use super::report::{Example, Settings};
use super::states::{Disk, Moments, Name, State, Timeline, shrink};
use super::workload::{Durable, Workloads, mount_options};

/// How many simpler states are tried for each failure.
const BUILT_IN_ATTEMPTS: u32 = 1000;
const EXTERNAL_ATTEMPTS: u32 = 64;

/// The workloads, and how they are to be checked.
pub(super) struct Trial {
    pub(super) workloads: Workloads,
    pub(super) settings: Settings,
    external: Option<External>,
    /// The base's, if it is in one of our formats.
    pub(super) layout: Option<Layout>,
}

pub(super) struct Subject<'a> {
    trial: &'a Trial,
    pub(super) number: u64,
    pub(super) timeline: Arc<Timeline>,
    pub(super) checker: Checker<'a>,
    pub(super) history: Option<History>,
}

impl Trial {
    pub(super) fn new(workloads: Workloads, settings: Settings) -> Result<Self> {
        let count = workloads.count();
        ensure!(
            settings.workload.is_none_or(|number| number < count),
            "the workloads are 0 to {}",
            count - 1
        );
        let command = settings.check.as_deref().zip(settings.timeout_seconds);
        let external = command.map(|(command, seconds)| {
            External::new(command, Duration::try_from_secs_f64(seconds)?)
        });
        Ok(Self {
            layout: checks::layout(&workloads.base),
            external: external.transpose()?,
            workloads,
            settings,
        })
    }

    pub(super) fn numbers(&self) -> std::ops::Range<u64> {
        self.settings
            .workload
            .map_or(0..self.workloads.count(), |only| only..only + 1)
    }

    pub(super) fn timeline(&self, number: u64) -> Result<Arc<Timeline>> {
        self.workloads
            .load(number, self.settings.cache)
            .map(Arc::new)
    }

    pub(super) fn subject(&self, number: u64) -> Result<Subject<'_>> {
        let Self {
            workloads,
            settings,
            layout,
            ..
        } = self;
        let timeline = self.timeline(number)?;
        let mount = mount_options(&workloads.mount)?;
        let trace = workloads.trace.as_ref().filter(|_| self.external.is_none());
        let checker = match &self.external {
            Some(external) => Checker::External(external),
            None => Checker::BuiltIn(BuiltIn::new(
                &timeline,
                layout.as_ref(),
                settings,
                mount,
                trace.is_some(),
            )?),
        };
        let durable = settings.durable.unwrap_or(if mount.lazy {
            Durable::Fsync
        } else {
            Durable::Call
        });
        let history = trace
            .map(|trace| History::new(&workloads.base, &timeline, trace, durable))
            .transpose()?;
        Ok(Subject {
            trial: self,
            number,
            timeline,
            checker,
            history,
        })
    }

    /// The disk that `name` leaves. It takes a check only if recovery must run.
    pub(super) fn disk(&self, number: u64, name: &Name) -> Result<Disk> {
        if name.recovery.is_some() {
            return self.subject(number)?.disk(name);
        }
        Disk::admitted(&self.timeline(number)?, &name.state)
    }
}

impl Subject<'_> {
    pub(super) fn moments(&self) -> Moments {
        match &self.checker {
            Checker::External(_) => External::moments(&self.timeline),
            Checker::BuiltIn(_) => self
                .history
                .as_ref()
                .map(History::moments)
                .unwrap_or_default(),
        }
    }

    /// The seed for crashing the recovery of the disk with this hash.
    pub(super) fn seed(&self, disk: u64) -> u64 {
        super::hash::pair(self.trial.settings.seed, disk)
    }

    /// The disk that `name` leaves, if a cut could leave it.
    pub(super) fn disk(&self, name: &Name) -> Result<Disk> {
        let first = Disk::admitted(&self.timeline, &name.state)?;
        Ok(self.checker.second_crash(&first, name)?.unwrap_or(first))
    }

    /// How `state` fails, if it does. The history's detail is slow to work out, and is left empty.
    fn failure(&self, state: &State, recovery: Recovery<'_>) -> Result<Option<Failure>> {
        let outcome = self
            .checker
            .examine(&Disk::new(&self.timeline, state.clone()), recovery)?;
        let judged = self.history.as_ref().zip(outcome.tree);
        let wrong = judged
            .and_then(|(history, tree)| history.judge(state.point, tree, &outcome.other_trees));
        let wrong = wrong.map(|(cause, recovery)| Failure {
            cause: cause.into(),
            detail: String::new(),
            recovery,
        });
        Ok(wrong.or(outcome.failure))
    }

    /// Checks one state, and gives the cause if it fails.
    pub(super) fn diagnose(&self, name: &Name) -> Result<(Option<String>, Example)> {
        let last = self.disk(name)?;
        let failure = self.failure(&name.state, Recovery::Exactly(name.recovery.as_ref()))?;
        let first = Disk::new(&self.timeline, name.state.clone());
        let layout = self.trial.layout.as_ref();
        let mut explanation = explain::in_words(&first, layout)?;
        let mut writes = explain::writes(&first, false);
        if name.recovery.is_some() {
            explanation += &format!("; then in recovery: {}", explain::in_words(&last, layout)?);
            writes.extend(explain::writes(&last, true));
        }
        let (cause, detail) = failure
            .map(|failure| (failure.cause, failure.detail))
            .unzip();
        let detail = match (detail, &self.history) {
            (Some(detail), Some(history)) if detail.is_empty() => {
                history.explain(name.state.point, last)?
            }
            (detail, _) => detail.unwrap_or_default(),
        };
        let example = Example {
            workload: self.trial.workloads.are_generated().then_some(self.number),
            state: name.to_string(),
            point: name.state.point,
            last_mark: explain::last_mark(&first),
            explanation,
            detail,
            writes,
            image: None,
            command: None,
        };
        Ok((cause, example))
    }

    /// The simplest state found that fails with `cause`, as `state` did.
    pub(super) fn shrink(&self, state: State, cause: &str) -> Result<Name> {
        let attempts = match self.checker {
            Checker::BuiltIn(_) => BUILT_IN_ATTEMPTS,
            Checker::External(_) => EXTERNAL_ATTEMPTS,
        };
        let same_failure = |state: &State, recovery: Recovery<'_>| {
            crate::interrupt::check()?;
            anyhow::Ok(
                self.failure(state, recovery)?
                    .filter(|failure| failure.cause == cause),
            )
        };
        let search = |state: &State| {
            same_failure(state, Recovery::Many(self.seed(self.timeline.hash(state)?)))
        };
        let state = shrink(&self.timeline, state, attempts, &mut |state| {
            Ok(search(state)?.is_some())
        })?;
        let mut name = Name {
            recovery: search(&state)?.and_then(|failure| failure.recovery),
            state,
        };
        if let Some(second) = name.recovery.clone() {
            let mut fails = |second: &State| {
                Ok(same_failure(&name.state, Recovery::Exactly(Some(second)))?.is_some())
            };
            name.recovery = Some(shrink(
                &self.disk(&name)?.timeline,
                second,
                attempts,
                &mut fails,
            )?);
        }
        Ok(name)
    }
}
