//! The armed rules, and the plan that they make for each request.
//!
//! Every rule counts every request that it picks. Delays, throttles and hangs add up; of the
//! other kinds the oldest rule that fires decides. Each rule draws from a random stream of its
//! own, so the same seed and the same requests give the same faults.

use super::armed::Armed;
use super::plan::{Arrival, Plan};
use super::rule::Rule;
use crate::block::{self, Geometry, RequestInfo};
use crate::error::Error;
use crate::event::Event;
use crate::event_bus::EventBus;
use crate::stats::RuleStatus;

/// The most rules that are armed at once.
const MAX_RULES: usize = 1024;

pub(crate) struct RuleSet {
    armed: Vec<Armed>,
    /// Rules that were removed before they had fired.
    retired: Vec<RuleStatus>,
    last_id: u64,
    faults: u64,
    seed: u64,
}

impl RuleSet {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            armed: Vec::new(),
            retired: Vec::new(),
            last_id: 0,
            faults: 0,
            seed,
        }
    }

    pub(crate) fn add(&mut self, rule: Rule, disks: &[Geometry]) -> Result<RuleStatus, Error> {
        if self.armed.len() == MAX_RULES {
            return Err(Error::Refused(format!(
                "at most {MAX_RULES} rules can be armed at once"
            )));
        }
        check(&rule, disks).map_err(|problem| Error::Refused(format!("{rule}: {problem}")))?;
        self.last_id += 1;
        let armed = Armed::new(rule, self.last_id, self.seed, disks.len());
        let status = armed.status();
        self.armed.push(armed);
        Ok(status)
    }

    /// Disarms one rule, or all, and returns their ids.
    pub(crate) fn remove(&mut self, id: Option<u64>) -> Vec<u64> {
        let mut ids = Vec::new();
        for rule in self
            .armed
            .extract_if(.., |rule| id.is_none_or(|id| id == rule.id))
        {
            ids.push(rule.id);
            if rule.fired == 0 && self.retired.len() < MAX_RULES {
                self.retired.push(rule.status());
            }
        }
        ids
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.armed.is_empty()
    }

    pub(crate) fn list(&self) -> Vec<RuleStatus> {
        self.armed.iter().map(Armed::status).collect()
    }

    pub(crate) fn never_fired(&self) -> Vec<RuleStatus> {
        let mut rules = [self.retired.clone(), self.list()].concat();
        rules.retain(|rule| rule.fired == 0);
        rules.sort_by_key(|rule| rule.id);
        rules
    }

    /// How many faults have fired in all.
    pub(crate) fn faults(&self) -> u64 {
        self.faults
    }

    /// Fills in an empty plan for a request, and reports what fires.
    pub(crate) fn evaluate(&mut self, arrival: &Arrival, plan: &mut Plan, events: &EventBus) {
        for rule in &mut self.armed {
            if let Some(fault) = rule.evaluate(arrival, plan) {
                self.faults += 1;
                events.send(Event::Fault(fault));
            }
        }
    }

    /// A request has been carried out, and has rewritten its sectors.
    pub(crate) fn rewritten(&mut self, request: &RequestInfo, disk: usize) {
        self.armed
            .iter_mut()
            .for_each(|rule| rule.rewritten(request, disk));
    }
}

/// Says why a rule cannot be armed on these disks, if so.
fn check(rule: &Rule, disks: &[Geometry]) -> Result<(), String> {
    if let Some(disk) = rule.selector.disk.filter(|&disk| disk >= disks.len()) {
        return Err(block::no_such_disk(disk, disks.len()));
    }
    let mut picked = (0..)
        .zip(disks)
        .filter(|&(number, _)| rule.selector.applies_to(number));
    picked.try_for_each(|(_, &disk)| rule.kind.get().check(disk))
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use super::*;
    use crate::block::Op;

    /// The plans for `count` one-page writes that all arrive at once.
    fn plans(rules: &[&str], seed: u64, count: usize) -> Vec<Plan> {
        let mut set = RuleSet::new(seed);
        let disk = Geometry {
            size: 1 << 20,
            block: 512,
            physical_block: 512,
            read_only: false,
        };
        for rule in rules {
            set.add(rule.parse().unwrap(), &[disk]).unwrap();
        }
        let (request, now) = (
            RequestInfo {
                queue: 0,
                op: Op::Write,
                sector: 8,
                bytes: 4096,
            },
            Instant::now(),
        );
        let arrival = Arrival {
            request,
            disk: 0,
            geometry: disk,
            time: now,
        };
        let mut plans: Vec<_> = (0..count).map(|_| Plan::default()).collect();
        plans
            .iter_mut()
            .for_each(|plan| set.evaluate(&arrival, plan, &EventBus::default()));
        plans
    }

    fn fired_on(rules: &[&str], seed: u64, count: usize) -> Vec<usize> {
        let plans = plans(rules, seed, count);
        (1..=count)
            .filter(|nth| plans[nth - 1].effect.is_some())
            .collect()
    }

    fn sorted_waits(rules: &[&str], count: usize) -> Vec<u128> {
        let mut waits: Vec<_> = plans(rules, 1, count)
            .iter()
            .map(|v| v.wait().unwrap().as_micros())
            .collect();
        waits.sort();
        waits
    }

    #[test]
    fn selectors_and_triggers() {
        for (rule, expected) in [
            ("error", &[1, 2, 3, 4, 5, 6][..]),
            ("error,nth=3", &[3]),
            ("error,after=4", &[5, 6]),
            ("error,every=3", &[3, 6]),
            ("error,after=1,every=2,times=1", &[3]),
            ("error,times=2", &[1, 2]),
            ("error,p=0", &[]),
            ("error,op=read+flush", &[]),
            ("error,queue=1", &[]),
            ("error,disk=0,nth=2", &[2]),
            ("error,sectors=0-7", &[]),
            ("error,sectors=16-", &[]),
            ("error,sectors=0-8,nth=1", &[1]),
            ("error,sectors=15,nth=1", &[1]),
        ] {
            assert_eq!(fired_on(&[rule], 1, 6), expected, "{rule}");
        }
        assert_eq!(fired_on(&["error,nth=1", "drop,nth=2"], 1, 6), [1, 2]);
    }

    #[test]
    fn chance_follows_the_seed_and_is_the_same_in_every_release() {
        assert_eq!(fired_on(&["error,p=0.25"], 1, 20), [2, 4, 10, 15, 19]);
        assert_ne!(
            fired_on(&["error,p=0.25"], 1, 20),
            fired_on(&["error,p=0.25"], 2, 20)
        );
        assert!((900..1100).contains(&fired_on(&["error,p=10%"], 1, 10_000).len()));
    }

    #[test]
    fn delays_have_the_shape_asked_for() {
        let tailed = sorted_waits(&["delay,time=1ms,p99=20ms"], 20_000);
        assert!(
            (950..1050).contains(&tailed[10_000]) && (18_000..22_000).contains(&tailed[19_800])
        );
        let even = sorted_waits(&["delay,time=5ms,jitter=1ms"], 2000);
        assert!((4000..4020).contains(&even[0]) && (5980..=6000).contains(&even[1999]));
        assert_eq!(
            sorted_waits(&["delay,time=1ms", "delay,time=2ms"], 1),
            [3000]
        );
    }

    #[test]
    fn a_throttle_spaces_requests_by_the_tighter_limit() {
        assert_eq!(
            sorted_waits(&["throttle,iops=100,bandwidth=1GiB"], 3),
            [10_000, 20_000, 30_000]
        );
        assert_eq!(
            sorted_waits(&["throttle,iops=100,bandwidth=16KiB"], 2),
            [250_000, 500_000]
        );
    }
}
