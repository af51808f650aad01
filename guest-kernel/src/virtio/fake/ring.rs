//! The fake device's side of both ring layouts, written from the specification without the
//! driver's constants.

use super::{Chain, Device, Register, feature, register};

const NEXT: u64 = 1;
const WRITE: u64 = 2;
const INDIRECT: u64 = 4;
const AVAIL: u64 = 1 << 7;
const USED: u64 = 1 << 15;

impl Device {
    /// Takes the next chain. If there is none, asks for a kick when there is.
    pub(super) fn take_chain(&mut self) -> Option<Chain> {
        let chain = match self.accepts(feature::RING_PACKED) {
            true => self.peek_packed(),
            false => self.peek_split(),
        }?;
        self.next_available += chain.entries;
        Some(chain)
    }

    /// Reports `chain` as used under the name `head`, and interrupts if the driver wants that.
    pub(super) fn complete(&mut self, chain: &Chain, head: u32, length: u32) {
        let wanted = match self.accepts(feature::RING_PACKED) {
            true => self.complete_packed(chain.entries, head, length),
            false => self.complete_split(head, length),
        };
        self.interrupts += u32::from(wanted);
        self.next_used += chain.entries;
    }

    fn accepts(&self, feature: u64) -> bool {
        self.accepted & feature != 0
    }

    /// The ring's size and its three addresses.
    fn ring(&self) -> [u64; 4] {
        let half = |offset| u64::from(self.get(Register::Common(offset)));
        let address = |offset| half(offset + 4) << 32 | half(offset);
        let size = self.get(register::QUEUE_SIZE).into();
        [size, address(32), address(40), address(48)]
    }

    fn buffer(&self, descriptor: u64, flags: u64) -> (u64, usize, bool) {
        let length = self.load(descriptor + 8, 4) as usize;
        (self.load(descriptor, 8), length, flags & WRITE != 0)
    }

    fn peek_split(&self) -> Option<Chain> {
        let [size, mut table, available, used] = self.ring();
        if self.next_available as u16 == self.load(available + 2, 2) as u16 {
            self.store(used + 4 + 8 * size, 2, self.next_available);
            return None;
        }
        let head = self.load(available + 4 + 2 * (self.next_available % size), 2);
        let (mut index, mut buffers) = (head, Vec::new());
        loop {
            let at = table + 16 * index;
            let flags = self.load(at + 12, 2);
            if flags & INDIRECT != 0 {
                assert!(self.accepts(feature::INDIRECT_DESC));
                (table, index) = (self.load(at, 8), 0);
                continue;
            }
            buffers.push(self.buffer(at, flags));
            if flags & NEXT == 0 {
                let (head, entries) = (head as u32, 1);
                return Some(Chain {
                    head,
                    buffers,
                    entries,
                });
            }
            index = self.load(at + 14, 2);
        }
    }

    fn complete_split(&self, head: u32, length: u32) -> bool {
        let [size, _, available, used] = self.ring();
        let entry = u64::from(length) << 32 | u64::from(head);
        self.store(used + 4 + 8 * (self.next_used % size), 8, entry);
        self.store(used + 2, 2, self.next_used + 1);
        match self.accepts(feature::EVENT_IDX) {
            true => self.load(available + 4 + 2 * size, 2) as u16 == self.next_used as u16,
            false => self.load(available, 2) == 0,
        }
    }

    /// The address of the descriptor at `position`, and whether the wrap counter is 1 there.
    fn packed_place(&self, position: u64) -> (u64, bool) {
        let [size, ring, ..] = self.ring();
        (
            ring + 16 * (position % size),
            (position / size).is_multiple_of(2),
        )
    }

    /// How an event suppression structure names `position`.
    fn packed_event(&self, position: u64) -> u64 {
        (position % self.ring()[0]) | u64::from(self.packed_place(position).1) << 15
    }

    fn peek_packed(&self) -> Option<Chain> {
        let (mut entries, mut buffers) = (0, Vec::new());
        loop {
            let (at, wrap) = self.packed_place(self.next_available + entries);
            let flags = self.load(at + 14, 2);
            if flags & (AVAIL | USED) != if wrap { AVAIL } else { USED } {
                assert_eq!(entries, 0, "only part of a chain is available");
                if self.accepts(feature::EVENT_IDX) {
                    let event = self.packed_event(self.next_available);
                    self.store(self.ring()[3], 4, 2 << 16 | event);
                }
                return None;
            }
            entries += 1;
            if flags & INDIRECT == 0 {
                buffers.push(self.buffer(at, flags));
            } else {
                assert!(self.accepts(feature::INDIRECT_DESC) && flags & NEXT == 0);
                let (table, length, _) = self.buffer(at, flags);
                for entry in (table..table + length as u64).step_by(16) {
                    let flags = self.load(entry + 14, 2);
                    assert_eq!(flags & !WRITE, 0, "a table has no other flag");
                    buffers.push(self.buffer(entry, flags));
                }
            }
            if flags & NEXT == 0 {
                let head = self.load(at + 12, 2) as u32;
                return Some(Chain {
                    head,
                    buffers,
                    entries,
                });
            }
        }
    }

    fn complete_packed(&self, entries: u64, id: u32, length: u32) -> bool {
        let (at, wrap) = self.packed_place(self.next_used);
        self.store(at + 8, 4, length.into());
        self.store(at + 12, 2, id.into());
        self.store(at + 14, 2, WRITE | if wrap { AVAIL | USED } else { 0 });
        let event = self.ring()[2];
        match self.load(event + 2, 2) {
            0 => true,
            1 => false,
            mode => {
                assert!(mode == 2 && self.accepts(feature::EVENT_IDX));
                (self.next_used..self.next_used + entries)
                    .any(|position| self.packed_event(position) == self.load(event, 2))
            }
        }
    }
}
