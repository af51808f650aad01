//! What a workload did to a disk: its writes, flushes and marks, over a base image.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result};
use faultblkd::powercut::Flight;

use crate::regions::RegionMap;
use crate::source::Source;

/// One or more recordings that are explored into one report: generated workloads, say, or one
/// program under several schedules.
pub trait Workload: Sync {
    /// How many recordings there are.
    fn count(&self) -> u64 {
        1
    }

    /// Whether a report names a failure's recording by its number.
    fn is_series(&self) -> bool {
        self.count() > 1
    }

    /// The most states to try of recording `number`, when the settings allow `max_states`.
    fn budget(&self, number: u64, max_states: u64) -> u64 {
        let _ = number;
        max_states
    }

    /// Gives recording `number`, from 0. It is asked for again when one of its failures is
    /// shrunk, and must then be the same. Recordings with the same `Arc` as their base can share
    /// checks.
    fn record(&self, number: u64) -> Result<Recording>;
}

impl Workload for Recording {
    fn record(&self, _: u64) -> Result<Recording> {
        Ok(self.clone())
    }
}

impl Workload for Vec<Recording> {
    fn count(&self) -> u64 {
        self.len() as u64
    }

    fn record(&self, number: u64) -> Result<Recording> {
        let recording = self.get(number as usize).cloned();
        recording.with_context(|| format!("there is no recording {number}"))
    }
}

/// One request or mark. It is a flush, a write, both in that order, or neither.
#[derive(Clone, Debug, Default)]
pub(crate) struct Entry {
    pub(crate) flush: bool,
    /// Where it writes on the disk.
    pub(crate) bytes: Range<u64>,
    /// Where its data is in the log. Without any, it writes zeros.
    pub(crate) data_at: Option<u64>,
    pub(crate) discard: bool,
    /// It is durable as soon as it is answered.
    pub(crate) forced: bool,
    /// The device, and not the guest, may have added it, at a cut or a stop.
    pub(crate) by_device: bool,
    /// Which of several disks it went to.
    pub(crate) disk: u8,
}

impl Entry {
    pub(crate) fn is_write(&self) -> bool {
        !self.bytes.is_empty()
    }
}

/// A note that a workload left among its writes, such as "row 7 is committed".
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Mark {
    /// Its place among the entries. It had been made at every later point.
    pub entry: u32,
    /// What it says.
    pub text: String,
}

/// One run of a workload. It comes from a write log, by [`open`](Self::open), or from a
/// [`Recorder`](crate::Recorder).
#[derive(Clone)]
pub struct Recording {
    pub(crate) base: Arc<dyn Source>,
    /// Holds the data of the writes.
    pub(crate) data: Arc<dyn Source>,
    pub(crate) sector: u64,
    /// In the order in which they were carried out.
    pub(crate) entries: Vec<Entry>,
    /// When each entry was in flight, if the log tells. One without a flight was in flight alone.
    pub(crate) flights: Vec<Option<Flight>>,
    pub(crate) marks: Vec<Mark>,
    pub(crate) physical_block: Option<u64>,
    pub(crate) about: About,
}

/// What is known of a recording besides its entries.
#[derive(Clone, Default)]
pub(crate) struct About {
    pub(crate) name: Option<String>,
    pub(crate) regions: Option<Arc<dyn RegionMap>>,
    pub(crate) attachment: Option<Arc<dyn Any + Send + Sync>>,
    /// Whether the base was given apart from the writes, so that it may be the wrong image.
    pub(crate) base_may_be_wrong: bool,
    /// Why the base is not the image that was recorded on, if the log shows that.
    pub(crate) base_mismatch: Option<String>,
    /// The bytes of the base that were written while it was recorded, perhaps with zeros.
    pub(crate) preamble: Vec<Range<u64>>,
    /// Which of several disks has been taken away.
    pub(crate) lost_disk: Option<usize>,
    /// Why the log may not show which requests were in flight together.
    pub(crate) hidden_overlap: Option<String>,
    /// What else the report must list as not covered.
    pub(crate) gaps: Vec<String>,
    /// What the report must say about the log, and why a pass on it may mean nothing.
    pub(crate) notes: Vec<String>,
    pub(crate) doubts: Vec<String>,
}

impl About {
    /// Notes that the recording lacks `these` writes, for the reason that `note` gives.
    pub(crate) fn leave_out(&mut self, these: &str, note: String) {
        self.notes.push(note);
        self.doubts.push(format!("{these} were left out"));
        self.gaps.push(these.into());
    }

    pub(crate) fn not_covered(&self) -> impl Iterator<Item = String> {
        self.hidden_overlap.iter().chain(&self.gaps).cloned()
    }
}

impl Recording {
    pub(crate) fn new(
        base: Arc<dyn Source>,
        data: Arc<dyn Source>,
        sector: u64,
        entries: Vec<Entry>,
    ) -> Self {
        Self {
            base,
            data,
            sector,
            entries,
            flights: Vec::new(),
            marks: Vec::new(),
            physical_block: None,
            about: About::default(),
        }
    }

    /// Gives it a name for the report, such as that of its schedule.
    pub fn named(mut self, name: impl Into<String>) -> Self {
        self.about.name = Some(name.into());
        self
    }

    /// Has the report name the parts of the disk.
    pub fn with_regions(mut self, regions: impl RegionMap + 'static) -> Self {
        self.about.regions = Some(Arc::new(regions));
        self
    }

    /// Carries a value to the checker, which gets it from
    /// [`Timeline::attachment`](crate::Timeline::attachment).
    pub fn attach(mut self, value: impl Any + Send + Sync) -> Self {
        self.about.attachment = Some(Arc::new(value));
        self
    }

    /// Vouches for a log that the caller wrote itself, with each request finished before the next
    /// and on this very base. The report then has no caveat about either.
    pub fn one_at_a_time(mut self) -> Self {
        self.about.hidden_overlap = None;
        self.about.base_may_be_wrong = false;
        self
    }

    /// Vouches that the base was copied before the workload ran, so that a workload which leaves
    /// the disk as it found it is not mistaken for a log on the wrong base.
    pub fn on_copied_base(mut self) -> Self {
        self.about.base_may_be_wrong = false;
        self
    }

    pub(crate) fn has_writes(&self) -> bool {
        self.entries.iter().any(Entry::is_write)
    }
}
