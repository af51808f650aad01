//! The device's side of a split virtqueue (2.7).
//!
//! The guest can rewrite any of it at any moment, so each field is read once and checked before
//! use. Completions are gathered, and shown to the driver with one store.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU16, fence};

use virtio_bindings::virtio_ring::{
    VRING_AVAIL_F_NO_INTERRUPT, VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE,
    VRING_USED_F_NO_NOTIFY,
};
use virtio_queue::QueueState;

use crate::sys::{Area, Memory};

const DESCRIPTOR: usize = 16;
// Both rings hold flags, an index, their entries, and with EVENT_IDX one more index.
const FLAGS: usize = 0;
const INDEX: usize = 2;
const ENTRIES: usize = 4;
const AVAILABLE_ENTRY: usize = 2;
const USED_ENTRY: usize = 8;

/// Why a queue cannot go on: what the driver did leaves no way to answer it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Broken(pub(crate) &'static str);

/// One buffer of a request (2.7.5).
#[derive(Clone, Copy)]
pub(super) struct Descriptor {
    pub(super) address: u64,
    pub(super) len: u32,
    flags: u16,
    next: u16,
}

impl Descriptor {
    fn from_bits(bits: u128) -> Self {
        Self {
            address: bits as u64,
            len: (bits >> 64) as u32,
            flags: (bits >> 96) as u16,
            next: (bits >> 112) as u16,
        }
    }

    fn has(self, flag: u32) -> bool {
        u32::from(self.flags) & flag != 0
    }

    /// Whether the device writes it, rather than reads it.
    pub(super) fn is_writable(self) -> bool {
        self.has(VRING_DESC_F_WRITE)
    }
}

pub(crate) struct Ring {
    /// Its place and size, and how far we have got in it.
    state: QueueState,
    descriptors: Area,
    available: Area,
    used: Area,
    /// The used index that the driver has been shown.
    published: u16,
    /// Whether the driver has been asked to kick for its next request.
    wants_kick: bool,
}

/// Reads a ring's available index: the [`position`](Ring::position) after its newest request.
pub(crate) struct AvailIndex(Area);

#[allow(dead_code)]
impl AvailIndex {
    pub(crate) fn get(&self) -> u16 {
        load(self.0.get().atomic_u16(INDEX))
    }
}

#[allow(dead_code)]
impl Ring {
    /// `state` comes from a `virtio_queue::Queue`, which has checked its size and alignment.
    pub(crate) fn new(state: QueueState, memory: &Memory) -> Result<Self, Broken> {
        let size = usize::from(state.size);
        let event = if state.event_idx_enabled { 2 } else { 0 };
        let area = |address, len| {
            let area = memory
                .area(address, len)
                .filter(|area| area.get().is_aligned(2, 1));
            area.ok_or(Broken(
                "its rings are not inside one region of guest memory",
            ))
        };
        Ok(Self {
            descriptors: area(state.desc_table, size * DESCRIPTOR)?,
            available: area(state.avail_ring, ENTRIES + size * AVAILABLE_ENTRY + event)?,
            used: area(state.used_ring, ENTRIES + size * USED_ENTRY + event)?,
            published: state.next_used,
            wants_kick: false,
            state,
        })
    }

    /// Follows a change of memory. A front end resizes a region by removing it and adding it
    /// again, so a ring that has gone stays where it was.
    pub(crate) fn remap(&mut self, memory: &Memory) {
        if let Ok(ring) = Self::new(self.state, memory) {
            *self = ring;
        }
    }

    pub(super) fn state(&self) -> &QueueState {
        &self.state
    }

    /// Whether the front end keeps inflight memory, so that requests may complete in any order.
    pub(crate) fn is_tracked(&self) -> bool {
        false
    }

    /// Whether no request has ever been taken from it.
    pub(crate) fn is_unused(&self) -> bool {
        self.state.next_avail == 0
    }

    /// Whether `restarted` goes on from where this ring stopped, as after a pause and unlike
    /// after a reset. A front end resumes from the index that it was given, or the used index.
    pub(crate) fn is_resumed_by(&self, restarted: &Self) -> bool {
        let place = |state: &QueueState| {
            (
                state.desc_table,
                state.avail_ring,
                state.used_ring,
                state.size,
                state.next_used,
            )
        };
        let (old, new) = (&self.state, &restarted.state);
        place(old) == place(new)
            && (new.next_avail == old.next_avail
                || (new.next_avail == old.next_used && new.next_avail != 0))
    }

    /// The available index at which the next request will be taken.
    pub(crate) fn position(&self) -> u16 {
        self.state.next_avail
    }

    /// A way for any thread to see how far the driver has got.
    pub(crate) fn avail_index(&self) -> AvailIndex {
        AvailIndex(self.available.clone())
    }

    /// How many requests the driver says are waiting.
    pub(crate) fn waiting(&self) -> u16 {
        load(self.available.get().atomic_u16(INDEX)).wrapping_sub(self.state.next_avail)
    }

    /// The head descriptor of the first request that is waiting.
    pub(crate) fn peek(&self) -> Result<u16, Broken> {
        if self.waiting() > self.state.size {
            return Err(Broken("the driver claims more requests than fit"));
        }
        let entry = ENTRIES + self.slot(self.state.next_avail) * AVAILABLE_ENTRY;
        match load(self.available.get().atomic_u16(entry)) {
            head if head < self.state.size => Ok(head),
            _ => Err(Broken("a request starts outside the descriptor table")),
        }
    }

    /// Steps past that request.
    pub(crate) fn advance(&mut self) {
        self.state.next_avail = self.state.next_avail.wrapping_add(1);
    }

    /// Visits the buffers of a request in order, following an indirect table (2.7.5.3).
    pub(super) fn walk(
        &self,
        head: u16,
        memory: &Memory,
        mut visit: impl FnMut(Descriptor),
    ) -> Result<(), Broken> {
        let table = self.descriptors.get();
        let direct = |index: u16| Ok(table.load_u128(usize::from(index) * DESCRIPTOR));
        let Some(table) = follow(head, self.state.size.into(), direct, &mut visit)? else {
            return Ok(());
        };

        if table.has(VRING_DESC_F_NEXT) || !(table.len as usize).is_multiple_of(DESCRIPTOR) {
            return Err(Broken(
                "an indirect descriptor has a successor, or a ragged length",
            ));
        }
        let indirect = |index: u16| {
            let address = table
                .address
                .checked_add(u64::from(index) * DESCRIPTOR as u64);
            let entry = address.and_then(|address| memory.first_segment(address, DESCRIPTOR));
            let entry = entry.filter(|entry| entry.len() == DESCRIPTOR);
            Ok(entry
                .ok_or(Broken("an indirect table is outside guest memory"))?
                .load_u128(0))
        };
        let len = (table.len as usize / DESCRIPTOR).min(1 << u16::BITS);
        match follow(0, len, indirect, &mut visit)? {
            Some(_) => Err(Broken("an indirect table refers to another")),
            None => Ok(()),
        }
    }

    /// Adds a completion, of which the device wrote `len` bytes, for `publish` to show.
    pub(crate) fn complete(&mut self, head: u16, len: u32) {
        let entry = ENTRIES + self.slot(self.state.next_used) * USED_ENTRY;
        self.used
            .get()
            .store_u64(entry, u64::from(len) << 32 | u64::from(head));
        self.state.next_used = self.state.next_used.wrapping_add(1);
    }

    /// Shows the completions, and returns whether the driver wants an interrupt for them (2.7.7).
    pub(crate) fn publish(&mut self) -> bool {
        let (old, new) = (self.published, self.state.next_used);
        self.published = new;
        store(self.used.get().atomic_u16(INDEX), new);
        // The driver sets its wish and then reads the index, so one of us sees the other.
        fence(SeqCst);
        let available = self.available.get();
        if self.state.event_idx_enabled {
            let wanted = load(available.atomic_u16(available.len() - 2));
            wanted.wrapping_sub(old) < new.wrapping_sub(old)
        } else {
            u32::from(load(available.atomic_u16(FLAGS))) & VRING_AVAIL_F_NO_INTERRUPT == 0
        }
    }

    /// Tells the driver that it need not kick (2.7.10). With EVENT_IDX, the index that was
    /// asked for has been passed, and that says the same.
    pub(crate) fn refuse_kicks(&mut self) {
        if self.wants_kick && !self.state.event_idx_enabled {
            self.used
                .get()
                .atomic_u16(FLAGS)
                .store((VRING_USED_F_NO_NOTIFY as u16).to_le(), Relaxed);
        }
        self.wants_kick = false;
    }

    /// Asks for a kick with the next request. One that came just before gets none, so look again.
    pub(crate) fn request_kick(&mut self) {
        if !self.wants_kick {
            let used = self.used.get();
            match self.state.event_idx_enabled {
                true => store(used.atomic_u16(used.len() - 2), self.state.next_avail),
                false => store(used.atomic_u16(FLAGS), 0),
            }
            fence(SeqCst);
            self.wants_kick = true;
        }
    }

    fn slot(&self, index: u16) -> usize {
        usize::from(index & (self.state.size - 1))
    }
}

/// Follows a chain through a table of `len` descriptors, to its end or to an indirect descriptor,
/// which it returns.
fn follow(
    mut index: u16,
    len: usize,
    read: impl Fn(u16) -> Result<u128, Broken>,
    visit: &mut impl FnMut(Descriptor),
) -> Result<Option<Descriptor>, Broken> {
    for _ in 0..=len {
        if usize::from(index) >= len {
            return Err(Broken("a descriptor chain leaves its table"));
        }
        let descriptor = Descriptor::from_bits(read(index)?);
        if descriptor.has(VRING_DESC_F_INDIRECT) {
            return Ok(Some(descriptor));
        }
        visit(descriptor);
        if !descriptor.has(VRING_DESC_F_NEXT) {
            return Ok(None);
        }
        index = descriptor.next;
    }
    Err(Broken("a descriptor chain loops"))
}

fn load(word: &AtomicU16) -> u16 {
    u16::from_le(word.load(Acquire))
}

fn store(word: &AtomicU16, value: u16) {
    word.store(value.to_le(), Release);
}
