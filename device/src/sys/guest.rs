//! Guest addresses, checked once and turned into segments. Whatever stores a segment also keeps
//! its memory mapped, so the front end may unplug a region under a request.

use std::sync::Arc;

use vm_memory::{GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};

use super::Segment;

/// The guest's memory regions at one moment.
#[derive(Clone, Default)]
pub(crate) struct Memory(Arc<GuestMemoryMmap>);

impl Memory {
    /// `regions` must be mapped for reading and writing, as vhost-user's always are.
    pub(crate) fn new(regions: Arc<GuestMemoryMmap>) -> Self {
        Self(regions)
    }

    pub(crate) fn is(&self, regions: &GuestMemoryMmap) -> bool {
        std::ptr::eq(&*self.0, regions)
    }

    /// As much of `len` bytes at `address` as the region there holds.
    pub(crate) fn first_segment(&self, address: u64, len: usize) -> Option<Segment<'_>> {
        self.unbounded(address, len)
    }

    /// `len` bytes at `address`, if one region holds them all.
    pub(crate) fn area(&self, address: u64, len: usize) -> Option<Area> {
        let segment = self
            .unbounded(address, len)
            .filter(|segment| segment.len() == len)?;
        Some(Area {
            _memory: self.clone(),
            segment,
        })
    }

    /// Callers in this module keep `self` alive beside the result, and lend it out no longer.
    fn unbounded(&self, address: u64, len: usize) -> Option<Segment<'static>> {
        let region = self.0.find_region(GuestAddress(address))?;
        let offset = (address - region.start_addr().0) as usize;
        // SAFETY: the region is mapped until the last clone of `self` is dropped.
        let whole = unsafe { Segment::new(region.as_ptr(), region.size()) };
        Some(whole.slice(offset, len.min(whole.len() - offset)))
    }
}

/// One contiguous piece of guest memory.
#[derive(Clone)]
pub(crate) struct Area {
    _memory: Memory,
    segment: Segment<'static>,
}

impl Area {
    pub(crate) fn get(&self) -> Segment<'_> {
        self.segment
    }
}

/// The data and the status byte of one request. It is reused, so that requests allocate nothing.
#[derive(Default)]
pub(crate) struct Buffers {
    memory: Option<Memory>,
    data: Vec<Segment<'static>>,
    status: Option<Segment<'static>>,
    /// How many bytes the driver lets the device write before the status.
    pub(crate) writable: u64,
}

impl Buffers {
    /// Empties it, for a request in `memory`.
    pub(crate) fn reset(&mut self, memory: &Memory) {
        self.data.clear();
        self.status = None;
        if !self.memory.as_ref().is_some_and(|held| held.is(&memory.0)) {
            self.memory = Some(memory.clone());
        }
    }

    /// Appends data, which may span regions. Returns whether it all lies in guest memory.
    pub(crate) fn push(&mut self, mut address: u64, mut len: usize) -> bool {
        while len > 0 {
            let Some(segment) = self.find(address, len) else {
                return false;
            };
            self.data.push(segment);
            len -= segment.len();
            address = address.wrapping_add(segment.len() as u64);
        }
        true
    }

    /// Returns whether `address` lies in guest memory.
    pub(crate) fn set_status_address(&mut self, address: u64) -> bool {
        self.status = self.find(address, 1);
        self.status.is_some()
    }

    pub(crate) fn data(&self) -> &[Segment<'_>] {
        &self.data
    }

    pub(crate) fn write_status(&self, status: u8) {
        if let Some(segment) = self.status {
            segment.copy_from(&[status]);
        }
    }

    fn find(&self, address: u64, len: usize) -> Option<Segment<'static>> {
        self.memory.as_ref()?.unbounded(address, len)
    }
}
