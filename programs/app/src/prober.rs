//! Runs the user's check on the model's states of one trace, and shrinks those that fail.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use anyhow::Result;
use faultblk_crash::space::{descend, ever_smaller_parts};
use faultblk_crash::{Failure, Settings};
use faultblk_host::lock;
use faultblk_model::{Cut, Trace};

use crate::recovery::CachedCheck;
use crate::session::{Machines, Session, Stage};
use crate::steps::told;

/// The most cuts that are tried in shrinking one failure.
const ATTEMPTS: u32 = 96;

/// What all the probers of one exploration share.
#[derive(Clone, Copy)]
pub(crate) struct Lab<'a> {
    pub(crate) machines: &'a Machines,
    pub(crate) check: &'a CachedCheck,
    pub(crate) stage: &'a Stage,
    pub(crate) settings: &'a Settings,
}

pub(crate) struct Prober<'a> {
    pub(crate) lab: Lab<'a>,
    pub(crate) trace: Arc<Trace>,
    /// Whether each state that has been checked failed, by its key.
    results: Mutex<HashMap<u64, bool>>,
}

impl<'a> Prober<'a> {
    pub(crate) fn new(lab: Lab<'a>, trace: Arc<Trace>) -> Self {
        Self {
            lab,
            trace,
            results: Mutex::default(),
        }
    }

    /// Checks the state of `cut`, whatever is known of it. A guest's death counts against the state
    /// only if it happens twice.
    pub(crate) fn check(&self, session: &mut Session, cut: &Cut) -> Result<Option<Failure>> {
        let (files, promises) = (
            self.trace.files(cut),
            told(self.trace.promised_at(cut.point)),
        );
        let mut attempt = || {
            let agent = self
                .lab
                .stage
                .show(self.lab.machines, session, &self.trace, &files)?;
            let checked = self.lab.check.run(agent, &promises, None)?;
            if !checked.is_guest_sound {
                *session = Session::default();
            }
            anyhow::Ok(checked)
        };
        match attempt()? {
            checked if checked.died => Ok(attempt()?.failure),
            checked => Ok(checked.failure),
        }
    }

    /// The same for the state with this `key`, unless it is known to pass.
    pub(crate) fn examine(
        &self,
        session: &mut Session,
        cut: &Cut,
        key: u64,
    ) -> Result<Option<Failure>> {
        if lock(&self.results).get(&key) == Some(&false) {
            return Ok(None);
        }
        let failure = self.check(session, cut)?;
        lock(&self.results).insert(key, failure.is_some());
        Ok(failure)
    }

    pub(crate) fn fails(&self, session: &mut Session, cut: &Cut) -> Result<bool> {
        let key = self.trace.key(cut);
        let known = lock(&self.results).get(&key).copied();
        known.map_or_else(|| Ok(self.examine(session, cut, key)?.is_some()), Ok)
    }

    /// The simplest cut found that fails, in any way, as `cut` does.
    pub(crate) fn shrink(&self, session: &mut Session, cut: Cut) -> Result<Cut> {
        let mut attempts = 0..ATTEMPTS;
        let may_try = || attempts.next().is_some() && !self.lab.settings.is_out_of_time();
        let simpler = |cut| self.trace.simpler(cut, ever_smaller_parts);
        descend(cut, simpler, may_try, |cut| self.fails(session, cut))
    }
}
