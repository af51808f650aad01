//! The disk under a workload on the host: an image file whose writes and flushes also go to a log.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};

use anyhow::{Context, Result};
use faultblk_host::lock;
use faultblkd::writelog::{Flags, Writer};
use fs_core::{BlockDevice, DeviceError, Layout, LogState};

pub(super) struct LoggedImage {
    image: File,
    size: u64,
    log: Mutex<Writer>,
    /// The host's own failure, which must not pass for the workload's.
    host_error: Mutex<Option<io::Error>>,
}

impl LoggedImage {
    pub(super) fn new(image: File, log: &Path) -> Result<Arc<Self>> {
        Ok(Arc::new(Self {
            size: image.metadata()?.len(),
            image,
            log: Mutex::new(Writer::create(log, 512)?),
            host_error: Mutex::default(),
        }))
    }

    pub(super) fn log(&self) -> MutexGuard<'_, Writer> {
        lock(&self.log)
    }

    /// Fails if the host has failed a request.
    pub(super) fn check(&self) -> Result<()> {
        let error = lock(&self.host_error).take();
        error
            .map_or(Ok(()), Err)
            .context("cannot record the workload")
    }

    fn result(&self, done: io::Result<()>) -> Result<(), DeviceError> {
        done.map_err(|error| {
            *lock(&self.host_error) = Some(error);
            DeviceError::Failed
        })
    }
}

/// One mount's way to the image. Once it is dropped, that mount's writes go nowhere, as if the
/// file system had been killed.
pub(super) struct Connection {
    disk: Arc<LoggedImage>,
    state: Mutex<State>,
}

enum State {
    Open,
    OpenUntilCommit(Box<Layout>),
    Dropped,
}

impl Connection {
    pub(super) fn new(disk: &Arc<LoggedImage>) -> Arc<Self> {
        Arc::new(Self {
            disk: disk.clone(),
            state: Mutex::new(State::Open),
        })
    }

    /// Drops the connection right after the write that leaves a commit in the volume's log.
    pub(super) fn drop_after_commit(&self, layout: &Layout) {
        *lock(&self.state) = State::OpenUntilCommit(Box::new(layout.clone()));
    }
}

impl BlockDevice for Connection {
    fn size(&self) -> u64 {
        self.disk.size
    }

    fn read_at(&self, offset: u64, data: &mut [u8]) -> Result<(), DeviceError> {
        self.disk
            .result(self.disk.image.read_exact_at(data, offset))
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> Result<(), DeviceError> {
        let (disk, mut state) = (&self.disk, lock(&self.state));
        if matches!(*state, State::Dropped) {
            return Ok(());
        }
        disk.result(disk.image.write_all_at(data, offset))?;
        disk.result(disk.log().write(offset, data, Flags::NONE))?;
        if let State::OpenUntilCommit(layout) = &*state
            && let Ok(LogState::Committed(_)) = LogState::read(self, layout)
        {
            *state = State::Dropped;
        }
        Ok(())
    }

    fn flush(&self) -> Result<(), DeviceError> {
        match *lock(&self.state) {
            State::Dropped => Ok(()),
            _ => self.disk.result(self.disk.log().flush()),
        }
    }
}
