//! The xv6 format: its four presets, the limits of its parameters, and its inodes and entries.

use super::{DiskInode, Entry, Format, InodeSlot, LogHeader, MAX_INODE_BYTES, Spec};
use crate::error::{Error, Result, require};
use crate::metadata::{DeviceNumber, FileKind, Timestamp};
use crate::util::{put, put_words, u16_at, u32_at, until_nul, words};

pub(crate) const MAGIC: u32 = 0x1020_3040;
pub(crate) const BLOCK_SIZES: [u32; 4] = [512, 1024, 2048, 4096];
/// The sizes of a directory entry that divide every block size.
pub(crate) const ENTRY_SIZES: [usize; 6] = [8, 16, 32, 64, 128, 256];

/// The file types, which count from 1.
pub(super) const KINDS: [FileKind; 4] = [
    FileKind::Directory,
    FileKind::File,
    FileKind::CharDevice,
    FileKind::Symlink,
];
const MAJOR_AT: usize = 2;
const MINOR_AT: usize = 4;
/// In the minor number of a regular file: its truncation is unfinished.
const TRUNCATING: u16 = u16::from_le_bytes(*b"tr");

pub(super) const RISCV: Spec = Spec {
    format: Format::Xv6,
    block_size: 1024,
    magic: MAGIC,
    inode_size: 64,
    links_at: 6,
    size_at: 8,
    addresses_at: 12,
    addresses: [12, 1, 0, 0],
    max_name: 14,
    symlinks: false,
    counts_subdirectories: true,
    root: 1,
    permissions: false,
    max_size: u32::MAX as u64,
    max_links: i16::MAX as u16,
    max_inodes: 1 << 16,
    directory_links: 1,
    log_header: LogHeader::Counted,
};
pub(super) const BIG: Spec = Spec {
    format: Format::Xv6Big,
    addresses: [11, 1, 1, 0],
    symlinks: true,
    ..RISCV
};
pub(super) const X86: Spec = Spec {
    format: Format::Xv6X86,
    block_size: 512,
    magic: 0,
    ..RISCV
};
pub(super) const REV8: Spec = Spec {
    format: Format::Xv6Rev8,
    ..X86
};

/// Checks that the parameters are possible, and names the preset that they are closest to.
pub(crate) fn checked(mut spec: Spec) -> Result<Spec> {
    let expect = |condition, what| require(condition, Error::Geometry(what));
    expect(
        BLOCK_SIZES.contains(&spec.block_size),
        "an xv6 block has 512, 1024, 2048 or 4096 bytes",
    )?;
    expect(
        spec.inode_size <= MAX_INODE_BYTES && spec.inode_size.is_multiple_of(4),
        "an inode's size must be a multiple of 4 bytes, up to 512",
    )?;
    expect(
        [
            RISCV.links_at,
            spec.links_at,
            spec.links_at + 2,
            spec.size_at,
        ]
        .is_sorted()
            && spec.size_at + 4 <= spec.addresses_at
            && spec.links_at.is_multiple_of(2)
            && (spec.size_at | spec.addresses_at).is_multiple_of(4),
        "an inode's links, size and addresses must be aligned, and in that order from byte 6",
    )?;
    expect(spec.addresses[0] > 0, "an inode needs a direct address")?;
    expect(
        spec.address_count() <= spec.address_room(),
        "the addresses do not fit in the inode",
    )?;
    expect(
        ENTRY_SIZES.contains(&entry_size(&spec)),
        "entries must divide a block, so a name has 6, 14, 30, 62, 126 or 254 bytes",
    )?;
    expect(
        spec.format != Format::Xv6Rev8 || spec.magic == 0,
        "xv6-rev8 has no magic number",
    )?;
    spec.format = match spec.format {
        Format::Xv6Rev8 => Format::Xv6Rev8,
        _ if spec.magic == 0 => Format::Xv6X86,
        _ if spec.addresses == BIG.addresses && spec.symlinks => Format::Xv6Big,
        _ => Format::Xv6,
    };
    Ok(spec)
}

pub(super) fn decode_inode(spec: &Spec, bytes: &[u8]) -> InodeSlot {
    let code = u16_at(bytes, 0);
    if code == 0 {
        return InodeSlot::Free;
    }
    let Some(&kind) = KINDS
        .get(usize::from(code) - 1)
        .filter(|&&kind| spec.stores(kind))
    else {
        return InodeSlot::UnknownType(code);
    };
    let (major, minor) = (u16_at(bytes, MAJOR_AT), u16_at(bytes, MINOR_AT));
    let mut inode = DiskInode::new(kind, Timestamp::default());
    if kind == FileKind::CharDevice {
        inode.device = DeviceNumber { major, minor };
    }
    inode.truncating = kind == FileKind::File && minor == TRUNCATING;
    inode.links = u16_at(bytes, spec.links_at);
    inode.size = u32_at(bytes, spec.size_at).into();
    let addresses = inode.addresses[..spec.address_count()].iter_mut();
    for (address, word) in addresses.zip(words(&bytes[spec.addresses_at..])) {
        *address = word;
    }
    InodeSlot::Used(inode)
}

/// Stores the fields that we know, and leaves the rest of `bytes` as it is. That includes the
/// device numbers of what is not a device, where some kernels keep an owner or a mode.
pub(super) fn encode_inode(spec: &Spec, inode: &DiskInode, bytes: &mut [u8]) {
    let position = KINDS.iter().position(|&kind| kind == inode.kind);
    let code = position.expect("create refuses the other kinds") as u16 + 1;
    let (major, minor) = match (inode.kind, u16_at(bytes, MAJOR_AT), u16_at(bytes, MINOR_AT)) {
        (FileKind::CharDevice, ..) => (inode.device.major, inode.device.minor),
        (FileKind::File, major, 0) if inode.truncating => (major, TRUNCATING),
        (FileKind::File, major, TRUNCATING) if !inode.truncating => (major, 0),
        (_, major, minor) => (major, minor),
    };
    let halves = [
        (0, code),
        (MAJOR_AT, major),
        (MINOR_AT, minor),
        (spec.links_at, inode.links),
    ];
    for (offset, value) in halves {
        put(bytes, offset, &value.to_le_bytes());
    }
    put_words(bytes, spec.size_at, &[inode.size as u32]);
    put_words(
        bytes,
        spec.addresses_at,
        &inode.addresses[..spec.address_count()],
    );
}

/// An entry is an inode number and a name, which a C compiler pads to an even length.
pub(super) fn entry_size(spec: &Spec) -> usize {
    2 + spec.max_name.next_multiple_of(2)
}

pub(super) fn decode_entry<'a>(spec: &Spec, bytes: &'a [u8]) -> Option<Entry<'a>> {
    Some(Entry {
        name: until_nul(bytes.get(2..2 + spec.max_name)?),
        inode: u16_at(bytes, 0).into(),
        kind: None,
        length: entry_size(spec),
    })
}

pub(super) fn encode_entry(entry: &Entry, bytes: &mut [u8]) {
    put(bytes, 0, &(entry.inode as u16).to_le_bytes());
    put(bytes, 2, entry.name);
}
