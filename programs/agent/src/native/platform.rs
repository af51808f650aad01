//! The surroundings of one command in the sandbox.
//!
//! Mounts and namespaces cost as much as a short check, so each is made anew only once it has been used.

#![allow(unsafe_code)]

use std::fs::{self, File};
use std::io::{BufRead, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, bail};
use faultblk_agent::environment::{Access, Environment, SCRATCH, open_path};
use faultblk_agent::protocol::{Reply, Role, VolumeRequest};
use faultblk_agent::server::Platform;
use faultblk_trace::path_to;
use rustix::mount::{
    FsMountFlags, FsOpenFlags, MountAttrFlags, UnmountFlags, fsconfig_create, fsmount, fsopen,
    mount_bind, mount_bind_recursive, unmount,
};
use rustix::thread::UnshareFlags;

use crate::namespaces::unshare;
use crate::root::Root;

/// Each has a heading, and a line for each object.
const SYSTEM_V_TABLES: [&str; 3] = [
    "/proc/sysvipc/shm",
    "/proc/sysvipc/sem",
    "/proc/sysvipc/msg",
];

pub(crate) struct Sandbox {
    root: Root,
    scratch_size: u64,
    last_pid: Option<File>,
    /// The inodes that scratch space had free when it was new, if there is any.
    free_inodes: Option<u64>,
    /// The folder of POSIX message queues in the present IPC namespace, if the kernel has them.
    message_queues: Option<OwnedFd>,
}

impl Sandbox {
    pub(crate) fn new(root: Root, scratch_size: u64) -> Result<Self> {
        // Each of these is a setting of our own namespaces.
        let setting = |name| {
            File::options()
                .write(true)
                .open(path_to(&root.settings).join(name))
        };
        let zero = |name| setting(name)?.write_all(b"0");
        // In a user namespace of its own, a command would have every capability again.
        zero("user/max_user_namespaces").context("cannot forbid nested namespaces")?;
        // With no TIME_WAIT, a port that one check used is free for the next.
        let _ = zero("net/ipv4/tcp_max_tw_buckets");
        Ok(Self {
            last_pid: setting("kernel/ns_last_pid").ok(),
            root,
            scratch_size,
            free_inodes: None,
            message_queues: None,
        })
    }

    /// Whether the IPC namespace is known to hold nothing.
    fn has_no_ipc(&self) -> bool {
        let is_empty = |table| fs::read(table).is_ok_and(|it| it.lines().count() == 1);
        let queues = self.message_queues.as_ref().map(path_to);
        queues.is_some_and(|it| it.read_dir().is_ok_and(|mut it| it.next().is_none()))
            && SYSTEM_V_TABLES.into_iter().all(is_empty)
    }

    fn add_scratch_space(&self, environment: &Environment) -> Result<()> {
        environment.start_scratch_space(&format!(",size={}", self.scratch_size))?;
        // Folders are opened before any is covered.
        let views = environment
            .folders
            .keys()
            .map(|it| open_path(it))
            .collect::<Result<Vec<_>>>()?;
        let mut layers = 0..;
        for ((folder, &access), view) in environment.folders.iter().zip(&views) {
            let own = Path::new(SCRATCH).join(format!("{}.folder", layers.start));
            let mut cover = |folder: &Path| {
                let lower = open_path(&self.root.on_host(folder))?;
                environment.cover(
                    folder,
                    &lower,
                    access,
                    layers.next().unwrap_or(0),
                    ",userxattr",
                )
            };
            let mut covered = || match access {
                Access::ReadOnly => Ok(mount_bind_recursive(path_to(view), folder)?),
                _ if !self.root.has_mounts_under(folder) && cover(folder).is_ok() => Ok(()),
                _ => {
                    environment.make_folder(&own, access)?;
                    mount_bind(&own, folder)?;
                    self.root.show_entries(folder, &mut cover)
                }
            };
            covered()
                .with_context(|| format!("cannot make scratch space in {}", folder.display()))?;
            layers.next();
        }
        Ok(())
    }
}

/// The mount is attached nowhere, and lasts as long as its handle.
fn mount_message_queues() -> rustix::io::Result<OwnedFd> {
    let queues = fsopen("mqueue", FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_create(&queues)?;
    fsmount(
        queues,
        FsMountFlags::FSMOUNT_CLOEXEC,
        MountAttrFlags::empty(),
    )
}

fn free_inodes() -> Result<u64> {
    Ok(rustix::fs::statvfs(SCRATCH)?.f_ffree)
}

impl Platform for Sandbox {
    fn enter(&mut self, environment: &Environment, role: &Role) -> Result<()> {
        if self.free_inodes.is_none() {
            self.add_scratch_space(environment)?;
            self.free_inodes = Some(free_inodes()?);
        }
        if !self.has_no_ipc() {
            unshare(UnshareFlags::NEWIPC).context("cannot make a namespace")?;
            self.message_queues = mount_message_queues().ok();
        }
        if let Some(file) = &self.last_pid {
            let _ = role
                .last_pids()
                .iter()
                .any(|pid| file.write_all_at(pid.as_bytes(), 0).is_ok());
        }
        Ok(())
    }

    fn leave(&mut self, environment: &Environment) -> Result<()> {
        let now = free_inodes()?;
        if self.free_inodes.take_if(|before| *before != now).is_some() {
            // Each takes those under it along.
            let mut outermost: Vec<&Path> =
                Vec::from_iter(environment.folders.keys().map(|it| &**it));
            outermost.dedup_by(|inner, outer| inner.starts_with(outer));
            for folder in outermost
                .into_iter()
                .chain(["/dev/shm", SCRATCH].map(Path::new))
            {
                unmount(folder, UnmountFlags::DETACH)
                    .context("cannot discard the scratch space")?;
            }
        }
        Ok(())
    }

    fn confine(&self, _: &Environment, command: &mut Command, is_shell: bool) {
        if !is_shell {
            command.process_group(0);
            return;
        }
        let take_terminal = || {
            rustix::process::setsid()?;
            let _ = rustix::process::ioctl_tiocsctty(rustix::stdio::stdin());
            Ok(())
        };
        // SAFETY: between fork and exec the closure makes only system calls; it neither allocates nor locks.
        unsafe { command.pre_exec(take_terminal) };
    }

    fn run_folder(&self) -> PathBuf {
        path_to(&self.root.run)
    }

    fn serve(&mut self, _: &Environment, _: VolumeRequest) -> Result<Reply> {
        bail!("a sandbox has no volume")
    }
}
