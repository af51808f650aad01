//! The logs of several disks as one recording, and that recording with a disk lost.

use std::iter::Peekable;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use faultblkd::powercut::Flight;

use crate::joined::{DiskMap, Filled, Joined};
use crate::recording::{About, Entry, Mark, Recording, Workload};

/// An entry of one disk's log, on its way into the whole.
struct Timed {
    /// Orders it among those of the other disks. At one time, the answer to a flush comes first.
    order: (u64, bool),
    entry: Entry,
    flight: Option<Flight>,
    mark: Option<String>,
}

/// Merges logs whose times are on one clock. Each keeps its own order. Every mark is in all of them,
/// and stands once in the whole, after all that precedes it in any.
pub(crate) fn join(mut disks: Vec<Recording>) -> Result<Recording> {
    if disks.len() == 1 {
        return Ok(disks.remove(0));
    }
    require_one_clock(&disks)?;
    let base = Joined::of(disks.iter().map(|it| it.base.clone()));
    let data = Joined::of(disks.iter().map(|it| it.data.clone()));
    let sector = disks
        .iter()
        .map(|it| it.sector)
        .min()
        .expect("there are some");
    let (on_disk, in_log) = (base.disks(), data.disks());
    let mut whole = Recording::new(base, data, sector, Vec::new());
    whole.physical_block = disks.iter().map(|it| it.physical_block).min().flatten();

    let mut logs = Vec::new();
    for (disk, mut recording) in disks.into_iter().enumerate() {
        let start = on_disk[disk].start;
        for entry in &mut recording.entries {
            entry.disk = disk as u8;
            entry.bytes = start + entry.bytes.start..start + entry.bytes.end;
            entry.data_at = entry.data_at.map(|at| in_log[disk].start + at);
        }
        add_about(&mut whole.about, std::mem::take(&mut recording.about), disk);
        logs.push(timed(recording).into_iter().peekable());
    }
    while let Some(next) = take_next(&mut logs)? {
        let entry = u32::try_from(whole.entries.len())?;
        whole
            .marks
            .extend(next.mark.map(|text| Mark { entry, text }));
        whole.entries.push(next.entry);
        whole.flights.push(next.flight);
    }
    let disks = on_disk;
    Ok(whole.with_regions(DiskMap { disks, sector }))
}

/// The clock ticks for one disk at a time, so no two logs of a run have an answer at the same time.
fn require_one_clock(disks: &[Recording]) -> Result<()> {
    let mut answers = Vec::new();
    for (disk, recording) in disks.iter().enumerate() {
        let requests = recording.entries.iter().zip(&recording.flights);
        let requests = requests.filter(|(entry, _)| entry.flush || entry.is_write());
        answers.extend(requests.filter_map(|(_, flight)| Some(((*flight)?.completed?, disk))));
    }
    answers.sort_unstable();
    answers.dedup();
    ensure!(
        answers.is_sorted_by(|one, next| one.0 < next.0),
        "their times are not on one clock"
    );
    Ok(())
}

fn timed(recording: Recording) -> Vec<Timed> {
    let mut marks = recording.marks.into_iter().peekable();
    let entries = (0..).zip(recording.entries.into_iter().zip(recording.flights));
    let mut all = Vec::from_iter(entries.map(|(number, (entry, flight))| Timed {
        order: match flight {
            Some(flight) if entry.flush => (flight.completed.unwrap_or(flight.submitted), false),
            Some(flight) => (flight.submitted, true),
            None => (u64::MAX, false),
        },
        mark: marks.next_if(|it| it.entry == number).map(|it| it.text),
        entry,
        flight,
    }));
    // The device's own entries have no time. Those of a power cut follow its mark at once. A flush
    // at a disconnection is taken to be as late as it can be, so that it hides no state.
    for run in all.chunk_by_mut(|_, next| next.flight.is_none()) {
        if run[0].mark.is_some() {
            run[1..].iter_mut().for_each(|it| it.order = (0, false));
        }
    }
    for place in (1..all.len()).rev() {
        if all[place - 1].flight.is_none() {
            all[place - 1].order = all[place - 1].order.min(all[place].order);
        }
    }
    all
}

fn take_next(logs: &mut [Peekable<impl Iterator<Item = Timed>>]) -> Result<Option<Timed>> {
    let heads = logs.iter_mut().filter_map(|log| {
        let order = log.peek().filter(|it| it.mark.is_none())?.order;
        Some((order, log))
    });
    if let Some((_, log)) = heads.min_by_key(|(order, _)| *order) {
        return Ok(log.next());
    }
    let mut marks = Vec::from_iter(logs.iter_mut().filter_map(Iterator::next));
    marks.dedup_by(|next, first| next.mark == first.mark);
    if marks.len() > 1 {
        bail!("they have different marks");
    }
    Ok(marks.pop())
}

fn add_about(whole: &mut About, own: About, disk: usize) {
    whole.base_may_be_wrong = true;
    let mismatch = own
        .base_mismatch
        .map(|why| format!("of disk {disk}, {why}"));
    whole.base_mismatch = whole.base_mismatch.take().or(mismatch);
    whole.hidden_overlap = whole.hidden_overlap.take().or(own.hidden_overlap);
    whole.gaps.extend(own.gaps);
    whole.notes.extend(own.notes);
    whole.doubts.extend(own.doubts);
}

impl Recording {
    /// The same run, after which this one of its disks is gone. Every entry keeps its number.
    #[doc(hidden)]
    pub fn losing(mut self, disk: usize) -> Result<Self> {
        let disks = self.base.disks();
        ensure!(
            disks.len() > 1,
            "a disk can be lost only if there are several"
        );
        let Some(bytes) = disks.get(disk) else {
            bail!(
                "there is no disk {disk} to lose: they count from 0 to {}",
                disks.len() - 1
            );
        };
        self.base = Arc::new(Filled(self.base, vec![bytes.clone()], 0));
        let own = self.entries.iter_mut();
        own.filter(|it| usize::from(it.disk) == disk)
            .for_each(|it| *it = Entry::default());
        let about = &mut self.about;
        let name = about.name.take().map_or(String::new(), |it| it + ", ");
        about.name = Some(format!("{name}with disk {disk} lost after the cut"));
        (about.lost_disk, about.base_may_be_wrong) = (Some(disk), false);
        Ok(self)
    }
}

/// A workload on several disks, and then the same again with each of some disks lost after the cut.
pub struct LosingDisks<'a> {
    workload: &'a dyn Workload,
    lost: Vec<usize>,
}

impl<'a> LosingDisks<'a> {
    /// The disks count from 0. With none, it is just `workload`.
    pub fn new(workload: &'a dyn Workload, lost: impl IntoIterator<Item = usize>) -> Self {
        let lost = lost.into_iter().collect();
        Self { workload, lost }
    }
}

impl Workload for LosingDisks<'_> {
    fn count(&self) -> u64 {
        (self.workload.count()).saturating_mul(1 + self.lost.len() as u64)
    }

    fn is_series(&self) -> bool {
        self.workload.is_series() || !self.lost.is_empty()
    }

    fn budget(&self, number: u64, max_states: u64) -> u64 {
        (self.workload).budget(number % self.workload.count(), max_states)
    }

    fn record(&self, number: u64) -> Result<Recording> {
        let count = self.workload.count();
        ensure!(number < self.count(), "there is no recording {number}");
        let recording = self.workload.record(number % count)?;
        match (number / count).checked_sub(1) {
            Some(turn) => recording.losing(self.lost[turn as usize]),
            None => Ok(recording),
        }
    }
}
