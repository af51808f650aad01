//! The surroundings of one command, which go when it ends, so that no command affects the next.
//!
//! Each gets namespaces of its own for mounts, System V IPC and the host's name. Scratch space is
//! an overlay on each folder where programs expect to write, so the host's files there stay
//! visible, and what is written stays in the guest's memory.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ffi::{CString, OsStr, OsString};
use std::fs::{File, Permissions};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use anyhow::{Context, Result};
use faultblk_agent::boot::PROGRAM;
use faultblk_agent::protocol::{DISK, Role, User};
use rustix::fs::{Gid, Mode, OFlags, Uid};
use rustix::io::Errno;
use rustix::mount::{MountFlags, mount, mount_bind};
use rustix::process::{Resource, Rlimit, WaitOptions};
use rustix::thread::{UnshareFlags, move_into_link_name_space, unshare_unsafe};

/// Holds the writable layers, and the files that tell a check what was promised.
pub(crate) const FOLDER: &str = "/faultblk/scratch";
/// Besides `$HOME`, these folders and the values of these variables can be written.
const WRITABLE: [&str; 3] = ["/tmp", "/var/tmp", "/run"];
const WRITABLE_VARIABLES: [&str; 2] = ["TMPDIR", "XDG_RUNTIME_DIR"];
const DEFAULT_PATH: &str = "/usr/local/bin:/usr/bin:/bin";

/// Sets what holds for all commands.
pub(crate) fn prepare_kernel(user: &User) -> Result<()> {
    rustix::system::sethostname(&user.hostname.0)?;
    let [current, maximum] = user.open_files;
    // The host may allow more than this kernel does, and then the guest's own limits stay.
    let _ = rustix::process::setrlimit(Resource::Nofile, Rlimit { current, maximum });
    std::fs::write("/proc/sys/kernel/pid_max", "4194304")?;
    // With no TIME_WAIT, a port that one check used is free for the next.
    let _ = std::fs::write("/proc/sys/net/ipv4/tcp_max_tw_buckets", "0");
    Ok(())
}

pub(crate) struct Sandbox<'a> {
    user: &'a User,
    environment: BTreeMap<OsString, OsString>,
}

impl<'a> Sandbox<'a> {
    /// Calls `act` in a new sandbox, and then ends every process and discards all scratch space.
    pub(crate) fn run<T>(
        user: &'a User,
        role: &Role,
        act: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        let outside = File::open("/proc/self/ns/mnt")?;
        unshare(UnshareFlags::NEWNS | UnshareFlags::NEWIPC | UnshareFlags::NEWUTS)?;
        let result = Self::set_up(user, role).and_then(|sandbox| act(&sandbox));
        end_all_processes()?;
        // A thread may leave a mount namespace only if it shares its root with no other.
        unshare(UnshareFlags::FS)?;
        move_into_link_name_space(outside.as_fd(), None)?;
        rustix::system::sethostname(&user.hostname.0)?;
        result
    }

    fn set_up(user: &'a User, role: &Role) -> Result<Self> {
        let mut sandbox = Self {
            user,
            environment: user.environment.iter().cloned().collect(),
        };
        mount("tmpfs", FOLDER, "tmpfs", MountFlags::empty(), c"mode=755")?;
        sandbox.add_scratch_space()?;
        sandbox.set_variables(role)?;
        // Each role has its own range of process ids. So the id in a stale lock file is never
        // that of a process of the check, whichever guest the check runs in.
        let last_pid = match role {
            Role::Setup => "1000",
            Role::Workload => "1000000",
            Role::Check(_) => "3000000",
        };
        let _ = std::fs::write("/proc/sys/kernel/ns_last_pid", last_pid);
        Ok(sandbox)
    }

    fn variable(&self, name: &str) -> Option<&OsStr> {
        self.environment.get(OsStr::new(name)).map(|it| &**it)
    }

    fn set(&mut self, name: &str, value: impl Into<OsString>) {
        self.environment.insert(name.into(), value.into());
    }

    fn add_scratch_space(&mut self) -> Result<()> {
        let shared = WRITABLE.map(|folder| (folder.into(), Access::Shared));
        let mut folders: BTreeMap<PathBuf, Access> = shared.into();
        for name in WRITABLE_VARIABLES.into_iter().chain(["HOME"]) {
            let value = self.variable(name).map(Path::new);
            match value.and_then(host_folder) {
                Some(folder) => drop(folders.entry(folder).or_insert(Access::Private)),
                None if value.is_none() && name != "HOME" => {}
                None => {
                    let substitute = Path::new(FOLDER).join(name.to_lowercase());
                    self.make_folder(&substitute, Access::Private)?;
                    self.set(name, substitute);
                }
            }
        }
        folders.retain(|folder, _| folder.is_dir());
        // A workload that writes where the user stood should fail, not seem to have worked.
        let stood = Path::new(&self.user.directory);
        if folders.keys().any(|folder| stood.starts_with(folder)) && stood.is_dir() {
            folders.entry(stood.into()).or_insert(Access::ReadOnly);
        }
        // Folders are opened before any is covered, and covered from the outside in.
        let opened = |(folder, access)| Ok((open_folder(&folder)?, folder, access));
        let folders = folders
            .into_iter()
            .map(opened)
            .collect::<Result<Vec<_>>>()?;
        for (number, (lower, folder, access)) in folders.iter().enumerate() {
            self.cover(folder, lower, *access, number)
                .with_context(|| format!("cannot make scratch space in {}", folder.display()))?;
        }
        let shared_memory = Path::new(FOLDER).join("shm");
        self.make_folder(&shared_memory, Access::Shared)?;
        Ok(mount_bind(shared_memory, "/dev/shm")?)
    }

    fn cover(&self, folder: &Path, lower: &OwnedFd, access: Access, number: usize) -> Result<()> {
        // Named so, a folder's commas and colons cannot be taken for the syntax of the options.
        let lower = format!("/proc/self/fd/{}", lower.as_raw_fd());
        if access == Access::ReadOnly {
            return Ok(mount_bind(lower, folder)?);
        }
        let (upper, work) = (
            format!("{FOLDER}/{number}"),
            format!("{FOLDER}/{number}.work"),
        );
        self.make_folder(upper.as_ref(), access)?;
        std::fs::create_dir(&work)?;
        let layers = CString::new(format!("lowerdir={lower},upperdir={upper},workdir={work}"))?;
        Ok(mount(
            "overlay",
            folder,
            "overlay",
            MountFlags::empty(),
            &*layers,
        )?)
    }

    fn make_folder(&self, path: &Path, access: Access) -> Result<()> {
        std::fs::create_dir(path)?;
        let mut mode = 0o1777;
        if access == Access::Private {
            chown(path, Some(self.user.uid), Some(self.user.gid))?;
            mode = 0o755;
        }
        Ok(std::fs::set_permissions(
            path,
            Permissions::from_mode(mode),
        )?)
    }

    fn set_variables(&mut self, role: &Role) -> Result<()> {
        let own_programs = Path::new(PROGRAM).parent().expect("it is in a folder");
        let users = self.variable("PATH").unwrap_or(DEFAULT_PATH.as_ref());
        self.set("PATH", [own_programs.as_os_str(), users].join(":".as_ref()));
        self.set("PWD", DISK);
        self.set("HOST_PWD", &self.user.directory);
        if let Role::Check(promises) = role {
            let mut marks = promises.marks.iter().map(|mark| &mark.0[..]);
            let lines = Vec::from_iter(marks.clone().flat_map(|mark| [mark, b"\n"])).concat();
            for (variable, file, contents) in [
                ("FAULTBLK_OUTPUT", "output", &promises.output.0),
                ("FAULTBLK_MARKS", "marks", &lines),
            ] {
                let path = Path::new(FOLDER).join(file);
                std::fs::write(&path, contents)?;
                self.set(variable, path);
            }
            self.set(
                "FAULTBLK_MARK",
                OsStr::from_bytes(marks.next_back().unwrap_or_default()),
            );
        }
        Ok(())
    }

    /// `script` under `sh`, with nobody at the keyboard.
    pub(crate) fn script(&self, script: &OsStr) -> Command {
        let mut command = self.command("/bin/sh".as_ref());
        command.args(["-c", "--"]).arg(script).stdin(Stdio::null());
        // A workload's output is a terminal, which must bring neither colours nor a pager.
        command.envs([("TERM", "dumb"), ("PAGER", "cat"), ("GIT_PAGER", "cat")]);
        command
    }

    /// The user's shell, whose standard input becomes its controlling terminal if it is one.
    pub(crate) fn shell(&self, is_interactive: bool) -> Command {
        let is_shell = |path: &&OsStr| {
            let refuses = ["nologin", "false"].map(|it| Path::new(path).ends_with(it));
            is_interactive && Path::new(path).is_file() && !refuses.contains(&true)
        };
        let shell = self.variable("SHELL").filter(is_shell);
        let mut command = self.command(shell.unwrap_or("/bin/sh".as_ref()));
        let take_terminal = || {
            let _ = rustix::process::ioctl_tiocsctty(rustix::stdio::stdin());
            Ok(())
        };
        // SAFETY: between fork and exec the closure makes one system call; it neither allocates nor locks.
        unsafe { command.pre_exec(take_terminal) };
        command
    }

    /// `program`, to be run as the user in the root of our disk.
    fn command(&self, program: &OsStr) -> Command {
        let mut command = Command::new(program);
        command
            .env_clear()
            .envs(&self.environment)
            .current_dir(DISK);
        let (uid, gid) = (Uid::from_raw(self.user.uid), Gid::from_raw(self.user.gid));
        let groups: Vec<_> = self
            .user
            .groups
            .iter()
            .copied()
            .map(Gid::from_raw)
            .collect();
        let umask = Mode::from_raw_mode(self.user.umask);
        let become_user = move || {
            rustix::process::setsid()?;
            rustix::process::umask(umask);
            rustix::thread::set_thread_groups(&groups)?;
            rustix::thread::set_thread_res_gid(gid, gid, gid)?;
            Ok(rustix::thread::set_thread_res_uid(uid, uid, uid)?)
        };
        // SAFETY: between fork and exec the closure makes only system calls; it neither allocates nor locks.
        unsafe { command.pre_exec(become_user) };
        command
    }

    /// Gives the user a pipe or a terminal, so that it can be opened again as /dev/stdout.
    pub(crate) fn hand_over(&self, file: impl AsFd) -> Result<()> {
        Ok(std::os::unix::fs::fchown(file, Some(self.user.uid), None)?)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    /// Anyone can write, as in /tmp.
    Shared,
    /// The user owns it.
    Private,
    ReadOnly,
}

/// The real path of `folder`, if it is one of the host's that an overlay can cover.
fn host_folder(folder: &Path) -> Option<PathBuf> {
    let real = folder
        .canonicalize()
        .ok()
        .filter(|_| folder.is_absolute())?;
    let is_guests = ["/dev", "/proc", "/sys", "/faultblk"].map(|it| real.starts_with(it));
    (real.is_dir() && real.parent().is_some() && !is_guests.contains(&true)).then_some(real)
}

fn open_folder(folder: &PathBuf) -> Result<OwnedFd> {
    rustix::fs::open(folder, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())
        .with_context(|| format!("cannot open {}", folder.display()))
}

fn unshare(flags: UnshareFlags) -> Result<()> {
    // SAFETY: only `FILES` is unsafe, as it would part this thread's descriptors from the others'.
    unsafe { unshare_unsafe(flags - UnshareFlags::FILES) }.context("cannot make a namespace")
}

/// Waits for `child`, and then ends all that it left running.
///
/// Orphans are reaped meanwhile, or a script that waits for a daemon to go would wait for ever.
pub(crate) fn finish(child: &Child) -> Result<ExitStatus> {
    loop {
        if let Some((pid, status)) = rustix::process::wait(WaitOptions::empty())?
            && pid.as_raw_pid() as u32 == child.id()
        {
            end_all_processes()?;
            return Ok(ExitStatus::from_raw(status.as_raw()));
        }
    }
}

/// Kills every process in the guest but the agent, and reaps them all.
fn end_all_processes() -> Result<()> {
    assert_eq!(std::process::id(), 1, "only the guest's first process may");
    // SAFETY: `kill` takes no pointer. rustix has no way to say "all".
    unsafe { libc::kill(-1, libc::SIGKILL) };
    loop {
        match rustix::process::wait(WaitOptions::empty()) {
            Err(Errno::CHILD) => return Ok(()),
            reaped => drop(reaped?),
        }
    }
}
