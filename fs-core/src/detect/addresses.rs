//! Proposes what an inode's addresses may mean.
//!
//! xv6 leaves no holes, so a file's size says just how full each of its indirect blocks must be.
//! Following the addresses of one large file therefore rules out nearly every scheme. A proposal
//! ends with the last address that its file uses: it claims nothing about those after it.

use alloc::vec;
use alloc::vec::Vec;

use super::sample::{Sample, Words};
use crate::disk::BlockIo;
use crate::error::Result;
use crate::format::{Format, Layout, LayoutOptions, Spec, depths};
use crate::util::words;

/// How many addresses an inode has of each depth: direct, indirect, double and triple.
pub(super) type Scheme = [usize; 4];

const MAX_PROPOSALS: usize = 14;
/// The most blocks that are read in making proposals.
const MAX_READS: usize = 4096;

/// The schemes of stock xv6 and of MIT's lab, if `spec` has their inode.
fn presets(spec: &Spec) -> Vec<Scheme> {
    let (stock, lab) = (Format::Xv6.spec(), Format::Xv6Big.spec());
    if (spec.inode_size, spec.addresses_at) != (stock.inode_size, stock.addresses_at) {
        Vec::new()
    } else if spec.symlinks && spec.magic != 0 {
        vec![lab.addresses, stock.addresses]
    } else {
        vec![stock.addresses, lab.addresses]
    }
}

/// The schemes to try before any proposal. There is at least one, and the first wins a tie.
pub(super) fn usual(spec: &Spec, options: &LayoutOptions) -> Vec<Scheme> {
    let mut schemes = presets(spec);
    if options.gives_addresses() {
        schemes.insert(0, spec.addresses);
    } else if schemes.is_empty() {
        schemes.push([1, 0, 0, 0]);
    }
    schemes
}

/// The schemes with one more address than `spec` has.
pub(super) fn extend(spec: &Spec, sample: &Sample) -> Vec<Scheme> {
    let next = spec.address_count();
    if next >= sample.address_words || sample.largest.iter().all(|file| file.words[next] == 0) {
        return Vec::new();
    }
    let longer = |depth: usize| {
        let mut scheme = spec.addresses;
        scheme[depth] += 1;
        scheme
    };
    (spec.depth().max(1)..=(spec.depth() + 1).min(3))
        .map(longer)
        .collect()
}

/// The schemes under which one of the largest files has the blocks that its size calls for.
pub(super) fn propose(disk: &BlockIo, layout: &Layout, sample: &Sample) -> Result<Vec<Scheme>> {
    let mut proposer = Proposer {
        disk,
        layout,
        reads: 0,
        found: Vec::new(),
    };
    for file in &sample.largest {
        proposer.follow(file, [1, 0, 0, 0], 1)?;
        // If the size is damaged, a last block that is full of addresses still shows what it is.
        let last = file.used().min(sample.address_words).saturating_sub(1);
        if last > 0
            && proposer
                .table(file.words[last])?
                .is_some_and(|table| proposer.lists_blocks(&table))
        {
            proposer.found.push([last, 1, 0, 0]);
        }
    }
    let (room, presets) = (layout.spec().address_room(), presets(layout.spec()));
    let mut schemes = Vec::new();
    for mut scheme in proposer.found {
        // Every xv6 has an indirect address, so the last word is one if no other is.
        if scheme[0] + 1 >= room && scheme[1..] == [0; 3] {
            scheme = [room - 1, 1, 0, 0];
        }
        // Unless an inode has fields in its last words, the start of a preset stands for the preset.
        let starts = |preset: &Scheme| depths(scheme).zip(depths(*preset)).all(|(a, b)| a == b);
        let is_preset = sample.address_words == room && presets.iter().any(starts);
        if !is_preset && !schemes.contains(&scheme) {
            schemes.push(scheme);
        }
    }
    schemes.truncate(MAX_PROPOSALS);
    Ok(schemes)
}

struct Proposer<'a> {
    disk: &'a BlockIo<'a>,
    layout: &'a Layout,
    reads: usize,
    found: Vec<Scheme>,
}

impl Proposer<'_> {
    fn fanout(&self) -> u64 {
        (self.layout.block_size / 4).into()
    }

    /// Continues `scheme`, which covers the first `covered` blocks of `file`, in every way that fits.
    fn follow(&mut self, file: &Words, scheme: Scheme, covered: u64) -> Result<()> {
        let (slot, blocks) = (
            scheme.iter().sum::<usize>(),
            self.layout.blocks_for(file.size),
        );
        if covered >= blocks {
            if self.layout.is_file_block(file.words[slot - 1]) {
                self.found.push(scheme);
            }
            return Ok(());
        }
        let Some(&block) = file.words.get(slot) else {
            return Ok(());
        };
        for depth in depths(scheme).last().unwrap_or(0)..=3 {
            let span = self.fanout().pow(depth);
            if self.holds(block, depth, span.min(blocks - covered))? {
                let mut longer = scheme;
                longer[depth as usize] += 1;
                self.follow(file, longer, covered + span)?;
            }
        }
        Ok(())
    }

    /// Whether `block` could be the top of a tree of this depth that has `leaves` data blocks. A
    /// quarter of an indirect block's entries may be damaged.
    fn holds(&mut self, block: u32, depth: u32, leaves: u64) -> Result<bool> {
        if depth == 0 {
            return Ok(true);
        }
        let Some(table) = self.table(block)? else {
            return Ok(false);
        };
        let span = self.fanout().pow(depth - 1);
        let (needed, rest) = table.split_at(leaves.div_ceil(span) as usize);
        let valid = needed
            .iter()
            .filter(|&&entry| self.layout.is_file_block(entry))
            .count();
        let surplus = rest.iter().filter(|&&entry| entry != 0).count();
        Ok(4 * valid >= 3 * (needed.len() + surplus)
            && self.holds(table[0], depth - 1, span.min(leaves))?)
    }

    fn lists_blocks(&self, table: &[u32]) -> bool {
        let valid = table
            .iter()
            .filter(|&&entry| self.layout.is_file_block(entry))
            .count();
        2 * valid > table.iter().filter(|&&entry| entry != 0).count()
    }

    /// Reads a block as addresses, unless no file can have it or the reads are used up.
    fn table(&mut self, block: u32) -> Result<Option<Vec<u32>>> {
        if !self.layout.is_file_block(block) || self.reads == MAX_READS {
            return Ok(None);
        }
        self.reads += 1;
        Ok(Some(words(&self.disk.read_block(block)?).collect()))
    }
}
