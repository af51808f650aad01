//! A token by which one thread ends the machines and waits of others.

use tokio::sync::watch;

use crate::error::{Error, Result};

/// A cancellation token. Clones share one state, and cancelling cannot be undone.
#[derive(Clone, Debug, Default)]
pub struct Cancel(watch::Sender<bool>);

impl Cancel {
    /// A token that has not been cancelled.
    pub fn new() -> Self {
        Self::default()
    }

    /// Ends every machine that was started with this token. Waits on them fail with
    /// [`Error::Cancelled`].
    pub fn cancel(&self) {
        self.0.send_replace(true);
    }

    /// Whether [`cancel`](Self::cancel) has been called.
    pub fn is_cancelled(&self) -> bool {
        *self.0.borrow()
    }

    /// Fails once the token has been cancelled. A long loop calls this.
    pub fn check(&self) -> Result<()> {
        if self.is_cancelled() {
            return Err(Error::Cancelled);
        }
        Ok(())
    }

    /// Completes once the token has been cancelled.
    pub(crate) async fn cancelled(&self) {
        let _ = self.0.subscribe().wait_for(|&cancelled| cancelled).await;
    }
}
