//! A shared mapping of the image whose failures are values, not signals.
//!
//! The kernel raises SIGBUS when a mapped page cannot be had: the file shrank, the host's disk is
//! full, a read failed. The mapping is touched only by `guarded_copy`, which then comes up short.

use std::fs::File;
use std::ptr;

use rustix::mm::{Advice, MapFlags, ProtFlags, madvise, mmap, mmap_anonymous, munmap};

use super::segment::{self, Segment};
use super::{guarded_copy, sigbus};

pub(crate) const PAGE: usize = 4096;
/// What one page of page tables maps.
pub(crate) const CHUNK: usize = 2 << 20;

pub(crate) struct Mapping {
    file: File,
    /// The address space that is ours. It has room to align `start`, and to map past the file's end.
    reserved: (*mut u8, usize),
    /// A multiple of `CHUNK`, so that each chunk has page tables of its own.
    start: *mut u8,
    len: usize,
    writable: bool,
    /// Whether the host says which pages it caches. To those who may not write a file, it says all.
    tells_residency: bool,
}

// SAFETY: the bytes are only ever copied, which may race as `pread` and `pwrite` may.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Maps the first `len` bytes, unless the host refuses or this CPU has no guarded copy.
    pub(crate) fn new(file: &File, len: usize, writable: bool) -> Option<Self> {
        if !guarded_copy::IS_SUPPORTED || !sigbus::install() {
            return None;
        }
        let (file, chunks) = (file.try_clone().ok()?, len.div_ceil(CHUNK) + 1);
        let room = (chunks + 1).checked_mul(CHUNK)?;
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let base = unsafe { mmap_anonymous(ptr::null_mut(), room, ProtFlags::empty(), flags) };
        let base = base.ok()?.cast::<u8>();
        let mut mapping = Self {
            file,
            reserved: (base, room),
            start: base.wrapping_add(base.addr().wrapping_neg() % CHUNK),
            len,
            writable,
            tells_residency: true,
        };
        mapping.map(0, chunks).ok()?;
        let mut past_the_end = [false];
        mapping.ask_residency(chunks * CHUNK / PAGE - 1, &mut past_the_end);
        mapping.tells_residency = !past_the_end[0];
        Some(mapping)
    }

    /// Maps `count` chunks afresh, in one step as far as other threads can tell.
    fn map(&self, first: usize, count: usize) -> rustix::io::Result<()> {
        let (offset, flags) = (first * CHUNK, MapFlags::SHARED | MapFlags::FIXED);
        let access = match self.writable {
            true => ProtFlags::READ | ProtFlags::WRITE,
            false => ProtFlags::READ,
        };
        let address = self.start.wrapping_add(offset).cast();
        // SAFETY: the chunks lie in the reserved space, and hold nothing but these bytes of the file.
        unsafe {
            mmap(
                address,
                count * CHUNK,
                access,
                flags,
                &self.file,
                offset as u64,
            )
        }
        .map(drop)
    }

    /// Frees a chunk's page tables. It stays mapped, and its pages would be faulted in again.
    pub(crate) fn release(&self, chunk: usize) {
        assert!(chunk * CHUNK < self.len);
        // Linux refuses before it unmaps anything, unless it cannot allocate a few bytes.
        let _ = self.map(chunk, 1);
    }

    /// Sets each of `resident` whose page, counted from `first`, is sure to be in the page cache.
    pub(crate) fn find_resident(&self, first: usize, resident: &mut [bool]) {
        let pages = self.len.div_ceil(PAGE).saturating_sub(first);
        let pages = pages.min(resident.len());
        if self.tells_residency {
            self.ask_residency(first, &mut resident[..pages]);
        }
    }

    fn ask_residency(&self, first: usize, resident: &mut [bool]) {
        ask_residency(self.start.wrapping_add(first * PAGE), resident);
    }

    /// Fills `to` from `offset`. Returns whether all of it could be read.
    pub(crate) fn read(&self, offset: usize, to: Segment) -> bool {
        // SAFETY: both ranges are mapped, and the handler is installed.
        unsafe { guarded_copy::copy(to.start(), self.at(offset, to.len()), to.len()) }
    }

    /// Stores `from` at `offset`. Returns whether all of it could be written.
    pub(crate) fn write(&self, offset: usize, from: Segment) -> bool {
        // SAFETY: as in `read`, and the mapping is writable.
        self.writable
            && unsafe { guarded_copy::copy(self.at(offset, from.len()), from.start(), from.len()) }
    }

    /// Asks the CPU to start loading from `offset`. It never faults.
    pub(crate) fn prefetch(&self, offset: usize) {
        segment::prefetch(self.start.wrapping_add(offset));
    }

    fn at(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset <= self.len && len <= self.len - offset);
        self.start.wrapping_add(offset)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no pointer into it outlives a call.
        let _ = unsafe { munmap(self.reserved.0.cast(), self.reserved.1) };
    }
}

/// Has the host split the folio that caches the page at `offset`, if there is one and it is clean.
/// The host does that when only a part of a folio is said to be cold. The pages stay cached.
pub(crate) fn split_folio(file: &File, offset: u64) {
    let (access, flags, mut resident) = (ProtFlags::READ, MapFlags::SHARED, [false]);
    // SAFETY: the page is mapped where the kernel chooses, and only the kernel touches it.
    unsafe {
        let Ok(page) = mmap(ptr::null_mut(), PAGE, access, flags, file, offset) else {
            return;
        };
        ask_residency(page.cast(), &mut resident);
        if resident[0] && madvise(page, PAGE, Advice::LinuxPopulateRead).is_ok() {
            let _ = madvise(page, PAGE, Advice::LinuxCold);
        }
        let _ = munmap(page, PAGE);
    }
}

/// One `mincore`, for at most a chunk. If it fails, `resident` stays as it was.
fn ask_residency(start: *mut u8, resident: &mut [bool]) {
    let mut answers = [0; CHUNK / PAGE];
    let answers = &mut answers[..resident.len()];
    // SAFETY: it touches no page, and writes a byte for each into `answers`.
    if unsafe { libc::mincore(start.cast(), answers.len() * PAGE, answers.as_mut_ptr()) } == 0 {
        for (is_resident, answer) in resident.iter_mut().zip(answers) {
            *is_resident = *answer & 1 == 1;
        }
    }
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use super::*;

    #[test]
    fn a_page_that_is_gone_fails_the_copy() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(8192).unwrap();
        let mapping = Mapping::new(&file, 8192, true).unwrap();
        let mut bytes = [7; 8192];
        assert!(mapping.write(0, bytes.as_mut_slice().into()));
        file.set_len(4096).unwrap();
        assert!(!mapping.read(0, bytes.as_mut_slice().into()));
        assert!(!mapping.write(0, bytes.as_mut_slice().into()));
        assert!(mapping.read(0, bytes[..4096].as_mut().into()));
    }
}
