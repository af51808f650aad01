//! The bytes of a crash state, read from the base and the log without building an image.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;

use crate::source::{self, Source, part};
use crate::state::{Damage, State};
use crate::timeline::Timeline;

/// The disk that one state leaves. Read it as a [`Source`]; it is cheap to clone.
#[derive(Clone)]
pub struct CrashImage {
    pub(crate) timeline: Arc<Timeline>,
    pub(crate) state: State,
}

impl CrashImage {
    pub(crate) fn new(timeline: &Arc<Timeline>, state: State) -> Self {
        Self {
            timeline: timeline.clone(),
            state,
        }
    }

    /// The disk that keeps every write before `point`, or before the end if that is earlier.
    pub fn prefix(timeline: &Arc<Timeline>, point: u32) -> Self {
        Self::new(timeline, State::prefix(point.min(timeline.end())))
    }

    /// The disk that loses every write that is at risk at `point`, or at the end if that is earlier.
    pub fn durable(timeline: &Arc<Timeline>, point: u32) -> Self {
        let point = point.min(timeline.end());
        let damage = timeline.lose(0..point, point).collect();
        Self::new(timeline, State { point, damage })
    }

    /// How many entries had been submitted at the cut.
    pub fn point(&self) -> u32 {
        self.state.point
    }

    /// The recording that was cut short: the workload's, or that of a recovery.
    pub fn timeline(&self) -> &Arc<Timeline> {
        &self.timeline
    }

    /// What the cut did to the write at `entry`, if it did not leave it whole: "lost" or "torn".
    pub fn damage_to(&self, entry: u32) -> Option<&'static str> {
        self.state.damage_to(entry).first().map(|it| match it {
            Damage::Lost(_) => "lost",
            _ => "torn",
        })
    }

    /// The disk of a state that a user named, if a cut could leave it.
    pub(crate) fn named(timeline: &Arc<Timeline>, state: &State) -> Result<Self> {
        timeline.validate(state)?;
        Ok(Self::new(timeline, state.clone()))
    }

    /// The bytes outside which this disk is the same as another state of its timeline.
    pub(crate) fn differences(&self, other: &State) -> Vec<Range<u64>> {
        let timeline = &self.timeline;
        let (one, mut changed) = timeline.nearest_prefix(&self.state);
        let (another, more) = timeline.nearest_prefix(other);
        changed.extend(more);
        changed.extend(timeline.written(one.min(another)..one.max(another)));
        source::union(changed)
    }
}

impl Source for CrashImage {
    fn size(&self) -> u64 {
        self.timeline.size()
    }

    fn read_at(&self, offset: u64, data: &mut [u8]) -> Result<()> {
        source::bounded(offset, data.len(), self.size())?;
        self.timeline.read(&self.state, offset, data)
    }

    fn extents(&self) -> Result<Vec<Range<u64>>> {
        let usual = self.timeline.extents()?.iter().cloned();
        let all = usual.chain(self.timeline.garbled(&self.state));
        Ok(source::union(all.collect()))
    }

    fn verify(&self) -> Result<()> {
        self.timeline.verify()
    }

    fn disks(&self) -> Vec<Range<u64>> {
        self.timeline.base.disks()
    }
}

impl Timeline {
    pub(crate) fn read(&self, state: &State, offset: u64, data: &mut [u8]) -> Result<()> {
        for (run, writes) in self.index.runs(offset..offset + data.len() as u64) {
            self.read_run(state, writes, run.start, &mut data[part(&run, offset)])?;
        }
        Ok(())
    }

    /// Reads the newest whole version that `writes` left, then lays the torn ones over it.
    fn read_run(&self, state: &State, writes: &[u32], offset: u64, data: &mut [u8]) -> Result<()> {
        let mut torn = Vec::new();
        let mut before = state.point;
        loop {
            let Some(&write) = writes[..writes.partition_point(|&n| n < before)].last() else {
                break self.base.read_at(offset, data)?;
            };
            match state.damage_to(write) {
                [] => break self.read_write(write, offset, data)?,
                [Damage::Lost(entries)] => before = entries.start,
                damage => {
                    torn.push((write, damage));
                    before = write;
                }
            }
        }
        let mut oldest_first = torn.into_iter().rev();
        oldest_first.try_for_each(|(write, damage)| self.lay_torn(write, damage, offset, data))
    }

    fn lay_torn(&self, write: u32, damage: &[Damage], offset: u64, data: &mut [u8]) -> Result<()> {
        let wanted = offset..offset + data.len() as u64;
        let clip = |bytes: &Range<u64>| {
            bytes.start.clamp(wanted.start, wanted.end)..bytes.end.clamp(wanted.start, wanted.end)
        };
        let mut kept_from = offset;
        for harm in damage {
            let bytes = self
                .torn_bytes(harm)
                .expect("a lost write has no other damage");
            let seen = clip(&bytes);
            self.read_write(
                write,
                kept_from,
                &mut data[part(&(kept_from..seen.start), offset)],
            )?;
            kept_from = seen.end;
            if let (Damage::Bytes { tear, .. }, false) = (harm, seen.is_empty()) {
                let (mut new, mut old) =
                    (vec![0; self.sector as usize], vec![0; self.sector as usize]);
                self.read_write(write, bytes.start, &mut new)?;
                old[part(&seen, bytes.start)].copy_from_slice(&data[part(&seen, offset)]);
                tear.apply(&new, &mut old);
                data[part(&seen, offset)].copy_from_slice(&old[part(&seen, bytes.start)]);
            }
        }
        self.read_write(
            write,
            kept_from,
            &mut data[part(&(kept_from..wanted.end), offset)],
        )
    }

    /// Reads what `write` put at `offset` on the disk.
    pub(crate) fn read_write(&self, write: u32, offset: u64, data: &mut [u8]) -> Result<()> {
        let entry = self.entry(write);
        match entry.data_at {
            Some(start) => self
                .data
                .read_at(start + (offset - entry.bytes.start), data)?,
            None => data.fill(0),
        }
        Ok(())
    }

    /// Where on the disk `damage` is, if it is to part of a write.
    pub(crate) fn torn_bytes(&self, damage: &Damage) -> Option<Range<u64>> {
        let start = self.entry(damage.entries().start).bytes.start;
        let sectors = damage.sectors()?;
        Some(start + sectors.start * self.sector..start + sectors.end * self.sector)
    }

    /// The sectors that `state` tears inside. Garbage can land there even if no write has data.
    fn garbled(&self, state: &State) -> impl Iterator<Item = Range<u64>> {
        let inside = state.damage.iter();
        let inside = inside.filter(|damage| matches!(damage, Damage::Bytes { .. }));
        inside.filter_map(|damage| self.torn_bytes(damage))
    }

    /// A point, and the bytes outside which `state` equals the prefix there: the state's own
    /// point if it keeps most writes since the first damage, or else the point of that damage.
    pub(crate) fn nearest_prefix(&self, state: &State) -> (u32, Vec<Range<u64>>) {
        let first = state.intact_until();
        let lost = state
            .damage
            .iter()
            .filter(|damage| damage.sectors().is_none());
        let mut changed: Vec<_> = self.garbled(state).collect();
        if 2 * self.count_damage(state).0 <= self.writes(first..state.point).len() {
            for damage in &state.damage {
                match self.torn_bytes(damage) {
                    Some(bytes) => changed.extend(self.mutable(damage.entries().start, bytes)),
                    None => changed.extend(self.written(damage.entries())),
                }
            }
            return (state.point, changed);
        }
        let mut kept_from = first;
        for gap in lost
            .map(Damage::entries)
            .chain(std::iter::once(state.point..state.point))
        {
            changed.extend(self.written(kept_from..gap.start));
            kept_from = gap.end;
        }
        (first, changed)
    }
}
