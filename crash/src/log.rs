//! Reads a recording from a log in the format of dm-log-writes. The data stays in the file.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use faultblkd::writelog::{Flags, Reader};

use crate::cancel::Cancel;
use crate::recording::{Entry, Mark, Recording};
use crate::source::{FileSource, Source, clip};

/// The most entries in a log. Each takes about 100 bytes.
const MAX_ENTRIES: u64 = 50_000_000;

impl Recording {
    /// Reads `log`, whose writes were made to the raw image `base`. Neither is ever changed.
    pub fn open(base: impl AsRef<Path>, log: impl AsRef<Path>) -> Result<Self> {
        let base = Arc::new(FileSource::open(base)?);
        Self::from_log(base, log.as_ref(), &Cancel::default())
    }

    /// The same for a base that is open already, and in a way that can be interrupted.
    pub fn from_log(base: Arc<dyn Source>, log: &Path, cancel: &Cancel) -> Result<Self> {
        let data = Arc::new(FileSource::open(log)?);
        let recording = read(base, data, log, cancel);
        recording.with_context(|| format!("cannot use the log {}", log.display()))
    }
}

fn read(
    base: Arc<dyn Source>,
    data: Arc<dyn Source>,
    log: &Path,
    cancel: &Cancel,
) -> Result<Recording> {
    let reader = Reader::open(log)?;
    ensure!(
        reader.entries() <= MAX_ENTRIES,
        "it has more than {MAX_ENTRIES} entries"
    );
    let (size, stored) = (base.size(), data.extents()?);
    let mut recording = Recording::new(base, data, reader.sector_size().into(), Vec::new());
    recording.about.base_may_be_wrong = true;
    recording.about.hidden_overlap =
        Some("a missing wait: this log does not tell which requests overlapped".into());
    for entry in reader {
        cancel.check()?;
        let entry = entry?;
        let (number, end) = (entry.index, entry.offset.saturating_add(entry.len));
        ensure!(
            entry.len == 0 || end <= size,
            "entry {number} writes up to byte {end}, but the base image has only {size}: \
             was it recorded on another image?"
        );
        recording.marks.extend(entry.mark.map(|text| Mark {
            entry: number as u32,
            text,
        }));
        // A write of zeros is a hole in the log, and costs as little as a discard.
        let has_data = |&at: &u64| clip(&stored, at..at + entry.len).next().is_some();
        recording.entries.push(Entry {
            flush: entry.flags.contains(Flags::FLUSH),
            bytes: entry.offset..end,
            data_at: entry.data_at.filter(has_data),
            discard: entry.flags.contains(Flags::DISCARD),
            by_device: false,
            forced: entry.flags.contains(Flags::FUA),
        });
    }
    Ok(recording)
}
