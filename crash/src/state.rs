//! A crash state, and the short name that reproduces it.
//!
//! A state is a point in the log and the damage done to the writes at risk there; every other
//! write before the point is on the disk. Entries count from 0.
//!
//! ```text
//! at120                     entries 0 to 119 were submitted
//! lose95  lose100-110       these writes are lost
//! lose97.2  lose97.4-7      these sectors of write 97 are lost
//! tear97.0.prefix37         sector 0 of write 97 is torn inside
//! STATE/STATE/...           what runs after each cut is cut in its turn
//! ```

use std::fmt;
use std::ops::{Add, Range, Sub};
use std::str::FromStr;

use faultblkd::powercut::Tear;

/// What a cut did to a write, or to a run of them.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Damage {
    /// Every write among these entries is lost. The first and the last are writes.
    Lost(Range<u32>),
    /// Some sectors of one write are lost.
    Sectors { entry: u32, lost: Range<u64> },
    /// One sector of a write is torn inside.
    Bytes { entry: u32, sector: u64, tear: Tear },
}

impl Damage {
    pub(crate) fn entries(&self) -> Range<u32> {
        match *self {
            Self::Lost(ref entries) => entries.clone(),
            Self::Sectors { entry, .. } | Self::Bytes { entry, .. } => entry..entry + 1,
        }
    }

    /// The sectors harmed, counted from the start of the write; `None` for all.
    pub(crate) fn sectors(&self) -> Option<Range<u64>> {
        match *self {
            Self::Lost(_) => None,
            Self::Sectors { ref lost, .. } => Some(lost.clone()),
            Self::Bytes { sector, .. } => Some(sector..sector + 1),
        }
    }

    /// Appends the loss of `sectors` to `list`, joined to the loss before it if they touch.
    pub fn push_sectors(list: &mut Vec<Self>, entry: u32, sectors: Range<u64>) {
        match list.last_mut() {
            Some(Self::Sectors { entry: last, lost })
                if *last == entry && lost.end >= sectors.start =>
            {
                lost.end = lost.end.max(sectors.end);
            }
            _ => list.push(Self::Sectors {
                entry,
                lost: sectors,
            }),
        }
    }
}

/// One way for the disk to be after a cut.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct State {
    /// How many entries had been submitted. Some may still have been in flight.
    pub point: u32,
    /// In order of entry, then sector, with no overlap.
    pub damage: Vec<Damage>,
}

impl State {
    /// The state that keeps everything before `point`.
    pub fn prefix(point: u32) -> Self {
        Self {
            point,
            damage: Vec::new(),
        }
    }

    pub(crate) fn damage_to(&self, entry: u32) -> &[Damage] {
        let rest = &self.damage[self.damage.partition_point(|it| it.entries().end <= entry)..];
        &rest[..rest.partition_point(|it| it.entries().start <= entry)]
    }

    /// The first entry that is harmed, or the point if none is.
    pub(crate) fn intact_until(&self) -> u32 {
        self.damage
            .first()
            .map_or(self.point, |first| first.entries().start)
    }

    /// This state with each torn write lost whole.
    pub(crate) fn untorn(&self) -> Self {
        let whole = self
            .damage
            .iter()
            .map(|damage| Damage::Lost(damage.entries()));
        let mut damage: Vec<_> = whole.collect();
        damage.dedup();
        Self {
            point: self.point,
            damage,
        }
    }
}

/// Names a state, by each of the cuts that lead to it. It is parsed from and shown as text such as
/// `at120,lose97.4-7`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StateName {
    /// There is at least one.
    cuts: Vec<State>,
}

impl StateName {
    /// The workload's cut, and then each later one.
    #[doc(hidden)]
    pub fn cuts(&self) -> &[State] {
        &self.cuts
    }

    /// Adds a cut of what ran after the last.
    pub(crate) fn then(mut self, cut: State) -> Self {
        self.cuts.push(cut);
        self
    }
}

impl From<State> for StateName {
    fn from(cut: State) -> Self {
        Self { cuts: vec![cut] }
    }
}

/// Writes a range as `7` or `7-9`.
pub(crate) struct Inclusive<T>(pub(crate) Range<T>);

impl<T: Copy + PartialEq + From<u8> + Sub<Output = T> + fmt::Display> fmt::Display
    for Inclusive<T>
{
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.0.start, self.0.end - T::from(1)) {
            (first, last) if first == last => write!(f, "{first}"),
            (first, last) => write!(f, "{first}-{last}"),
        }
    }
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Lost(entries) => write!(f, "lose{}", Inclusive(entries.clone())),
            Self::Sectors { entry, lost } => write!(f, "lose{entry}.{}", Inclusive(lost.clone())),
            Self::Bytes {
                entry,
                sector,
                tear,
            } => {
                write!(f, "tear{entry}.{sector}.")?;
                match tear {
                    Tear::Prefix { bytes } => write!(f, "prefix{bytes}"),
                    Tear::Suffix { bytes } => write!(f, "suffix{bytes}"),
                    Tear::Random { seed, .. } => write!(f, "random{seed}"),
                    Tear::Garbage { at, len, seed } => write!(f, "garbage{at}+{len}+{seed}"),
                    _ => unreachable!("the explorer makes no other tear"),
                }
            }
        }
    }
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "at{}", self.point)?;
        self.damage
            .iter()
            .try_for_each(|damage| write!(f, ",{damage}"))
    }
}

impl fmt::Display for StateName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.cuts.iter().map(State::to_string)).join("/"))
    }
}

/// A number that can be the last of a range.
fn index<T: FromStr + Copy + Into<u64>>(text: &str) -> Option<T> {
    let bits = 8 * size_of::<T>() as u32;
    text.parse()
        .ok()
        .filter(|&number: &T| number.into() < u64::MAX >> (64 - bits))
}

fn range<T: FromStr + Copy + Ord + Into<u64> + From<u8> + Add<Output = T>>(
    text: &str,
) -> Option<Range<T>> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let (first, last): (T, T) = (index(first)?, index(last)?);
    (first <= last).then(|| first..last + T::from(1))
}

fn tear(text: &str) -> Option<Tear> {
    let (pattern, numbers) = text.split_at(text.find(|c: char| c.is_ascii_digit())?);
    Some(
        match (pattern, &numbers.split('+').collect::<Vec<_>>()[..]) {
            ("prefix", [bytes]) => Tear::Prefix {
                bytes: bytes.parse().ok()?,
            },
            ("suffix", [bytes]) => Tear::Suffix {
                bytes: bytes.parse().ok()?,
            },
            ("random", [seed]) => Tear::Random {
                unit: 1,
                seed: seed.parse().ok()?,
            },
            ("garbage", [at, len, seed]) => Tear::Garbage {
                at: at.parse().ok()?,
                len: len.parse().ok()?,
                seed: seed.parse().ok()?,
            },
            _ => return None,
        },
    )
}

fn damage(text: &str) -> Option<Damage> {
    let (verb, rest) = text.split_at_checked(4)?;
    Some(match (verb, &rest.split('.').collect::<Vec<_>>()[..]) {
        ("lose", [entries]) => Damage::Lost(range(entries)?),
        ("lose", [entry, sectors]) => Damage::Sectors {
            entry: index(entry)?,
            lost: range(sectors)?,
        },
        ("tear", [entry, sector, how]) => Damage::Bytes {
            entry: index(entry)?,
            sector: index(sector)?,
            tear: tear(how)?,
        },
        _ => return None,
    })
}

impl FromStr for State {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut parts = text.split(',');
        let point = parts
            .next()
            .and_then(|first| index(first.strip_prefix("at")?));
        let mut state = Self::prefix(point.ok_or("a state starts with its point, as in at120")?);
        for part in parts {
            let next = damage(part).ok_or_else(|| {
                format!("{part:?} is not like lose7, lose7-9, lose7.0-3 or tear7.0.prefix37")
            })?;
            if state
                .damage
                .last()
                .is_some_and(|last| !precedes(last, &next))
            {
                return Err(format!(
                    "{part} is out of order, or overlaps the part before it"
                ));
            }
            state.damage.push(next);
        }
        Ok(state)
    }
}

fn precedes(first: &Damage, second: &Damage) -> bool {
    match (first.sectors(), second.sectors()) {
        (Some(one), Some(other)) if first.entries() == second.entries() => one.end <= other.start,
        _ => first.entries().end <= second.entries().start,
    }
}

impl FromStr for StateName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let cuts = text.split('/').map(str::parse).collect::<Result<_, _>>()?;
        Ok(Self { cuts })
    }
}
