//! Features (5.2.3), the configuration space (5.2.4), and what a driver has chosen in them.

use std::mem::offset_of;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use faultblk_host::lock;
use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_F_BLK_SIZE, VIRTIO_BLK_F_CONFIG_WCE, VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_FLUSH,
    VIRTIO_BLK_F_MQ, VIRTIO_BLK_F_RO, VIRTIO_BLK_F_SEG_MAX, VIRTIO_BLK_F_SIZE_MAX,
    VIRTIO_BLK_F_TOPOLOGY, VIRTIO_BLK_F_WRITE_ZEROES, virtio_blk_config as Space,
};
use virtio_bindings::virtio_config::{VIRTIO_F_RING_PACKED, VIRTIO_F_VERSION_1};
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};

use super::inflight::{InflightMemory, InflightQueue, SavedConfig};
use super::request::{MAX_CLEARED, MAX_TRANSFER};
use super::ring::Layout;
use crate::block::{Geometry, SECTOR};

/// With the header and the status, this many segments fill QEMU's default ring of 128.
const SEG_MAX: u32 = 126;
const SIZE_MAX: u32 = (MAX_TRANSFER / 128) as u32;
/// Smaller discards free nothing on the host.
const DISCARD_SECTORS: u32 = 8;
/// What a driver is taken to have accepted until it says.
const BEFORE_NEGOTIATION: u64 = 1 << VIRTIO_BLK_F_FLUSH;

/// The features that the device offers. It insists on none, not even VERSION_1, which xv6 skips.
pub(crate) fn features(read_only: bool) -> u64 {
    let always = [
        VIRTIO_F_VERSION_1,
        VIRTIO_F_RING_PACKED,
        VIRTIO_RING_F_EVENT_IDX,
        VIRTIO_RING_F_INDIRECT_DESC,
        VIRTIO_BLK_F_SIZE_MAX,
        VIRTIO_BLK_F_SEG_MAX,
        VIRTIO_BLK_F_BLK_SIZE,
        VIRTIO_BLK_F_FLUSH,
        VIRTIO_BLK_F_TOPOLOGY,
        VIRTIO_BLK_F_CONFIG_WCE,
        VIRTIO_BLK_F_MQ,
    ];
    let access: &[u32] = if read_only {
        &[VIRTIO_BLK_F_RO]
    } else {
        &[VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_WRITE_ZEROES]
    };
    always.iter().chain(access).map(|bit| 1 << bit).sum()
}

/// The choices of one front end's driver. Those that a front end does not repeat to a new daemon
/// are saved in the inflight memory.
pub(crate) struct Settings {
    accepted: AtomicU64,
    /// It outlasts a reset, because QEMU goes on showing the guest the value last written.
    writeback: AtomicBool,
    front_end: Mutex<FrontEnd>,
}

#[derive(Default)]
struct FrontEnd {
    inflight: Option<InflightMemory>,
    /// The size of the disk when the front end last read the capacity.
    disk_size: u64,
    has_written_writeback: bool,
}

impl Settings {
    pub(crate) fn new(disk_size: u64) -> Self {
        let front_end = FrontEnd {
            disk_size,
            ..FrontEnd::default()
        };
        Self {
            accepted: AtomicU64::new(BEFORE_NEGOTIATION),
            writeback: AtomicBool::new(true),
            front_end: Mutex::new(front_end),
        }
    }

    pub(crate) fn accept(&self, features: u64) {
        self.accepted.store(features, Relaxed);
    }

    /// The driver has reset the device. No queue may be running.
    pub(crate) fn reset(&self) {
        self.accept(BEFORE_NEGOTIATION);
        if let Some(inflight) = &lock(&self.front_end).inflight {
            inflight.clear();
        }
    }

    /// The front end has begun again with a new device.
    pub(crate) fn replug(&self) {
        self.accept(BEFORE_NEGOTIATION);
        self.writeback.store(true, Relaxed);
        let mut front_end = lock(&self.front_end);
        (front_end.inflight, front_end.has_written_writeback) = (None, false);
    }

    /// Takes inflight memory that has just been made.
    pub(crate) fn start_inflight(&self, inflight: InflightMemory) {
        self.update(|front_end| front_end.inflight = Some(inflight));
    }

    /// Takes inflight memory from the front end, with what an earlier daemon saved there.
    pub(crate) fn resume_inflight(&self, inflight: InflightMemory) {
        self.update(|front_end| {
            if let Some(saved) = inflight.load_config() {
                front_end.disk_size = saved.disk_size;
                if !front_end.has_written_writeback {
                    self.writeback.store(saved.writeback, Relaxed);
                }
            }
            front_end.inflight = Some(inflight);
        });
    }

    pub(super) fn inflight(&self, queue: u16) -> Option<InflightQueue> {
        let front_end = lock(&self.front_end);
        front_end.inflight.as_ref().map(|all| all.queue(queue))
    }

    /// The size of the disk, as far as the front end knows.
    pub(crate) fn known_disk_size(&self) -> u64 {
        lock(&self.front_end).disk_size
    }

    pub(crate) fn layout(&self) -> Layout {
        match self.accepted.load(Relaxed) & 1 << VIRTIO_F_RING_PACKED {
            0 => Layout::Split,
            _ => Layout::Packed,
        }
    }

    /// Whether each write must be durable when it completes (5.2.6.2).
    pub(crate) fn is_write_through(&self) -> bool {
        self.accepted.load(Relaxed) & 1 << VIRTIO_BLK_F_FLUSH == 0 || !self.writeback.load(Relaxed)
    }

    /// Reads the configuration space. Past the fields that we know it holds zeros.
    pub(crate) fn read(
        &self,
        geometry: &Geometry,
        queues: u16,
        offset: usize,
        len: usize,
    ) -> Vec<u8> {
        if offset < size_of::<u64>() {
            self.update(|front_end| front_end.disk_size = geometry.size);
        }
        self.space(geometry, queues)
            .skip(offset)
            .take(len)
            .collect()
    }

    /// The bytes of the configuration space, and zeros without end.
    fn space(&self, geometry: &Geometry, queues: u16) -> impl Iterator<Item = u8> {
        let cleared = ((MAX_CLEARED / SECTOR) as u32).to_le_bytes();
        let per_physical = (geometry.physical_block / geometry.block) as u16;
        let fields: [(usize, &[u8]); 14] = [
            (
                offset_of!(Space, capacity),
                &(geometry.size / SECTOR).to_le_bytes(),
            ),
            (offset_of!(Space, size_max), &SIZE_MAX.to_le_bytes()),
            (offset_of!(Space, seg_max), &SEG_MAX.to_le_bytes()),
            (
                offset_of!(Space, blk_size),
                &(geometry.block as u32).to_le_bytes(),
            ),
            (
                offset_of!(Space, physical_block_exp),
                &[per_physical.ilog2() as u8],
            ),
            (offset_of!(Space, min_io_size), &per_physical.to_le_bytes()),
            (
                offset_of!(Space, wce),
                &[u8::from(!self.is_write_through())],
            ),
            (offset_of!(Space, num_queues), &queues.to_le_bytes()),
            (offset_of!(Space, max_discard_sectors), &cleared),
            (offset_of!(Space, max_discard_seg), &1_u32.to_le_bytes()),
            (
                offset_of!(Space, discard_sector_alignment),
                &DISCARD_SECTORS.to_le_bytes(),
            ),
            (offset_of!(Space, max_write_zeroes_sectors), &cleared),
            (
                offset_of!(Space, max_write_zeroes_seg),
                &1_u32.to_le_bytes(),
            ),
            (offset_of!(Space, write_zeroes_may_unmap), &[1]),
        ];
        let mut space = [0; size_of::<Space>()];
        for (at, value) in fields {
            space[at..at + value.len()].copy_from_slice(value);
        }
        space.into_iter().chain(std::iter::repeat(0))
    }

    /// Writes the configuration space, and returns whether that was allowed. Only `writeback` is
    /// writable, though a write of it may repeat what the fields around it hold.
    pub(crate) fn write(
        &self,
        geometry: &Geometry,
        queues: u16,
        offset: usize,
        bytes: &[u8],
    ) -> bool {
        let mut allowed =
            Vec::from_iter(self.space(geometry, queues).skip(offset).take(bytes.len()));
        let place = offset_of!(Space, wce).checked_sub(offset);
        let Some(place) = place.filter(|&place| place < bytes.len()) else {
            return false;
        };
        allowed[place] = bytes[place];
        if allowed == bytes {
            self.writeback.store(bytes[place] != 0, Relaxed);
            self.update(|front_end| front_end.has_written_writeback = true);
        }
        allowed == bytes
    }

    /// Makes a change, and saves the result for the next daemon.
    fn update(&self, change: impl FnOnce(&mut FrontEnd)) {
        let mut front_end = lock(&self.front_end);
        change(&mut front_end);
        if let Some(inflight) = &front_end.inflight {
            inflight.save_config(SavedConfig {
                writeback: self.writeback.load(Relaxed),
                disk_size: front_end.disk_size,
            });
        }
    }
}
