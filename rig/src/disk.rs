//! The names by which `crash` knows the `faultblk_vm` library.

use std::path::Path;

use anyhow::Result;
use faultblk_vm::{Backend, Boot, End, OwnGuest};
use faultblkd::{Config, FaultOptions};

pub(crate) struct Disk;

impl Disk {
    pub(crate) fn serve(image: &Path, faults: &FaultOptions) -> Result<Backend> {
        let mut config = Config::new(image);
        config.faults = faults.clone();
        Ok(Backend::serve(&config)?)
    }
}

pub(crate) struct Guest {
    guest: OwnGuest,
    pub(crate) mount: Option<String>,
    pub(crate) append: Vec<String>,
}

pub(crate) struct Run {
    pub(crate) end: End,
    pub(crate) replayed: Option<u64>,
    boot: Boot,
}

impl Run {
    pub(crate) fn ended(self, end: End) -> Result<Boot> {
        Ok(self.boot.expect(end)?)
    }
}

impl Guest {
    pub(crate) fn with_script(script: Vec<u8>) -> Self {
        Self {
            guest: crate::guest::with_script(script),
            mount: None,
            append: Vec::new(),
        }
    }

    pub(crate) fn run(
        &self,
        disks: &[&Backend],
        on_line: &mut dyn FnMut(&str) -> Result<()>,
    ) -> Result<Run> {
        let mut guest = self.guest.clone();
        (guest.mount, guest.append) = (self.mount.clone(), self.append.clone());
        let boot = guest.run(disks, on_line)?;
        Ok(Run {
            end: boot.end.clone(),
            replayed: boot.replayed,
            boot,
        })
    }
}
