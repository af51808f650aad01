//! Finds a kernel once, and boots as many guests with it as a test needs.

use std::fs::File;
use std::sync::Arc;

use anyhow::Result;
use faultblk_crash::ImageFile;
use faultblk_trace::path_to;
use faultblk_vm::linux::{Initramfs, Kernel, Linux, Search};
use faultblk_vm::{Backend, Supervision};
use faultblkd::{Control, FaultOptions};
use rustix::fs::MemfdFlags;

use crate::agent::Agent;
use crate::config::Config;
use crate::filesystem::FileSystem;
use crate::guest::Guest;

const AGENT: &[u8] = include_bytes!(env!("EMBEDDED_faultblk-agent"));

/// All that is needed to boot guests for one test.
pub(crate) struct Template {
    pub(crate) config: Arc<Config>,
    pub(crate) kernel: Kernel,
    initramfs: Initramfs,
    /// Those that its guests can mount.
    pub(crate) file_systems: Vec<FileSystem>,
}

impl Template {
    /// Its guests can mount the volume's file system, and those of the `others` that the kernel has.
    pub(crate) fn new(config: Arc<Config>, others: &[FileSystem]) -> Result<Self> {
        faultblk_vm::qemu::find()?;
        let own = config.volume.file_system;
        let (name, note) = (own.to_string(), |text: &str| config.note(text));
        let modules = [&*name];
        let mut search = Search::new(&modules);
        search.image = config.kernel.as_deref();
        search.on_fetch = &note;
        search.cancel = config.cancel.clone();
        let kernel = Kernel::find(&search)?;
        let is_there = |it: &FileSystem| *it != own && kernel.modules(&[&it.to_string()]).is_ok();
        let file_systems = Vec::from_iter(
            [own]
                .into_iter()
                .chain(others.iter().copied().filter(is_there)),
        );
        let names = Vec::from_iter(file_systems.iter().map(ToString::to_string));
        Ok(Self {
            initramfs: Initramfs::with_agent(
                AGENT,
                &kernel,
                &Vec::from_iter(names.iter().map(|it| &**it)),
            )?,
            config,
            kernel,
            file_systems,
        })
    }

    /// `guest`, or else a new one with no faults.
    pub(crate) fn reuse(&self, guest: Option<Guest>) -> Result<Guest> {
        guest.map_or_else(|| self.boot(&FaultOptions::default()), Ok)
    }

    /// Boots a guest whose disk is all zeros. Of `faults`, the rules, the log and the lingering are
    /// left for the caller to start.
    pub(crate) fn boot(&self, faults: &FaultOptions) -> Result<Guest> {
        let volume = &self.config.volume;
        // In memory, the guest's flushes cost nothing, and nothing is left if we are killed.
        let file = File::from(rustix::fs::memfd_create("disk", MemfdFlags::CLOEXEC)?);
        file.set_len(volume.size)?;
        let path = path_to(&file);
        let mut config = faultblkd::Config::new(&path);
        config.num_queues = 1;
        config.block_size = volume.block_size;
        config.physical_block_size = volume.physical_block_size;
        config.faults = faults.clone();
        (config.faults.record, config.faults.linger) = (None, None);
        let backend = Backend::serve(&config)?;
        let device = backend.control().expect("the device is ours");
        let rules = device.list()?;
        device.clear()?;

        let mut supervision = Supervision::new(self.config.cancel.clone());
        supervision.on_event = self.config.on_event;
        let (kernel, initramfs) = (&self.kernel, &self.initramfs);
        let linux = Linux::boot(
            kernel,
            initramfs,
            "",
            self.config.hardware,
            &backend,
            &supervision,
        )?;
        linux.send(&self.config.welcome()?)?;
        Ok(Guest {
            agent: Agent {
                connection: Box::new(linux),
                config: self.config.clone(),
            },
            backend,
            rules,
            disk: ImageFile::adopt(file, path),
            file_system: volume.file_system,
        })
    }
}
