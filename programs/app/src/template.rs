//! Finds a kernel once, and boots as many guests with it as a test needs.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result};
use faultblk_agent::protocol::{Bytes, User, Welcome};
use faultblk_crash::{CrashImage, ImageFile};
use faultblk_vm::linux::{Initramfs, Kernel, Linux, Search};
use faultblk_vm::{Backend, Supervision};
use faultblkd::{Control, FaultOptions};
use rustix::fs::{MemfdFlags, Mode};
use rustix::process::{self, Resource};

use crate::config::Config;
use crate::guest::Guest;

const AGENT: &[u8] = include_bytes!(env!("EMBEDDED"));

/// All that is needed to boot guests for one test.
pub(crate) struct Template {
    pub(crate) config: Arc<Config>,
    pub(crate) kernel: Kernel,
    initramfs: Initramfs,
    user: User,
}

impl Template {
    pub(crate) fn new(config: Config) -> Result<Self> {
        faultblk_vm::qemu::find()?;
        let user = current_user()?;
        let file_system = config.volume.file_system.to_string();
        let (modules, note) = ([&*file_system], |text: &str| config.note(text));
        let mut search = Search::new(&modules);
        search.image = config.kernel.as_deref();
        search.on_fetch = &note;
        search.cancel = config.cancel.clone();
        let kernel = Kernel::find(&search)?;
        Ok(Self {
            initramfs: Initramfs::with_agent(AGENT, &kernel, &modules)?,
            config: Arc::new(config),
            kernel,
            user,
        })
    }

    /// `guest`, or else a new one with no faults, with `image` as its disk, not yet mounted.
    pub(crate) fn showing(&self, guest: Option<Guest>, image: &CrashImage) -> Result<Guest> {
        let mut guest = guest.map_or_else(|| self.boot(&FaultOptions::default()), Ok)?;
        guest.disk.show(image)?;
        Ok(guest)
    }

    /// Boots a guest whose disk is all zeros. Of `faults`, the rules, the log and the lingering are
    /// left for the caller to start.
    pub(crate) fn boot(&self, faults: &FaultOptions) -> Result<Guest> {
        let volume = &self.config.volume;
        // In memory, the guest's flushes cost nothing, and nothing is left if we are killed.
        let file = File::from(rustix::fs::memfd_create("disk", MemfdFlags::CLOEXEC)?);
        file.set_len(volume.size)?;
        let path = PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()));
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
        linux.send(&Welcome {
            user: self.user.clone(),
            file_system: volume.file_system.to_string(),
            mount_options: volume.mount_options.clone(),
            time: SystemTime::UNIX_EPOCH.elapsed()?,
        })?;
        Ok(Guest {
            linux,
            backend,
            rules,
            disk: ImageFile::adopt(file, path),
            config: self.config.clone(),
        })
    }
}

fn current_user() -> Result<User> {
    let umask = process::umask(Mode::from_raw_mode(0o077));
    process::umask(umask);
    let open_files = process::getrlimit(Resource::Nofile);
    let directory = std::env::current_dir().context("cannot tell the current directory")?;
    Ok(User {
        uid: process::geteuid().as_raw(),
        gid: process::getegid().as_raw(),
        groups: process::getgroups()?
            .into_iter()
            .map(|it| it.as_raw())
            .collect(),
        umask: umask.as_raw_mode(),
        open_files: [open_files.current, open_files.maximum],
        hostname: Bytes(rustix::system::uname().nodename().to_bytes().into()),
        directory: directory.into(),
        environment: std::env::vars_os().collect(),
    })
}
