//! The explorer's checker for an application: each state is recovered and checked in a Linux guest.
//!
//! Each of the explorer's sessions has a guest, which serves state after state.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, Mutex};

use anyhow::{Result, bail};
use faultblk_agent::protocol::Promises;
use faultblk_crash::{
    Checker, Crash, CrashImage, Expectations, Failure, Lane, Mark, Outcome, Scope, Timeline,
    confirm,
};
use faultblk_host::lock;

use crate::guest::Guest;
use crate::recovery::{CachedCheck, Checked};
use crate::steps::{History, Step};
use crate::template::Template;

/// The most characters of a promise that a report shows.
const LABEL_LENGTH: usize = 100;

/// A guest, unless none has been needed yet or the last one was lost.
type Session = Option<Guest>;

pub(crate) struct AppChecker<'a> {
    template: &'a Template,
    check: &'a CachedCheck,
    /// The guest that made the recording, for the first session.
    first: Mutex<Session>,
    history: History,
    end: u32,
    /// By the hash of each disk of the present recording, the digest of its files or why it has none.
    recoveries: Mutex<HashMap<u64, Result<u128, Failure>>>,
    blind_spots: BTreeSet<String>,
}

impl<'a> AppChecker<'a> {
    pub(crate) fn new(template: &'a Template, check: &'a CachedCheck, first: Session) -> Self {
        Self {
            template,
            check,
            first: Mutex::new(first),
            history: History::default(),
            end: 0,
            recoveries: Mutex::default(),
            blind_spots: BTreeSet::new(),
        }
    }

    /// Checks `image`. A guest's death counts against the state only if it happens twice.
    fn examine(
        &self,
        session: &mut Session,
        check: &CachedCheck,
        image: &CrashImage,
        promises: &Promises,
    ) -> Result<Checked> {
        let mut attempt = || {
            let guest = self.template.showing(session.take(), image)?;
            let checked = check.examine(&guest, promises)?;
            *session = checked.is_guest_sound.then_some(guest);
            anyhow::Ok(checked)
        };
        match attempt()? {
            checked if checked.died => attempt(),
            checked => Ok(checked),
        }
    }
}

/// Whose code recovers the disks of these guests, and what compares their contents.
pub(crate) fn scope(template: &Template) -> Scope {
    let (release, file_system) = (
        template.kernel.release(),
        template.config.volume.file_system,
    );
    let contents = "by your check, which is told what had been promised";
    Scope::new(format!("{file_system} of Linux {release}"), Some(contents))
        .without("damage to the file system that your check does not meet: no fsck was run")
}

/// Says that `failure` is that of a workload that ran to its end and was unmounted cleanly.
pub(crate) fn without_a_crash(failure: Failure, is_certain: bool) -> String {
    let mut what = failure.heading.unwrap_or(failure.cause);
    if !is_certain {
        what += "; but on a fresh copy of that disk it passes, so it is flaky";
    }
    let facts = failure.facts.into_iter().map(|(_, text)| text);
    let lines = [format!("even with no crash at all, {what}"), failure.detail];
    let lines: Vec<_> = lines
        .into_iter()
        .chain(facts)
        .filter(|it| !it.is_empty())
        .collect();
    lines.join("\n")
}

impl Checker for AppChecker<'_> {
    type Session = Session;

    fn scope(&self) -> Scope {
        let scope =
            scope(self.template).without("orders of writeback other than those of the schedules");
        self.blind_spots.iter().fold(scope, Scope::without)
    }

    fn prepare(&mut self, timeline: &Arc<Timeline>) -> Result<Expectations> {
        (self.history, self.end) = (History::of(timeline)?, timeline.end());
        self.recoveries = Mutex::default();
        self.blind_spots.extend(self.history.trace.blind_spots());
        // Each recording has a base of its own, so keys need only differ within it.
        let promises = (1..).zip(&self.history.promises);
        let changes = promises.map(|(count, (entry, _))| (*entry, count));
        Ok(Expectations::new(changes).changes_first())
    }

    fn start(&self, _: usize) -> Result<Session> {
        Ok(lock(&self.first).take())
    }

    fn validate(&self, session: &mut Session, timeline: &Arc<Timeline>) -> Result<()> {
        let (image, promises) = (
            CrashImage::prefix(timeline, self.end),
            self.history.promised_at(self.end),
        );
        let mut failure = |check: &_| {
            self.examine(session, check, &image, &promises)
                .map(|it| it.failure)
        };
        let Some(first) = failure(self.check)? else {
            return Ok(());
        };
        let is_certain = confirm(|| Ok(failure(&CachedCheck::default())?.is_some()))?;
        bail!("{}", without_a_crash(first, is_certain))
    }

    fn check(&self, session: &mut Session, crash: &Crash<'_>) -> Result<Outcome> {
        let (promises, disk) = (self.history.promised_at(crash.point()), crash.disk_hash()?);
        if crash.is_repeat() {
            let checked =
                self.examine(session, &CachedCheck::default(), crash.image(), &promises)?;
            return Ok(checked.failure.map_or_else(Outcome::pass, Outcome::fail));
        }
        let known = lock(&self.recoveries).get(&disk).cloned();
        let recalled = known.and_then(|recovery| match recovery {
            Ok(files) => self.check.recall(files, &promises),
            Err(failure) => Some(Some(failure)),
        });
        let failure = match recalled {
            Some(failure) => failure,
            None => {
                let checked = self.examine(session, self.check, crash.image(), &promises)?;
                lock(&self.recoveries).extend(checked.recovery().map(|it| (disk, it)));
                checked.failure
            }
        };
        Ok(failure.map_or_else(Outcome::pass, Outcome::fail))
    }

    fn explain(
        &self,
        session: &mut Session,
        crash: &Crash<'_>,
        failure: Failure,
    ) -> Result<Failure> {
        let mut files = None;
        if failure.class.is_none() {
            let guest = self.template.showing(session.take(), crash.image())?;
            // The failure stands without its list of files.
            if let Ok(found) = guest.recovered_files() {
                files = found;
                *session = Some(guest);
            }
        }
        let explanation = self.history.trace.explain(crash.point(), files.as_ref());
        Ok(failure.lead_with([
            ("power cut", explanation.when),
            ("files", explanation.files.join("\n")),
            ("not synced", explanation.unsynced.unwrap_or_default()),
        ]))
    }

    fn label(&self, mark: &Mark) -> Option<String> {
        let step = self.history.promise(mark.entry)?;
        let text = String::from_utf8_lossy(step.promise()?);
        let line: String = text
            .trim_end()
            .lines()
            .last()?
            .chars()
            .take(LABEL_LENGTH)
            .collect();
        Some(match step {
            Step::Mark(_) => line,
            Step::Traced(_) => format!("printed: {line}"),
        })
    }

    fn lanes(&self) -> Vec<Lane> {
        self.history.trace.lanes(self.end)
    }
}
