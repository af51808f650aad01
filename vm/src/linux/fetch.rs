//! Fetches the distribution's generic kernel into the cache with apt, as any user.
//!
//! Nothing is installed. The packages are verified by apt as usual, unpacked beside the cache and
//! then renamed into it, so a fetch that is interrupted leaves nothing that looks finished.

use std::ffi::OsString;
use std::fs::{File, TryLockError};
use std::io::{Read, Seek};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use super::Search;
use crate::error::{Context, Error, Result};
use crate::process::Group;
use crate::{Cancel, scratch};

pub(super) const PACKAGES: &str = "linux-image-amd64 on Debian, linux-image-generic on Ubuntu";
/// Debian's cloud kernel would be smaller, but has no 9p.
const METAPACKAGES: [&str; 2] = ["linux-image-amd64", "linux-image-generic"];
/// These folders are most of a kernel's 400 MB. Of each, only the parts named are of use to our guests.
const KEPT: [(&str, &[&str]); 3] = [
    ("drivers", &["block", "char", "dax", "md", "virtio"]),
    ("net", &["9p", "unix"]),
    ("sound", &[]),
];
const STEP_LIMIT: Duration = Duration::from_secs(1800);
const TICK: Duration = Duration::from_millis(20);

/// Returns the folder in `cache` where the packages are unpacked, fetching them if it is not there.
pub(super) fn once(cache: &Path, search: &Search<'_>) -> Result<PathBuf> {
    let unpacked = cache.join("generic");
    if unpacked.is_dir() {
        return Ok(unpacked);
    }
    let _lock = lock(&cache.join("lock"), &search.cancel)?;
    if unpacked.is_dir() {
        return Ok(unpacked);
    }
    (search.on_fetch)(&format!(
        "no installed kernel is usable, so fetching the distribution's, once, into {}",
        cache.display()
    ));
    let work = scratch::within(cache)?;
    let mut apt = Apt {
        work: work.path(),
        options: Vec::new(),
        cancel: &search.cancel,
    };
    // The system's package lists may be absent or stale, and only root can update those.
    let downloaded = apt.download().or_else(|_| {
        apt.update_private_lists()?;
        apt.download()
    });
    search.cancel.check()?;
    downloaded.map_err(|error| {
        Error::NotInstalled(format!(
            "cannot fetch a kernel: {error}\nInstall one that you can read ({PACKAGES}), \
             or name one with --kernel"
        ))
    })?;
    let root = apt.unpack()?;
    std::fs::rename(root, &unpacked).action("cannot move the kernel into the cache")?;
    Ok(unpacked)
}

/// Waits for whoever else is fetching.
fn lock(path: &Path, cancel: &Cancel) -> Result<File> {
    let file = File::create(path).action(&format!("cannot create {}", path.display()))?;
    while let Err(TryLockError::WouldBlock) = file.try_lock() {
        cancel.check()?;
        std::thread::sleep(TICK);
    }
    Ok(file)
}

struct Apt<'a> {
    work: &'a Path,
    options: Vec<OsString>,
    cancel: &'a Cancel,
}

impl Apt<'_> {
    fn update_private_lists(&mut self) -> Result<()> {
        for (option, folder) in [("Dir::State::Lists=", "lists"), ("Dir::Cache=", "cache")] {
            let folder = self.work.join(folder);
            std::fs::create_dir_all(folder.join("partial"))
                .action("cannot make a folder for apt")?;
            let mut option = OsString::from(option);
            option.push(folder);
            self.options.extend(["-o".into(), option]);
        }
        // One source that does not answer need not be the one that has the kernel.
        let _ = self.run(self.apt("apt-get").args(["-qq", "update"]));
        self.cancel.check()
    }

    fn download(&self) -> Result<()> {
        let mut packages = Vec::new();
        for metapackage in METAPACKAGES {
            if packages.is_empty() {
                packages = self.parts_of(metapackage)?;
            }
        }
        if packages.is_empty() {
            return Err(Error::NotInstalled("apt knows no x86-64 kernel".into()));
        }
        for image in packages.clone() {
            packages.extend(self.parts_of(&image)?);
        }
        packages.sort();
        packages.dedup();
        self.run(self.apt("apt-get").args(["-qq", "download"]).args(packages))?;
        Ok(())
    }

    /// The dependencies of `package` that hold a kernel's image or modules.
    fn parts_of(&self, package: &str) -> Result<Vec<String>> {
        let listed = match self.run(self.apt("apt-cache").args(["depends", package])) {
            Err(Error::NotInstalled(_)) => String::new(),
            listed => listed?,
        };
        let is_part = |name: &&str| {
            let kinds = ["linux-image-", "linux-binary-", "linux-modules-"];
            kinds.iter().any(|kind| name.starts_with(kind)) && name.contains('.')
        };
        let names = listed
            .lines()
            .filter_map(|line| line.trim().strip_prefix("Depends: "));
        Ok(names.filter(is_part).map(String::from).collect())
    }

    fn unpack(&self) -> Result<PathBuf> {
        let root = self.work.join("root");
        for package in entries(self.work) {
            if package.extension().is_some_and(|it| it == "deb") {
                self.run(Command::new("dpkg-deb").arg("-x").arg(package).arg(&root))?;
            }
        }
        let releases = ["lib/modules", "usr/lib/modules"].map(|it| entries(&root.join(it)));
        for kernel in releases.concat().iter().map(|it| it.join("kernel")) {
            for (folder, kept) in KEPT {
                for part in entries(&kernel.join(folder)) {
                    if !kept.iter().any(|name| part.ends_with(name)) {
                        let _ = std::fs::remove_dir_all(part);
                    }
                }
            }
        }
        self.sync_tree(&root)?;
        Ok(root)
    }

    /// The rename that follows must not reach the disk before the files do. `syncfs` would wait for
    /// all other programs' writes too, which on a busy host takes minutes and cannot be interrupted.
    fn sync_tree(&self, path: &Path) -> Result<()> {
        self.cancel.check()?;
        if path.is_symlink() {
            return Ok(());
        }
        entries(path).iter().try_for_each(|it| self.sync_tree(it))?;
        let synced = File::open(path).and_then(|file| file.sync_all());
        synced.context("cannot save", path)
    }

    fn apt(&self, program: &str) -> Command {
        let mut command = Command::new(program);
        // Run by root, apt would hand the download to a user who cannot enter our folder.
        command.args(["-o", "APT::Sandbox::User=root"]);
        command.args(&self.options).env("LC_ALL", "C");
        command
    }

    /// Runs `command` in the work folder, and returns what it printed.
    fn run(&self, command: &mut Command) -> Result<String> {
        let failure = format!("cannot run {}", command.get_program().display());
        let mut output = tempfile::tempfile_in(self.work).action(&failure)?;
        command.current_dir(self.work).stdin(Stdio::null());
        command.stdout(output.try_clone().action(&failure)?);
        command.stderr(output.try_clone().action(&failure)?);
        let mut child = Group::spawn(command).action(&failure)?;
        let start = Instant::now();
        let status = loop {
            if let Some(status) = child.try_wait().action(&failure)? {
                break status;
            }
            if self.cancel.is_cancelled() || start.elapsed() > STEP_LIMIT {
                child.kill();
            }
            std::thread::sleep(TICK);
        };
        self.cancel.check()?;
        let mut bytes = Vec::new();
        let read = output
            .rewind()
            .and_then(|()| output.read_to_end(&mut bytes));
        read.action(&failure)?;
        let text = String::from_utf8_lossy(&bytes).trim().to_owned();
        match status.success() {
            true => Ok(text),
            false => Err(Error::NotInstalled(format!("{failure}: {text}"))),
        }
    }
}

fn entries(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    entries.map(|entry| entry.path()).collect()
}
