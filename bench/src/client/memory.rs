//! The memory that our front end shares with a back end, in place of a guest's.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::ptr;
use std::sync::Arc;

use guest_kernel::virtio::Memory;
use rustix::fs::{MemfdFlags, SealFlags, fcntl_add_seals, memfd_create};
use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};
use vhost::VhostUserMemoryRegionInfo;

/// Where the back end is told that the memory is. Some take address 0 for an error.
const GUEST_BASE: u64 = 1 << 30;
/// SPDK registers memory in huge pages.
const GRANULE: usize = 2 << 20;
pub(super) const PAGE: usize = 4096;

/// One shared region, handed out a page-aligned piece at a time.
pub(super) struct SharedMemory {
    mapping: Arc<Mapping>,
    used: Cell<usize>,
}

struct Mapping {
    file: File,
    start: *mut u8,
    len: usize,
}

// SAFETY: its bytes are reached only through pieces, which do not overlap.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl SharedMemory {
    /// It is sealed against shrinking, as QEMU's is, so no back end can make an access fault.
    pub(super) fn new(len: usize) -> io::Result<Self> {
        let len = len.next_multiple_of(GRANULE);
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let file = File::from(memfd_create("faultblk-bench", flags)?);
        file.set_len(len as u64)?;
        fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)?;
        let (access, flags) = (
            ProtFlags::READ | ProtFlags::WRITE,
            MapFlags::SHARED | MapFlags::POPULATE,
        );
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let start = unsafe { mmap(ptr::null_mut(), len, access, flags, &file, 0) }?.cast();
        Ok(Self {
            mapping: Arc::new(Mapping { file, start, len }),
            used: Cell::new(0),
        })
    }

    /// `None` once it is used up.
    pub(super) fn allocate(&self, len: usize) -> Option<Piece> {
        let offset = self.used.get();
        let end = offset + len.next_multiple_of(PAGE);
        (end <= self.mapping.len).then(|| {
            self.used.set(end);
            Piece {
                start: self.mapping.start.wrapping_add(offset),
                address: GUEST_BASE + offset as u64,
                len,
                _mapping: self.mapping.clone(),
            }
        })
    }

    /// Its entry in the memory table.
    pub(super) fn region(&self) -> VhostUserMemoryRegionInfo {
        VhostUserMemoryRegionInfo {
            guest_phys_addr: GUEST_BASE,
            memory_size: self.mapping.len as u64,
            userspace_addr: self.host_address(GUEST_BASE),
            mmap_offset: 0,
            mmap_handle: self.mapping.file.as_raw_fd(),
        }
    }

    /// Where a guest address is in this process, which is how a ring's place is given.
    pub(super) fn host_address(&self, guest_address: u64) -> u64 {
        self.mapping.start.addr() as u64 + (guest_address - GUEST_BASE)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and its last piece has gone.
        let _ = unsafe { munmap(self.start.cast(), self.len) };
    }
}

/// Bytes that the back end may change at any moment, so they are only ever copied.
pub(super) struct Piece {
    start: *mut u8,
    address: u64,
    len: usize,
    _mapping: Arc<Mapping>,
}

// SAFETY: it keeps its bytes mapped, and no other piece has them.
unsafe impl Send for Piece {}

impl Piece {
    fn at(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset <= self.len && len <= self.len - offset);
        self.start.wrapping_add(offset)
    }

    fn word(&self, offset: usize) -> *mut u16 {
        assert!(offset.is_multiple_of(2));
        self.at(offset, 2).cast()
    }
}

impl Memory for Piece {
    fn address(&self) -> u64 {
        self.address
    }

    fn size(&self) -> usize {
        self.len
    }

    fn read(&self, offset: usize, bytes: &mut [u8]) {
        let from = self.at(offset, bytes.len());
        // SAFETY: `at` checked the bounds, and no reference points into shared memory.
        unsafe { ptr::copy_nonoverlapping(from, bytes.as_mut_ptr(), bytes.len()) }
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) {
        let to = self.at(offset, bytes.len());
        // SAFETY: as in `read`.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), to, bytes.len()) }
    }

    fn load(&self, offset: usize) -> u16 {
        // SAFETY: `word` checked the bounds and the alignment.
        u16::from_le(unsafe { self.word(offset).read_volatile() })
    }

    fn store(&mut self, offset: usize, value: u16) {
        // SAFETY: as in `load`.
        unsafe { self.word(offset).write_volatile(value.to_le()) }
    }
}
