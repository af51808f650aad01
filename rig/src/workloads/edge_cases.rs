//! Workloads that reach the code which small files on a roomy, clean volume never do. Each has a
//! small volume of its own, with the shortest log, so that calls spill over several commits.

use anyhow::Result;
use fs_core::{Format, Layout};

use super::host::Operation::{self, *};
use super::host::Place::{At, Block, End};

/// The shortest log that `mkfs` makes.
const LOG_BLOCKS: u32 = 24;
/// Freeing this many indirect blocks takes two commits of that log.
const MANY_INDIRECT: u64 = 16;
/// Freeing this many takes three, so that a mount may have two left to do.
const MORE_INDIRECT: u64 = 40;

/// The most states of one edge case. They run beside every generated workload, so they get only a
/// share of the budget, but enough for every prefix and every single loss.
pub(super) fn budget(max_states: u64) -> u64 {
    (max_states / 50).max(2000)
}

pub(super) struct EdgeCase {
    pub(super) name: &'static str,
    /// The size of its volume.
    blocks: u64,
    needs_double_indirect: bool,
    /// What makes the base.
    pub(super) setup: &'static [Operation<'static>],
    pub(super) operations: &'static [Operation<'static>],
}

impl EdgeCase {
    /// An empty volume in the format of `like`. If the case needs larger files than that format
    /// has, it gets `xv6-big`, which shares all its code with the other xv6 formats.
    pub(super) fn recipe(&self, like: &Layout) -> Result<xv6fs::Recipe> {
        let mut recipe = xv6fs::Recipe::new(Format::Xv6Big);
        let mut block_size = 1024;
        if !self.needs_double_indirect || like.addresses()[2] > 0 {
            block_size = like.block_size;
            recipe.layout = like.name().parse()?;
            recipe.layout.block_size = Some(block_size);
        }
        recipe.size = Some(self.blocks * u64::from(block_size));
        recipe.log_blocks = Some(LOG_BLOCKS);
        recipe.inodes = Some(40);
        Ok(recipe)
    }
}

pub(super) const EDGE_CASES: [EdgeCase; 4] = [
    EdgeCase {
        name: "large files",
        blocks: 1000,
        needs_double_indirect: false,
        setup: &[Write("a", At(0), 66_000), Write("b", At(0), 150_000)],
        operations: &[
            Write("a", End, 130_000),
            Write("b", Block(5), 4096),
            Truncate("a", 50_001),
            Truncate("a", 60_000),
            Truncate("b", 13_001),
            Write("b", At(20_000), 100),
            Rename("b", "a"),
            Unlink("a"),
        ],
    },
    EdgeCase {
        name: "truncations that outgrow the log",
        blocks: 600,
        needs_double_indirect: true,
        setup: &[
            WriteSparse("a", MORE_INDIRECT),
            WriteSparse("b", MANY_INDIRECT),
            WriteSparse("c", MANY_INDIRECT),
            WriteSparse("d", MANY_INDIRECT),
        ],
        operations: &[
            Truncate("a", 700_000),
            Write("a", End, 10),
            Unlink("b"),
            UnlinkOpen("c"),
            RestartAtCommit,
            Truncate("d", 0),
            Write("d", Block(300), 10),
        ],
    },
    EdgeCase {
        name: "a full volume",
        blocks: 200,
        needs_double_indirect: false,
        setup: &[
            Mkdir("d"),
            Write("a", At(0), 20_000),
            Write("b", At(0), 10),
            FillInodes(3),
            FillBlocks(2),
        ],
        operations: &[
            Write("b", End, 30_000),
            Mkdir("e"),
            Write("b", Block(100), 10),
            Write("d/a", At(0), 10),
            Write("d/b", At(0), 10),
            Write("d/c", At(0), 10),
            Write("d/d", At(0), 10),
            Truncate("b", 5),
            Write("b", Block(100), 10),
            Unlink("a"),
            Mkdir("d/e"),
            Mkdir("d/f"),
            Write("d/a", At(700), 30_000),
        ],
    },
    EdgeCase {
        name: "a base with a committed log",
        blocks: 300,
        needs_double_indirect: false,
        setup: &[
            Write("a", At(0), 3000),
            Write("b", At(0), 20_000),
            Write("c", At(0), 3000),
            UnlinkOpen("b"),
            HaltAtCommit,
            Mkdir("d"),
        ],
        operations: &[
            Write("d/a", At(0), 3000),
            RestartAtCommit,
            Mkdir("e"),
            Write("e/a", At(0), 100),
            RestartAtCommit,
            Rename("a", "c"),
            Write("a", At(0), 3000),
        ],
    },
];
