//! The sessions that are not in use. A checker's states and another space's draw on the same ones.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::Result;
use faultblk_host::lock;

/// Idle sessions.
pub struct Pool<S> {
    idle: Mutex<Vec<S>>,
    started: AtomicUsize,
}

impl<S> Default for Pool<S> {
    fn default() -> Self {
        Self {
            idle: Mutex::default(),
            started: AtomicUsize::new(0),
        }
    }
}

impl<S> Pool<S> {
    /// Lends `work` a session, for which `start` gets the next number if all are busy. A session
    /// whose work fails is dropped.
    pub fn with<T>(
        &self,
        start: impl FnOnce(usize) -> Result<S>,
        work: impl FnOnce(&mut S) -> Result<T>,
    ) -> Result<T> {
        let session = lock(&self.idle).pop();
        let mut session = session.map_or_else(|| start(self.started.fetch_add(1, Relaxed)), Ok)?;
        let done = work(&mut session)?;
        lock(&self.idle).push(session);
        Ok(done)
    }

    pub(crate) fn clear(&self) {
        lock(&self.idle).clear();
    }
}
