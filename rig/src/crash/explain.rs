//! Says what a crash state did to the disk: in the file system's terms if it is ours, or by sector.

use std::collections::BTreeSet;
use std::ops::Range;

use anyhow::Result;
use fs_core::{Layout, Region};

use super::report::Write;
use super::states::{Damage, Disk, Inclusive, Mark, State};
use super::workload::mark_text;

/// The most blocks that are looked at, and the most phrases for each fate.
const MAX_BLOCKS: usize = 1 << 14;
const MAX_PHRASES: usize = 5;
/// The most damaged writes that are listed.
const MAX_WRITES: usize = 100;

/// For example, "log header kept, log block 2 lost".
///
/// Only what shows on the disk is named: a block is *kept* if a write since the first damage
/// changed it, and *lost* or *torn* if it is not as the last write to it left it.
pub(super) fn in_words(disk: &Disk, layout: Option<&Layout>) -> Result<String> {
    let Disk { timeline, state } = disk;
    let size = layout.map_or(timeline.sector, |layout| layout.block_size.into());
    let blocks_of = |bytes: Range<u64>| {
        bytes.start / size..bytes.end.div_ceil(size).min(timeline.size() / size)
    };
    if state.damage.is_empty() {
        return Ok(match timeline.writes(0..state.point).last() {
            Some(&last) => {
                let blocks = blocks_of(timeline.entry(last).bytes.clone()).take(MAX_BLOCKS);
                format!(
                    "nothing lost: the cut came just after the write of {}",
                    phrases(blocks, layout).join(" and ")
                )
            }
            None => "nothing had been written".into(),
        });
    }

    let damaged = state
        .damage
        .iter()
        .flat_map(|damage| timeline.written(damage.entries()));
    let since = damaged.chain(timeline.written(state.intact_until()..state.point));
    let blocks: BTreeSet<u64> = since.flat_map(blocks_of).take(MAX_BLOCKS).collect();
    let others = [
        State::prefix(state.intact_until()),
        State::prefix(state.point),
        state.untorn(),
    ];
    let (mut kept, mut lost, mut torn) = (Vec::new(), Vec::new(), Vec::new());
    for block in blocks {
        let read = |state: &State| {
            let mut data = vec![0; size as usize];
            timeline.read(state, block * size, &mut data).map(|()| data)
        };
        let (now, [before, intended, untorn]) = (read(state)?, others.each_ref().map(read));
        match (now == intended?, now == before?, now == untorn?) {
            (true, true, _) => {}
            (true, false, _) => kept.push(block),
            (false, _, true) => lost.push(block),
            (false, _, false) => torn.push(block),
        }
    }
    let fates = [(kept, "kept"), (lost, "lost"), (torn, "torn")].into_iter();
    let told = fates.flat_map(|(blocks, fate)| {
        phrases(blocks, layout)
            .into_iter()
            .map(move |what| format!("{what} {fate}"))
    });
    let words = told.collect::<Vec<_>>().join(", ");
    Ok(if words.is_empty() {
        "the damage does not show on the disk".into()
    } else {
        words
    })
}

/// Names ascending blocks, a run of neighbours at a time.
fn phrases(blocks: impl IntoIterator<Item = u64>, layout: Option<&Layout>) -> Vec<String> {
    let mut runs: Vec<(&str, Range<u64>)> = Vec::new();
    for block in blocks {
        let (noun, numbers) = role(block, layout);
        match runs.last_mut() {
            Some((last, run)) if *last == noun && run.end == numbers.start => run.end = numbers.end,
            _ => runs.push((noun, numbers)),
        }
    }
    let name = |(noun, run): &(&str, Range<u64>)| numbered(noun, run.clone());
    let mut phrases: Vec<String> = runs.iter().take(MAX_PHRASES).map(name).collect();
    phrases
        .extend((runs.len() > MAX_PHRASES).then(|| format!("{} more", runs.len() - MAX_PHRASES)));
    phrases
}

fn numbered(noun: &str, numbers: Range<u64>) -> String {
    match numbers.end - numbers.start {
        0 => noun.into(),
        1 => format!("{noun} {}", numbers.start),
        _ => format!("{noun}s {}", Inclusive(numbers)),
    }
}

/// What a block is, and its numbers among things of that kind.
fn role(block: u64, layout: Option<&Layout>) -> (&'static str, Range<u64>) {
    let itself = block..block + 1;
    let Some(layout) = layout else {
        return ("sector", itself);
    };
    match layout.region(block.try_into().unwrap_or(u32::MAX)) {
        Region::Boot => ("boot block", 0..0),
        Region::Superblock => ("superblock", 0..0),
        Region::LogHeader => ("log header", 0..0),
        Region::Log(number) => ("log block", number.into()..u64::from(number) + 1),
        Region::Inodes { first, last } => ("inode", first.into()..u64::from(last) + 1),
        Region::Bitmap => ("bitmap block", itself),
        Region::Data => ("data block", itself),
        _ => ("block", itself),
    }
}

/// Each write that is lost or torn.
pub(super) fn writes(disk: &Disk, in_recovery: bool) -> Vec<Write> {
    let Disk { timeline, state } = disk;
    let describe = |entry: u32| {
        let parts = state.damage_to(entry).iter().map(|damage| match damage {
            Damage::Lost(_) => "lost".into(),
            Damage::Sectors { lost, .. } => {
                format!("its {} lost", numbered("sector", lost.clone()))
            }
            Damage::Bytes { sector, tear, .. } => format!("its sector {sector} torn: {tear}"),
        });
        let Range { start, end } = timeline.entry(entry).bytes;
        Write {
            entry,
            in_recovery,
            offset: start,
            bytes: end - start,
            fate: parts.collect::<Vec<_>>().join("; "),
        }
    };
    timeline
        .damaged(state)
        .into_iter()
        .take(MAX_WRITES)
        .map(describe)
        .collect()
}

/// The last mark before the crash, as a user would read it.
pub(super) fn last_mark(disk: &Disk) -> Option<String> {
    let marks = &disk.timeline.marks;
    let passed = &marks[..marks.partition_point(|mark| mark.entry < disk.state.point)];
    passed
        .last()
        .map(|Mark { text, .. }| mark_text(text).into())
}
