//! Makes up workloads: every short sequence of a fixed set of operations, or seeded long ones.

use super::host::{Host, Operation, Place};
use crate::crash::hash::Dice;

/// The tree that every generated workload starts from.
pub(super) const SETUP: &[Operation<'static>] = &[
    Operation::Mkdir("d"),
    Operation::Mkdir("e"),
    Operation::Write("a", Place::At(0), 3000),
    Operation::Write("d/b", Place::At(0), 1500),
    Operation::Write("d/b", Place::Block(13), 700),
];

/// Between them these allocate and free inodes, direct and indirect blocks, and directory entries.
const ALPHABET: &[Operation<'static>] = &[
    Operation::Write("c", Place::At(0), 100),
    Operation::Write("a", Place::At(1000), 1500),
    Operation::Write("a", Place::End, 40_000),
    Operation::Write("a", Place::Block(300), 10),
    Operation::Truncate("a", 0),
    Operation::Truncate("d/b", 700),
    Operation::Mkdir("e/d"),
    Operation::Rmdir("e"),
    Operation::Link("a", "e/c"),
    Operation::Symlink("d/b", "c"),
    Operation::Mknod("c"),
    Operation::Unlink("a"),
    Operation::Unlink("d/b"),
    Operation::UnlinkOpen("a"),
    Operation::Rename("a", "e/a"),
    Operation::Rename("a", "d/b"),
    Operation::Rename("d", "e/d"),
    Operation::Rename("d", "e"),
    Operation::Chmod("a", 0o600),
    Operation::Sync,
];

#[derive(Clone, Copy)]
pub(crate) enum Generator {
    Sequences { length: u32 },
    Random { count: u64, length: u32, seed: u64 },
}

impl Generator {
    pub(super) fn count(self) -> u64 {
        match self {
            Self::Sequences { length } => (ALPHABET.len() as u64).pow(length),
            Self::Random { count, .. } => count,
        }
    }

    /// Does workload `number` on `host`.
    pub(super) fn drive(self, number: u64, host: &mut Host) -> anyhow::Result<()> {
        match self {
            Self::Sequences { length } => {
                // Sequences that begin alike write the same bytes, so they share those disks.
                let mut dice = Dice::new(0, 1);
                let letters = ALPHABET.len() as u64;
                let digits = (0..length)
                    .rev()
                    .map(|place| number / letters.pow(place) % letters);
                digits
                    .map(|digit| ALPHABET[digit as usize])
                    .try_for_each(|next| host.perform(next, &mut dice))
            }
            Self::Random { length, seed, .. } => {
                let mut dice = Dice::new(seed, number);
                (0..length).try_for_each(|_| random_step(host, &mut dice))
            }
        }
    }
}

/// Draws until an operation has the paths that it needs. It may still fail, which is a test too.
fn random_step(host: &mut Host, dice: &mut Dice) -> anyhow::Result<()> {
    loop {
        let [path, other] = [(); 2].map(|()| {
            let directory = dice.pick(&["", "", "", "d/", "d/", "e/", "d/e/", "c/"]);
            format!(
                "{directory}{}",
                dice.pick(&["a", "b", "c", "d", "e", "fourteen-bytes"])
            )
        });
        let operation = random_operation(&path, &other, dice);
        if host.has_paths_for(operation) {
            return host.perform(operation, dice);
        }
    }
}

fn random_operation<'a>(path: &'a str, other: &'a str, dice: &mut Dice) -> Operation<'a> {
    let scale = dice.pick(&[100, 100, 3000, 3000, 3000, 10_000, 10_000, 50_000]);
    match dice.below(32) {
        0..=7 => {
            let block = dice.pick(&[11, 12, 140, 267, 1035, 2060]);
            let places = [
                Place::At(0),
                Place::End,
                Place::At(dice.below(10_000)),
                Place::Block(block),
            ];
            Operation::Write(path, dice.pick(&places), 1 + dice.below(scale) as usize)
        }
        8..=10 => Operation::Truncate(path, dice.below(scale)),
        11..=12 => Operation::Mkdir(path),
        13..=14 => Operation::Rmdir(path),
        15..=19 => Operation::Unlink(path),
        20..=21 => Operation::UnlinkOpen(path),
        22..=23 => Operation::Link(path, other),
        24..=27 => Operation::Rename(path, other),
        28 => dice.pick(&[Operation::Symlink(other, path), Operation::Mknod(path)]),
        29 => Operation::Chmod(path, dice.below(0o1000) as u16),
        30 => Operation::Chown(path, dice.below(3) as u32),
        _ => Operation::Sync,
    }
}
