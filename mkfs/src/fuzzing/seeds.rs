//! Small volumes of every format and some modified ones, and the edits that a fuzzer's bytes stand for.
//!
//! Files hold zeros, so whatever is not zero is metadata, and that is where edits are aimed.
//! Checksums are then made right again, so that the damage reaches the code behind them.

use std::sync::{Arc, LazyLock, Mutex, MutexGuard};

use faultblk_host::sparse::is_zero;
use fs_core::{
    BlockDevice, DeviceError, DeviceNumber, Error, Format, FormatOptions, Layout, LogState,
    MountOptions, NewNode, Timestamp, Unthreaded, Volume,
};
use xxhash_rust::xxh3::xxh3_64;

use crate::tree::ROOT;

/// An operation that makes this many requests of a tiny disk is not going to end.
const MAX_REQUESTS: u32 = 1_000_000;

const UFS_BLOCK: usize = 4096;

/// Edits are aimed at lines of this many bytes.
const LINE: usize = 16;

/// A disk that panics at a request outside it, and can lose power.
pub(super) struct MemoryDisk(Mutex<State>);

#[derive(Default)]
struct State {
    bytes: Vec<u8>,
    requests: u32,
    writes: u32,
    power_fails_after: Option<u32>,
}

impl MemoryDisk {
    fn new(bytes: Vec<u8>) -> Self {
        Self(Mutex::new(State {
            bytes,
            ..State::default()
        }))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.0.lock().unwrap();
        state.requests += 1;
        assert!(state.requests < MAX_REQUESTS, "an endless loop");
        state
    }

    pub(super) fn copy(&self) -> Self {
        Self::new(self.state().bytes.clone())
    }

    pub(super) fn writes(&self) -> u32 {
        self.state().writes
    }
}

impl BlockDevice for MemoryDisk {
    fn size(&self) -> u64 {
        self.state().bytes.len() as u64
    }

    fn read_at(&self, offset: u64, data: &mut [u8]) -> Result<(), DeviceError> {
        data.copy_from_slice(&self.state().bytes[offset as usize..][..data.len()]);
        Ok(())
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> Result<(), DeviceError> {
        let mut state = self.state();
        if state.power_fails_after == Some(state.writes) {
            return Err(DeviceError::Failed);
        }
        state.writes += 1;
        state.bytes[offset as usize..][..data.len()].copy_from_slice(data);
        Ok(())
    }

    fn flush(&self) -> Result<(), DeviceError> {
        Ok(())
    }
}

struct SeedImage {
    bytes: Vec<u8>,
    /// The offsets of the lines that hold metadata, and of those just after them.
    lines: Vec<usize>,
}

impl SeedImage {
    fn new(disk: &MemoryDisk) -> Self {
        let bytes = disk.state().bytes.clone();
        let offsets = (LINE..bytes.len()).step_by(LINE);
        let lines = offsets
            .filter(|&at| !is_zero(&bytes[at - LINE..at + LINE]))
            .collect();
        Self { bytes, lines }
    }
}

/// Layouts that have to be inferred, because their tags are erased.
const UNTAGGED: [&str; 9] = [
    "xv6",
    "xv6-big",
    "xv6-x86",
    "xv6-rev8",
    "xv6-x86,direct=10",
    "xv6-x86,indirect=2,double=1,triple=1,symlinks",
    "xv6,inode=128,size-at=16,links-at=12,name=30",
    "xv6-x86,gap=10,dir-links=one",
    "xv6,block=2048,magic=0x1234",
];

static SEED_IMAGES: LazyLock<Vec<SeedImage>> = LazyLock::new(|| {
    let untagged = UNTAGGED.map(|layout| (layout, false));
    let tagged = Format::ALL.iter().map(|format| (format.name(), true));
    let pair = |(layout, tagged)| {
        let clean = populated(layout, tagged).unwrap();
        [SeedImage::new(&clean), SeedImage::new(&crashed(&clean))]
    };
    untagged.into_iter().chain(tagged).flat_map(pair).collect()
});

/// The image that a fuzzer's input stands for.
pub(super) fn damaged(input: &[u8]) -> MemoryDisk {
    let (choice, edits) = input.split_first().unwrap_or((&0, &[]));
    let SeedImage { bytes, lines } = &SEED_IMAGES[usize::from(*choice) % SEED_IMAGES.len()];
    let mut bytes = bytes.clone();
    for &[how, line_low, line_high, low, high] in edits.as_chunks().0 {
        let line = usize::from(u16::from_le_bytes([line_low, line_high]));
        let value = u16::from_le_bytes([low, high]);
        let start = lines[line % lines.len()];
        let byte = start + usize::from(how) % LINE;
        let word = byte & !3;
        match how >> 4 {
            0..=3 => bytes[byte] = low,
            4..=5 => bytes[byte] ^= 1 << (low % 8),
            6..=7 => bytes[byte] = low % 32,
            8..=9 => bytes[word..word + 4].copy_from_slice(&u32::from(low).to_le_bytes()),
            10 => bytes[word..word + 4].copy_from_slice(&i32::from(value as i16).to_le_bytes()),
            11 => bytes[start..start + LINE].fill(low),
            12..=13 => {
                let from = lines[usize::from(value) % lines.len()];
                bytes.copy_within(from..from + LINE, start);
            }
            _ => {
                let anywhere = (line * LINE + usize::from(how) % LINE) % bytes.len();
                bytes[anywhere] = low;
            }
        }
    }
    if *choice < 0xe0 {
        fix_checksums(&mut bytes);
    }
    MemoryDisk::new(bytes)
}

/// Recomputes the checksums of a `ufs-log` superblock and log header, in blocks 1 and 2.
fn fix_checksums(bytes: &mut [u8]) {
    let (superblock, log) = bytes[UFS_BLOCK..].split_at_mut(UFS_BLOCK);
    if !superblock.starts_with(b"ufs-log") {
        return;
    }
    let checksum = xxh3_64(&superblock[..48]);
    superblock[48..56].copy_from_slice(&checksum.to_le_bytes());
    let count = u32::from_le_bytes([log[8], log[9], log[10], log[11]]) as usize;
    if let Some(checksum) = log.get(8..(1 + count) * UFS_BLOCK).map(xxh3_64) {
        log[..8].copy_from_slice(&checksum.to_le_bytes());
    }
}

fn populated(layout: &str, tagged: bool) -> Result<Arc<MemoryDisk>, Error> {
    let mut options = FormatOptions::default();
    options.layout = layout.parse().expect("a valid layout");
    options.inodes = Some(32);
    if options.layout.format == Some(Format::UfsLog) {
        options.block_size = Some(UFS_BLOCK as u32);
        options.log_blocks = Some(31);
    }
    options.size = Some(u64::from(options.layout()?.block_size) * 120);
    let layout = options.layout()?;
    let disk = Arc::new(MemoryDisk::new(vec![0; layout.bytes() as usize]));
    fs_core::mkfs(&*disk, &options)?;
    let volume = mount(&disk, &layout, false)?;
    populate(&volume)?;
    volume.unmount()?;
    let byte = |block: u32| (block * layout.block_size) as usize;
    disk.state().bytes[byte(layout.log.start + 1)..byte(layout.log.end)].fill(0);
    if !tagged {
        disk.state().bytes[byte(1) + 32..byte(2)].fill(0);
    }
    Ok(disk)
}

/// Makes every kind of file, and reaches every level of indirect block.
fn populate(volume: &Volume) -> Result<(), Error> {
    let (root, layout) = (volume.root(), volume.layout());
    let block = u64::from(layout.block_size);
    let outer = root.create(&ROOT, b"outer", NewNode::Directory, 0o755)?;
    let inner = outer.create(&ROOT, b"inner", NewNode::Directory, 0o755)?;
    inner.create(&ROOT, b"empty", NewNode::Directory, 0o755)?;
    let small = inner.create(&ROOT, b"fourteen-bytes", NewNode::File, 0o644)?;
    small.write_all_at(&ROOT, 0, &[0; 100])?;
    root.link(&ROOT, b"link", &small)?;
    for name in [b"sparse", b"spread"] {
        let file = outer.create(&ROOT, name, NewNode::File, 0o644)?;
        let end = layout.max_file_size();
        for offset in [0, 13 * block, 200 * block, 2000 * block, end - 2000] {
            file.write_all_at(&ROOT, offset.min(end - 1), &[0])?;
        }
    }
    let dense = root.create(&ROOT, b"dense", NewNode::File, 0o644)?;
    dense.write_all_at(
        &ROOT,
        0,
        &vec![0; (layout.addresses()[0] + 3) * block as usize],
    )?;
    root.create(
        &ROOT,
        b"console",
        NewNode::CharDevice(DeviceNumber { major: 1, minor: 0 }),
        0o600,
    )?;
    if layout.has_symlinks() {
        root.create(&ROOT, b"symlink", NewNode::Symlink(b"outer/inner"), 0o777)?;
    }
    Ok(())
}

/// `clean` after a power cut, with an open file's unlinking committed and not yet installed.
fn crashed(clean: &MemoryDisk) -> Arc<MemoryDisk> {
    let layout = Layout::read(clean).unwrap();
    let cut_after = |writes| {
        let disk = Arc::new(clean.copy());
        disk.state().power_fails_after = Some(writes);
        let outer = mount(&disk, &layout, false)
            .unwrap()
            .root()
            .lookup(&ROOT, b"outer")
            .unwrap();
        let _still_open = outer.lookup(&ROOT, b"sparse").unwrap();
        let _ = outer.unlink(&ROOT, b"sparse");
        disk
    };
    let committed = |disk: &Arc<MemoryDisk>| {
        matches!(LogState::read(&**disk, &layout), Ok(LogState::Committed(_)))
    };
    (1..10)
        .map(cut_after)
        .find(committed)
        .expect("a commit within ten writes")
}

pub(super) fn mount(
    disk: &Arc<MemoryDisk>,
    layout: &Layout,
    read_only: bool,
) -> Result<Volume, Error> {
    let mut options = MountOptions::default();
    options.read_only = read_only;
    Volume::mount_as(
        layout.clone(),
        disk.clone(),
        options,
        Arc::new(Unthreaded),
        Arc::new(Timestamp::default()),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fixed_checksums_take_damage_past_both_checksums() {
        let mut bytes = SEED_IMAGES.last().unwrap().bytes.clone();
        bytes[UFS_BLOCK + 20] -= 1;
        bytes[3 * UFS_BLOCK + 500] ^= 1;
        assert!(fs_core::check(&MemoryDisk::new(bytes.clone())).is_err());
        fix_checksums(&mut bytes);
        let report = fs_core::check(&MemoryDisk::new(bytes)).unwrap();
        assert!(matches!(report.log, LogState::Committed(_)));
    }
}
