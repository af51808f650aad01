//! The account of which writes a power cut could still undo.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use super::flight::Unflushed;

/// Names one write of an [`AtRisk`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WriteId(u64);

/// The writes that a flush covers: those answered before it was submitted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Barrier(u64);

impl Barrier {
    /// For a flush that was submitted at this time, on the clock of [`AtRisk::complete`].
    pub fn at(submitted: u64) -> Self {
        Self(submitted)
    }
}

/// A write listed in an [`AtRisk`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Write<T> {
    /// The bytes of the disk that it covers.
    pub range: Range<u64>,
    /// Whether it survives every cut.
    pub durable: bool,
    /// The caller's way to find its data.
    pub payload: T,
}

/// A run of sectors that share their history. After a cut each of them holds the durable
/// version or any one of those at risk, whatever its neighbours hold.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Versions<'a, T> {
    /// The bytes of the disk in this run.
    pub range: Range<u64>,
    /// The newest durable write here, or `None` if that is older than all that are listed.
    pub durable: Option<&'a Write<T>>,
    /// The writes since, oldest first.
    pub at_risk: Vec<&'a Write<T>>,
}

/// The writes that a cut could still undo, oldest first.
///
/// A durable write stays listed until [`pop_durable`](Self::pop_durable) takes it, because it
/// hides the older writes beneath it.
#[derive(Clone, Debug)]
pub struct AtRisk<T> {
    writes: VecDeque<Write<T>>,
    /// How many writes have been popped, which is the id of the oldest that is left.
    popped: u64,
    unflushed: Unflushed,
    /// The time of the latest answer.
    clock: u64,
}

impl<T> Default for AtRisk<T> {
    fn default() -> Self {
        Self {
            writes: VecDeque::new(),
            popped: 0,
            unflushed: Unflushed::default(),
            clock: 0,
        }
    }
}

impl<T> AtRisk<T> {
    /// Lists a write to a range of bytes, which is answered at once.
    pub fn write(&mut self, range: Range<u64>, payload: T) -> WriteId {
        let id = self.submit(range, payload);
        self.complete(id, self.clock + 1);
        id
    }

    /// Lists a write that is still in flight. No flush covers it until it is
    /// [`complete`](Self::complete).
    pub fn submit(&mut self, range: Range<u64>, payload: T) -> WriteId {
        let id = WriteId(self.popped + self.writes.len() as u64);
        self.writes.push_back(Write {
            range,
            durable: false,
            payload,
        });
        id
    }

    /// A write is answered, at a `time` no earlier than that of the last answer.
    pub fn complete(&mut self, id: WriteId, time: u64) {
        self.clock = self.clock.max(time);
        self.unflushed.push(self.clock, id.0);
    }

    /// A write that bypasses the cache has completed. Other writes stay at risk.
    pub fn make_durable(&mut self, id: WriteId) {
        set_durable(&mut self.writes, self.popped, id.0);
    }

    /// A flush is submitted. Pass the result to [`flushed`](Self::flushed) if it completes.
    pub fn barrier(&self) -> Barrier {
        Barrier(self.clock)
    }

    /// A flush has completed.
    pub fn flushed(&mut self, barrier: Barrier) {
        for id in self.unflushed.flush(barrier.0) {
            set_durable(&mut self.writes, self.popped, id);
        }
    }

    /// The cache makes room, so its oldest write becomes durable.
    pub fn evict(&mut self) {
        self.make_durable(WriteId(self.popped));
    }

    /// Takes the oldest write, if it is durable.
    pub fn pop_durable(&mut self) -> Option<Write<T>> {
        if !self.writes.front()?.durable {
            return None;
        }
        self.popped += 1;
        self.unflushed.forget_below(self.popped);
        self.writes.pop_front()
    }

    /// The listed writes, oldest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &Write<T>> + ExactSizeIterator {
        self.writes.iter()
    }

    /// How many writes are listed.
    pub fn len(&self) -> usize {
        self.writes.len()
    }

    /// Whether no write is listed.
    pub fn is_empty(&self) -> bool {
        self.writes.is_empty()
    }

    /// What a cut now could leave, as ascending, disjoint runs that cover every listed write.
    pub fn versions(&self) -> Vec<Versions<'_, T>> {
        let mut edges = Vec::with_capacity(2 * self.writes.len());
        for (index, write) in self.writes.iter().enumerate() {
            if !write.range.is_empty() {
                edges.extend([(write.range.start, index), (write.range.end, index)]);
            }
        }
        edges.sort_unstable();

        let mut runs = Vec::new();
        let mut covering = BTreeSet::new();
        let mut start = 0;
        for (edge, index) in edges {
            if start < edge && !covering.is_empty() {
                runs.push(self.run(start..edge, &covering));
            }
            start = edge;
            if !covering.remove(&index) {
                covering.insert(index);
            }
        }
        runs
    }

    fn run(&self, range: Range<u64>, covering: &BTreeSet<usize>) -> Versions<'_, T> {
        let mut run = Versions {
            range,
            durable: None,
            at_risk: Vec::new(),
        };
        for write in covering.iter().rev().map(|&index| &self.writes[index]) {
            if write.durable {
                run.durable = Some(write);
                break;
            }
            run.at_risk.push(write);
        }
        run.at_risk.reverse();
        run
    }
}

/// Does nothing if the write has been popped.
fn set_durable<T>(writes: &mut VecDeque<Write<T>>, popped: u64, id: u64) {
    if let Some(write) = id
        .checked_sub(popped)
        .and_then(|index| writes.get_mut(index as usize))
    {
        write.durable = true;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn runs(writes: &AtRisk<char>) -> Vec<(Range<u64>, Option<char>, String)> {
        let names = |run: &Versions<char>| run.at_risk.iter().map(|write| write.payload).collect();
        let durable = |run: &Versions<char>| run.durable.map(|write| write.payload);
        writes
            .versions()
            .iter()
            .map(|run| (run.range.clone(), durable(run), names(run)))
            .collect()
    }

    #[test]
    fn a_flush_covers_only_what_came_before_its_submission() {
        let mut writes = AtRisk::default();
        writes.write(0..1, 'a');
        let barrier = writes.barrier();
        writes.write(1..2, 'b');
        assert!(writes.pop_durable().is_none());
        writes.flushed(barrier);
        assert_eq!(writes.pop_durable().unwrap().payload, 'a');
        writes.flushed(barrier);
        assert!(writes.pop_durable().is_none());
        writes.evict();
        assert_eq!(writes.pop_durable().unwrap().payload, 'b');
    }

    #[test]
    fn a_durable_write_hides_older_versions_of_its_own_sectors_only() {
        let mut writes = AtRisk::default();
        writes.write(0..4, 'a');
        let forced = writes.write(2..6, 'b');
        writes.write(1..3, 'c');
        writes.write(9..10, 'd');
        writes.make_durable(forced);
        assert!(writes.pop_durable().is_none());
        let expected = [
            (0..1, None, "a"),
            (1..2, None, "ac"),
            (2..3, Some('b'), "c"),
            (3..4, Some('b'), ""),
            (4..6, Some('b'), ""),
            (9..10, None, "d"),
        ];
        assert_eq!(
            runs(&writes),
            expected.map(|(range, old, new)| (range, old, new.to_owned()))
        );
    }
}
