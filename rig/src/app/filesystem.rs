//! The file systems that a workload can run on, and how an empty one is made.
//!
//! mkfs runs on the host, on a sparse file, with its own defaults.

use std::ffi::OsString;
use std::fmt;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use faultblk_vm::process;
use serde::{Deserialize, Serialize};

/// Where distributions put mkfs, which is often not on an ordinary user's path.
const SYSTEM_FOLDERS: [&str; 3] = ["/usr/local/sbin", "/usr/sbin", "/sbin"];
const ERROR_LINES: usize = 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum FileSystem {
    #[default]
    Ext4,
    Xfs,
    Btrfs,
    F2fs,
}

struct Facts {
    /// For mount, for the kernel's module, and after `mkfs.`.
    name: &'static str,
    /// The package that has its mkfs.
    package: &'static str,
    /// What tells mkfs the disk's block size, if it would otherwise assume 512 bytes for a file.
    sector_option: Option<&'static str>,
}

impl FileSystem {
    fn facts(self) -> Facts {
        let (name, package, sector_option) = match self {
            Self::Ext4 => ("ext4", "e2fsprogs", None),
            Self::Xfs => ("xfs", "xfsprogs", Some("-ssize=")),
            Self::Btrfs => ("btrfs", "btrfs-progs", None),
            Self::F2fs => ("f2fs", "f2fs-tools", Some("-w")),
        };
        Facts {
            name,
            package,
            sector_option,
        }
    }

    pub(super) fn name(self) -> &'static str {
        self.facts().name
    }

    fn mkfs(self) -> Result<PathBuf> {
        let path: OsString = std::env::var_os("PATH").unwrap_or_default();
        let folders = std::env::split_paths(&path).chain(SYSTEM_FOLDERS.map(PathBuf::from));
        let mut candidates = folders.map(|folder| folder.join(format!("mkfs.{self}")));
        candidates
            .find(|program| program.is_file())
            .with_context(|| {
                format!(
                    "mkfs.{self} is missing: install the package {}",
                    self.facts().package
                )
            })
    }
}

/// A file system on a disk of some shape. A recording keeps this, since its states need the same.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Volume {
    pub(super) file_system: FileSystem,
    pub(super) size: u64,
    pub(super) block_size: u32,
    pub(super) physical_block_size: Option<u32>,
    pub(super) mount_options: String,
}

impl Volume {
    /// Makes an empty one in the new file `image`. `options` are split into words as a shell
    /// would, but nothing in them is expanded.
    pub(super) fn make(&self, image: &Path, options: &str) -> Result<()> {
        let Self {
            file_system, size, ..
        } = *self;
        let words = shlex::split(options).context("--mkfs-options has an unfinished quote")?;
        let mut mkfs = Command::new(file_system.mkfs()?);
        if let Some(option) = file_system.facts().sector_option
            && self.block_size != 512
            && !words.iter().any(|word| word.starts_with(&option[..2]))
        {
            mkfs.arg(format!("{option}{}", self.block_size));
        }
        let sized = File::create_new(image).and_then(|file| file.set_len(size));
        sized.with_context(|| format!("cannot make a disk of {size} bytes"))?;
        mkfs.args(words)
            .arg(std::path::absolute(image)?)
            .stdin(Stdio::null());
        let output = process::tie(&mut mkfs).output();
        let output = output.with_context(|| format!("cannot run mkfs.{file_system}"))?;
        let printed =
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        // Some follow the reason with a page of usage.
        let reason = printed.trim().lines().take(ERROR_LINES).collect::<Vec<_>>();
        ensure!(
            output.status.success(),
            "mkfs.{file_system} failed; see --size and --mkfs-options\n{}",
            reason.join("\n")
        );
        Ok(())
    }
}

impl fmt::Display for FileSystem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
