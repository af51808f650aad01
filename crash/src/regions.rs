//! Names for the parts of a disk, so that a report can say "log header" in place of "sector 4".

use std::ops::Range;

/// Tells a report how a disk is laid out. Without one, a report speaks of sectors.
pub trait RegionMap: Send + Sync {
    /// The bytes in a block, the unit in which damage is described.
    fn block_size(&self) -> u64;

    /// Each region's name and blocks, in the order of the page's timeline.
    fn regions(&self) -> Vec<(String, Range<u64>)>;

    /// What `block` is, and its numbers among things of that kind, such as `("inode", 16..32)`.
    /// Neighbours with the same noun are joined. With no numbers, the noun stands alone.
    fn name(&self, block: u64) -> (String, Range<u64>) {
        let mut regions = self.regions().into_iter();
        match regions.find(|(_, blocks)| blocks.contains(&block)) {
            Some((name, blocks)) if blocks.end - blocks.start == 1 => (name, 0..0),
            Some((name, _)) => (format!("{name} block"), block..block + 1),
            None => ("block".into(), block..block + 1),
        }
    }
}
