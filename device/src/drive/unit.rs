//! One drive: its options and its storage, and its share in the rules and the power.

use std::sync::Arc;

use super::shared::Shared;
use crate::block::Geometry;
use crate::config::Config;
use crate::disk::Storage;
use crate::error::Error;

pub(crate) struct Drive {
    pub(crate) config: Config,
    pub(crate) storage: Storage,
    pub(crate) shared: Arc<Shared>,
}

impl Drive {
    pub(crate) fn open(config: &Config, shared: Arc<Shared>) -> Result<Self, Error> {
        Ok(Self {
            config: config.clone(),
            storage: Storage::open(config)?,
            shared,
        })
    }

    pub(crate) fn geometry(&self) -> Geometry {
        Geometry {
            size: self.storage.image.size(),
            block: self.config.block_size.into(),
            physical_block: self.config.physical_block().into(),
            read_only: self.config.read_only,
        }
    }

    pub(crate) fn is_powered(&self) -> bool {
        self.shared.is_powered()
    }

    /// Reports something that went wrong on this drive, and that no rule asked for.
    pub(crate) fn warn(&self, message: String) {
        self.shared.events.warn(message);
    }
}
