//! Builds the sandbox's root: the host's files, read-only, and a `/dev`, `/proc` and `/sys` of its own.
//!
//! A read-only bind would still let a command connect to a socket, or write to a named pipe. So the
//! host's folders are shown through overlays, whose inodes are their own. An overlay cannot take a
//! folder that has a mount under it; such a folder is made anew, and its entries are shown one by one.

#![allow(unsafe_code)]

use std::ffi::{CString, OsString};
use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use faultblk_agent::boot::{PROGRAM, furnish_dev};
use faultblk_agent::environment::{RUN, SCRATCH, is_own, open_path};
use faultblk_agent::protocol::DISK;
use faultblk_trace::path_to;
use rustix::mount::{
    MountFlags, MountPropagationFlags, UnmountFlags, mount, mount_bind, mount_change, unmount,
};

/// The root is built on this folder of the host's, which is not shown.
const SITE: &str = "/sys";
/// An overlay with no writable layer needs two others. This one stays empty.
const EMPTY: &str = "/faultblk/empty";
const DEVICES: [&str; 6] = ["null", "zero", "full", "random", "urandom", "tty"];

/// The handles that lead out of what commands can reach.
pub(crate) struct Root {
    /// The host's root, with every mount under it read-only.
    host: OwnedFd,
    mount_points: Vec<PathBuf>,
    /// Views of `/proc/sys` and of [`RUN`] that can be written.
    pub(crate) settings: OwnedFd,
    pub(crate) run: OwnedFd,
    empty: OwnedFd,
}

impl Root {
    /// The disk may hold `size` bytes.
    pub(crate) fn enter(size: u64) -> Result<Self> {
        mount_change(
            "/",
            MountPropagationFlags::REC | MountPropagationFlags::PRIVATE,
        )
        .context("cannot change a mount")?;
        let mount_points = mount_points()?;
        protect(Path::new("/"), libc::AT_RECURSIVE)
            .context("cannot make the host's files read-only")?;
        let site = |path: &str| PathBuf::from(format!("{SITE}{path}"));
        mount_new("tmpfs", &site(""), "mode=755")?;
        for folder in [
            "/dev/pts",
            "/proc",
            "/sys",
            "/faultblk/bin",
            DISK,
            RUN,
            SCRATCH,
            EMPTY,
        ] {
            fs::create_dir_all(site(folder))?;
        }
        fs::copy("/proc/self/exe", site(PROGRAM))?;
        mount_new("tmpfs", &site(DISK), &format!("mode=755,size={size}"))?;
        mount_new("devpts", &site("/dev/pts"), "ptmxmode=666")?;
        symlink("pts/ptmx", site("/dev/ptmx"))?;
        for device in DEVICES.map(|name| format!("/dev/{name}")) {
            bind_file(device.as_ref(), &site(&device))?;
        }
        // A view that can be written lives on as a handle, once it has been unmounted.
        let with_writable_view = |kind: &str, folder: &Path, options: &str| {
            mount_new(kind, &site(EMPTY), options)?;
            let view = open_path(&site(EMPTY))?;
            mount_bind(site(EMPTY), folder)?;
            protect(folder, 0)?;
            unmount(site(EMPTY), UnmountFlags::DETACH)?;
            anyhow::Ok(view)
        };
        let root = Self {
            host: open_path(Path::new("/"))?,
            mount_points,
            settings: open_path(
                &path_to(&with_writable_view("proc", &site("/proc"), "")?).join("sys"),
            )?,
            run: with_writable_view("tmpfs", &site(RUN), "mode=755")?,
            empty: open_path(&site(EMPTY))?,
        };
        // Some containers do not allow it, and few programs need it.
        let _ = mount(
            "sysfs",
            site("/sys"),
            "sysfs",
            MountFlags::RDONLY | NOTHING_RUNS,
            c"",
        );

        rustix::process::chroot(SITE)?;
        rustix::process::chdir("/")?;
        furnish_dev()?;
        root.show_entries(Path::new("/"), &mut |folder| root.show_read_only(folder))?;
        fs::metadata("/bin/sh").context("cannot show the host's files through an overlay")?;
        protect(Path::new("/"), 0)?;
        Ok(root)
    }

    pub(crate) fn on_host(&self, path: &Path) -> PathBuf {
        path_to(&self.host).join(path.strip_prefix("/").unwrap_or(path))
    }

    pub(crate) fn has_mounts_under(&self, folder: &Path) -> bool {
        self.mount_points
            .iter()
            .any(|it| it != folder && it.starts_with(folder))
    }

    fn show_read_only(&self, folder: &Path) -> Result<()> {
        let lower = open_path(&self.on_host(folder))?;
        let layers = format!(
            "lowerdir={}:{},userxattr",
            path_to(&lower).display(),
            path_to(&self.empty).display()
        );
        Ok(mount(
            "overlay",
            folder,
            "overlay",
            MountFlags::RDONLY,
            &*CString::new(layers)?,
        )?)
    }

    /// Fills the empty `folder` as the host's is filled. `show` gets each folder that an overlay can
    /// take. What cannot be shown, such as another user's folder, is left empty.
    pub(crate) fn show_entries(
        &self,
        folder: &Path,
        show: &mut dyn FnMut(&Path) -> Result<()>,
    ) -> Result<()> {
        for entry in fs::read_dir(self.on_host(folder))
            .into_iter()
            .flatten()
            .flatten()
        {
            let path = folder.join(entry.file_name());
            // A mount on an entry may be of another type, so the listing's type is not to be trusted.
            let Some(found) = fs::symlink_metadata(entry.path())
                .ok()
                .filter(|_| !is_own(&path))
            else {
                continue;
            };
            if found.is_dir() {
                fs::create_dir(&path)?;
                fs::set_permissions(&path, found.permissions())?;
                match self.has_mounts_under(&path) {
                    true => self.show_entries(&path, show)?,
                    false => drop(show(&path)),
                }
            } else if found.is_symlink() {
                let _ = fs::read_link(entry.path()).and_then(|target| symlink(target, &path));
            } else if found.is_file() {
                let _ = bind_file(&entry.path(), &path);
            }
        }
        Ok(())
    }
}

const NOTHING_RUNS: MountFlags = MountFlags::NOSUID
    .union(MountFlags::NODEV)
    .union(MountFlags::NOEXEC);

fn mount_new(kind: &str, folder: &Path, options: &str) -> Result<()> {
    let flags = if kind == "proc" {
        NOTHING_RUNS
    } else {
        MountFlags::NOSUID
    };
    mount(kind, folder, kind, flags, &*CString::new(options)?)
        .with_context(|| format!("cannot mount {kind}"))
}

/// The bind is read-only, as the host's mounts are by now.
fn bind_file(source: &Path, target: &Path) -> Result<()> {
    File::create(target)?;
    mount_bind(source, target).with_context(|| format!("cannot show {}", source.display()))
}

/// Makes the mount at `path` read-only.
fn protect(path: &Path, flags: libc::c_int) -> io::Result<()> {
    let path = CString::new(path.as_os_str().as_bytes())?;
    let change = libc::mount_attr {
        attr_set: libc::MOUNT_ATTR_RDONLY,
        attr_clr: 0,
        propagation: 0,
        userns_fd: 0,
    };
    // SAFETY: the kernel only reads the path and the structure, whose size is given.
    match unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            libc::AT_FDCWD,
            path.as_ptr(),
            flags,
            &raw const change,
            size_of_val(&change),
        )
    } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// The fifth field of each line of the table, in which `\ooo` stands for a byte.
fn mount_points() -> Result<Vec<PathBuf>> {
    let table = fs::read("/proc/self/mountinfo").context("cannot list the host's mounts")?;
    let decode = |field: &[u8]| {
        let mut parts = field.split(|&byte| byte == b'\\');
        let mut bytes = parts.next().unwrap_or_default().to_vec();
        for (digits, rest) in parts.filter_map(|part| part.split_at_checked(3)) {
            bytes.push(digits.iter().fold(0, |byte, digit| byte << 3 | digit & 7));
            bytes.extend(rest);
        }
        PathBuf::from(OsString::from_vec(bytes))
    };
    let lines = table.split(|&byte| byte == b'\n');
    Ok(lines
        .filter_map(|line| line.split(|&byte| byte == b' ').nth(4))
        .map(decode)
        .collect())
}
