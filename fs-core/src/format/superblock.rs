//! Each format's superblock. An xv6 superblock says too little to be decoded here: see `detect`.

use alloc::string::ToString;

use xxhash_rust::xxh3::xxh3_64;

use super::{Format, Layout, LayoutOptions, Spec, ufs, xv6};
use crate::error::{Error, Result, require};
use crate::util::{put, put_words, u32_at, u64_at, until_nul};

const UFS_MAGIC: &[u8; 8] = b"ufs-log\0";
const UFS_VERSION: u32 = 1;
const CHECKSUM_OFFSET: usize = 48;

/// Where our `mkfs` tags a superblock with the name of an unmodified `xv6` or `xv6-big`.
const PRESET_TAG: core::ops::Range<usize> = 32..48;
/// Where it tags any other. That is past the fields that a modified kernel may have added.
const LAYOUT_TAG: core::ops::Range<usize> = 256..512;

pub(crate) fn encode(layout: &Layout, block: &mut [u8]) {
    match layout.format {
        Format::UfsLog => encode_ufs(layout, block),
        _ => encode_xv6(layout, block),
    }
}

fn encode_xv6(layout: &Layout, block: &mut [u8]) {
    let spec = layout.spec();
    let words = [
        spec.magic,
        layout.blocks,
        layout.data.len() as u32,
        layout.inodes,
        layout.log.len() as u32,
        layout.log.start,
        layout.inode_table.start,
        layout.bitmap.start,
    ];
    let fields = match spec.format {
        Format::Xv6Rev8 => &words[1..5],
        Format::Xv6X86 => &words[1..],
        _ => &words,
    };
    put_words(block, 0, fields);
    let tag = if [xv6::RISCV, xv6::BIG].contains(spec) {
        PRESET_TAG
    } else {
        LAYOUT_TAG
    };
    put(
        block,
        tag.start,
        LayoutOptions::describing(spec).to_string().as_bytes(),
    );
}

/// The parameters that our `mkfs` left in the first sector of a superblock, if it made that.
pub(crate) fn decode_tag(sector: &[u8]) -> Option<Spec> {
    [PRESET_TAG, LAYOUT_TAG].into_iter().find_map(|place| {
        let text = str::from_utf8(until_nul(&sector[place])).ok()?;
        let options: LayoutOptions = text.parse().ok()?;
        let preset = options.format.filter(|&format| format != Format::UfsLog)?;
        options.apply(preset.spec()).ok()
    })
}

/// Reads the `ufs-log` superblock that was found `block_size` bytes in, if it has the magic number.
pub(crate) fn decode_ufs(bytes: &[u8], block_size: u32) -> Result<Option<Layout>> {
    if !bytes.starts_with(UFS_MAGIC) {
        return Ok(None);
    }
    let [
        version,
        size,
        blocks,
        inodes,
        log,
        log_end,
        inode_table,
        bitmap,
        data,
    ] = core::array::from_fn(|index| u32_at(bytes, UFS_MAGIC.len() + 4 * index));
    let expect = |condition, what| require(condition, Error::corrupt(1, what));
    let checksum = xxh3_64(&bytes[..CHECKSUM_OFFSET]);
    expect(
        u64_at(bytes, CHECKSUM_OFFSET) == checksum,
        "the superblock's checksum is wrong",
    )?;
    expect(
        version == UFS_VERSION,
        "the superblock's version is unknown to this release",
    )?;
    expect(
        size == block_size,
        "the superblock's block size disagrees with its place",
    )?;
    let (spec, edges) = (
        Spec {
            block_size,
            ..ufs::SPEC
        },
        [inode_table, bitmap, data, blocks],
    );
    Ok(Some(Layout::new(spec, blocks, inodes, log..log_end, edges)))
}

fn encode_ufs(layout: &Layout, block: &mut [u8]) {
    let words = [
        UFS_VERSION,
        layout.block_size,
        layout.blocks,
        layout.inodes,
        layout.log.start,
        layout.log.end,
        layout.inode_table.start,
        layout.bitmap.start,
        layout.data.start,
    ];
    put(block, 0, UFS_MAGIC);
    put_words(block, UFS_MAGIC.len(), &words);
    let checksum = xxh3_64(&block[..CHECKSUM_OFFSET]);
    put(block, CHECKSUM_OFFSET, &checksum.to_le_bytes());
}
