//! A shared mapping of the image whose failures are values, not signals.
//!
//! The kernel raises SIGBUS when a mapped page cannot be had: the file shrank, the host's disk is
//! full, a read failed. The mapping is touched only by `guarded_copy`, which then comes up short.

use std::fs::File;
use std::ptr;

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::segment::Segment;
use super::{guarded_copy, sigbus};

pub(crate) struct Mapping {
    start: *mut u8,
    len: usize,
    writable: bool,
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
        let write = if writable {
            ProtFlags::WRITE
        } else {
            ProtFlags::empty()
        };
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let start = unsafe {
            mmap(
                ptr::null_mut(),
                len,
                ProtFlags::READ | write,
                MapFlags::SHARED,
                file,
                0,
            )
        };
        Some(Self {
            start: start.ok()?.cast(),
            len,
            writable,
        })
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
        let _address = self.start.wrapping_add(offset);
        #[cfg(target_arch = "x86_64")]
        // SAFETY: a prefetch accepts any address, and every x86-64 has it.
        unsafe {
            use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
            _mm_prefetch::<_MM_HINT_T1>(_address.cast());
        }
    }

    fn at(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset <= self.len && len <= self.len - offset);
        self.start.wrapping_add(offset)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no pointer into it outlives a call.
        let _ = unsafe { munmap(self.start.cast(), self.len) };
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
