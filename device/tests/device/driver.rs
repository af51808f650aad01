//! A vhost-user front end with a virtio-blk driver, which can also send what no driver should.
//!
//! It kicks only when the device asks and sleeps until interrupted, so a notification that the
//! device loses is a test that times out.

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{Ordering::SeqCst, fence};

use rustix::fs::{MemfdFlags, memfd_create};
use vhost::vhost_user::message::{VhostUserConfigFlags, VhostUserHeaderFlag};
use vhost::vhost_user::{Frontend, VhostUserFrontend};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use virtio_bindings::virtio_blk::{VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT};
use virtio_bindings::virtio_ring::VIRTIO_RING_F_EVENT_IDX;
use vm_memory::{Bytes, FileOffset, GuestAddress, GuestMemoryMmap, GuestRegionMmap};
use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use crate::fixture::{PATIENCE, WHILE};

pub(crate) const OK: u8 = 0;
pub(crate) const IOERR: u8 = 1;
pub(crate) const UNSUPP: u8 = 2;
pub(crate) const NEXT: u16 = 1;
pub(crate) const WRITE: u16 = 2;
pub(crate) const INDIRECT: u16 = 4;

/// The size of guest memory at first. Rings are at its start, and buffers after `HEAP`.
pub(crate) const MEMORY: u64 = 16 << 20;
const HEAP: u64 = 1 << 20;
/// Where the front end pretends to have guest memory mapped.
const HOST_BASE: u64 = 0x7000_0000_0000;

#[derive(Clone, Copy)]
pub(crate) struct Setup {
    /// The features to decline.
    pub(crate) decline: &'static [u32],
    pub(crate) ring: u16,
    pub(crate) queues: usize,
    pub(crate) enable: bool,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            decline: &[],
            ring: 128,
            queues: 1,
            enable: true,
        }
    }
}

/// A descriptor's address, length and flags.
#[derive(Clone, Copy)]
pub(crate) struct Buffer(pub(crate) u64, pub(crate) u32, pub(crate) u16);

/// A request that has been sent.
pub(crate) struct Sent {
    queue: usize,
    pub(crate) head: u16,
    writable: Vec<Buffer>,
}

#[derive(Debug)]
pub(crate) struct Answer {
    pub(crate) status: u8,
    pub(crate) data: Vec<u8>,
    pub(crate) used_len: u32,
}

pub(crate) struct Queue {
    descriptors: u64,
    pub(crate) available: u64,
    used: u64,
    pub(crate) next_avail: u16,
    next_used: u16,
    free: Vec<u16>,
    chains: HashMap<u16, Vec<u16>>,
    /// The head and used length of each answer not yet collected, in the order given.
    pub(crate) answers: Vec<(u16, u32)>,
    pub(crate) kick: EventFd,
    pub(crate) call: EventFd,
    pub(crate) error: EventFd,
}

pub(crate) struct Driver {
    pub(crate) front: Frontend,
    pub(crate) memory: GuestMemoryMmap,
    pub(crate) features: u64,
    pub(crate) queues: Vec<Queue>,
    /// The queue that requests go to.
    pub(crate) queue: usize,
    setup: Setup,
    regions: Vec<(VhostUserMemoryRegionInfo, File)>,
    heap: u64,
}

pub(crate) fn header(kind: u32, sector: u64) -> Vec<u8> {
    [u64::from(kind), sector].map(u64::to_le_bytes).concat()
}

/// The range that a discard or a write of zeros names.
pub(crate) fn range(sector: u64, count: u32, flags: u32) -> Vec<u8> {
    [sector, u64::from(flags) << 32 | u64::from(count)]
        .map(u64::to_le_bytes)
        .concat()
}

pub(crate) fn event() -> EventFd {
    EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC).unwrap()
}

/// Waits for an eventfd, and empties it.
pub(crate) fn wait_for(event: &EventFd) {
    let epoll = Epoll::new().unwrap();
    epoll
        .ctl(
            ControlOperation::Add,
            event.as_raw_fd(),
            EpollEvent::new(EventSet::IN, 0),
        )
        .unwrap();
    let woken = epoll.wait(PATIENCE.as_millis() as i32, &mut [EpollEvent::default()]);
    assert!(!matches!(woken, Ok(0)), "the device never signalled");
    let _ = event.read();
}

/// Agrees on features, declining some, and returns those accepted.
pub(crate) fn negotiate(stream: UnixStream, decline: &[u32]) -> (Frontend, u64) {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut front = Frontend::from_stream(stream, 64);
    front.set_owner().unwrap();
    let features = decline
        .iter()
        .fold(front.get_features().unwrap(), |all, bit| all & !(1 << bit));
    let protocol = front.get_protocol_features().unwrap();
    front.set_protocol_features(protocol).unwrap();
    front.set_hdr_flags(VhostUserHeaderFlag::NEED_REPLY);
    front.set_features(features).unwrap();
    (front, features)
}

impl Driver {
    pub(crate) fn connect(socket: &Path, setup: Setup) -> Self {
        Self::over(UnixStream::connect(socket).unwrap(), setup)
    }

    pub(crate) fn over(stream: UnixStream, setup: Setup) -> Self {
        let (front, features) = negotiate(stream, setup.decline);
        let memory = GuestMemoryMmap::new();
        let mut driver = Self {
            front,
            memory,
            features,
            queues: Vec::new(),
            queue: 0,
            setup,
            regions: Vec::new(),
            heap: HEAP,
        };
        driver.plug(0, MEMORY);
        driver.start_afresh();
        driver
    }

    /// Adds a region of guest memory.
    pub(crate) fn plug(&mut self, address: u64, size: u64) -> VhostUserMemoryRegionInfo {
        let file = File::from(memfd_create("guest", MemfdFlags::CLOEXEC).unwrap());
        file.set_len(size).unwrap();
        let backing = Some(FileOffset::new(file.try_clone().unwrap(), 0));
        let region = GuestRegionMmap::from_range(GuestAddress(address), size as usize, backing);
        self.memory = self
            .memory
            .insert_region(Arc::new(region.unwrap()))
            .unwrap();
        let info = VhostUserMemoryRegionInfo {
            guest_phys_addr: address,
            memory_size: size,
            userspace_addr: HOST_BASE + address,
            mmap_offset: 0,
            mmap_handle: file.as_raw_fd(),
        };
        self.front.add_mem_region(&info).unwrap();
        self.regions.push((info, file));
        info
    }

    /// Sets up empty rings, as a guest does when it boots.
    pub(crate) fn start_afresh(&mut self) {
        self.put(0, &vec![0; self.setup.queues << 16]);
        let queue = |index: usize| Queue {
            descriptors: (index as u64) << 16,
            available: ((index as u64) << 16) + 0x4000,
            used: ((index as u64) << 16) + 0x8000,
            next_avail: 0,
            next_used: 0,
            free: (0..self.setup.ring).collect(),
            chains: HashMap::new(),
            answers: Vec::new(),
            kick: event(),
            call: event(),
            error: event(),
        };
        self.queues = (0..self.setup.queues).map(queue).collect();
        self.resume();
    }

    /// Starts each queue from its used index, as QEMU does after a pause or a lost back end.
    pub(crate) fn resume(&mut self) {
        for (index, queue) in self.queues.iter().enumerate() {
            let addresses = VringConfigData {
                queue_max_size: self.setup.ring,
                queue_size: self.setup.ring,
                desc_table_addr: HOST_BASE + queue.descriptors,
                avail_ring_addr: HOST_BASE + queue.available,
                used_ring_addr: HOST_BASE + queue.used,
                ..Default::default()
            };
            self.front.set_vring_num(index, self.setup.ring).unwrap();
            self.front
                .set_vring_base(index, self.load(queue.used + 2))
                .unwrap();
            self.front.set_vring_addr(index, &addresses).unwrap();
            self.front.set_vring_err(index, &queue.error).unwrap();
            self.front.set_vring_kick(index, &queue.kick).unwrap();
            if self.setup.enable {
                self.front.set_vring_enable(index, true).unwrap();
            }
            // QEMU too gives this last, when requests may already have been answered.
            self.front.set_vring_call(index, &queue.call).unwrap();
        }
    }

    /// Carries on with another back end, keeping the guest as it is.
    pub(crate) fn reconnect(&mut self, socket: &Path) {
        self.front = negotiate(UnixStream::connect(socket).unwrap(), self.setup.decline).0;
        let table: Vec<_> = self.regions.iter().map(|(info, _)| *info).collect();
        self.front.set_mem_table(&table).unwrap();
        self.resume();
    }

    /// A little-endian field of the configuration space.
    pub(crate) fn config(&mut self, offset: u32, len: usize) -> u64 {
        let (_, bytes) = self
            .front
            .get_config(
                offset,
                len as u32,
                VhostUserConfigFlags::empty(),
                &vec![0; len],
            )
            .unwrap();
        bytes
            .iter()
            .rev()
            .fold(0, |value, &byte| value << 8 | u64::from(byte))
    }

    pub(crate) fn set_writeback(&mut self, on: bool) {
        self.front
            .set_config(32, VhostUserConfigFlags::WRITABLE, &[on.into()])
            .unwrap();
    }

    pub(crate) fn put(&self, address: u64, bytes: &[u8]) {
        self.memory
            .write_slice(bytes, GuestAddress(address))
            .unwrap();
    }

    fn load(&self, address: u64) -> u16 {
        self.memory.load(GuestAddress(address), SeqCst).unwrap()
    }

    pub(crate) fn store(&self, address: u64, value: u16) {
        self.memory
            .store(value, GuestAddress(address), SeqCst)
            .unwrap();
    }

    /// A buffer for the device to read. The heap wraps, long after its start was last needed.
    pub(crate) fn readable(&mut self, bytes: &[u8]) -> Buffer {
        let room = (bytes.len() as u64 + 1).next_multiple_of(512);
        let address = if self.heap + room > MEMORY {
            HEAP
        } else {
            self.heap
        };
        self.heap = address + room;
        self.put(address, bytes);
        Buffer(address, bytes.len() as u32, 0)
    }

    pub(crate) fn writable(&mut self, len: usize) -> Buffer {
        let Buffer(address, len, _) = self.readable(&vec![0xff; len]);
        Buffer(address, len, WRITE)
    }

    fn describe(&self, at: u64, Buffer(address, len, flags): Buffer, next: u16) {
        let rest = u64::from(next) << 48 | u64::from(flags) << 32 | u64::from(len);
        self.put(at, &[address, rest].map(u64::to_le_bytes).concat());
    }

    /// An indirect table that holds a chain.
    pub(crate) fn table(&mut self, chain: &[Buffer]) -> Buffer {
        let Buffer(table, len, _) = self.readable(&vec![0; 16 * chain.len()]);
        for (index, &Buffer(address, len, flags)) in chain.iter().enumerate() {
            let link = if index + 1 < chain.len() { NEXT } else { 0 };
            self.describe(
                table + 16 * index as u64,
                Buffer(address, len, flags | link),
                ((index + 1) % chain.len()) as u16,
            );
        }
        Buffer(table, len, INDIRECT)
    }

    /// Puts a chain in the ring, unseen until `publish`. A last buffer with NEXT makes a loop.
    pub(crate) fn stage(&mut self, chain: &[Buffer]) -> Sent {
        let queue = &mut self.queues[self.queue];
        let ids = queue.free.split_off(queue.free.len() - chain.len());
        queue.chains.insert(ids[0], ids.clone());
        let (table, entry) = (
            queue.descriptors,
            queue.available + 4 + 2 * u64::from(queue.next_avail % self.setup.ring),
        );
        queue.next_avail = queue.next_avail.wrapping_add(1);
        for (index, &Buffer(address, len, flags)) in chain.iter().enumerate() {
            let link = if index + 1 < chain.len() { NEXT } else { 0 };
            self.describe(
                table + 16 * u64::from(ids[index]),
                Buffer(address, len, flags | link),
                ids[(index + 1) % ids.len()],
            );
        }
        self.store(entry, ids[0]);
        let writable = chain
            .iter()
            .copied()
            .filter(|buffer| buffer.2 & WRITE != 0)
            .collect();
        Sent {
            queue: self.queue,
            head: ids[0],
            writable,
        }
    }

    /// Shows the staged requests to the device, and kicks it if it wants that.
    pub(crate) fn publish(&mut self) {
        let queue = &self.queues[self.queue];
        let (old, new) = (self.load(queue.available + 2), queue.next_avail);
        self.store(queue.available + 2, new);
        fence(SeqCst);
        let wanted = match self.features & 1 << VIRTIO_RING_F_EVENT_IDX {
            0 => self.load(queue.used) & 1 == 0,
            _ => {
                self.load(queue.used + 4 + 8 * u64::from(self.setup.ring))
                    .wrapping_sub(old)
                    < new.wrapping_sub(old)
            }
        };
        if wanted {
            queue.kick.write(1).unwrap();
        }
    }

    pub(crate) fn send(&mut self, chain: &[Buffer]) -> Sent {
        let sent = self.stage(chain);
        self.publish();
        sent
    }

    /// Sends the first `direct` buffers in the ring, and the rest in an indirect table.
    pub(crate) fn send_indirect(&mut self, chain: &[Buffer], direct: usize) -> Sent {
        let table = self.table(&chain[direct..]);
        let sent = self.send(&[&chain[..direct], &[table]].concat());
        Sent {
            writable: chain
                .iter()
                .copied()
                .filter(|buffer| buffer.2 & WRITE != 0)
                .collect(),
            ..sent
        }
    }

    /// The usual framing: header, any data, status.
    pub(crate) fn frame(
        &mut self,
        kind: u32,
        sector: u64,
        data: &[u8],
        expected: usize,
    ) -> Vec<Buffer> {
        let chain = [
            self.readable(&header(kind, sector)),
            self.readable(data),
            self.writable(expected),
            self.writable(1),
        ];
        chain.into_iter().filter(|buffer| buffer.1 > 0).collect()
    }

    pub(crate) fn begin(&mut self, kind: u32, sector: u64, data: &[u8], expected: usize) -> Sent {
        let chain = self.frame(kind, sector, data, expected);
        self.send(&chain)
    }

    /// Collects new answers, and asks for an interrupt with the next.
    fn collect(&mut self, index: usize) {
        let (used, ring) = (self.queues[index].used, u64::from(self.setup.ring));
        loop {
            let next = self.queues[index].next_used;
            self.store(self.queues[index].available + 4 + 2 * ring, next);
            fence(SeqCst);
            if self.load(used + 2) == next {
                return;
            }
            let entry: [u32; 2] = self
                .memory
                .read_obj(GuestAddress(used + 4 + 8 * (u64::from(next) % ring)))
                .unwrap();
            self.queues[index].answers.push((entry[0] as u16, entry[1]));
            self.queues[index].next_used = next.wrapping_add(1);
        }
    }

    fn find(&mut self, sent: &Sent) -> Option<usize> {
        self.collect(sent.queue);
        self.queues[sent.queue]
            .answers
            .iter()
            .position(|&(head, _)| head == sent.head)
    }

    pub(crate) fn stays_unanswered(&mut self, sent: &Sent) -> bool {
        std::thread::sleep(WHILE);
        self.find(sent).is_none()
    }

    pub(crate) fn finish(&mut self, sent: Sent) -> Answer {
        let place = loop {
            match self.find(&sent) {
                Some(place) => break place,
                None => wait_for(&self.queues[sent.queue].call),
            }
        };
        let queue = &mut self.queues[sent.queue];
        let (_, used_len) = queue.answers.remove(place);
        queue.free.extend(queue.chains.remove(&sent.head).unwrap());
        let mut data = Vec::new();
        for Buffer(address, len, _) in sent.writable {
            let mut bytes = vec![0; len as usize];
            // A test may have named memory that does not exist.
            let _ = self.memory.read_slice(&mut bytes, GuestAddress(address));
            data.extend(bytes);
        }
        Answer {
            status: data.pop().unwrap(),
            data,
            used_len,
        }
    }

    pub(crate) fn call(&mut self, chain: &[Buffer]) -> Answer {
        let sent = self.send(chain);
        self.finish(sent)
    }

    pub(crate) fn request(
        &mut self,
        kind: u32,
        sector: u64,
        data: &[u8],
        expected: usize,
    ) -> Answer {
        let sent = self.begin(kind, sector, data, expected);
        self.finish(sent)
    }

    /// The data, or the status if that is an error.
    pub(crate) fn read(&mut self, sector: u64, count: usize) -> Result<Vec<u8>, u8> {
        match self.request(VIRTIO_BLK_T_IN, sector, &[], count * 512) {
            Answer {
                status: OK, data, ..
            } => Ok(data),
            Answer { status, .. } => Err(status),
        }
    }

    pub(crate) fn write(&mut self, sector: u64, data: &[u8]) -> u8 {
        self.request(VIRTIO_BLK_T_OUT, sector, data, 0).status
    }

    pub(crate) fn begin_write(&mut self, sector: u64, data: &[u8]) -> Sent {
        self.begin(VIRTIO_BLK_T_OUT, sector, data, 0)
    }

    pub(crate) fn flush(&mut self) -> u8 {
        self.request(VIRTIO_BLK_T_FLUSH, 0, &[], 0).status
    }
}
