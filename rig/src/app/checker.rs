//! The explorer's checker for an application: each state is recovered and checked in a Linux guest.
//!
//! Guests are booted when all the others are busy, so there are at most as many as jobs, and each
//! serves state after state.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::{Arc, Mutex};

use anyhow::{Result, bail};
use faultblk_crash::{
    Checker, Crash, CrashImage, Expectations, Failure, Lane, Mark, Outcome, Scope, Timeline,
    confirm,
};
use faultblkd::FaultOptions;

use super::check::{Check, Checked};
use super::guest::{Guest, Template};
use super::promises::{Promises, Step};
use super::recording::History;
use crate::mutex::lock;

/// The most characters of a promise that a report shows.
const LABEL_LENGTH: usize = 100;

/// The guests that are waiting for a state.
pub(super) struct Pool<'a> {
    pub(super) template: &'a Template,
    idle: Mutex<Vec<Guest>>,
}

impl<'a> Pool<'a> {
    pub(super) fn new(template: &'a Template, first: Option<Guest>) -> Self {
        Self {
            template,
            idle: Mutex::new(first.into_iter().collect()),
        }
    }

    /// A guest that has `image` as its disk, not yet mounted.
    pub(super) fn take(&self, image: &CrashImage) -> Result<Guest> {
        let idle = lock(&self.idle).pop();
        let mut guest = idle.map_or_else(|| self.template.boot(&FaultOptions::default()), Ok)?;
        guest.disk.show(image)?;
        Ok(guest)
    }

    pub(super) fn give_back(&self, guest: Guest) {
        lock(&self.idle).push(guest);
    }

    /// Checks `image`. A guest's death counts against the state only if it happens twice.
    pub(super) fn examine(
        &self,
        check: &Check,
        image: &CrashImage,
        promises: &Promises,
    ) -> Result<Checked> {
        let attempt = |guest: Guest| {
            let checked = check.examine(&guest, promises)?;
            if checked.is_guest_sound {
                self.give_back(guest);
            }
            anyhow::Ok(checked)
        };
        let checked = attempt(self.take(image)?)?;
        if !checked.died {
            return Ok(checked);
        }
        let mut fresh = self.template.boot(&FaultOptions::default())?;
        fresh.disk.show(image)?;
        attempt(fresh)
    }
}

pub(super) struct AppChecker<'a> {
    pool: &'a Pool<'a>,
    check: &'a Check,
    /// The recordings whose last state must pass before any other is believed, by number.
    unproven: HashSet<u64>,
    history: History,
    end: u32,
    /// By the hash of each disk of the present recording, the digest of its files or why it has none.
    recoveries: Mutex<HashMap<u64, Result<u128, Failure>>>,
    blind_spots: BTreeSet<String>,
}

impl<'a> AppChecker<'a> {
    pub(super) fn new(pool: &'a Pool<'a>, check: &'a Check, unproven: HashSet<u64>) -> Self {
        Self {
            pool,
            check,
            unproven,
            history: History::default(),
            end: 0,
            recoveries: Mutex::default(),
            blind_spots: BTreeSet::new(),
        }
    }

    fn require_a_pass_with_no_crash(&self, timeline: &Arc<Timeline>) -> Result<()> {
        let (image, promises) = (
            CrashImage::prefix(timeline, self.end),
            self.history.promised_at(self.end),
        );
        let Some(failure) = self.pool.examine(self.check, &image, &promises)?.failure else {
            return Ok(());
        };
        let is_certain = confirm(|| {
            let again = self
                .pool
                .examine(&self.check.forgetful(), &image, &promises)?;
            Ok(again.failure.is_some())
        })?;
        bail!("{}", without_a_crash(failure, is_certain))
    }
}

/// Whose code recovers the disks of these guests, and what compares their contents.
pub(super) fn scope(template: &Template) -> Scope {
    let (release, file_system) = (template.kernel.release(), template.volume.file_system);
    let contents = "by your check, which is told what had been promised";
    Scope::new(format!("{file_system} of Linux {release}"), Some(contents))
        .without("damage to the file system that your check does not meet: no fsck was run")
}

/// Says that `failure` is that of a workload that ran to its end and was unmounted cleanly.
pub(super) fn without_a_crash(failure: Failure, is_certain: bool) -> String {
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
    type Session = ();

    fn scope(&self) -> Scope {
        let scope = scope(self.pool.template)
            .without("orders of writeback other than those of the schedules");
        self.blind_spots.iter().fold(scope, Scope::without)
    }

    fn prepare(&mut self, timeline: &Arc<Timeline>) -> Result<Expectations> {
        (self.history, self.end) = (History::of(timeline)?, timeline.end());
        self.recoveries = Mutex::default();
        self.blind_spots.extend(self.history.trace.blind_spots());
        if self.unproven.remove(&timeline.number()) {
            self.require_a_pass_with_no_crash(timeline)?;
        }
        // Each recording has a base of its own, so keys need only differ within it.
        let promises = (1..).zip(&self.history.promises);
        let changes = promises.map(|(count, (entry, _))| (*entry, count));
        Ok(Expectations::new(changes).changes_first())
    }

    fn start(&self, _: usize) -> Result<()> {
        Ok(())
    }

    fn check(&self, (): &mut (), crash: &Crash<'_>) -> Result<Outcome> {
        let (promises, disk) = (self.history.promised_at(crash.point()), crash.disk_hash()?);
        if crash.is_repeat() {
            let checked = self
                .pool
                .examine(&self.check.forgetful(), crash.image(), &promises)?;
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
                let checked = self.pool.examine(self.check, crash.image(), &promises)?;
                lock(&self.recoveries).extend(checked.recovery().map(|it| (disk, it)));
                checked.failure
            }
        };
        Ok(failure.map_or_else(Outcome::pass, Outcome::fail))
    }

    fn explain(&self, (): &mut (), crash: &Crash<'_>, mut failure: Failure) -> Result<Failure> {
        let mut files = None;
        if failure.class.is_none() {
            let guest = self.pool.take(crash.image())?;
            // The failure stands without its list of files.
            if let Ok(found) = guest.recovered_files() {
                files = found;
                self.pool.give_back(guest);
            }
        }
        let explanation = self.history.trace.explain(crash.point(), files.as_ref());
        let rows = [
            ("power cut", explanation.when),
            ("files", explanation.files.join("\n")),
            ("not synced", explanation.unsynced.unwrap_or_default()),
        ];
        let rows = rows.into_iter().filter(|(_, text)| !text.is_empty());
        failure
            .facts
            .splice(..0, rows.map(|(name, text)| (name.into(), text)));
        Ok(failure)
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
