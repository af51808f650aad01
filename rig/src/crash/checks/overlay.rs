//! A copy-on-write block device over a crash state. It logs what is done to it, so that the
//! recovery which ran on it can be crashed in turn.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::Result;
use fs_core::{BlockDevice, DeviceError, Layout};

use crate::crash::source::Source;
use crate::crash::states::{Cache, Entry, Timeline};

const SECTOR: usize = 512;

pub(super) struct Overlay {
    below: Arc<dyn Source>,
    changes: Mutex<Changes>,
}

#[derive(Default)]
struct Changes {
    entries: Vec<Entry>,
    data: Vec<u8>,
    /// From the offset of each sector written to its newest bytes in `data`.
    sectors: BTreeMap<u64, usize>,
    /// The host's failure to read an input, which must not pass for damage to the state.
    trouble: Option<anyhow::Error>,
}

impl Overlay {
    pub(super) fn new(below: Arc<dyn Source>) -> Arc<Self> {
        Arc::new(Self {
            below,
            changes: Mutex::default(),
        })
    }

    fn changes(&self) -> MutexGuard<'_, Changes> {
        self.changes
            .lock()
            .unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    /// Fails if the inputs could not be read at some time.
    pub(super) fn inputs_were_read(&self) -> Result<()> {
        self.changes().trouble.take().map_or(Ok(()), Err)
    }

    pub(super) fn written(&self) -> Vec<Range<u64>> {
        let changes = self.changes();
        changes
            .entries
            .iter()
            .filter(|entry| entry.is_write())
            .map(|entry| entry.bytes.clone())
            .collect()
    }

    /// Reads whole sectors.
    pub(super) fn read(&self, offset: u64, data: &mut [u8]) -> Result<()> {
        self.below.read(offset, data)?;
        let changes = self.changes();
        for (&sector, &stored) in changes.sectors.range(offset..offset + data.len() as u64) {
            data[(sector - offset) as usize..][..SECTOR]
                .copy_from_slice(&changes.data[stored..][..SECTOR]);
        }
        Ok(())
    }

    /// Takes what has been written so far, as a timeline of its own.
    pub(super) fn take_timeline(&self, cache: Cache) -> Result<Arc<Timeline>> {
        let Changes { entries, data, .. } = std::mem::take(&mut *self.changes());
        Timeline::new(
            self.below.clone(),
            Arc::new(data),
            SECTOR as u64,
            entries,
            cache,
        )
        .map(Arc::new)
    }

    fn end_of(&self, offset: u64, data: &[u8]) -> Result<u64, DeviceError> {
        let end = offset.checked_add(data.len() as u64);
        end.filter(|&end| end <= self.size())
            .ok_or(DeviceError::Failed)
    }
}

impl BlockDevice for Overlay {
    fn size(&self) -> u64 {
        self.below.size()
    }

    fn read_at(&self, offset: u64, data: &mut [u8]) -> Result<(), DeviceError> {
        self.end_of(offset, data)?;
        self.read(offset, data).map_err(|error| {
            self.changes().trouble = Some(error);
            DeviceError::Failed
        })
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> Result<(), DeviceError> {
        let bytes = offset..self.end_of(offset, data)?;
        let mut changes = self.changes();
        let stored = changes.data.len();
        changes.data.extend_from_slice(data);
        changes.sectors.extend(
            bytes
                .clone()
                .step_by(SECTOR)
                .zip((stored..).step_by(SECTOR)),
        );
        changes.entries.push(Entry {
            bytes,
            data_at: Some(stored as u64),
            ..Entry::default()
        });
        Ok(())
    }

    fn flush(&self) -> Result<(), DeviceError> {
        self.changes().entries.push(Entry {
            flush: true,
            ..Entry::default()
        });
        Ok(())
    }
}

/// The layout of `image`, if it is in one of our formats.
pub(crate) fn layout(image: &Arc<dyn Source>) -> Option<Layout> {
    Layout::read(&*Overlay::new(image.clone())).ok()
}
