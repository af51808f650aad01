//! Finds the cut that leaves the files which a real kernel has recovered.

use std::collections::{BTreeSet, HashMap};

use crate::change::{Change, What};
use crate::cut::Cut;
use crate::files::{Files, Id};
use crate::page::Page;
use crate::snapshot::{Content, Kind, Snapshot};
use crate::trace::Trace;

/// At one point, at most so many ways to lose metadata are compared with the files.
const MAX_CUTS: usize = 20_000;
/// The most points that are tried, if many calls were running.
const MAX_POINTS: usize = 64;

impl Trace {
    /// The cut whose files are nearest to `recovered`, when the power failed before the step at
    /// `place`. With it come the paths that still differ; if there are none, the model has the state.
    pub fn nearest(&self, place: u32, recovered: &Snapshot) -> (Cut, Vec<String>) {
        let first = self.point_at(place);
        // A call that had begun may have taken effect, and a store is noticed only at the next call.
        let is_running = |action: &u32| self.call_of(*action).is_some_and(|it| it.began < place);
        let is_store = |action: &u32| self.call_of(*action).is_some_and(|it| it.call.is_store());
        let last = (first..self.end()).take(MAX_POINTS).rfind(is_running);
        let last = last.map_or(first, |action| action + 1);
        let last = last + (last..self.end()).take_while(is_store).count() as u32;

        let whole = self.start().paths().into_iter().map(|it| it.0);
        let live = BTreeSet::from_iter(self.seen_at(0).paths().into_iter().map(|it| it.0));
        let fixed = whole.filter(|path| !live.contains(path)).count();
        let cuts = (first..=last).flat_map(|point| {
            let next = |cut: &Cut| self.cut_after(cut, Change::is_journalled);
            std::iter::successors(Some(Cut::prefix(point)), next).take(MAX_CUTS)
        });
        let mut best = (usize::MAX, Cut::prefix(first));
        for cut in cuts {
            let cut = self.with_data_as_in(cut, recovered);
            let distance = distance(&self.files(&cut), fixed, recovered);
            if distance < best.0 {
                best = (distance, cut);
            }
            if distance == 0 {
                break;
            }
        }
        let files = self.whole(&self.files(&best.1));
        let differences = files.differences(recovered).into_iter().map(String::from);
        (
            Cut::new(best.1.point, self.roots(&best.1)),
            differences.collect(),
        )
    }

    /// `cut`, which loses only metadata, with the loss of the data that `recovered` lacks.
    fn with_data_as_in(&self, cut: Cut, recovered: &Snapshot) -> Cut {
        let paths = self.files(&cut).paths().into_iter();
        let found = paths.filter_map(|(path, id)| Some((id, &recovered.0.get(&path)?.content)));
        let found: HashMap<Id, &Content> = found.collect();
        let mut lost = BTreeSet::from_iter(self.lost(&cut));
        // The pages whose last kept version has been found.
        let mut settled = BTreeSet::new();
        for index in self.at_risk(cut.point).into_iter().rev() {
            let change = self.change(index);
            let Some(content) = found.get(&change.file).filter(|_| !lost.contains(&index)) else {
                continue;
            };
            let is_lost = match change.what {
                What::Growth { size, .. } => size > content.size,
                What::Data { page, new, .. } if !settled.contains(&(change.file, page)) => {
                    let shown = Page(new, None).clipped(page, content.size, &*self.pages);
                    !(shown.0 == content.block(page) && settled.insert((change.file, page)))
                }
                _ => false,
            };
            lost.extend(is_lost.then_some(index));
        }
        Cut::new(cut.point, lost)
    }
}

/// About how many paths differ between `recovered` and the `live` files with so many `fixed` others.
fn distance(live: &Files, fixed: usize, recovered: &Snapshot) -> usize {
    let (paths, mut missing, mut wrong) = (live.paths(), 0, 0);
    for (path, id) in &paths {
        let Some(node) = recovered.0.get(path) else {
            missing += 1;
            continue;
        };
        let file = &live[*id];
        let has_content = || file.size == node.content.size && file.content() == node.content;
        let is_same = file.kind == node.kind && (file.kind != Kind::File || has_content());
        wrong += usize::from(!is_same || file.attributes.differ_from(&node.attributes));
    }
    missing + wrong + recovered.0.len().abs_diff(fixed + paths.len() - missing)
}
