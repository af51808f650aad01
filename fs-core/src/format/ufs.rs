//! The `ufs-log` format: its superblock, 128-byte inodes and entries of varying length.

use xxhash_rust::xxh3::xxh3_64;

use super::{DiskInode, Encoding, Entry, Format, InodeSlot, Layout, LogHeader, Spec};
use crate::error::{Error, Result, require};
use crate::metadata::{DeviceNumber, FileKind, Timestamp};
use crate::util::{put, put_words, u16_at, u32_at, u64_at};

const MAGIC: &[u8; 8] = b"ufs-log\0";
const VERSION: u32 = 1;
const CHECKSUM_OFFSET: usize = 48;

const ENTRY_HEADER: usize = 8;
const TRUNCATING: u32 = 1;
const KINDS: [FileKind; 7] = [
    FileKind::Fifo,
    FileKind::CharDevice,
    FileKind::Directory,
    FileKind::BlockDevice,
    FileKind::File,
    FileKind::Symlink,
    FileKind::Socket,
];

pub(super) const SPEC: Spec = Spec {
    name: "ufs-log",
    block_sizes: &[8192, 4096],
    root: 2,
    inode_size: 128,
    direct: 12,
    depth: 3,
    kinds: &KINDS,
    permissions: true,
    max_name: 255,
    max_links: u16::MAX,
    max_inodes: u32::MAX,
    directory_links: 2,
    fixed_entry: None,
    log_header: LogHeader::Checksummed,
    encoding: &Ufs,
};

/// The number that UNIX gives a type, in the top of a mode and in a directory entry.
fn code(kind: FileKind) -> u8 {
    match kind {
        FileKind::Fifo => 1,
        FileKind::CharDevice => 2,
        FileKind::Directory => 4,
        FileKind::BlockDevice => 6,
        FileKind::File => 8,
        FileKind::Symlink => 10,
        FileKind::Socket => 12,
    }
}

fn kind(number: u8) -> Option<FileKind> {
    KINDS.into_iter().find(|&kind| code(kind) == number)
}

/// Reads the superblock that was found `block_size` bytes in, if it has the magic number.
pub(super) fn decode_superblock(bytes: &[u8], block_size: u32) -> Result<Option<Layout>> {
    if !bytes.starts_with(MAGIC) {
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
    ] = core::array::from_fn(|index| u32_at(bytes, MAGIC.len() + 4 * index));
    let expect = |condition, what| require(condition, Error::corrupt(1, what));
    let checksum = xxh3_64(&bytes[..CHECKSUM_OFFSET]);
    expect(
        u64_at(bytes, CHECKSUM_OFFSET) == checksum,
        "the superblock's checksum is wrong",
    )?;
    expect(
        version == VERSION,
        "the superblock's version is unknown to this release",
    )?;
    expect(
        size == block_size,
        "the superblock's block size disagrees with its place",
    )?;
    Ok(Some(Layout {
        format: Format::UfsLog,
        assumed: false,
        block_size,
        blocks,
        inodes,
        root: SPEC.root,
        log: log..log_end,
        inode_table: inode_table..bitmap,
        bitmap: bitmap..data,
        data: data..blocks,
    }))
}

pub(crate) fn encode_superblock(layout: &Layout, block: &mut [u8]) {
    let words = [
        VERSION,
        layout.block_size,
        layout.blocks,
        layout.inodes,
        layout.log.start,
        layout.log.end,
        layout.inode_table.start,
        layout.bitmap.start,
        layout.data.start,
    ];
    put(block, 0, MAGIC);
    put_words(block, MAGIC.len(), &words);
    let checksum = xxh3_64(&block[..CHECKSUM_OFFSET]);
    put(block, CHECKSUM_OFFSET, &checksum.to_le_bytes());
}

struct Ufs;

impl Encoding for Ufs {
    fn decode_inode(&self, bytes: &[u8]) -> InodeSlot {
        let mode = u16_at(bytes, 0);
        let Some(kind) = kind((mode >> 12) as u8) else {
            return if mode == 0 {
                InodeSlot::Free
            } else {
                InodeSlot::UnknownType
            };
        };
        let time = |offset| Timestamp {
            seconds: u64_at(bytes, offset) as i64,
            nanos: u32_at(bytes, offset + 8).min(Timestamp::MAX_NANOS),
        };
        InodeSlot::Used(DiskInode {
            kind,
            mode: mode & 0o7777,
            links: u16_at(bytes, 2),
            truncating: u32_at(bytes, 4) & TRUNCATING != 0,
            size: u64_at(bytes, 8),
            atime: time(16),
            mtime: time(28),
            ctime: time(40),
            addresses: core::array::from_fn(|index| u32_at(bytes, 52 + 4 * index)),
            uid: u32_at(bytes, 112),
            gid: u32_at(bytes, 116),
            blocks: u32_at(bytes, 120),
            device: DeviceNumber {
                major: u16_at(bytes, 124),
                minor: u16_at(bytes, 126),
            },
        })
    }

    fn encode_inode(&self, inode: &DiskInode, bytes: &mut [u8]) {
        let mode = u16::from(code(inode.kind)) << 12 | inode.mode;
        put(bytes, 0, &mode.to_le_bytes());
        put(bytes, 2, &inode.links.to_le_bytes());
        put_words(bytes, 4, &[if inode.truncating { TRUNCATING } else { 0 }]);
        put(bytes, 8, &inode.size.to_le_bytes());
        for (offset, time) in [(16, inode.atime), (28, inode.mtime), (40, inode.ctime)] {
            put(bytes, offset, &time.seconds.to_le_bytes());
            put_words(bytes, offset + 8, &[time.nanos]);
        }
        put_words(bytes, 52, &inode.addresses);
        put_words(bytes, 112, &[inode.uid, inode.gid, inode.blocks]);
        put(bytes, 124, &inode.device.major.to_le_bytes());
        put(bytes, 126, &inode.device.minor.to_le_bytes());
    }

    fn entry_size(&self, name_length: usize) -> usize {
        ENTRY_HEADER + name_length.next_multiple_of(4)
    }

    fn decode_entry<'a>(&self, bytes: &'a [u8]) -> Option<Entry<'a>> {
        let header = bytes.get(..ENTRY_HEADER)?;
        let (length, name_length) = (usize::from(u16_at(header, 4)), usize::from(header[7]));
        let after = bytes.len().checked_sub(length)?;
        let fits = length >= self.entry_size(name_length) && (after == 0 || after >= ENTRY_HEADER);
        (fits && length.is_multiple_of(4)).then(|| Entry {
            inode: u32_at(header, 0),
            kind: kind(header[6]),
            name: &bytes[ENTRY_HEADER..][..name_length],
            length,
        })
    }

    fn encode_entry(&self, entry: &Entry, bytes: &mut [u8]) {
        put_words(bytes, 0, &[entry.inode]);
        put(bytes, 4, &(entry.length as u16).to_le_bytes());
        put(
            bytes,
            6,
            &[entry.kind.map_or(0, code), entry.name.len() as u8],
        );
        put(bytes, ENTRY_HEADER, entry.name);
    }
}
