//! The heap, and the kinds of memory that are not ordinary Rust values: device registers, buffers
//! shared with devices, and stacks.

use alloc::alloc::{Layout, alloc_zeroed, dealloc};
use core::ops::Range;
use core::ptr::{self, NonNull};

use guest_kernel::virtio::Memory;
use spin::mutex::SpinMutex;
use talc::TalcLock;
use talc::source::Manual;
use x86_64::registers::control::Cr3;
use x86_64::structures::paging::{
    FrameAllocator, Mapper, OffsetPageTable, Page, PageTableFlags, PhysFrame, Size4KiB,
};
use x86_64::{PhysAddr, VirtAddr};

const PAGE_BYTES: usize = 4096;
const MIN_HEAP_BYTES: usize = 48 << 20;

#[global_allocator]
static HEAP: TalcLock<SpinMutex<()>, Manual> = TalcLock::new(Manual);

/// The next unused virtual address, above the 4 GiB that boot.s maps. Guards the page tables.
static UNMAPPED: SpinMutex<u64> = SpinMutex::new(4 << 30);

/// # Safety
/// `range` must be RAM that nothing else uses.
pub(super) unsafe fn create_heap(range: Range<usize>) {
    assert!(
        range.len() >= MIN_HEAP_BYTES,
        "too little memory; give QEMU -m 128M"
    );
    // SAFETY: the caller vouches for the range.
    unsafe { HEAP.lock().claim(range.start as *mut u8, range.len()) };
}

/// Allocates whole pages that are never freed.
fn allocate_pages(bytes: usize) -> Option<u64> {
    let layout = Layout::from_size_align(bytes.max(PAGE_BYTES), PAGE_BYTES).ok()?;
    // SAFETY: the size is not zero.
    NonNull::new(unsafe { alloc::alloc::alloc(layout) }).map(|pages| pages.as_ptr() as u64)
}

struct HeapFrames;

// SAFETY: the heap is mapped to itself, and gives out each page once.
unsafe impl FrameAllocator<Size4KiB> for HeapFrames {
    fn allocate_frame(&mut self) -> Option<PhysFrame> {
        allocate_pages(PAGE_BYTES).map(|page| PhysFrame::containing_address(PhysAddr::new(page)))
    }
}

/// Maps physical memory at a new address, above an unmapped page. Nothing is ever unmapped, so
/// other CPUs need not be told.
fn map(physical: u64, bytes: usize, flags: PageTableFlags) -> Option<usize> {
    let flags = flags | PageTableFlags::PRESENT | PageTableFlags::WRITABLE;
    let mut unmapped = UNMAPPED.lock();
    let (skew, page_bytes) = (physical % PAGE_BYTES as u64, PAGE_BYTES as u64);
    let start = *unmapped + page_bytes;
    *unmapped = start + (skew + bytes as u64).next_multiple_of(page_bytes);
    let root = Cr3::read().0.start_address().as_u64() as *mut _;
    // SAFETY: the tables are mapped to themselves, and the lock makes this the only reference.
    let mut tables = unsafe { OffsetPageTable::new(&mut *root, VirtAddr::zero()) };
    for offset in (0..*unmapped - start).step_by(PAGE_BYTES) {
        let page = Page::<Size4KiB>::containing_address(VirtAddr::new(start + offset));
        let frame = PhysFrame::containing_address(PhysAddr::try_new(physical + offset).ok()?);
        // SAFETY: the page was unused, so no existing reference changes its meaning.
        unsafe { tables.map_to(page, frame, flags, &mut HeapFrames) }
            .ok()?
            .ignore();
    }
    Some((start + skew) as usize)
}

/// Makes a stack that is never freed and faults on overflow, and returns its top.
pub(super) fn allocate_stack(bytes: usize) -> Option<usize> {
    Some(map(allocate_pages(bytes)?, bytes, PageTableFlags::empty())? + bytes)
}

/// An unsigned integer that a register can hold.
pub(crate) trait Value: Copy {}
impl Value for u8 {}
impl Value for u16 {}
impl Value for u32 {}

/// A device's memory-mapped registers. Accesses are checked against its size.
pub(crate) struct Registers {
    base: usize,
    size: usize,
}

impl Registers {
    /// # Safety
    /// The range must be mapped, and belong to a device.
    pub(super) const unsafe fn at(base: usize, size: usize) -> Self {
        Self { base, size }
    }

    /// # Safety
    /// The physical range must belong to a device.
    pub(super) unsafe fn map(physical: u64, size: usize) -> Option<Self> {
        Some(Self {
            base: map(physical, size, PageTableFlags::NO_CACHE)?,
            size,
        })
    }

    pub(crate) fn size(&self) -> usize {
        self.size
    }

    pub(crate) fn read<T: Value>(&self, offset: usize) -> T {
        // SAFETY: the place is within the device's registers, and any bits are a valid `T`.
        unsafe { place::<T>(self.base, self.size, offset).read_volatile() }
    }

    pub(crate) fn write<T: Value>(&self, offset: usize, value: T) {
        // SAFETY: the place is within the device's registers, which no Rust value overlaps.
        unsafe { place::<T>(self.base, self.size, offset).write_volatile(value) }
    }
}

fn place<T>(base: usize, size: usize, offset: usize) -> *mut T {
    assert!(offset + size_of::<T>() <= size && (base + offset).is_multiple_of(align_of::<T>()));
    (base + offset) as *mut T
}

/// Heap memory that a device may read or write. No reference to it is ever made.
pub(crate) struct DmaBuffer {
    base: usize,
    size: usize,
}

impl DmaBuffer {
    pub(crate) fn new(size: usize) -> Option<Self> {
        // SAFETY: the layout's size is not zero.
        let base = NonNull::new(unsafe { alloc_zeroed(Self::layout(size)) })?;
        Some(Self {
            base: base.as_ptr() as usize,
            size,
        })
    }

    /// Data is aligned as a host's O_DIRECT wants it, and rings to a cache line.
    fn layout(size: usize) -> Layout {
        let align = 1 << size.max(1).trailing_zeros().clamp(6, PAGE_BYTES.ilog2());
        Layout::from_size_align(size.max(1), align).expect("the driver's sizes fit in 32 bits")
    }

    fn span(&self, offset: usize, length: usize) -> *mut u8 {
        assert!(offset + length <= self.size);
        (self.base + offset) as *mut u8
    }
}

impl Memory for DmaBuffer {
    fn address(&self) -> u64 {
        self.base as u64
    }

    fn size(&self) -> usize {
        self.size
    }

    fn read(&self, offset: usize, bytes: &mut [u8]) {
        let source = self.span(offset, bytes.len());
        // SAFETY: the span is within the buffer, which no slice can overlap.
        unsafe { ptr::copy_nonoverlapping(source, bytes.as_mut_ptr(), bytes.len()) }
    }

    fn write(&mut self, offset: usize, bytes: &[u8]) {
        let target = self.span(offset, bytes.len());
        // SAFETY: as for `read`.
        unsafe { ptr::copy_nonoverlapping(bytes.as_ptr(), target, bytes.len()) }
    }

    fn load(&self, offset: usize) -> u16 {
        // SAFETY: the place is aligned and within the buffer.
        unsafe { place::<u16>(self.base, self.size, offset).read_volatile() }
    }

    fn store(&mut self, offset: usize, value: u16) {
        // SAFETY: as for `load`.
        unsafe { place::<u16>(self.base, self.size, offset).write_volatile(value) }
    }
}

impl Drop for DmaBuffer {
    fn drop(&mut self) {
        // SAFETY: `new` allocated it with this layout. The driver drops no buffer in flight.
        unsafe { dealloc(self.base as *mut u8, Self::layout(self.size)) }
    }
}
