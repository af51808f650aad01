//! Features (5.2.3), the configuration space (5.2.4), and what a driver has chosen in them.

use std::mem::offset_of;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_F_BLK_SIZE, VIRTIO_BLK_F_CONFIG_WCE, VIRTIO_BLK_F_DISCARD, VIRTIO_BLK_F_FLUSH,
    VIRTIO_BLK_F_MQ, VIRTIO_BLK_F_RO, VIRTIO_BLK_F_SEG_MAX, VIRTIO_BLK_F_SIZE_MAX,
    VIRTIO_BLK_F_TOPOLOGY, VIRTIO_BLK_F_WRITE_ZEROES, virtio_blk_config as Space,
};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_ring::{VIRTIO_RING_F_EVENT_IDX, VIRTIO_RING_F_INDIRECT_DESC};

use super::request::{MAX_CLEARED, MAX_TRANSFER};
use crate::block::{Geometry, SECTOR};

/// With the header and the status, this many segments fill QEMU's default ring of 128.
const SEG_MAX: u32 = 126;
const SIZE_MAX: u32 = (MAX_TRANSFER / 128) as u32;
/// Smaller discards free nothing on the host.
const DISCARD_SECTORS: u32 = 8;

/// The features that the device offers. It insists on none, not even VERSION_1, which xv6 skips.
pub(crate) fn features(read_only: bool) -> u64 {
    let always = [
        VIRTIO_F_VERSION_1,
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

/// The choices of one front end's driver.
pub(crate) struct Settings {
    accepted: AtomicU64,
    /// It outlasts a reset, because QEMU goes on showing the guest the value last written.
    writeback: AtomicBool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            accepted: AtomicU64::new(u64::MAX),
            writeback: AtomicBool::new(true),
        }
    }
}

impl Settings {
    pub(crate) fn accept(&self, features: u64) {
        self.accepted.store(features, Relaxed);
    }

    pub(crate) fn reset(&self) {
        self.accept(u64::MAX);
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
        space
            .into_iter()
            .chain(std::iter::repeat(0))
            .skip(offset)
            .take(len)
            .collect()
    }

    /// Writes the configuration space, in which only `writeback` can change.
    pub(crate) fn write(&self, offset: usize, bytes: &[u8]) {
        if let Some(&value) = offset_of!(Space, wce)
            .checked_sub(offset)
            .and_then(|at| bytes.get(at))
        {
            self.writeback.store(value != 0, Relaxed);
        }
    }
}
