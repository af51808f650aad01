//! A base image and the writes made to it, with what is at risk at every point.
//!
//! Point `p` is the time when entries `0..p` have been issued. If the last is a write it may still
//! be in flight; if it is a flush, it has completed. The data stays where it is, in the log.

use std::ops::Range;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, ensure};
use faultblkd::powercut::{AtRisk, WriteId};
use faultblkd::writelog::{Flags, Reader};

use super::index::Index;
use super::{Cache, Damage, Hashes, State};
use crate::crash::source::{self, Input, Source};

/// The most entries in a log. Each takes about 100 bytes.
const MAX_ENTRIES: u64 = 50_000_000;

/// A flush, a write, both in that order, or neither.
#[derive(Clone, Debug, Default)]
pub(crate) struct Entry {
    pub(crate) flush: bool,
    /// Where it writes on the disk.
    pub(crate) bytes: Range<u64>,
    /// Where its data is in the log. A discard has none, and writes zeros.
    pub(crate) data_at: Option<u64>,
    /// It is durable as soon as it completes.
    pub(crate) forced: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct Mark {
    pub(crate) entry: u32,
    pub(crate) text: String,
}

pub(crate) struct Timeline {
    pub(super) base: Arc<dyn Source>,
    pub(super) data: Arc<dyn Source>,
    /// The bytes that the disk writes as one.
    pub(crate) sector: u64,
    pub(crate) entries: Vec<Entry>,
    pub(crate) marks: Vec<Mark>,
    pub(super) index: Index,
    /// The entries that write, and those of them that are forced.
    writes: Vec<u32>,
    forced: Vec<u32>,
    /// For each point, the entry before which all is durable.
    durable_until: Vec<u32>,
    pub(super) hashes: Hashes,
    extents: OnceLock<Vec<Range<u64>>>,
}

impl Timeline {
    /// Reads a log in the format of dm-log-writes.
    pub(crate) fn load(base: Arc<dyn Source>, log: &Path, cache: Cache) -> Result<Self> {
        let data = Arc::new(Input::open(log)?);
        let read = || {
            let reader = Reader::open(log)?;
            ensure!(
                reader.entries() <= MAX_ENTRIES,
                "it has more than {MAX_ENTRIES} entries"
            );
            let sector = reader.sector_size().into();
            let (mut entries, mut marks) = (Vec::new(), Vec::new());
            for entry in reader {
                let entry = entry?;
                let (number, end) = (entry.index, entry.offset.saturating_add(entry.len));

                ensure!(
                    entry.len == 0 || end <= base.size(),
                    "entry {number} writes up to byte {end}, but the base image has only {}: \
                     was it recorded on another image?",
                    base.size()
                );
                marks.extend(entry.mark.map(|text| Mark {
                    entry: number as u32,
                    text,
                }));
                entries.push(Entry {
                    flush: entry.flags.contains(Flags::FLUSH),
                    bytes: entry.offset..end,
                    data_at: entry.data_at,
                    forced: entry.flags.contains(Flags::FUA),
                });
            }
            Ok(Self {
                marks,
                ..Self::new(base, data, sector, entries, cache)?
            })
        };
        read().with_context(|| format!("cannot use the log {}", log.display()))
    }

    pub(crate) fn new(
        base: Arc<dyn Source>,
        data: Arc<dyn Source>,
        sector: u64,
        mut entries: Vec<Entry>,
        cache: Cache,
    ) -> Result<Self> {
        for entry in &mut entries {
            entry.forced = entry.is_write() && (entry.forced || cache == Cache::WriteThrough);
        }
        let numbered = (0..).zip(&entries).filter(|(_, entry)| entry.is_write());
        let forced = numbered.clone().filter(|(_, entry)| entry.forced);
        let mut timeline = Self {
            index: Index::new(numbered.clone().map(|(n, entry)| (n, entry.bytes.clone())))?,
            writes: numbered.map(|(n, _)| n).collect(),
            forced: forced.map(|(n, _)| n).collect(),
            durable_until: durable_until(&entries),
            marks: Vec::new(),
            hashes: Hashes::default(),
            extents: OnceLock::new(),
            base,
            data,
            sector,
            entries,
        };
        timeline.hashes = Hashes::new(&timeline, 0..0)?;
        Ok(timeline)
    }

    /// The last point.
    pub(crate) fn end(&self) -> u32 {
        self.entries.len() as u32
    }

    pub(crate) fn size(&self) -> u64 {
        self.base.size()
    }

    pub(crate) fn entry(&self, number: u32) -> &Entry {
        &self.entries[number as usize]
    }

    /// The writes among `entries`.
    pub(crate) fn writes(&self, entries: Range<u32>) -> &[u32] {
        within(&self.writes, entries)
    }

    pub(crate) fn sectors_in(&self, write: u32) -> u64 {
        let bytes = &self.entry(write).bytes;
        (bytes.end - bytes.start) / self.sector
    }

    /// The entries from the oldest write that is at risk at `point`. Forced writes may be among them.
    pub(crate) fn unsettled(&self, point: u32) -> Range<u32> {
        self.durable_until[point as usize]..point
    }

    pub(crate) fn is_at_risk(&self, write: u32, point: u32) -> bool {
        self.unsettled(point).contains(&write) && (write + 1 == point || !self.entry(write).forced)
    }

    /// The power-cut model's account at `point`.
    pub(super) fn at_risk(&self, point: u32) -> AtRisk<u32> {
        let mut account = Account::default();
        self.unsettled(point)
            .for_each(|number| account.issue(number, self.entry(number)));
        account.at_risk
    }

    /// The loss of every write among `entries` that is at risk at `point`.
    pub(crate) fn lose(&self, entries: Range<u32>, point: u32) -> impl Iterator<Item = Damage> {
        let mut start = entries.start.max(self.unsettled(point).start);
        let end = entries.end.min(point);
        let durable = within(&self.forced, start..end.min(point.saturating_sub(1)));
        durable
            .iter()
            .copied()
            .chain([end])
            .filter_map(move |stop| {
                let writes = self.writes(std::mem::replace(&mut start, stop + 1)..stop);
                Some(Damage::Lost(*writes.first()?..writes.last()? + 1))
            })
    }

    /// The writes that `state` loses or tears.
    pub(crate) fn damaged(&self, state: &State) -> Vec<u32> {
        let each = state
            .damage
            .iter()
            .flat_map(|damage| self.writes(damage.entries()));
        let mut writes: Vec<u32> = each.copied().collect();
        writes.dedup();
        writes
    }

    /// How many writes `state` loses, and how many it tears.
    pub(crate) fn count_damage(&self, state: &State) -> (usize, usize) {
        let (mut lost, mut torn) = (0, 0);
        for damage in state
            .damage
            .chunk_by(|one, other| one.entries() == other.entries())
        {
            match &damage[0] {
                Damage::Lost(entries) => lost += self.writes(entries.clone()).len(),
                _ => torn += 1,
            }
        }
        (lost, torn)
    }

    /// Refuses a state that no cut could leave.
    pub(super) fn admit(&self, state: &State) -> Result<()> {
        ensure!(
            state.point <= self.end(),
            "{state} is past the log's {} entries",
            self.end()
        );
        for damage in &state.damage {
            let entries = damage.entries();
            ensure!(
                self.lose(entries.clone(), state.point)
                    .eq([Damage::Lost(entries.clone())]),
                "{damage} names an entry that is not a write at risk at point {}",
                state.point
            );
            let sectors = self.sectors_in(entries.start);
            ensure!(
                damage.sectors().is_none_or(|harmed| harmed.end <= sectors),
                "{damage} is past the end of a write of {sectors} sectors"
            );
        }
        Ok(())
    }

    /// The bytes that may hold data at some point.
    pub(super) fn extents(&self) -> Result<&[Range<u64>]> {
        if let Some(known) = self.extents.get() {
            return Ok(known);
        }
        let mut all = self.base.extents()?;
        let with_data = self.entries.iter().filter(|entry| entry.data_at.is_some());
        all.extend(with_data.map(|entry| entry.bytes.clone()));
        Ok(self.extents.get_or_init(|| source::union(all)))
    }
}

impl Entry {
    pub(crate) fn is_write(&self) -> bool {
        !self.bytes.is_empty()
    }
}

fn within(sorted: &[u32], range: Range<u32>) -> &[u32] {
    let rest = &sorted[sorted.partition_point(|&n| n < range.start)..];
    &rest[..rest.partition_point(|&n| n < range.end)]
}

/// Tells the device's model what a log says happened.
#[derive(Default)]
struct Account {
    at_risk: AtRisk<u32>,
    forced_in_flight: Option<WriteId>,
}

impl Account {
    fn issue(&mut self, number: u32, entry: &Entry) {
        if let Some(completed) = self.forced_in_flight.take() {
            self.at_risk.make_durable(completed);
        }
        if entry.flush {
            self.at_risk.flushed(self.at_risk.barrier());
        }
        while self.at_risk.pop_durable().is_some() {}
        if entry.is_write() {
            let write = self.at_risk.write(entry.bytes.clone(), number);
            self.forced_in_flight = entry.forced.then_some(write);
        }
    }
}

fn durable_until(entries: &[Entry]) -> Vec<u32> {
    let mut account = Account::default();
    let after_each = (0..).zip(entries).map(|(number, entry)| {
        account.issue(number, entry);
        account
            .at_risk
            .iter()
            .next()
            .map_or(number + 1, |oldest| oldest.payload)
    });
    [0].into_iter().chain(after_each).collect()
}
