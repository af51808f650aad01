//! The armed rules, and their verdict on each request.
//!
//! Every rule counts every request that it picks. Delays, throttles and hangs add up; of the
//! other kinds the oldest rule that fires decides. Each rule draws from a random stream of its
//! own, so the same seed and the same requests give the same faults.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::parse::MAX_DELAY;
use super::ranges::Ranges;
use super::rule::{Kind, Rule, Shape, Target, Then, Trigger};
use crate::control::{Hub, SECTOR};
use crate::powercut::Tear;
use crate::random::Random;
use crate::units::Rounded;
use crate::virtio::request::Limits;
use crate::{Error, Event, Fault, Lose, Op, RequestInfo, RuleStatus};

/// The most rules that are armed at once.
const MAX_RULES: usize = 1024;
/// The 99th percentile of the standard normal distribution.
const NORMAL_P99: f64 = 2.326_347_874;

/// What becomes of a request, instead of what it asked for.
#[derive(Debug)]
pub(crate) enum Effect {
    Fail,
    Drop,
    /// The bits to flip, counted from the start of the data.
    Corrupt(BTreeSet<u64>),
    Misdirect {
        offset: u64,
    },
    Tear {
        rule: u64,
        tear: Tear,
        then: Then,
    },
    Cut {
        rule: u64,
        lose: Lose,
    },
}

/// All that the rules decided about one request.
#[derive(Default)]
pub(crate) struct Verdict {
    pub(crate) effect: Option<Effect>,
    /// The rules that hold it back, each for a time or else for ever.
    holds: Vec<(u64, Option<Duration>)>,
}

impl Verdict {
    pub(crate) fn is_held(&self) -> bool {
        !self.holds.is_empty()
    }

    /// How long after its arrival the request may start, unless it hangs.
    pub(crate) fn wait(&self) -> Option<Duration> {
        self.holds.iter().map(|&(_, time)| time).sum()
    }

    /// Forgets the holds of these rules.
    pub(crate) fn lift(&mut self, rules: &[u64]) {
        self.holds.retain(|(rule, _)| !rules.contains(rule));
    }

    pub(crate) fn cuts_power(&self) -> bool {
        matches!(
            self.effect,
            Some(
                Effect::Cut { .. }
                    | Effect::Tear {
                        then: Then::Cut(_),
                        ..
                    }
            )
        )
    }
}

pub(crate) struct RuleSet {
    armed: Vec<Armed>,
    /// Rules that were removed before they had fired.
    retired: Vec<RuleStatus>,
    last_id: u64,
    faults: u64,
    seed: u64,
    disk: Limits,
}

struct Armed {
    rule: Rule,
    id: u64,
    picked: u64,
    /// How often the trigger has fired, which `times` limits.
    triggered: u64,
    /// How many requests have suffered, which is more for a sector that stays bad.
    fired: u64,
    random: Box<Random>,
    /// When a throttle let its last request go.
    last_release: Option<Instant>,
    bad: Ranges,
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
        let mut bad = Ranges::default();
        if rule.kind == Kind::BadSector && rule.trigger == Trigger::ALWAYS {
            bad.insert(rule.selector.range());
        }
        self.last_id += 1;
        let (id, random) = (self.last_id, Box::new(Random::new(self.seed, self.last_id)));
        let armed = Armed {
            rule,
            id,
            picked: 0,
            triggered: 0,
            fired: 0,
            random,
            last_release: None,
            bad,
        };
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

impl Armed {
    fn status(&self) -> RuleStatus {
        RuleStatus {
            id: self.id,
            rule: self.rule.to_string(),
            picked: self.picked,
            fired: self.fired,
        }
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

    /// Adds this rule's fault to the verdict, if it fires, and says in words what it does.
    fn strike(
        &mut self,
        request: &RequestInfo,
        now: Instant,
        disk: Limits,
        verdict: &mut Verdict,
    ) -> Option<String> {
        let is_due = self.is_due();
        let (hold, words) = match self.rule.kind {
            Kind::BadSector => return self.read_bad_sectors(request, is_due, verdict),
            _ if !is_due => return None,
            Kind::Hang => (None, "hangs".to_owned()),
            Kind::Delay { time, jitter, p99 } => {
                let time = self.delay(time, jitter, p99);
                (Some(time), format!("delayed by {}", Rounded(time)))
            }
            Kind::Throttle { iops, bandwidth } => {
                let ready = now + verdict.wait().unwrap_or_default();
                let time = self.throttle(request, ready, iops, bandwidth)?;
                (Some(time), format!("throttled for {}", Rounded(time)))
            }
            _ if verdict.effect.is_some() => return None,
            _ => {
                let (effect, words) = self.effect(request, disk)?;
                verdict.effect = Some(effect);
                self.triggered += 1;
                return Some(words);
            }
        };
        verdict.holds.push((self.id, hold));
        self.triggered += 1;
        Some(words)
    }

    /// With no trigger the sectors start bad. With one, each read that meets it spoils its own.
    fn read_bad_sectors(
        &mut self,
        request: &RequestInfo,
        is_due: bool,
        verdict: &mut Verdict,
    ) -> Option<String> {
        if is_due && self.rule.trigger != Trigger::ALWAYS && !self.bad.overlaps(&request.sectors())
        {
            self.triggered += 1;
            self.bad.insert(self.rule.selector.overlap(request));
        }
        (verdict.effect.is_none() && self.bad.overlaps(&request.sectors())).then(|| {
            verdict.effect = Some(Effect::Fail);
            "fails on a bad sector".to_owned()
        })
    }

    /// Log-normal with median `time` if there is a `p99`, plus or minus a uniform `jitter`.
    fn delay(&mut self, time: Duration, jitter: Duration, p99: Option<Duration>) -> Duration {
        let spread = |p99: Duration| {
            p99.div_duration_f64(time)
                .powf(self.random.normal() / NORMAL_P99)
        };
        let seconds = time.as_secs_f64() * p99.map_or(1.0, spread)
            + jitter.as_secs_f64() * (2.0 * self.random.fraction() - 1.0);
        Duration::from_secs_f64(seconds.clamp(0.0, MAX_DELAY.as_secs_f64()))
    }

    /// Spaces requests by their cost. Returns how long this one waits past `ready`, if at all.
    fn throttle(
        &mut self,
        request: &RequestInfo,
        ready: Instant,
        iops: Option<u64>,
        bandwidth: Option<u64>,
    ) -> Option<Duration> {
        let moved = if matches!(request.op, Op::Read | Op::Write) {
            request.bytes
        } else {
            0
        };
        let seconds =
            |amount: u64, rate: Option<u64>| rate.map_or(0.0, |rate| amount as f64 / rate as f64);
        let cost = Duration::from_secs_f64(seconds(1, iops).max(seconds(moved, bandwidth)));
        let release = (self.last_release.unwrap_or(ready) + cost).clamp(ready, ready + MAX_DELAY);
        self.last_release = Some(release);
        (release > ready).then(|| release - ready)
    }

    /// `None` if this request leaves the fault no room, as a write of the whole disk leaves `misdirect`.
    fn effect(&mut self, request: &RequestInfo, disk: Limits) -> Option<(Effect, String)> {
        let rule = self.id;
        Some(match self.rule.kind {
            Kind::Drop => (Effect::Drop, "acknowledged and ignored".to_owned()),
            Kind::Cut(lose) => (Effect::Cut { rule, lose }, "the power fails".to_owned()),
            Kind::Corrupt { bits } => {
                let bits = self.choose_bits(request, bits);
                let first = bits.first()?;
                let words = format!(
                    "bit {} of byte {} flipped, {} in all",
                    first % 8,
                    first / 8,
                    bits.len()
                );
                (Effect::Corrupt(bits), words)
            }
            Kind::Misdirect(target) => {
                let offset = self.choose_place(request, target, disk)?;
                (
                    Effect::Misdirect { offset },
                    format!("lands at sector {}", offset / SECTOR),
                )
            }
            Kind::Tear { shape, then } => {
                let tear = self.choose_tear(request, shape, disk);
                (Effect::Tear { rule, tear, then }, format!("torn, {tear}"))
            }
            _ => (Effect::Fail, "fails".to_owned()),
        })
    }

    fn choose_bits(&mut self, request: &RequestInfo, count: u64) -> BTreeSet<u64> {
        let sectors = self.rule.selector.overlap(request);
        let [start, end] =
            [sectors.start, sectors.end].map(|sector| (sector - request.sector) * SECTOR * 8);
        let mut bits = BTreeSet::new();
        while (bits.len() as u64) < count.min(end - start) {
            bits.insert(start + self.random.below(end - start));
        }
        bits
    }

    /// A block where the write fits, other than its own. A target off the disk wraps around.
    fn choose_place(&mut self, request: &RequestInfo, target: Target, disk: Limits) -> Option<u64> {
        let per_block = i128::from(disk.block / SECTOR);
        let places = (disk.size - request.bytes) / disk.block + 1;
        let own = i128::from(request.sector) / per_block;
        let place = match target {
            Target::To(sector) => (i128::from(sector) / per_block).min(i128::from(places - 1)),
            Target::By(sectors) => own + i128::from(sectors) / per_block,
            Target::Anywhere => own + 1 + i128::from(self.random.below(places - 1)),
        };
        let place = place.rem_euclid(places.into());
        (place != own).then(|| place as u64 * disk.block)
    }

    fn choose_tear(&mut self, request: &RequestInfo, shape: Shape, disk: Limits) -> Tear {
        match shape {
            Shape::Keep(bytes) => Tear::Prefix {
                bytes: bytes.min(request.bytes) as usize,
            },
            Shape::Pattern { pattern, unit } => {
                let unit = unit.unwrap_or(disk.block as usize);
                Tear::choose(pattern, unit, request.bytes as usize, self.random.next())
            }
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
