//! The armed rules, and their verdict on each request.
//!
//! Every rule counts every request that it picks. Delays, throttles and hangs add up; of the
//! other kinds the oldest rule that fires decides. Each rule draws from a random stream of its
//! own, so the same seed and the same requests give the same faults.

use std::time::Instant;

use super::armed::Armed;
use super::rule::{Kind, Rule, Target};
use super::{Effect, Verdict};
use crate::control::{Hub, SECTOR};
use crate::virtio::request::Limits;
use crate::{Error, Event, Fault, Op, RequestInfo, RuleStatus};

/// The most rules that are armed at once.
const MAX_RULES: usize = 1024;

pub(crate) struct RuleSet {
    armed: Vec<Armed>,
    /// Rules that were removed before they had fired.
    retired: Vec<RuleStatus>,
    last_id: u64,
    faults: u64,
    seed: u64,
    disk: Limits,
}

impl RuleSet {
    pub(crate) fn new(seed: u64, disk: Limits) -> Self {
        Self {
            armed: Vec::new(),
            retired: Vec::new(),
            last_id: 0,
            faults: 0,
            seed,
            disk,
        }
    }

    pub(crate) fn add(&mut self, rule: Rule) -> Result<RuleStatus, Error> {
        if self.armed.len() == MAX_RULES {
            return Err(Error::Refused(format!(
                "at most {MAX_RULES} rules can be armed at once"
            )));
        }
        let sectors = self.disk.size / SECTOR;
        if matches!(rule.kind, Kind::Misdirect(Target::To(sector)) if sector >= sectors) {
            return Err(Error::Refused(format!(
                "{rule}: the disk has only {sectors} sectors"
            )));
        }
        self.last_id += 1;
        let armed = Armed::new(rule, self.last_id, self.seed);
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

    /// Fills in an empty verdict on a request that arrived at `now`, and reports what fires.
    pub(crate) fn judge(
        &mut self,
        request: &RequestInfo,
        now: Instant,
        verdict: &mut Verdict,
        events: &Hub,
    ) {
        let mut can_heal = false;
        for rule in &mut self.armed {
            can_heal |= matches!(rule.rule.kind, Kind::BadSector);
            if !rule.rule.selector.picks(request) {
                continue;
            }
            if let Some(effect) = rule.strike(request, now, self.disk, verdict) {
                rule.fired += 1;
                self.faults += 1;
                let tear = match verdict.effect {
                    Some(Effect::Tear { rule: by, tear, .. }) if by == rule.id => Some(tear),
                    _ => None,
                };
                let (id, rule) = (rule.id, rule.rule.to_string());
                events.send(Event::Fault(Fault {
                    id,
                    rule,
                    request: *request,
                    effect,
                    tear,
                }));
            }
        }
        let is_stored = matches!(verdict.effect, None | Some(Effect::Corrupt(_)));
        if can_heal && request.op != Op::Read && is_stored {
            self.armed
                .iter_mut()
                .for_each(|rule| rule.bad.remove(&request.sectors()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The verdicts on `count` one-page writes that all arrive at once.
    fn verdicts(rules: &[&str], seed: u64, count: usize) -> Vec<Verdict> {
        let mut set = RuleSet::new(
            seed,
            Limits {
                size: 1 << 20,
                block: 512,
                read_only: false,
            },
        );
        for rule in rules {
            set.add(rule.parse().unwrap()).unwrap();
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
        let mut verdicts: Vec<_> = (0..count).map(|_| Verdict::default()).collect();
        verdicts
            .iter_mut()
            .for_each(|verdict| set.judge(&request, now, verdict, &Hub::default()));
        verdicts
    }

    fn struck(rules: &[&str], seed: u64, count: usize) -> Vec<usize> {
        let verdicts = verdicts(rules, seed, count);
        (1..=count)
            .filter(|nth| verdicts[nth - 1].effect.is_some())
            .collect()
    }

    fn sorted_waits(rules: &[&str], count: usize) -> Vec<u128> {
        let mut waits: Vec<_> = verdicts(rules, 1, count)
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
            ("error,sectors=0-7", &[]),
            ("error,sectors=16-", &[]),
            ("error,sectors=0-8,nth=1", &[1]),
            ("error,sectors=15,nth=1", &[1]),
        ] {
            assert_eq!(struck(&[rule], 1, 6), expected, "{rule}");
        }
        assert_eq!(struck(&["error,nth=1", "drop,nth=2"], 1, 6), [1, 2]);
    }

    #[test]
    fn chance_follows_the_seed_and_is_the_same_in_every_release() {
        assert_eq!(struck(&["error,p=0.25"], 1, 20), [2, 4, 10, 15, 19]);
        assert_ne!(
            struck(&["error,p=0.25"], 1, 20),
            struck(&["error,p=0.25"], 2, 20)
        );
        assert!((900..1100).contains(&struck(&["error,p=10%"], 1, 10_000).len()));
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
