//! Survives a front end that truncates memory which it has shared.
//!
//! Touching a mapped page past the end of its file raises SIGBUS. If the page is in a watched
//! range, the signal handler sets that range's flag and maps a private page of zeros in its
//! place, so the access completes. Whoever uses the range checks the flag before trusting what
//! it read.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed, Ordering::SeqCst, compiler_fence};
use std::sync::{Arc, Mutex};

use faultblk_host::lock;
use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};

/// The signal handler may lock this: no thread touches a watched range while it holds the lock.
static WATCHED: Mutex<Vec<Watched>> = Mutex::new(Vec::new());

struct Watched {
    addresses: Range<usize>,
    page_size: usize,
    is_truncated: Arc<AtomicBool>,
}

/// Watches some mappings until it is dropped.
#[derive(Default)]
pub(super) struct TruncationWatch {
    is_truncated: Arc<AtomicBool>,
}

impl TruncationWatch {
    /// # Safety
    /// The ranges must stay mapped while the watch lives, and be accessed only in ways that
    /// allow their contents to change at any moment.
    pub(super) unsafe fn new(ranges: impl Iterator<Item = Range<usize>>) -> Self {
        // SAFETY: it only reads a constant.
        let page_size = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let watch = Self::default();
        let mut watched = lock(&WATCHED);
        for addresses in ranges {
            // A mapping that has lost pages does not get them back by being watched again.
            let is_damaged =
                |other: &Watched| other.addresses == addresses && other.is_truncated.load(SeqCst);
            if watched.iter().any(is_damaged) {
                watch.is_truncated.store(true, SeqCst);
            }
            watched.push(Watched {
                addresses,
                page_size,
                is_truncated: watch.is_truncated.clone(),
            });
        }
        watch
    }

    /// Whether an access has found a page missing.
    pub(super) fn is_truncated(&self) -> bool {
        // The handler runs on this thread, in the middle of an earlier access.
        compiler_fence(SeqCst);
        self.is_truncated.load(Relaxed)
    }
}

impl Drop for TruncationWatch {
    fn drop(&mut self) {
        lock(&WATCHED).retain(|each| !Arc::ptr_eq(&each.is_truncated, &self.is_truncated));
    }
}

/// Whether `address` is in a watched range that may have had pages replaced.
pub(super) fn is_in_truncated_range(address: usize) -> bool {
    compiler_fence(SeqCst);
    let is_here =
        |each: &Watched| each.addresses.contains(&address) && each.is_truncated.load(SeqCst);
    lock(&WATCHED).iter().any(is_here)
}

/// Called by the signal handler. Returns whether the access to `address` can be tried again.
pub(super) fn replace_page(address: usize) -> bool {
    let watched = lock(&WATCHED);
    let mut found = None;
    for each in watched
        .iter()
        .filter(|each| each.addresses.contains(&address))
    {
        each.is_truncated.store(true, SeqCst);
        found = Some(each);
    }
    let replace = |start: usize, len: usize| {
        let access = ProtFlags::READ | ProtFlags::WRITE;
        let flags = MapFlags::PRIVATE | MapFlags::FIXED | MapFlags::NORESERVE;
        // SAFETY: the pages are in a watched range, whose contents may change at any moment.
        unsafe { mmap_anonymous(start as *mut _, len, access, flags) }.is_ok()
    };
    // Part of a huge page cannot be replaced, so then the whole range is.
    found.is_some_and(|range| {
        replace(address - address % range.page_size, range.page_size)
            || replace(range.addresses.start, range.addresses.len())
    })
}
