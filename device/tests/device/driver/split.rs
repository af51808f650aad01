//! The test driver's side of a split ring.

use std::sync::atomic::{Ordering::SeqCst, fence};

use vm_memory::{Bytes, GuestAddress};

use super::{Buffer, Driver, NEXT};

impl Driver {
    /// Writes a chain into the entries `ids` of a table. A last buffer with NEXT makes a loop.
    pub(super) fn link_split(&self, table: u64, chain: &[Buffer], ids: &[u16]) {
        for (index, &Buffer(address, len, flags)) in chain.iter().enumerate() {
            let link = if index + 1 < chain.len() { NEXT } else { 0 };
            let next = ids[(index + 1) % ids.len()];
            let at = table + 16 * u64::from(ids[index]);
            self.put_descriptor(at, address, len, [flags | link, next]);
        }
    }

    pub(super) fn stage_split(&mut self, chain: &[Buffer], ids: &[u16]) {
        let queue = &self.queues[self.queue];
        self.link_split(queue.descriptors, chain, ids);
        let entry = u64::from(queue.next_avail % self.setup.ring);
        self.store(queue.available + 4 + 2 * entry, ids[0]);
        self.queues[self.queue].next_avail = queue.next_avail.wrapping_add(1);
    }

    /// Returns whether the device wants a kick.
    pub(super) fn publish_split(&self) -> bool {
        let queue = &self.queues[self.queue];
        let (old, new) = (self.load(queue.available + 2), queue.next_avail);
        self.store(queue.available + 2, new);
        fence(SeqCst);
        if !self.has_event_idx() {
            return self.load(queue.used) & 1 == 0;
        }
        let wanted = self.load(queue.used + 4 + 8 * u64::from(self.setup.ring));
        wanted.wrapping_sub(old) < new.wrapping_sub(old)
    }

    /// Asks for an interrupt with the next answer, and takes that answer if it is there.
    pub(super) fn take_split(&mut self, index: usize) -> Option<(u16, u32)> {
        let (queue, ring) = (&self.queues[index], u64::from(self.setup.ring));
        let next = queue.next_used;
        self.store(queue.available + 4 + 2 * ring, next);
        fence(SeqCst);
        if self.load(queue.used + 2) == next {
            return None;
        }
        let entry = GuestAddress(queue.used + 4 + 8 * (u64::from(next) % ring));
        let [head, len]: [u32; 2] = self.memory.read_obj(entry).unwrap();
        self.queues[index].next_used = next.wrapping_add(1);
        Some((head as u16, len))
    }
}
