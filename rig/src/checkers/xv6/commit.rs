//! Tells the commit that a cut fell in: its writes in order, by region, and what the log's header
//! held. That is what shows a kernel's author which write came too early.

use std::ops::Range;
use std::sync::Arc;

use anyhow::Result;
use faultblk_crash::{CrashImage, Timeline, name_blocks};
use fs_core::{Layout, LogState, Region};

use crate::workloads::volume::{Overlay, Regions};

/// The most entries that are looked at on each side of the cut, and the most lines that are shown.
const MAX_ENTRIES: u32 = 512;
const LINES_BEFORE: usize = 6;
const LINES_AFTER: usize = 5;
const MAX_BLOCKS: usize = 1024;

/// A run of entries of one kind, with the same fate.
struct Line {
    kind: Kind,
    blocks: Vec<u64>,
    damage: Option<&'static str>,
}

#[derive(PartialEq)]
enum Kind {
    Flush,
    Log,
    /// With what it says, unless that is nothing.
    Header(Option<String>),
    Home,
}

/// The rows `writes` and `header` of a report on `image`.
pub(crate) fn facts(image: &CrashImage, layout: &Layout) -> Result<Vec<(String, String)>> {
    let (timeline, point) = (image.timeline(), image.point());
    let Range { start, end } = between_marks(timeline, point);
    let mut before = lines(image, layout, start..point)?;
    let mut after = lines(image, layout, point..end)?;
    if layout.log.is_empty() || before.is_empty() {
        return Ok(Vec::new());
    }
    before.drain(..first_of_commit(&before));
    let is_over = |line: &Line| line.kind == Kind::Header(None);
    after.truncate(
        after
            .iter()
            .position(is_over)
            .map_or(usize::MAX, |at| at + 1),
    );

    let regions = Regions(layout.clone());
    let mut before = Vec::from_iter(before.iter().rev().map(|line| line.text(&regions)));
    let mut after = Vec::from_iter(after.iter().map(|line| line.text(&regions)));
    for (side, most) in [(&mut before, LINES_BEFORE), (&mut after, LINES_AFTER)] {
        if side.len() > most {
            side.splice(most - 1.., ["...".into()]);
        }
    }
    before.reverse();
    let writes = [before, vec!["--- the power is cut ---".into()], after].concat();
    let held = header(image.clone(), layout)?.unwrap_or("empty".into());
    Ok(vec![
        ("writes".into(), writes.join("\n")),
        ("header".into(), format!("at the cut: {held}")),
    ])
}

/// The entries around `point`, from the mark before the last write to the next mark.
fn between_marks(timeline: &Timeline, point: u32) -> Range<u32> {
    let marks = || timeline.marks().iter().map(|mark| mark.entry);
    let start = marks().rfind(|&mark| mark < point && timeline.write_count(mark..point) > 0);
    let end = marks()
        .find(|&mark| mark + 1 >= point)
        .unwrap_or(timeline.end());
    start.unwrap_or(0).max(point.saturating_sub(MAX_ENTRIES))..end.min(point + MAX_ENTRIES)
}

/// Where the commit starts in which `lines` end, or the first damage among them. It starts with a
/// write to the log after an emptied header: a write to any other place there is itself suspect.
fn first_of_commit(lines: &[Line]) -> usize {
    let anchor = lines.iter().position(|line| line.damage.is_some());
    let starts_commit = |&at: &usize| {
        let last_write = lines[..at].iter().rfind(|line| line.kind != Kind::Flush);
        matches!(lines[at].kind, Kind::Log | Kind::Header(Some(_)))
            && last_write.is_some_and(|line| line.kind == Kind::Header(None))
    };
    let mut places = 0..=anchor.unwrap_or(lines.len() - 1);
    places.rfind(starts_commit).unwrap_or(0)
}

fn lines(image: &CrashImage, layout: &Layout, entries: Range<u32>) -> Result<Vec<Line>> {
    let (timeline, size) = (image.timeline(), u64::from(layout.block_size));
    let mut lines: Vec<Line> = Vec::new();
    for entry in entries {
        let (bytes, flushes) = timeline.request(entry).unwrap_or_default();
        let blocks = (bytes.start / size..bytes.end.div_ceil(size)).filter(|_| !bytes.is_empty());
        for block in flushes
            .then_some(None)
            .into_iter()
            .chain(blocks.take(MAX_BLOCKS).map(Some))
        {
            let kind = match block.map(|it| layout.region(it.try_into().unwrap_or(u32::MAX))) {
                None => Kind::Flush,
                Some(Region::Log(_)) => Kind::Log,
                Some(Region::LogHeader) => {
                    Kind::Header(header(CrashImage::prefix(timeline, entry + 1), layout)?)
                }
                Some(_) => Kind::Home,
            };
            let damage = block.and(image.damage_to(entry));
            match lines.last_mut() {
                Some(last) if last.kind == kind && last.damage == damage => {
                    last.blocks.extend(block)
                }
                _ => lines.push(Line {
                    kind,
                    blocks: Vec::from_iter(block),
                    damage,
                }),
            }
        }
    }
    Ok(lines)
}

/// What the log's header on `disk` says, unless it is empty.
fn header(disk: CrashImage, layout: &Layout) -> Result<Option<String>> {
    let overlay = Overlay::over(Arc::new(disk));
    let state = LogState::read(&*overlay, layout);
    overlay.inputs_were_read()?;
    Ok(match state {
        Ok(LogState::Empty) => None,
        Ok(LogState::Committed(homes)) => {
            let count = format!(
                "{} block{}",
                homes.len(),
                if homes.len() == 1 { "" } else { "s" }
            );
            let homes = name_blocks(homes.into_iter().map(u64::from), &Regions(layout.clone()));
            Some(format!("a commit of {count}, for {homes}"))
        }
        _ => Some("not a whole commit in xv6's format".into()),
    })
}

impl Line {
    fn text(&self, regions: &Regions) -> String {
        let what = match &self.kind {
            Kind::Flush => "flush".into(),
            Kind::Header(says) => format!("log header: {}", says.as_deref().unwrap_or("empty")),
            Kind::Log | Kind::Home => name_blocks(self.blocks.iter().copied(), regions),
        };
        what + &self
            .damage
            .map_or(String::new(), |fate| format!(" ({fate})"))
    }
}
