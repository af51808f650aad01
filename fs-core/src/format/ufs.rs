//! The `ufs-log` format: 128-byte inodes and entries of varying length.

use super::{DiskInode, Entry, Format, InodeSlot, LogHeader, Spec};
use crate::metadata::{DeviceNumber, FileKind, Timestamp};
use crate::util::{put, put_words, u16_at, u32_at, u64_at, words};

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

pub(crate) const BLOCK_SIZES: [u32; 2] = [4096, 8192];

pub(super) const SPEC: Spec = Spec {
    format: Format::UfsLog,
    block_size: 8192,
    magic: 0,
    inode_size: 128,
    links_at: 2,
    size_at: 8,
    addresses_at: 52,
    addresses: [12, 1, 1, 1],
    max_name: 255,
    symlinks: true,
    counts_subdirectories: true,
    root: 2,
    permissions: true,
    max_size: u64::MAX,
    max_links: u16::MAX,
    max_inodes: u32::MAX,
    directory_links: 2,
    log_header: LogHeader::Checksummed,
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

pub(super) fn decode_inode(bytes: &[u8]) -> InodeSlot {
    let mode = u16_at(bytes, 0);
    let Some(kind) = kind((mode >> 12) as u8) else {
        return if mode == 0 {
            InodeSlot::Free
        } else {
            InodeSlot::UnknownType(mode >> 12)
        };
    };
    let time = |offset| Timestamp {
        seconds: u64_at(bytes, offset) as i64,
        nanos: u32_at(bytes, offset + 8).min(Timestamp::MAX_NANOS),
    };
    let mut addresses = words(&bytes[SPEC.addresses_at..]).take(SPEC.address_count());
    InodeSlot::Used(DiskInode {
        kind,
        mode: mode & 0o7777,
        links: u16_at(bytes, SPEC.links_at),
        truncating: u32_at(bytes, 4) & TRUNCATING != 0,
        size: u64_at(bytes, SPEC.size_at),
        atime: time(16),
        mtime: time(28),
        ctime: time(40),
        addresses: core::array::from_fn(|_| addresses.next().unwrap_or(0)),
        uid: u32_at(bytes, 112),
        gid: u32_at(bytes, 116),
        blocks: u32_at(bytes, 120),
        device: DeviceNumber {
            major: u16_at(bytes, 124),
            minor: u16_at(bytes, 126),
        },
    })
}

pub(super) fn encode_inode(inode: &DiskInode, bytes: &mut [u8]) {
    let mode = u16::from(code(inode.kind)) << 12 | inode.mode;
    put(bytes, 0, &mode.to_le_bytes());
    put(bytes, SPEC.links_at, &inode.links.to_le_bytes());
    put_words(bytes, 4, &[if inode.truncating { TRUNCATING } else { 0 }]);
    put(bytes, SPEC.size_at, &inode.size.to_le_bytes());
    for (offset, time) in [(16, inode.atime), (28, inode.mtime), (40, inode.ctime)] {
        put(bytes, offset, &time.seconds.to_le_bytes());
        put_words(bytes, offset + 8, &[time.nanos]);
    }
    put_words(
        bytes,
        SPEC.addresses_at,
        &inode.addresses[..SPEC.address_count()],
    );
    put_words(bytes, 112, &[inode.uid, inode.gid, inode.blocks]);
    put(bytes, 124, &inode.device.major.to_le_bytes());
    put(bytes, 126, &inode.device.minor.to_le_bytes());
}

pub(super) fn entry_size(name_length: usize) -> usize {
    ENTRY_HEADER + name_length.next_multiple_of(4)
}

pub(super) fn decode_entry(bytes: &[u8]) -> Option<Entry<'_>> {
    let header = bytes.get(..ENTRY_HEADER)?;
    let (length, name_length) = (usize::from(u16_at(header, 4)), usize::from(header[7]));
    let after = bytes.len().checked_sub(length)?;
    let fits = length >= entry_size(name_length) && (after == 0 || after >= ENTRY_HEADER);
    (fits && length.is_multiple_of(4)).then(|| Entry {
        inode: u32_at(header, 0),
        kind: kind(header[6]),
        name: &bytes[ENTRY_HEADER..][..name_length],
        length,
    })
}

pub(super) fn encode_entry(entry: &Entry, bytes: &mut [u8]) {
    put_words(bytes, 0, &[entry.inode]);
    put(bytes, 4, &(entry.length as u16).to_le_bytes());
    put(
        bytes,
        6,
        &[entry.kind.map_or(0, code), entry.name.len() as u8],
    );
    put(bytes, ENTRY_HEADER, entry.name);
}
