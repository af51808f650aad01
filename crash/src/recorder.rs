//! A disk in memory that records what is done to it, for code that runs in this process.
//!
//! It serves a workload, whose recording is then explored. It also serves a recovery: as a private,
//! writable view of a crash state, whose recording the explorer can crash in turn.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;

use crate::recording::{Entry, Mark, Recording};
use crate::source::{Source, Zeros, bounded, part};

const SECTOR: u64 = 512;

/// A copy-on-write disk with sectors of 512 bytes. Read it as a [`Source`]. Each call counts as
/// one request that is answered before the next.
pub struct Recorder {
    base: Arc<dyn Source>,
    changes: Mutex<Changes>,
}

#[derive(Default)]
struct Changes {
    entries: Vec<Entry>,
    marks: Vec<Mark>,
    data: Vec<u8>,
    /// From the offset of each sector written to its newest bytes in `data`.
    sectors: BTreeMap<u64, u64>,
}

impl Recorder {
    /// Starts as `base`, which is never changed.
    pub fn new(base: Arc<dyn Source>) -> Self {
        Self {
            base,
            changes: Mutex::default(),
        }
    }

    /// Starts as `size` zeros, rounded up to whole sectors.
    pub fn blank(size: u64) -> Self {
        Self::new(Arc::new(Zeros(size.next_multiple_of(SECTOR))))
    }

    fn changes(&self) -> MutexGuard<'_, Changes> {
        self.changes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Writes `data`. A sector that it covers in part is written whole, as a page cache would.
    pub fn write_at(&self, offset: u64, data: &[u8]) -> Result<()> {
        let given = bounded(offset, data.len(), self.size())?;
        if given.is_empty() {
            return Ok(());
        }
        let bytes = offset / SECTOR * SECTOR..given.end.next_multiple_of(SECTOR);
        let mut changes = self.changes();
        let stored = changes.data.len() as u64;
        if bytes == given {
            changes.data.extend_from_slice(data);
        } else {
            let mut whole = vec![0; (bytes.end - bytes.start) as usize];
            self.read_through(&changes, bytes.start, &mut whole)?;
            whole[part(&given, bytes.start)].copy_from_slice(data);
            changes.data.append(&mut whole);
        }
        let step = SECTOR as usize;
        let places = bytes.clone().step_by(step).zip((stored..).step_by(step));
        changes.sectors.extend(places);
        changes.entries.push(Entry {
            bytes,
            data_at: Some(stored),
            ..Entry::default()
        });
        Ok(())
    }

    /// Makes every write so far durable.
    pub fn flush(&self) {
        self.changes().entries.push(Entry {
            flush: true,
            ..Entry::default()
        });
    }

    /// Leaves a note that a checker sees in every later state, such as what has been promised.
    pub fn mark(&self, text: impl Into<String>) {
        let mut changes = self.changes();
        let (entry, text) = (changes.entries.len() as u32, text.into());
        changes.marks.push(Mark { entry, text });
        changes.entries.push(Entry::default());
    }

    /// Takes all that has been recorded, which leaves the disk as its base again.
    pub fn finish(&self) -> Recording {
        let changes = std::mem::take(&mut *self.changes());
        let data = Arc::new(changes.data);
        Recording {
            marks: changes.marks,
            ..Recording::new(self.base.clone(), data, SECTOR, changes.entries)
        }
    }

    pub(crate) fn written(&self) -> Vec<Range<u64>> {
        let changes = self.changes();
        let writes = changes.entries.iter().filter(|entry| entry.is_write());
        writes.map(|entry| entry.bytes.clone()).collect()
    }

    fn read_through(&self, changes: &Changes, offset: u64, data: &mut [u8]) -> Result<()> {
        self.base.read_at(offset, data)?;
        let end = offset + data.len() as u64;
        for (&sector, &stored) in changes.sectors.range(offset / SECTOR * SECTOR..end) {
            let common = sector.max(offset)..end.min(sector + SECTOR);
            let newest = &changes.data[stored as usize..][part(&common, sector)];
            data[part(&common, offset)].copy_from_slice(newest);
        }
        Ok(())
    }
}

impl Source for Recorder {
    fn size(&self) -> u64 {
        self.base.size()
    }

    fn read_at(&self, offset: u64, data: &mut [u8]) -> Result<()> {
        self.read_through(&self.changes(), offset, data)
    }
}
