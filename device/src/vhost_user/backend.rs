//! One front end's view of the device: answers its vhost-user messages, and lends the threads of
//! `vhost-user-backend` to the workers. Queue `n` belongs to worker `n % workers`.

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use vhost::vhost_user::{VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use vhost_user_backend::{VhostUserBackend, VringEpollHandler};
use vm_memory::{
    GuestAddressSpace, GuestMemoryAtomic, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion,
    GuestRegionMmap,
};
use vmm_sys_util::epoll::EventSet;
use vmm_sys_util::event::{
    EventConsumer, EventFlag, EventNotifier, new_event_consumer_and_notifier,
};

use crate::device::Device;
use crate::mutex::lock;
use crate::sys::Memory;
use crate::virtio::{self, Settings, Vring};
use crate::worker::Wakeup;

/// The most entries in a ring. QEMU allows 1024.
const MAX_QUEUE_SIZE: usize = 4096;
/// The ids of our own events, above those of the queues.
const WAKER: u16 = 1000;
const OTHER: u16 = 1001;

pub(super) struct Backend {
    device: Arc<Device>,
    settings: Settings,
    /// One for each thread, made beforehand because `exit_event` has no way to fail.
    exits: Mutex<Vec<(EventConsumer, EventNotifier)>>,
    has_features: AtomicBool,
    has_memory: AtomicBool,
}

impl Backend {
    pub(super) fn new(device: Arc<Device>) -> io::Result<Self> {
        let exits = device
            .workers()
            .iter()
            .map(|_| new_event_consumer_and_notifier(EventFlag::CLOEXEC));
        let exits = Mutex::new(exits.collect::<io::Result<_>>()?);
        Ok(Self {
            device,
            settings: Settings::default(),
            exits,
            has_features: false.into(),
            has_memory: false.into(),
        })
    }

    /// Has each thread wake for its worker's waker, timer and io_uring, as well as for kicks.
    pub(super) fn watch_workers(
        &self,
        threads: &[Arc<VringEpollHandler<Arc<Self>>>],
    ) -> io::Result<()> {
        for (thread, worker) in threads.iter().zip(self.device.workers()) {
            thread.register_listener(worker.waker(), EventSet::IN, WAKER.into())?;
            for fd in worker.with(|worker| worker.descriptors()) {
                thread.register_listener(fd, EventSet::IN, OTHER.into())?;
            }
        }
        Ok(())
    }

    /// Whether the front end has begun to start the device, and shared no memory.
    pub(super) fn lacks_memory(&self) -> bool {
        self.has_features.load(Relaxed) && !self.has_memory.load(Relaxed)
    }
}

impl VhostUserBackend for Backend {
    type Bitmap = ();
    type Vring = Vring;

    fn num_queues(&self) -> usize {
        self.device.drive().config.num_queues.into()
    }

    fn max_queue_size(&self) -> usize {
        MAX_QUEUE_SIZE
    }

    fn queues_per_thread(&self) -> Vec<u64> {
        let workers = self.device.workers().len();
        let mask = |worker| {
            (worker..self.num_queues())
                .step_by(workers)
                .map(|queue| 1 << queue)
                .sum()
        };
        (0..workers).map(mask).collect()
    }

    fn exit_event(&self, _thread: usize) -> Option<(EventConsumer, EventNotifier)> {
        lock(&self.exits).pop()
    }

    fn features(&self) -> u64 {
        virtio::features(self.device.drive().config.read_only)
            | VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits()
    }

    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        use VhostUserProtocolFeatures as Feature;
        Feature::MQ
            | Feature::REPLY_ACK
            | Feature::CONFIG
            | Feature::CONFIGURE_MEM_SLOTS
            | Feature::RESET_DEVICE
    }

    fn acked_features(&self, features: u64) {
        self.has_features.store(true, Relaxed);
        self.settings.accept(features);
    }

    /// Each ring is told too, and that is where a worker looks.
    fn set_event_idx(&self, _enabled: bool) {}

    fn get_config(&self, offset: u32, size: u32) -> Vec<u8> {
        self.settings.read(
            &self.device.drive().geometry(),
            self.device.drive().config.num_queues,
            offset as usize,
            size as usize,
        )
    }

    fn set_config(&self, offset: u32, bytes: &[u8]) -> io::Result<()> {
        self.settings.write(offset as usize, bytes);
        Ok(())
    }

    /// Every worker has the new regions before the front end is answered, and may use them.
    fn update_memory(&self, memory: GuestMemoryAtomic<GuestMemoryMmap>) -> io::Result<()> {
        let regions = memory.memory().into_inner();
        regions.iter().try_for_each(check_backing)?;
        self.has_memory.store(true, Relaxed);
        let memory = Memory::new(regions);
        self.device.each_worker(|worker| worker.set_memory(&memory));
        Ok(())
    }

    fn stop_vring(&self, queue: u32) -> io::Result<()> {
        self.device.stop_queue(queue as u16);
        Ok(())
    }

    fn reset_device(&self) {
        (0..self.device.drive().config.num_queues).for_each(|queue| self.device.stop_queue(queue));
        self.settings.reset();
    }

    /// An error here would silently end the thread, so there is none.
    fn handle_event(
        &self,
        event: u16,
        _: EventSet,
        vrings: &[Vring],
        thread: usize,
    ) -> io::Result<()> {
        let wakeup = match vrings.get(usize::from(event)) {
            Some(vring) => Wakeup::Kick(
                event * self.device.workers().len() as u16 + thread as u16,
                vring,
            ),
            None if event == WAKER => Wakeup::Waker,
            None => Wakeup::Other,
        };
        self.device.work(thread, wakeup, &self.settings);
        Ok(())
    }
}

/// Touching a region past the end of its file would kill the process.
fn check_backing(region: &GuestRegionMmap) -> io::Result<()> {
    let Some(backing) = region.file_offset() else {
        return Ok(());
    };
    let file = backing.file().metadata()?;
    if file.is_file() && file.len() < backing.start().saturating_add(region.len()) {
        return Err(io::Error::other(
            "a memory region is larger than the file that holds it",
        ));
    }
    Ok(())
}
