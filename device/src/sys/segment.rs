//! Memory that someone else may change at any moment, such as a guest's buffers.
//!
//! No reference to its bytes is ever made. They are copied in and out, or handed to the kernel,
//! so a racing guest can spoil only its own data.

use std::fs::File;
use std::io;
use std::marker::PhantomData;
use std::os::fd::AsRawFd;
use std::ptr;
use std::sync::atomic::AtomicU16;

use vm_memory::ByteValued;

use super::truncation;

/// A run of bytes that stays readable and writable for `'a`. It is laid out as an `iovec`.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub(crate) struct Segment<'a> {
    start: *mut u8,
    len: usize,
    borrow: PhantomData<&'a ()>,
}

// SAFETY: every access already assumes that others use the bytes at the same time.
unsafe impl Send for Segment<'_> {}
// SAFETY: as above.
unsafe impl Sync for Segment<'_> {}

/// Lets a volatile access be unaligned.
#[repr(C, packed)]
struct Packed<T>(T);

impl<'a> From<&'a mut [u8]> for Segment<'a> {
    fn from(bytes: &'a mut [u8]) -> Self {
        Self {
            start: bytes.as_mut_ptr(),
            len: bytes.len(),
            borrow: PhantomData,
        }
    }
}

/// Every method panics rather than reach outside the segment.
impl<'a> Segment<'a> {
    /// # Safety
    /// The bytes must stay mapped for reading and writing while the segment or a copy is used.
    pub(super) unsafe fn new(start: *mut u8, len: usize) -> Self {
        Self {
            start,
            len,
            borrow: PhantomData,
        }
    }

    pub(super) fn start(self) -> *mut u8 {
        self.start
    }

    pub(crate) fn len(self) -> usize {
        self.len
    }

    /// Whether it starts at a multiple of `address`, and holds a multiple of `len`.
    pub(crate) fn is_aligned(self, address: usize, len: usize) -> bool {
        self.start.addr().is_multiple_of(address) && self.len.is_multiple_of(len)
    }

    pub(crate) fn slice(self, offset: usize, len: usize) -> Self {
        assert!(offset <= self.len && len <= self.len - offset);
        Self {
            start: self.start.wrapping_add(offset),
            len,
            ..self
        }
    }

    /// Asks the CPU to start loading its first bytes.
    pub(crate) fn prefetch(self) {
        prefetch(self.start);
    }

    /// Reads a value exactly once, so that what is checked is what is used.
    pub(crate) fn load<T: ByteValued>(self, offset: usize) -> T {
        let source = self.slice(offset, size_of::<T>()).start.cast::<Packed<T>>();
        // SAFETY: `slice` checked the bounds, `Packed` needs no alignment, and any bytes are a `T`.
        unsafe { source.read_volatile() }.0
    }

    /// Writes a value. The compiler keeps such stores in the order in which they are written.
    pub(crate) fn store<T: ByteValued>(self, offset: usize, value: T) {
        let target = self.slice(offset, size_of::<T>()).start.cast::<Packed<T>>();
        // SAFETY: as in `load`.
        unsafe { target.write_volatile(Packed(value)) }
    }

    pub(crate) fn atomic_u16(self, offset: usize) -> &'a AtomicU16 {
        let word = self.slice(offset, 2).start.cast::<u16>();
        assert!(word.is_aligned());
        // SAFETY: it is in bounds, aligned, and valid for `'a`.
        unsafe { AtomicU16::from_ptr(word) }
    }

    pub(crate) fn copy_to(self, bytes: &mut [u8]) {
        assert_eq!(bytes.len(), self.len);
        // SAFETY: both are valid for `len` bytes, and a segment never aliases a live reference.
        unsafe { ptr::copy_nonoverlapping(self.start, bytes.as_mut_ptr(), self.len) }
    }

    pub(crate) fn copy_from(self, bytes: &[u8]) {
        assert_eq!(bytes.len(), self.len);
        // SAFETY: as in `copy_to`.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), self.start, self.len) }
    }
}

/// Asks the CPU to start loading from `address`. It never faults.
pub(crate) fn prefetch(_address: *const u8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch accepts any address, and every x86-64 has it.
    unsafe {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        _mm_prefetch::<_MM_HINT_T0>(_address.cast());
    }
}

pub(crate) fn total_len(segments: &[Segment]) -> usize {
    segments.iter().map(|segment| segment.len).sum()
}

/// Fills `bytes` from the start of `segments`, as far as both reach.
pub(crate) fn gather(segments: &[Segment], mut bytes: &mut [u8]) {
    for segment in segments {
        let (part, rest) = bytes.split_at_mut(segment.len.min(bytes.len()));
        segment.slice(0, part.len()).copy_to(part);
        bytes = rest;
    }
}

/// Like [`gather`], for data that goes to the image. It fails if the front end has shrunk the
/// memory, since the copy may then hold zeros that the driver never wrote.
pub(crate) fn gather_intact(segments: &[Segment], bytes: &mut [u8]) -> io::Result<()> {
    gather(segments, bytes);
    match segments
        .iter()
        .any(|each| truncation::is_in_truncated_range(each.start.addr()))
    {
        true => Err(io::Error::other("its data is in memory that has shrunk")),
        false => Ok(()),
    }
}

/// Copies `bytes` to the start of `segments`, as far as both reach.
pub(crate) fn scatter(segments: &[Segment], mut bytes: &[u8]) {
    for segment in segments {
        let (part, rest) = bytes.split_at(segment.len.min(bytes.len()));
        segment.slice(0, part.len()).copy_from(part);
        bytes = rest;
    }
}

/// One `preadv2`. Without `wait`, it fails with `WouldBlock` rather than wait for a disk.
pub(crate) fn read_at(file: &File, to: &[Segment], offset: u64, wait: bool) -> io::Result<usize> {
    let flags = if wait { 0 } else { libc::RWF_NOWAIT };
    // SAFETY: a segment is laid out as an iovec, and its bytes are writable.
    count(unsafe {
        libc::preadv2(
            file.as_raw_fd(),
            to.as_ptr().cast(),
            to.len() as _,
            offset as _,
            flags,
        )
    })
}

/// One `pwritev`, or for one segment the slightly cheaper `pwrite`.
pub(crate) fn write_at(file: &File, from: &[Segment], offset: u64) -> io::Result<usize> {
    let (fd, offset) = (file.as_raw_fd(), offset as _);
    // SAFETY: a segment is laid out as an iovec, and its bytes are readable.
    count(unsafe {
        match from {
            [only] => libc::pwrite(fd, only.start.cast(), only.len, offset),
            _ => libc::pwritev(fd, from.as_ptr().cast(), from.len() as _, offset),
        }
    })
}

fn count(result: isize) -> io::Result<usize> {
    usize::try_from(result).map_err(|_| io::Error::last_os_error())
}
