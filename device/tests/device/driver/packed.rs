//! The test driver's side of a packed ring. A place in it counts descriptors over two laps. A
//! buffer id is the complement of the request's `head`, so it is larger than any ring.

use std::sync::atomic::{Ordering::SeqCst, fence};

use vm_memory::{Bytes, GuestAddress};

use super::{Buffer, Driver, NEXT, WRITE};

const AVAILABLE: u16 = 1 << 7;
const USED: u16 = 1 << 15;
const EVENT_DISABLED: u16 = 1;
const EVENT_AT_PLACE: u16 = 2;

impl Driver {
    fn after(&self, place: u16, count: usize) -> u16 {
        (place + count as u16) % (2 * self.setup.ring)
    }

    /// A place as an index with the wrap counter in its top bit.
    pub(super) fn encode(&self, place: u16) -> u16 {
        (u16::from(place < self.setup.ring) << 15) | (place % self.setup.ring)
    }

    fn descriptor_at(&self, queue: usize, place: u16) -> u64 {
        self.queues[queue].descriptors + 16 * u64::from(place % self.setup.ring)
    }

    pub(super) fn stage_packed(&mut self, chain: &[Buffer], head: u16) {
        for (index, &Buffer(address, len, flags)) in chain.iter().enumerate() {
            let place = self.queues[self.queue].next_avail;
            let (link, id) = if index + 1 < chain.len() {
                (NEXT, 0)
            } else {
                (0, !head)
            };
            let turn = if place < self.setup.ring {
                AVAILABLE
            } else {
                USED
            };
            let (at, mut flags) = (self.descriptor_at(self.queue, place), flags | link | turn);
            // The first descriptor of a batch hides the rest until `publish`.
            if self.queues[self.queue].hidden.is_none() {
                self.queues[self.queue].hidden = Some((place, flags));
                flags ^= AVAILABLE | USED;
            }
            self.put_descriptor(at, address, len, [id, flags]);
            self.queues[self.queue].next_avail = self.after(place, 1);
        }
    }

    /// Returns whether the device wants a kick.
    pub(super) fn publish_packed(&mut self) -> bool {
        let Some((old, flags)) = self.queues[self.queue].hidden.take() else {
            return false;
        };
        self.store(self.descriptor_at(self.queue, old) + 14, flags);
        fence(SeqCst);
        let queue = &self.queues[self.queue];
        match self.load(queue.used + 2) {
            EVENT_AT_PLACE => (0..)
                .map(|count| self.after(old, count))
                .take_while(|&place| place != queue.next_avail)
                .any(|place| self.encode(place) == self.load(queue.used)),
            flags => flags != EVENT_DISABLED,
        }
    }

    /// Asks for an interrupt with the next answer, and takes that answer if it is there.
    pub(super) fn take_packed(&mut self, index: usize) -> Option<(u16, u32)> {
        let (queue, place) = (&self.queues[index], self.queues[index].next_used);
        if self.has_event_idx() {
            self.store(queue.available, self.encode(place));
            self.store(queue.available + 2, EVENT_AT_PLACE);
        }
        fence(SeqCst);
        let at = self.descriptor_at(index, place);
        let (flags, is_first_lap) = (self.load(at + 14), place < self.setup.ring);
        if flags & (AVAILABLE | USED) != if is_first_lap { AVAILABLE | USED } else { 0 } {
            return None;
        }
        let head = !self.load(at + 12);
        let len: u32 = self.memory.read_obj(GuestAddress(at + 8)).unwrap();
        assert_eq!(flags & WRITE != 0, len > 0);
        let chain = queue
            .chains
            .get(&head)
            .expect("the answer is to a request in flight");
        self.queues[index].next_used = self.after(place, chain.len());
        Some((head, len))
    }
}
