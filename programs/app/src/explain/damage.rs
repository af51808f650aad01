//! How recovered files differ from the model.

use std::collections::BTreeSet;
use std::fmt;

use faultblk_trace::{BLOCK, Content, Kind, Snapshot, ZEROS};

use super::model::{File, Model, parent};

pub(super) struct Difference<'a> {
    pub(super) path: &'a str,
    pub(super) damage: Damage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Damage {
    Missing,
    /// The program had removed this name.
    StillThere,
    /// The name leads to another file than the one that the program gave it last.
    Replaced,
    Unreadable,
    Empty,
    Short {
        size: u64,
        of: u64,
    },
    Long {
        size: u64,
        of: u64,
    },
    /// This many of its blocks are wrong in that way.
    Blocks {
        wrong: Wrong,
        count: usize,
        of: u64,
    },
}

/// In rising order of harm. A file is described by its worst block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Wrong {
    Old,
    Zeros,
    Foreign,
}

impl fmt::Display for Damage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Missing => write!(f, "is missing"),
            Self::StillThere => write!(f, "is still there"),
            Self::Replaced => write!(f, "is old"),
            Self::Unreadable => write!(f, "cannot be read"),
            Self::Empty => write!(f, "is empty"),
            Self::Short { size, of } => write!(f, "is short ({size} of {of} bytes)"),
            Self::Long { size, of } => write!(f, "has an old size ({size} bytes, not {of})"),
            Self::Blocks { wrong, count, of } => {
                f.write_str(match wrong {
                    Wrong::Old => "is old",
                    Wrong::Zeros => "holds zeros",
                    Wrong::Foreign => "holds data that it was never given",
                })?;
                if count as u64 == of {
                    Ok(())
                } else {
                    write!(f, " in {count} of {of} blocks")
                }
            }
        }
    }
}

/// In order of path. What is under a directory that is itself missing or extra is left out.
pub(super) fn find<'a>(model: &'a Model, recovered: &'a Snapshot) -> Vec<Difference<'a>> {
    let paths: BTreeSet<_> = model.names.keys().chain(recovered.0.keys()).collect();
    let in_both = |path| model.names.contains_key(path) && recovered.0.contains_key(path);
    let compare = |path: &'a String| {
        let file = model.names.get(path).and_then(|&id| model.file(id));
        let damage = match (file, recovered.0.get(path)) {
            _ if !in_both(parent(path)) => return None,
            (_, None) => Damage::Missing,
            (None, _) => Damage::StillThere,
            (_, Some(node)) if node.unreadable => Damage::Unreadable,
            (Some(file), Some(node)) if file.kind == node.kind && file.content == node.content => {
                return None;
            }
            (Some(file), Some(node)) => {
                // Inode numbers are reused, so the content may be all that shows an older file.
                let is_older = |older: &File| {
                    older.id.0 == node.inode
                        && older.id.1 < file.id.1
                        && older.content == node.content
                };
                let replaced = file.id.0 != node.inode
                    || file.kind != node.kind
                    || file.kind == Kind::Symlink
                    || (node.content.size > 0 && model.files().any(is_older));
                if replaced {
                    Damage::Replaced
                } else {
                    of_content(file, &node.content)
                }
            }
        };
        Some(Difference { path, damage })
    };
    paths.into_iter().filter_map(compare).collect()
}

fn of_content(file: &File, found: &Content) -> Damage {
    let (size, of) = (found.size, file.content.size);
    let blocks = size.div_ceil(BLOCK);
    let numbers: BTreeSet<_> = found
        .blocks
        .keys()
        .chain(file.content.blocks.keys())
        .collect();
    let judge = |&number: &u64| match found.block(number) {
        hash if number >= blocks || hash == file.content.block(number) => None,
        ZEROS => Some(Wrong::Zeros),
        hash if file.earlier.contains(&(number, hash)) => Some(Wrong::Old),
        // A hash cannot tell whether a block that is cut short began rightly.
        _ if size != of && number + 1 == blocks => None,
        _ => Some(Wrong::Foreign),
    };
    let wrongs: Vec<_> = numbers.into_iter().filter_map(judge).collect();
    // If a file was only appended to, an old last block is just what a short file has.
    let only_short = size < of
        && wrongs == [Wrong::Old]
        && file.emptied.is_none()
        && judge(&(blocks - 1)).is_some();
    match wrongs.iter().max() {
        _ if size == 0 => Damage::Empty,
        Some(&wrong) if !only_short => {
            let count = wrongs.iter().filter(|&&other| other == wrong).count();
            Damage::Blocks {
                wrong,
                count,
                of: blocks,
            }
        }
        _ if size < of => Damage::Short { size, of },
        _ => Damage::Long { size, of },
    }
}
