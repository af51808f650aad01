//! A split virtqueue's shared memory (2.7), and the rules for when to notify. The driver's
//! positions are kept privately, and nothing that it wrote is ever read back.

use core::sync::atomic::{Ordering, fence};

use super::{Error, Memory};

const AVAIL_F_NO_INTERRUPT: u16 = 1;
const USED_F_NO_NOTIFY: u16 = 1;

/// Both rings are a flags word, an index, the entries, and an event index.
const INDEX: usize = 2;
const ENTRIES: usize = 4;
const AVAILABLE_ENTRY_BYTES: usize = 2;
const USED_ENTRY_BYTES: usize = 8;

/// One piece of a request (2.7.5).
#[derive(Clone, Copy, Default)]
pub(super) struct Descriptor {
    pub(super) address: u64,
    pub(super) length: u32,
    pub(super) flags: u16,
    pub(super) next: u16,
}

impl Descriptor {
    pub(super) const BYTES: usize = 16;
    pub(super) const NEXT: u16 = 1;
    pub(super) const DEVICE_WRITES: u16 = 2;
    pub(super) const INDIRECT: u16 = 4;

    pub(super) fn encode(self) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..8].copy_from_slice(&self.address.to_le_bytes());
        bytes[8..12].copy_from_slice(&self.length.to_le_bytes());
        bytes[12..14].copy_from_slice(&self.flags.to_le_bytes());
        bytes[14..].copy_from_slice(&self.next.to_le_bytes());
        bytes
    }
}

/// An entry of the used ring. Neither field has been checked.
pub(super) struct Used {
    pub(super) head: u32,
    pub(super) length: u32,
}

pub(super) struct Ring<M> {
    descriptors: M,
    available: M,
    used: M,
    size: u16,
    event_idx: bool,
    next_available: u16,
    published: u16,
    next_used: u16,
}

impl<M: Memory> Ring<M> {
    /// Makes a ring of `size` entries, a power of two, with interrupts suppressed.
    pub(super) fn new(
        size: u16,
        event_idx: bool,
        allocate: impl Fn(usize) -> Result<M, Error>,
    ) -> Result<Self, Error> {
        let entries = usize::from(size);
        let mut ring = Self {
            descriptors: allocate(entries * Descriptor::BYTES)?,
            available: allocate(ENTRIES + entries * AVAILABLE_ENTRY_BYTES + 2)?,
            used: allocate(ENTRIES + entries * USED_ENTRY_BYTES + 2)?,
            size,
            event_idx,
            next_available: 0,
            published: 0,
            next_used: 0,
        };
        ring.suppress_interrupts();
        Ok(ring)
    }

    pub(super) fn size(&self) -> u16 {
        self.size
    }

    /// The addresses of the descriptor table, the available ring and the used ring.
    pub(super) fn addresses(&self) -> [u64; 3] {
        [
            self.descriptors.address(),
            self.available.address(),
            self.used.address(),
        ]
    }

    pub(super) fn set_descriptor(&mut self, index: u16, descriptor: Descriptor) {
        self.descriptors
            .write(usize::from(index) * Descriptor::BYTES, &descriptor.encode());
    }

    /// Adds a chain, which the device sees at the next `publish`.
    pub(super) fn push(&mut self, head: u16) {
        let entry = usize::from(self.next_available & (self.size - 1));
        self.available
            .store(ENTRIES + entry * AVAILABLE_ENTRY_BYTES, head);
        self.next_available = self.next_available.wrapping_add(1);
    }

    /// Shows the device all that was pushed, and returns whether it wants a kick (2.7.10).
    pub(super) fn publish(&mut self) -> bool {
        let (old, new) = (self.published, self.next_available);
        if old == new {
            return false;
        }
        fence(Ordering::Release);
        self.available.store(INDEX, new);
        self.published = new;
        fence(Ordering::SeqCst);
        if self.event_idx {
            let event = self
                .used
                .load(ENTRIES + usize::from(self.size) * USED_ENTRY_BYTES);
            event.wrapping_sub(old) < new.wrapping_sub(old)
        } else {
            self.used.load(0) & USED_F_NO_NOTIFY == 0
        }
    }

    /// Takes the device's next completion, if there is one.
    pub(super) fn pop(&mut self) -> Result<Option<Used>, Error> {
        match self.completions() {
            0 => return Ok(None),
            count if count > self.published.wrapping_sub(self.next_used) => {
                return Err(Error::BadIndex);
            }
            _ => fence(Ordering::Acquire),
        }
        let entry = usize::from(self.next_used & (self.size - 1));
        let mut bytes = [0; USED_ENTRY_BYTES];
        self.used
            .read(ENTRIES + entry * USED_ENTRY_BYTES, &mut bytes);
        self.next_used = self.next_used.wrapping_add(1);
        let fields = u64::from_le_bytes(bytes);
        Ok(Some(Used {
            head: fields as u32,
            length: (fields >> 32) as u32,
        }))
    }

    /// Asks for an interrupt once `count` more requests have finished; without EVENT_IDX, at the
    /// first (2.7.7). Returns false if that has already happened, so that none may come.
    pub(super) fn request_interrupt(&mut self, count: u16) -> bool {
        let count = if self.event_idx { count } else { 1 };
        self.set_interrupt_condition(count, 0);
        fence(Ordering::SeqCst);
        self.completions() < count
    }

    pub(super) fn suppress_interrupts(&mut self) {
        self.set_interrupt_condition(0, AVAIL_F_NO_INTERRUPT);
    }

    fn set_interrupt_condition(&mut self, count: u16, flags: u16) {
        if self.event_idx {
            let event = self.next_used.wrapping_add(count).wrapping_sub(1);
            self.available.store(
                ENTRIES + usize::from(self.size) * AVAILABLE_ENTRY_BYTES,
                event,
            );
        } else {
            self.available.store(0, flags);
        }
    }

    fn completions(&self) -> u16 {
        self.used.load(INDEX).wrapping_sub(self.next_used)
    }
}
