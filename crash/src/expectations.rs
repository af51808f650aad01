//! Where along a timeline a checker changes what it expects of a disk.
//!
//! A disk can be fine before a call returns and wrong afterwards, so the same disk is a different
//! state under each expectation.

use crate::hash;
use crate::timeline::Timeline;

/// The entries at which what a checker expects changes. The default is that it never does.
#[derive(Clone, Debug, Default)]
pub struct Expectations {
    first: u64,
    changes: Vec<(u32, u64)>,
    pub(crate) by_disk: bool,
    /// The entries after which a cut is searched first, in order.
    urgent: Vec<u32>,
}

impl Expectations {
    /// Each of `changes` is an entry, and a key for what is expected once it has been passed.
    /// Before them all the key is 0. One check serves all states with the same disk and key, also
    /// in other recordings over the same base, so a key must stand for all that the check depends on.
    pub fn new(changes: impl IntoIterator<Item = (u32, u64)>) -> Self {
        let mut changes: Vec<_> = changes.into_iter().collect();
        changes.sort_by_key(|&(entry, _)| entry);
        Self {
            changes,
            ..Self::default()
        }
    }

    /// Something new is expected after every mark, and no check serves another recording.
    pub fn at_every_mark(timeline: &Timeline) -> Self {
        let key = |passed: u64| hash::pair(timeline.number(), passed);
        let marks = (1..).zip(timeline.marks());
        Self {
            first: key(0),
            ..Self::new(marks.map(|(passed, mark)| (mark.entry, key(passed))))
        }
    }

    /// Declares that [`Checker::check`](crate::Checker::check) depends on the disk alone. It then
    /// runs once for each distinct disk, and [`Checker::compare`](crate::Checker::compare) holds
    /// what it found against each expectation.
    pub fn checked_by_disk(mut self) -> Self {
        self.by_disk = true;
        self
    }

    /// Has the cuts just after each change searched before the others, so that a budget which is
    /// too small for every prefix still covers them.
    pub fn changes_first(self) -> Self {
        let entries = Vec::from_iter(self.changes.iter().map(|&(entry, _)| entry));
        self.these_first(entries)
    }

    /// The same for only the changes at `entries`.
    pub fn these_first(mut self, entries: impl IntoIterator<Item = u32>) -> Self {
        self.urgent = entries.into_iter().collect();
        self.urgent.sort_unstable();
        self
    }

    pub(crate) fn is_urgent(&self, point: u32) -> bool {
        point > 0 && self.urgent.binary_search(&(point - 1)).is_ok()
    }

    pub(crate) fn key(&self, point: u32) -> u64 {
        let passed = self.changes.partition_point(|&(entry, _)| entry < point);
        self.changes[..passed]
            .last()
            .map_or(self.first, |&(_, key)| key)
    }

    pub(crate) fn changes_at(&self, entry: u32) -> bool {
        let found = self
            .changes
            .binary_search_by_key(&entry, |&(entry, _)| entry);
        found.is_ok()
    }

    pub(crate) fn ever_change(&self) -> bool {
        !self.changes.is_empty()
    }
}
