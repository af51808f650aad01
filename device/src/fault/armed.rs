//! One armed rule: its counts, its random stream, and whether it fires on a request.

use std::time::Instant;

use super::kind::{Context, Injection};
use super::plan::{Access, Plan};
use super::rule::Rule;
use crate::block::{Geometry, RequestInfo};
use crate::event::Fault;
use crate::random::Random;
use crate::stats::RuleStatus;

pub(super) struct Armed {
    rule: Rule,
    pub(super) id: u64,
    picked: u64,
    /// How often the trigger has fired, which `times` limits.
    triggered: u64,
    /// How many requests have had the fault, which is more for a sector that stays bad.
    pub(super) fired: u64,
    random: Box<Random>,
}

impl Armed {
    pub(super) fn new(rule: Rule, id: u64, seed: u64) -> Self {
        let random = Box::new(Random::new(seed, id));
        Self {
            rule,
            id,
            picked: 0,
            triggered: 0,
            fired: 0,
            random,
        }
    }

    pub(super) fn status(&self) -> RuleStatus {
        RuleStatus {
            id: self.id,
            rule: self.rule.to_string(),
            picked: self.picked,
            fired: self.fired,
        }
    }

    /// Adds this rule's fault to the plan if it fires, and returns the event that reports it.
    pub(super) fn evaluate(
        &mut self,
        request: &RequestInfo,
        disk: Geometry,
        now: Instant,
        plan: &mut Plan,
    ) -> Option<Fault> {
        if !self.rule.selector.picks(request) {
            return None;
        }
        let is_due = self.is_due();
        let kind = self.rule.kind.get_mut();
        if plan.effect.is_some() && !kind.only_holds() {
            return None;
        }
        let mut context = Context {
            request,
            sectors: self.rule.selector.overlap(request),
            disk,
            ready: now + plan.wait().unwrap_or_default(),
            random: &mut self.random,
        };
        let injection = kind.lasting(&mut context).or_else(|| {
            let injection = is_due.then(|| kind.fire(&mut context))??;
            self.triggered += 1;
            Some(injection)
        })?;
        self.fired += 1;
        Some(self.inject(injection, request, plan))
    }

    /// A request has rewritten its sectors.
    pub(super) fn rewritten(&mut self, request: &RequestInfo) {
        self.rule.kind.get_mut().rewritten(&request.sectors());
    }

    /// Counts a picked request, and says whether the trigger is met.
    fn is_due(&mut self) -> bool {
        let trigger = &self.rule.trigger;
        self.picked += 1;
        self.picked > trigger.after
            && self.picked <= trigger.last
            && self.triggered < trigger.times
            && (self.picked - trigger.after).is_multiple_of(trigger.every)
            && trigger
                .probability
                .is_none_or(|chance| self.random.fraction() < chance)
    }

    fn inject(&self, injection: Injection, request: &RequestInfo, plan: &mut Plan) -> Fault {
        let mut tear = None;
        let words = match injection {
            Injection::Hold(hold, words) => {
                plan.holds.push((self.id, hold));
                words
            }
            Injection::Effect(effect, words) => {
                if let Access::Damaged(damage) = &effect.access {
                    tear = damage.as_tear();
                }
                (plan.rule, plan.effect) = (self.id, Some(effect));
                words
            }
        };
        Fault {
            id: self.id,
            rule: self.rule.to_string(),
            request: *request,
            effect: words,
            tear,
        }
    }
}
