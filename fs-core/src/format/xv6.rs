//! The four xv6 formats. They differ in block size, superblock and the use of an inode's addresses.

use super::{DiskInode, Encoding, Entry, Format, InodeSlot, Layout, LogHeader, Spec};
use crate::metadata::{DeviceNumber, FileKind, Timestamp};
use crate::util::{put, put_words, u16_at, u32_at, until_nul, words};

const MAGIC: u32 = 0x1020_3040;
/// Where our `mkfs` names the format, after the words that stock kernels read.
const TAG_OFFSET: usize = 32;
const TAG_BYTES: usize = 16;

const ENTRY_BYTES: usize = 16;
const ADDRESSES: usize = 13;
/// The file types, which count from 1.
const KINDS: &[FileKind] = &[
    FileKind::Directory,
    FileKind::File,
    FileKind::CharDevice,
    FileKind::Symlink,
];
/// In the otherwise unused minor number of a regular file: its truncation is unfinished.
const TRUNCATING: u16 = u16::from_le_bytes(*b"tr");

pub(super) const RISCV: Spec = Spec {
    name: "xv6",
    block_sizes: &[1024],
    root: 1,
    inode_size: 64,
    direct: 12,
    depth: 1,
    kinds: KINDS.split_at(3).0,
    permissions: false,
    max_name: 14,
    max_links: i16::MAX as u16,
    max_inodes: 1 << 16,
    directory_links: 1,
    fixed_entry: Some(ENTRY_BYTES),
    log_header: LogHeader::Counted,
    encoding: &Xv6,
};
pub(super) const BIG: Spec = Spec {
    name: "xv6-big",
    direct: 11,
    depth: 2,
    kinds: KINDS,
    ..RISCV
};
pub(super) const X86: Spec = Spec {
    name: "xv6-x86",
    block_sizes: &[512],
    ..RISCV
};
pub(super) const REV8: Spec = Spec {
    name: "xv6-rev8",
    ..X86
};

/// Reads the superblock of xv6-riscv, if `bytes` has its magic number. Unless it is tagged, `xv6`
/// is only assumed.
pub(super) fn decode_riscv(bytes: &[u8]) -> Option<Layout> {
    (u32_at(bytes, 0) == MAGIC).then(|| {
        let tag = until_nul(&bytes[TAG_OFFSET..][..TAG_BYTES]);
        let mut formats = [Format::Xv6, Format::Xv6Big].into_iter();
        let tagged = formats.find(|format| format.name().as_bytes() == tag);
        let layout = decode_words(tagged.unwrap_or(Format::Xv6), &bytes[4..]);
        Layout {
            assumed: tagged.is_none(),
            ..layout
        }
    })
}

/// Reads `bytes` as a superblock of xv6-public. There is no magic number to say that it is one.
pub(super) fn decode_x86(bytes: &[u8]) -> Layout {
    let has_starts = words(bytes).skip(4).take(3).any(|word| word != 0);
    decode_words(
        if has_starts {
            Format::Xv6X86
        } else {
            Format::Xv6Rev8
        },
        bytes,
    )
}

fn decode_words(format: Format, bytes: &[u8]) -> Layout {
    let [
        blocks,
        data_blocks,
        inodes,
        log_blocks,
        mut log,
        mut inode_table,
        mut bitmap,
    ] = core::array::from_fn(|index| u32_at(bytes, 4 * index));
    let mut data_end = blocks;
    if format == Format::Xv6Rev8 {
        data_end = blocks.saturating_sub(log_blocks);
        (log, inode_table, bitmap) = (data_end, 2, inodes / 8 + 3);
    }
    let data = data_end.saturating_sub(data_blocks);
    Layout {
        format,
        assumed: false,
        block_size: format.spec().block_sizes[0],
        blocks,
        inodes,
        root: format.spec().root,
        log: log..log.saturating_add(log_blocks),
        inode_table: inode_table..bitmap,
        bitmap: bitmap..data,
        data: data..data_end,
    }
}

pub(crate) fn encode_superblock(layout: &Layout, block: &mut [u8]) {
    let words = [
        MAGIC,
        layout.blocks,
        layout.data.len() as u32,
        layout.inodes,
        layout.log.len() as u32,
        layout.log.start,
        layout.inode_table.start,
        layout.bitmap.start,
    ];
    match layout.format {
        Format::Xv6Rev8 => put_words(block, 0, &words[1..5]),
        Format::Xv6X86 => put_words(block, 0, &words[1..]),
        format => {
            put_words(block, 0, &words);
            put(block, TAG_OFFSET, format.name().as_bytes());
        }
    }
}

struct Xv6;

impl Encoding for Xv6 {
    fn decode_inode(&self, bytes: &[u8]) -> InodeSlot {
        let [code, major, minor, links] = core::array::from_fn(|index| u16_at(bytes, 2 * index));
        if code == 0 {
            return InodeSlot::Free;
        }
        let Some(&kind) = KINDS.get(usize::from(code) - 1) else {
            return InodeSlot::UnknownType;
        };
        let mut inode = DiskInode::new(kind, Timestamp::default());
        if kind == FileKind::CharDevice {
            inode.device = DeviceNumber { major, minor };
        }
        inode.truncating = kind == FileKind::File && minor == TRUNCATING;
        inode.links = links;
        inode.size = u32_at(bytes, 8).into();
        for (address, word) in inode.addresses.iter_mut().zip(words(&bytes[12..])) {
            *address = word;
        }
        InodeSlot::Used(inode)
    }

    fn encode_inode(&self, inode: &DiskInode, bytes: &mut [u8]) {
        let position = KINDS.iter().position(|&kind| kind == inode.kind);
        let code = position.expect("create refuses the other kinds") as u16 + 1;
        let minor = if inode.truncating {
            TRUNCATING
        } else {
            inode.device.minor
        };
        for (index, value) in [code, inode.device.major, minor, inode.links]
            .iter()
            .enumerate()
        {
            put(bytes, 2 * index, &value.to_le_bytes());
        }
        put_words(bytes, 8, &[inode.size as u32]);
        put_words(bytes, 12, &inode.addresses[..ADDRESSES]);
    }

    fn entry_size(&self, _: usize) -> usize {
        ENTRY_BYTES
    }

    fn decode_entry<'a>(&self, bytes: &'a [u8]) -> Option<Entry<'a>> {
        Some(Entry {
            name: until_nul(bytes.get(2..ENTRY_BYTES)?),
            inode: u16_at(bytes, 0).into(),
            kind: None,
            length: ENTRY_BYTES,
        })
    }

    fn encode_entry(&self, entry: &Entry, bytes: &mut [u8]) {
        put(bytes, 0, &(entry.inode as u16).to_le_bytes());
        put(bytes, 2, entry.name);
    }
}
