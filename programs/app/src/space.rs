//! The model's states, as a [`Space`] for the explorer.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, sync_channel};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use faultblk_crash::space::{
    Chart, Diagnosis, Finding, Listed, ModelCoverage, Pool, Rank, Sink, Space, State, Violation,
};
use faultblk_crash::{Example, Failure, Report, Scope, StateName, confirm};
use faultblk_host::lock;
use faultblk_model::{Cut, Deed, Found, Model, Search, Trace};

use crate::config::Config;
use crate::confirm::Confirmer;
use crate::explain;
use crate::names::{cut_of, named, state_of};
use crate::prober::Prober;
use crate::recovery::without_a_crash;
use crate::session::Session;

/// The default budgets, natively and in a guest.
pub(crate) const NATIVE_STATES: u64 = 10_000;
const GUEST_STATES: u64 = 1000;
/// By default the search ends after this long, once it has tried each kind that loses whole calls.
const ENOUGH: Duration = Duration::from_secs(30);
/// States are offered in batches, which grow to this size while they take less than a second.
const MAX_BATCH: usize = 1024;
/// The most failures that are held against the known causes.
const MAX_RECOGNISED: u32 = 400;

pub(crate) struct ModelSpace<'a> {
    pub(crate) prober: Prober<'a>,
    pub(crate) config: &'a Config,
    pub(crate) confirmer: Confirmer,
    pub(crate) sessions: Arc<Pool<Session>>,
    /// The session that the first job starts with.
    pub(crate) first: &'a Mutex<Session>,
    /// Its number among the workloads.
    pub(crate) number: u64,
    /// The failures that have been shrunk, each with what the check said at first.
    pub(crate) causes: Mutex<Vec<(String, Cut)>>,
    pub(crate) recognised: AtomicU32,
}

impl ModelSpace<'_> {
    fn trace(&self) -> &Trace {
        &self.prober.trace
    }

    fn with_session<T>(&self, work: impl FnOnce(&mut Session) -> Result<T>) -> Result<T> {
        self.config.cancel.check()?;
        self.sessions
            .with(|_| Ok(std::mem::take(&mut lock(self.first))), work)
    }

    fn keeps_failing(&self, cut: &Cut) -> Result<bool> {
        confirm(|| {
            Ok(self
                .with_session(|it| self.prober.check(it, cut))?
                .is_some())
        })
    }

    fn validate(&self) -> Result<()> {
        let whole = Cut::prefix(self.trace().end());
        match self.with_session(|it| self.prober.examine(it, &whole, self.trace().key(&whole)))? {
            Some(failure) => bail!("{}", without_a_crash(failure, self.keeps_failing(&whole)?)),
            None => Ok(()),
        }
    }

    /// The most states, and the time after which the search may end.
    fn budget(&self) -> (u64, Option<Duration>) {
        let settings = self.prober.lab.settings;
        let states = if self.config.native {
            NATIVE_STATES
        } else {
            GUEST_STATES
        };
        match self.config.model_states {
            Some(states) => (states, None),
            None if settings.deadline.is_some() => (u64::MAX, None),
            // Shards must agree on where the search ends.
            None => (states, settings.shard.is_none().then_some(ENOUGH)),
        }
    }

    /// Offers what has been `found`, and says whether that was all.
    fn offer(
        &self,
        found: Receiver<Found>,
        sink: &mut dyn Sink,
        coverage: &mut ModelCoverage,
    ) -> Result<bool> {
        let ((budget, enough), start) = (self.budget(), Instant::now());
        sink.expect(budget, Some(enough.unwrap_or(Duration::MAX)));
        let (mut found, mut size, mut may_end) = (found.into_iter().peekable(), 8, false);
        while found.peek().is_some() {
            let room = (budget - coverage.states).min(size as u64) as usize;
            if room == 0 || may_end && enough.is_some_and(|enough| start.elapsed() > enough) {
                return Ok(false);
            }
            let (batch, began) = (Vec::from_iter(found.by_ref().take(room)), Instant::now());
            let listed = batch.iter().map(|it| Listed {
                state: state_of(self.trace(), &it.cut),
                content: it.key,
                check: it.key,
                kind: it.kind,
            });
            let taken = sink.offer(listed.collect())?;
            coverage.states += taken as u64;
            if let Some(last) = batch[..taken].last() {
                (coverage.kinds_tried, may_end) = (last.kinds_tried, last.has_coarse_kinds);
            }
            if taken < batch.len() {
                return Ok(false);
            }
            if began.elapsed() < Duration::from_secs(1) {
                size = MAX_BATCH.min(2 * size);
            }
        }
        Ok(true)
    }

    /// The known cause that failed as `cut` did, and without whose loss `cut` passes.
    fn recognise(
        &self,
        session: &mut Session,
        cut: &Cut,
        failure: &Failure,
    ) -> Result<Option<Cut>> {
        let trace = self.trace();
        let site = |change: &u32| trace.actions[trace.change(*change).action as usize].site;
        let lost = trace.lost(cut);
        for (_, cause) in lock(&self.causes).iter().filter(|it| it.0 == failure.cause) {
            let sites = Vec::from_iter(trace.roots(cause).iter().map(site));
            let rest = Cut::new(
                cut.point,
                lost.iter().copied().filter(|it| !sites.contains(&site(it))),
            );
            if lost.iter().any(|it| sites.contains(&site(it)))
                && !self.prober.fails(session, &rest)?
            {
                return Ok(Some(cause.clone()));
            }
        }
        Ok(None)
    }
}

impl Space for ModelSpace<'_> {
    fn list(&self, sink: &mut dyn Sink) -> Result<()> {
        let trace = self.trace();
        self.validate()?;
        if !trace.changes.is_empty() {
            sink.is_worth_testing();
        }
        let mut search = Search::new(trace, self.prober.lab.settings.seed);
        let mut coverage = ModelCoverage {
            kinds: search.kinds(),
            ..coverage(trace)
        };
        // The search goes on while the states that it has found are checked.
        let (sender, found) = sync_channel(MAX_BATCH);
        let took_all = std::thread::scope(|scope| {
            let search = &mut search;
            scope.spawn(move || search.try_for_each(|it| sender.send(it)));
            self.offer(found, sink, &mut coverage)
        })?;
        if took_all {
            (coverage.kinds_tried, coverage.exhaustive) = (coverage.kinds, search.is_exhausted());
        }
        sink.report().add_model(trace.fingerprint(), coverage);
        Ok(())
    }

    fn examine(&self, listed: &Listed) -> Result<Finding> {
        let cut = cut_of(self.trace(), &listed.state)?;
        self.with_session(|it| self.prober.examine(it, &cut, listed.check))
            .map(Finding::from)
    }

    fn rank(&self, state: &State, _: &Violation) -> Rank {
        let lost = cut_of(self.trace(), state).map(|cut| self.trace().lost(&cut));
        Rank::of_files(
            self.number,
            state.point,
            self.trace().actions_of(&lost.unwrap_or_default()).len(),
        )
    }

    fn shrink(&self, state: State, failure: &Failure) -> Result<Option<StateName>> {
        let is_late = self.prober.lab.settings.is_out_of_time() && !lock(&self.causes).is_empty();
        if is_late || self.recognised.fetch_add(1, Relaxed) >= MAX_RECOGNISED {
            return Ok(None);
        }
        let cut = cut_of(self.trace(), &state)?;
        let cut = self.with_session(|session| match self.recognise(session, &cut, failure)? {
            Some(cause) => Ok(cause),
            None => {
                let cause = self.prober.shrink(session, cut)?;
                lock(&self.causes).push((failure.cause.clone(), cause.clone()));
                Ok(cause)
            }
        })?;
        Ok(Some(state_of(self.trace(), &cut).into()))
    }

    fn describe(&self, name: &StateName, earlier: Option<Failure>) -> Result<Diagnosis> {
        let (trace, cut) = (self.trace(), &named(self.trace(), name)?);
        let failure = self.with_session(|it| self.prober.check(it, cut))?;
        let is_flaky = match failure {
            Some(_) => !self.keeps_failing(cut)?,
            None => earlier.is_some(),
        };
        let failure = failure.or(earlier);
        let mut example = Example::of(name, failure.as_ref());
        example.recording = Some(format!("the model {}", trace.rules.model));
        example.explanation = explain::when(trace, cut.point);
        example.last_mark = trace.promised_at(cut.point).last().and_then(explain::label);
        let mut image = None;
        if let Some(failure) = failure.as_ref().filter(|_| !is_flaky) {
            let mut blame = explain::blame(trace, cut);
            if self.prober.lab.settings.is_out_of_time() {
                blame.not_tried = Some("the time was up".into());
            } else {
                image = self
                    .confirmer
                    .confirm(self.prober.lab.stage, trace, cut, &mut blame)?;
            }
            example.blame(blame, failure);
        }
        Ok(Diagnosis {
            failure,
            is_flaky,
            example,
            image,
        })
    }

    fn chart(&self) -> Chart {
        let trace = self.trace();
        let marks = (0..)
            .zip(&trace.actions)
            .filter_map(|(entry, action)| match action.deed {
                Deed::Promise(index) => Some((entry, explain::label(&trace.promises[index])?)),
                _ => None,
            });
        let name = format!("the model {}", trace.rules.model);
        Chart::new(
            self.number,
            Some(name),
            trace.end(),
            marks,
            explain::lanes(trace, None),
        )
    }

    fn account(&self, report: &mut Report) -> Result<()> {
        report.name_model(coverage(self.trace()));
        Ok(())
    }

    fn qualify(&self, scope: Scope) -> Scope {
        let mut scope =
            scope.without("other interleavings of the workload's threads and processes");
        if self.trace().rules.model == Model::Linux {
            scope = scope
                .without("file systems that keep less order than those four (give --model posix)");
        }
        if self.trace().ties_growth_to_data() {
            scope = scope.without(
                "zeros at the end of an append that the next call syncs (give --model posix)",
            );
        }
        scope
    }
}

/// That of a search that has not begun.
fn coverage(trace: &Trace) -> ModelCoverage {
    let rules = match trace.rules.model {
        Model::Linux => "what ext4, XFS, btrfs or f2fs can do",
        _ => "whatever no sync forbids",
    };
    ModelCoverage {
        name: trace.rules.model.to_string(),
        rules: format!("{rules}; data tears every {} bytes", trace.rules.unit),
        calls: trace.calls.len() as u64,
        ..ModelCoverage::default()
    }
}
