//! One queue as the front end has set it up, shared between its messages and a worker.
//!
//! This wraps the vring of `vhost-user-backend`, so that a worker can poll without taking its
//! lock, kicks are counted, and no interrupt is lost when the front end changes descriptors.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::sync::atomic::{
    AtomicBool, AtomicU8, AtomicU64,
    Ordering::{Relaxed, SeqCst},
};
use std::sync::{Arc, Mutex, MutexGuard};

use vhost_user_backend::{VringMutex, VringState, VringStateGuard, VringStateMutGuard, VringT};
use virtio_queue::{Error, QueueT};
use vm_memory::{GuestMemoryAtomic, GuestMemoryMmap};

use super::ring::{Broken, Ring};
use crate::mutex::lock;
use crate::sys::{self, os};

type Memory = GuestMemoryAtomic<GuestMemoryMmap>;

/// What to tell the user whose guest's memory does not reach us.
pub(crate) const SHARE_MEMORY: &str = "QEMU must share it: \
    -object memory-backend-memfd,id=mem,size=SIZE,share=on -machine memory-backend=mem";

const STARTED: u8 = 1;
const ENABLED: u8 = 2;
const BROKEN: u8 = 4;

#[derive(Clone)]
pub(crate) struct Vring {
    inner: VringMutex,
    extra: Arc<Extra>,
}

#[derive(Default)]
struct Extra {
    flags: AtomicU8,
    has_bad_size: AtomicBool,
    kicks: AtomicU64,
    error: Mutex<Option<File>>,
}

impl Vring {
    /// Whether requests may be taken from it.
    pub(crate) fn is_live(&self) -> bool {
        self.extra.flags.load(Relaxed) == STARTED | ENABLED
    }

    /// Opens its rings, at the place where the front end said to start.
    pub(crate) fn start(&self, memory: &sys::Memory) -> Result<Ring, Broken> {
        match self.extra.has_bad_size.load(SeqCst) {
            true => Err(Broken("its size is not a power of two")),
            false => Ring::new(self.get_ref().get_queue().state(), memory),
        }
    }

    /// Records where a worker stopped. The front end must set the queue up again.
    pub(crate) fn stop_at(&self, ring: &Ring) {
        let state = ring.state();
        self.set_queue_ready(false);
        self.set_kick(None);
        self.set_queue_next_avail(state.next_avail);
        self.set_queue_next_used(state.next_used);
    }

    /// The kicks since the last call.
    pub(crate) fn take_kicks(&self) -> u64 {
        self.extra.kicks.swap(0, Relaxed)
    }

    pub(crate) fn interrupt(&self) {
        // A front end that cannot be interrupted any more has gone.
        let _ = self.signal_used_queue();
    }

    /// Takes it out of service until it is started again, and tells the front end.
    pub(crate) fn break_down(&self) {
        self.set_flag(BROKEN, true);
        if let Some(mut error) = lock(&self.extra.error).as_ref() {
            let _ = error.write(&1_u64.to_ne_bytes());
        }
    }

    fn set_flag(&self, flag: u8, on: bool) {
        match on {
            true => self.extra.flags.fetch_or(flag, SeqCst),
            false => self.extra.flags.fetch_and(!flag, SeqCst),
        };
    }
}

impl<'a> VringStateGuard<'a, Memory> for Vring {
    type G = MutexGuard<'a, VringState>;
}

impl<'a> VringStateMutGuard<'a, Memory> for Vring {
    type G = MutexGuard<'a, VringState>;
}

/// Passes methods on to the inner vring unchanged.
macro_rules! forward {
    ($(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {
        $(fn $name(&self, $($argument: $type),*) $(-> $result)? { self.inner.$name($($argument),*) })*
    };
}

impl VringT<Memory> for Vring {
    fn new(memory: Memory, max_size: u16) -> Result<Self, Error> {
        Ok(Self {
            inner: VringMutex::new(memory, max_size)?,
            extra: Arc::default(),
        })
    }

    fn set_enabled(&self, enabled: bool) {
        self.inner.set_enabled(enabled);
        self.set_flag(ENABLED, enabled);
    }

    fn set_queue_ready(&self, ready: bool) {
        self.inner.set_queue_ready(ready);
        self.set_flag(STARTED, ready);
        self.set_flag(BROKEN, false);
    }

    fn set_queue_size(&self, size: u16) {
        let refused = self.get_mut().get_queue_mut().try_set_size(size).is_err();
        self.extra.has_bad_size.store(refused, SeqCst);
    }

    /// Completions may have been signalled to the old descriptor, or to none.
    fn set_call(&self, file: Option<File>) {
        self.inner.set_call(file);
        if self.get_ref().get_queue().ready() {
            self.interrupt();
        }
    }

    fn set_err(&self, file: Option<File>) {
        *lock(&self.extra.error) = file;
    }

    /// Never fails, which would end the thread, nor waits: the descriptor may be a new one by now.
    fn read_kick(&self) -> io::Result<bool> {
        let state = self.get_ref();
        if let Some(kick) = state.get_kick() {
            self.extra
                .kicks
                .fetch_add(os::take_count(kick.as_raw_fd()), Relaxed);
        }
        Ok(state.is_enabled())
    }

    forward! {
        fn get_ref() -> MutexGuard<'_, VringState>;
        fn get_mut() -> MutexGuard<'_, VringState>;
        fn add_used(head: u16, len: u32) -> Result<(), Error>;
        fn signal_used_queue() -> io::Result<()>;
        fn enable_notification() -> Result<bool, Error>;
        fn disable_notification() -> Result<(), Error>;
        fn needs_notification() -> Result<bool, Error>;
        fn set_queue_info(descriptors: u64, available: u64, used: u64) -> Result<(), Error>;
        fn queue_next_avail() -> u16;
        fn set_queue_next_avail(index: u16);
        fn set_queue_next_used(index: u16);
        fn queue_used_idx() -> Result<u16, Error>;
        fn set_queue_event_idx(enabled: bool);
        fn set_kick(file: Option<File>);
    }
}
