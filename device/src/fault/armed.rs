//! One armed rule: its counts, whether it fires on a request that it has picked, and how.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use super::ranges::Ranges;
use super::rule::{Kind, MAX_DELAY, Rule, Shape, Target, Trigger};
use super::{Effect, Verdict};
use crate::control::SECTOR;
use crate::powercut::Tear;
use crate::random::Random;
use crate::units::Rounded;
use crate::virtio::request::Limits;
use crate::{Op, RequestInfo, RuleStatus};

/// The 99th percentile of the standard normal distribution.
const NORMAL_P99: f64 = 2.326_347_874;

pub(super) struct Armed {
    pub(super) rule: Rule,
    pub(super) id: u64,
    picked: u64,
    /// How often the trigger has fired, which `times` limits.
    triggered: u64,
    /// How many requests have suffered, which is more for a sector that stays bad.
    pub(super) fired: u64,
    random: Box<Random>,
    /// When a throttle let its last request go.
    last_release: Option<Instant>,
    pub(super) bad: Ranges,
}

impl Armed {
    pub(super) fn new(rule: Rule, id: u64, seed: u64) -> Self {
        let mut bad = Ranges::default();
        if rule.kind == Kind::BadSector && rule.trigger == Trigger::ALWAYS {
            bad.insert(rule.selector.range());
        }
        let random = Box::new(Random::new(seed, id));
        Self {
            rule,
            id,
            picked: 0,
            triggered: 0,
            fired: 0,
            random,
            last_release: None,
            bad,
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
    pub(super) fn strike(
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
        verdict.hold(self.id, hold);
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
