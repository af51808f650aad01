//! The states of one recording, for a caller that checks them itself.
//!
//! An [`Explorer`](crate::Explorer) shares the states of one recording among its jobs. With thousands
//! of short workloads, each job rather takes a whole one.

#![allow(missing_docs)]

use std::ops::Range;
use std::sync::Arc;

use anyhow::{Context, Result};

use crate::cancel::Cancel;
use crate::checker::{Crash, Failure};
use crate::describe;
use crate::expectations::Expectations;
use crate::hasher::DiskHasher;
use crate::image::CrashImage;
use crate::joined::Filled;
use crate::recording::Recording;
use crate::report::Example;
use crate::search::{Found, Plan, Search};
use crate::settings::Settings;
use crate::source::{Source, union, without};
use crate::state::Damage;
use crate::timeline::Timeline;

/// A smaller budget would all go to prefixes, so it is spent on a sample.
const LEAST_SEARCH: u64 = 16;

pub struct Cuts(DiskHasher);

impl Recording {
    /// What follows the first mark, with all that came before it as the base.
    #[doc(hidden)]
    pub fn after_first_mark(mut self, cancel: &Cancel) -> Result<Self> {
        let start = self.marks.first().context("the log has no mark")?.entry + 1;
        let mut head = self.clone();
        head.entries.truncate(start as usize);
        (head.marks, head.flights) = Default::default();
        let head = Arc::new(Timeline::new(head, 0, &Settings::default(), cancel)?);
        self.base = Arc::new(CrashImage::prefix(&head, start));
        let preamble = self.entries.drain(..start as usize);
        self.about.preamble = preamble.map(|it| it.bytes).collect();
        self.flights.drain(..self.flights.len().min(start as usize));
        self.marks.remove(0);
        self.marks.iter_mut().for_each(|mark| mark.entry -= start);
        Ok(self)
    }
}

impl Cuts {
    pub fn new(recording: Recording, settings: &Settings, cancel: &Cancel) -> Result<Self> {
        let timeline = Arc::new(Timeline::new(recording, 0, settings, cancel)?);
        DiskHasher::new(&timeline, 0..0).map(Self)
    }

    pub fn timeline(&self) -> &Arc<Timeline> {
        self.0.timeline()
    }

    /// Up to `budget` states, from anywhere in the log.
    pub fn search(&self, settings: &Settings, seed: u64, budget: u64) -> Result<Vec<CrashImage>> {
        let (timeline, mut images) = (self.timeline(), Vec::new());
        let mut take = |found: Vec<Found>| {
            let count = found.len();
            images.extend(
                found
                    .into_iter()
                    .map(|it| CrashImage::new(timeline, it.state)),
            );
            Ok(count)
        };
        let plan = Plan {
            tearing: settings.tear,
            seed,
            max_states: budget,
        };
        let expectations = Expectations::at_every_mark(timeline);
        let search = Search::new(&self.0, &expectations, plan, &mut take);
        match budget {
            0 => {}
            1..LEAST_SEARCH => search.sample_only()?,
            _ => _ = search.run()?,
        }
        Ok(images)
    }

    /// `image` as a used disk would have it: what is `read` of each disk holds `byte`, unless something has
    /// written it. That is the log, as far as the cut has kept it, or whatever `made` those ranges of the base.
    /// There is none if all has been written.
    pub fn with_stale_data(
        image: &CrashImage,
        read: Vec<Vec<Range<u64>>>,
        made: &[Range<u64>],
        byte: u8,
    ) -> Option<Arc<dyn Source>> {
        let (timeline, mut written) = (image.timeline(), made.to_vec());
        written.extend(timeline.about.preamble.iter().cloned());
        for entry in 0..image.point() {
            let bytes = &timeline.entry(entry).bytes;
            let lost = image
                .state
                .damage_to(entry)
                .iter()
                .filter_map(|it| match it {
                    Damage::Lost(_) => Some(bytes.clone()),
                    Damage::Sectors { .. } => timeline.torn_bytes(it),
                    Damage::Bytes { .. } => None,
                });
            written.extend(without(std::slice::from_ref(bytes), &union(lost.collect())));
        }
        let read = (image.disks().into_iter().zip(read)).flat_map(|(Range { start, .. }, read)| {
            read.into_iter()
                .map(move |it| start + it.start..start + it.end)
        });
        let stale = without(&union(read.collect()), &union(written));
        (!stale.is_empty()).then(|| Arc::new(Filled(Arc::new(image.clone()), stale, byte)) as _)
    }

    /// The same for two states that leave the same bytes.
    pub fn hash(&self, image: &CrashImage) -> Result<u64> {
        self.0.of_state(&image.state)
    }

    pub fn example(&self, image: &CrashImage, failure: &Failure) -> Result<Example> {
        let crash = Crash {
            first: image,
            second: None,
            hasher: &self.0,
            is_repeat: false,
        };
        describe::example(&image.state.clone().into(), &crash, Some(failure))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::recording::{Entry, Mark};
    use crate::source::Zeros;
    use crate::state::State;

    #[test]
    fn stale_data_lies_only_where_a_read_finds_nothing_written() {
        let write = |sectors: Range<u64>, data_at| Entry {
            bytes: sectors.start * 512..sectors.end * 512,
            data_at,
            ..Entry::default()
        };
        // Every write is of zeros, so only the log tells them from a new disk.
        let entries = vec![
            write(1..2, Some(0)),
            Entry::default(),
            write(2..3, None),
            write(3..4, Some(0)),
            write(4..6, Some(0)),
            write(6..7, Some(0)),
        ];
        let (base, data) = (Arc::new(Zeros(9 * 512)), Arc::new(Zeros(1024)));
        let mut recording = Recording::new(base, data, 512, entries);
        recording.marks.push(Mark {
            entry: 1,
            text: String::new(),
        });
        let (cancel, settings) = (Cancel::default(), Settings::default());
        let cuts = Cuts::new(
            recording.after_first_mark(&cancel).unwrap(),
            &settings,
            &cancel,
        );
        let damage = vec![
            Damage::Lost(1..2),
            Damage::Sectors {
                entry: 2,
                lost: 1..2,
            },
        ];
        let image = CrashImage::new(cuts.unwrap().timeline(), State { point: 3, damage });
        let with_reads = |sectors: Range<u64>| {
            let [read, made] = [sectors.start * 512..sectors.end * 512, 0..512].map(|it| vec![it]);
            Cuts::with_stale_data(&image, vec![read], &made, 7)
        };

        let mut bytes = vec![1; 9 * 512];
        with_reads(0..8).unwrap().read_at(0, &mut bytes).unwrap();
        assert_eq!(
            bytes,
            [0, 0, 0, 7, 0, 7, 7, 7, 0].map(|it| [it; 512]).concat()
        );
        assert!(with_reads(0..3).is_none());
    }
}
