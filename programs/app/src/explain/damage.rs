//! How a file's data differs from what the program had written.

use std::collections::BTreeSet;

use faultblk_model::{BLOCK, Content, ZEROS};

/// In rising order of harm. A file is described by its worst block.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Wrong {
    Old,
    Zeros,
    Foreign,
}

/// Such as "is empty". `is_old` says whether a block, by its number and hash, is as a cut can leave it.
pub(super) fn of_content(
    written: &Content,
    found: &Content,
    is_old: impl Fn(u64, u64) -> bool,
) -> String {
    let (size, of) = (found.size, written.size);
    let blocks = size.div_ceil(BLOCK);
    let judge = |&number: &u64| match found.block(number) {
        hash if number >= blocks.min(of.div_ceil(BLOCK)) || hash == written.block(number) => None,
        ZEROS => Some(Wrong::Zeros),
        // The last block of a file that has another size is bound to differ.
        _ if size != of && number == size.min(of) / BLOCK => None,
        hash if is_old(number, hash) => Some(Wrong::Old),
        _ => Some(Wrong::Foreign),
    };
    let numbers = BTreeSet::from_iter(found.blocks.keys().chain(written.blocks.keys()));
    let wrongs = Vec::from_iter(numbers.into_iter().filter_map(judge));
    let Some(&worst) = wrongs.iter().max() else {
        return match size {
            _ if size == of => "lacks a change".into(),
            0 => "is empty".into(),
            _ if size < of => format!("is short ({size} of {of} bytes)"),
            _ => format!("has an old size ({size} bytes, not {of})"),
        };
    };
    let what = match worst {
        Wrong::Old => "is old",
        Wrong::Zeros => "holds zeros",
        Wrong::Foreign => "holds data that it was never given",
    };
    match wrongs.iter().filter(|&&it| it == worst).count() as u64 {
        count if count == blocks => what.into(),
        count => format!("{what} in {count} of {blocks} blocks"),
    }
}
