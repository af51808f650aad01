//! A disk in memory that records and fails on request, and other things that all tests need.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::Duration;

use fs_core::{
    BlockDevice, Credentials, DeviceError, FileKind, Format, FormatOptions, Inode, Layout,
    Namespace, OpenFlags, Process, Result, Scheduler, Timestamp, Volume,
};
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

pub(crate) const ROOT: &Credentials = &Credentials::ROOT;
pub(crate) const SECTOR: usize = 512;
const PAGE: usize = 4096;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Request {
    Read(u64, usize),
    Write(u64, Vec<u8>),
    Flush,
}

#[derive(Clone, Copy)]
pub(crate) enum Field {
    Type,
    Links,
    Size,
    Addresses,
}

/// Sparse contents that are cheap to copy.
#[derive(Clone, Default, PartialEq)]
struct Pages(HashMap<u64, Arc<[u8; PAGE]>>);

type Hook = Arc<dyn Fn(&Request) -> bool + Send + Sync>;

pub(crate) struct RamDisk {
    size: u64,
    pages: Mutex<Pages>,
    requests: Mutex<Option<Vec<Request>>>,
    hook: Mutex<Option<Hook>>,
}

impl RamDisk {
    pub(crate) fn new(size: u64) -> Arc<Self> {
        let (pages, requests, hook) = Default::default();
        Arc::new(Self {
            size,
            pages,
            requests,
            hook,
        })
    }

    pub(crate) fn with(options: &FormatOptions) -> Arc<Self> {
        let disk = Self::new(options.layout().unwrap().bytes());
        let mut options = options.clone();
        options.zeroed = true;
        fs_core::mkfs(&*disk, &options).unwrap();
        disk
    }

    /// An empty volume with room for a few files of some hundred blocks.
    pub(crate) fn formatted(format: Format) -> Arc<Self> {
        Self::with(&geometry(format, 2000, 200))
    }

    pub(crate) fn copy(&self) -> Arc<Self> {
        let copy = Self::new(self.size);
        *copy.pages() = self.pages().clone();
        copy
    }

    pub(crate) fn layout(&self) -> Layout {
        Layout::read(self).unwrap()
    }

    /// Returns what `work` returns, and the requests that it made.
    pub(crate) fn record<T>(&self, work: impl FnOnce() -> T) -> (T, Vec<Request>) {
        *self.requests.lock().unwrap() = Some(Vec::new());
        let outcome = work();
        (outcome, self.requests.lock().unwrap().take().unwrap())
    }

    /// Shows `hook` every later request, and fails those for which it returns true.
    pub(crate) fn fail_if(&self, hook: impl Fn(&Request) -> bool + Send + Sync + 'static) {
        *self.hook.lock().unwrap() = Some(Arc::new(hook));
    }

    pub(crate) fn peek(&self, offset: u64, length: usize) -> Vec<u8> {
        let mut data = vec![0; length];
        let pages = self.pages();
        for (page, within, range) in pieces(offset, length) {
            if let Some(page) = pages.0.get(&page) {
                data[range.clone()].copy_from_slice(&page[within..][..range.len()]);
            }
        }
        data
    }

    pub(crate) fn poke(&self, offset: u64, data: &[u8]) {
        let mut pages = self.pages();
        for (page, within, range) in pieces(offset, data.len()) {
            let page = pages.0.entry(page).or_insert_with(|| Arc::new([0; PAGE]));
            Arc::make_mut(page)[within..][..range.len()].copy_from_slice(&data[range]);
        }
    }

    /// Makes the writes among `requests`.
    pub(crate) fn replay(&self, requests: &[Request]) {
        for request in requests {
            if let Request::Write(offset, data) = request {
                self.poke(*offset, data);
            }
        }
    }

    /// The byte offset of a block.
    pub(crate) fn block(&self, block: u32) -> u64 {
        u64::from(block) * u64::from(self.layout().block_size)
    }

    /// The byte offset of one field of an inode.
    pub(crate) fn field(&self, inode: u32, field: Field) -> u64 {
        let layout = self.layout();
        let (size, offsets) = match layout.format {
            Format::UfsLog => (128, [0, 2, 8, 52]),
            _ => (64, [0, 6, 8, 12]),
        };
        self.block(layout.inode_table.start) + u64::from(inode) * size + offsets[field as usize]
    }

    /// The address in one slot of an inode.
    pub(crate) fn address(&self, inode: u32, slot: u64) -> u32 {
        let bytes = self.peek(self.field(inode, Field::Addresses) + 4 * slot, 4);
        u32::from_le_bytes(bytes.try_into().unwrap())
    }

    fn pages(&self) -> MutexGuard<'_, Pages> {
        self.pages.lock().unwrap()
    }

    fn admit(&self, request: Request) -> std::result::Result<(), DeviceError> {
        let hook = self.hook.lock().unwrap().clone();
        if hook.is_some_and(|hook| hook(&request)) {
            return Err(DeviceError::Failed);
        }
        if let Some(requests) = &mut *self.requests.lock().unwrap() {
            requests.push(request);
        }
        Ok(())
    }

    fn assert_fits(&self, offset: u64, length: usize) {
        assert!(
            offset + length as u64 <= self.size,
            "a request is past the end"
        );
        assert!(offset.is_multiple_of(SECTOR as u64) && length.is_multiple_of(SECTOR));
        assert!((1..=fs_core::MAX_REQUEST_BYTES).contains(&length));
    }
}

/// Splits a range of bytes by page: the page, the offset in it, and the part of the range.
fn pieces(
    offset: u64,
    length: usize,
) -> impl Iterator<Item = (u64, usize, std::ops::Range<usize>)> {
    let mut done = 0;
    std::iter::from_fn(move || {
        let (start, position) = (done, offset + done as u64);
        let within = position as usize % PAGE;
        done = length.min(start + PAGE - within);
        (start < done).then_some((position / PAGE as u64, within, start..done))
    })
}

impl BlockDevice for RamDisk {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, data: &mut [u8]) -> std::result::Result<(), DeviceError> {
        self.assert_fits(offset, data.len());
        self.admit(Request::Read(offset, data.len()))?;
        data.copy_from_slice(&self.peek(offset, data.len()));
        Ok(())
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> std::result::Result<(), DeviceError> {
        self.assert_fits(offset, data.len());
        self.admit(Request::Write(offset, data.to_vec()))?;
        self.poke(offset, data);
        Ok(())
    }

    fn flush(&self) -> std::result::Result<(), DeviceError> {
        self.admit(Request::Flush)
    }
}

/// Sleep and wake for host threads. A sleep that lasts a minute is taken for a deadlock.
#[derive(Default)]
struct Threads(Mutex<()>, Condvar);

impl Scheduler for Threads {
    fn sleep(&self, word: &AtomicU32, seen: u32) {
        let (guard, limit) = (self.0.lock().unwrap(), Duration::from_secs(60));
        let waited = self
            .1
            .wait_timeout_while(guard, limit, |()| word.load(SeqCst) == seen);
        assert!(!waited.unwrap().1.timed_out(), "deadlock");
    }

    fn wake(&self, _: &AtomicU32) {
        drop(self.0.lock());
        self.1.notify_all();
    }
}

/// A clock that advances by a second each time it is read.
#[derive(Default)]
struct TickingClock(AtomicU32);

impl fs_core::Clock for TickingClock {
    fn now(&self) -> Timestamp {
        Timestamp {
            seconds: i64::from(self.0.fetch_add(1, SeqCst)) + 1,
            nanos: 7,
        }
    }
}

/// A volume of so many blocks, which for `ufs-log` are the smaller kind.
pub(crate) fn geometry(format: Format, blocks: u64, inodes: u32) -> FormatOptions {
    let mut options = FormatOptions::new(format);
    options.block_size = (format == Format::UfsLog).then_some(4096);
    options.size = Some(blocks * u64::from(options.layout().unwrap().block_size));
    options.inodes = Some(inodes);
    options
}

pub(crate) fn mount_with(disk: &Arc<RamDisk>, options: fs_core::MountOptions) -> Result<Volume> {
    let (threads, clock) = (
        Arc::new(Threads::default()),
        Arc::new(TickingClock::default()),
    );
    Volume::mount(disk.clone(), options, threads, clock)
}

pub(crate) fn try_mount(disk: &Arc<RamDisk>, options: &str) -> Result<Volume> {
    mount_with(disk, options.parse().unwrap())
}

/// Mounts `disk`, and returns a process that has it as its root.
pub(crate) fn boot(disk: &Arc<RamDisk>, options: &str) -> Process {
    Process::new(Namespace::new(try_mount(disk, options).unwrap()))
}

pub(crate) fn volume(process: &Process) -> Volume {
    process.cwd().volume().clone()
}

pub(crate) fn create(process: &Process, path: &str) -> Result<Inode> {
    let file = process.open_file(path, OpenFlags::CREATE | OpenFlags::WRITE, 0o666)?;
    Ok(file.inode().unwrap().clone())
}

/// Makes a file that holds `data`.
pub(crate) fn put(process: &Process, path: &str, data: &[u8]) -> Inode {
    let file = create(process, path).unwrap();
    file.write_all_at(&process.credentials, 0, data).unwrap();
    file
}

pub(crate) fn contents(file: &Inode) -> Result<Vec<u8>> {
    let mut data = vec![0; file.metadata()?.size as usize];
    assert_eq!(file.read_at(0, &mut data)?, data.len());
    Ok(data)
}

#[track_caller]
pub(crate) fn assert_clean(disk: &RamDisk) {
    let report = fs_core::check(disk).unwrap();
    assert!(
        report.is_clean(),
        "{}: {:#?}",
        report.layout.format,
        report.problems
    );
}

/// What a path names.
#[derive(Clone, PartialEq)]
pub(crate) struct FileState {
    pub(crate) kind: FileKind,
    pub(crate) links: u32,
    pub(crate) data: Vec<u8>,
}

impl std::fmt::Debug for FileState {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Self { kind, links, data }, sum) = (self, xxhash_rust::xxh3::xxh3_64(&self.data));
        write!(f, "{kind:?}, {links} links, {} bytes, {sum:x}", data.len())
    }
}

pub(crate) type Snapshot = BTreeMap<String, FileState>;

/// Everything below the root, by path.
pub(crate) fn snapshot(volume: &Volume) -> Result<Snapshot> {
    let (mut tree, mut pending) = (Snapshot::new(), vec![(String::new(), volume.root())]);
    while let Some((path, dir)) = pending.pop() {
        for entry in dir.entries()? {
            let path = format!("{path}/{}", String::from_utf8_lossy(&entry.name));
            let file = dir.lookup(ROOT, &entry.name)?;
            let fs_core::Metadata { kind, links, .. } = file.metadata()?;
            let data = match kind {
                FileKind::File => contents(&file)?,
                FileKind::Symlink => file.read_link()?,
                _ => Vec::new(),
            };
            pending.extend((kind == FileKind::Directory).then(|| (path.clone(), file)));
            tree.insert(path, FileState { kind, links, data });
        }
    }
    Ok(tree)
}

/// Seeded random choices.
pub(crate) struct Random(ChaCha8Rng);

impl Random {
    pub(crate) fn new(seed: u64) -> Self {
        Self(ChaCha8Rng::seed_from_u64(seed))
    }

    pub(crate) fn below(&mut self, limit: usize) -> usize {
        (self.0.next_u64() % limit as u64) as usize
    }

    pub(crate) fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    pub(crate) fn bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.0.fill_bytes(&mut bytes);
        bytes
    }
}

pub(crate) fn noise(length: usize) -> Vec<u8> {
    Random::new(length as u64).bytes(length)
}
