//! How a caller stops long work. Every loop that can run long asks here.

use std::sync::Arc;

use anyhow::{Result, ensure};

/// Says whether to give up. The default never does.
#[derive(Clone, Default)]
pub struct Cancel(Option<Arc<dyn Fn() -> bool + Send + Sync>>);

impl Cancel {
    /// Gives up once `is_cancelled` returns true. It is called often, from any thread.
    pub fn when(is_cancelled: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(is_cancelled)))
    }

    /// Fails if it is time to give up.
    pub fn check(&self) -> Result<()> {
        ensure!(!self.0.as_ref().is_some_and(|ask| ask()), "interrupted");
        Ok(())
    }
}
