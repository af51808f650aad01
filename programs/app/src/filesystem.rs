//! The file systems that a workload can run on, and how an empty one is made.
//!
//! mkfs runs on the host, on a sparse file, with its own defaults.

use std::fmt;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use faultblk_host::text::Tail;
use faultblk_host::{process, shell};
use faultblk_vm::Cancel;
use serde::{Deserialize, Serialize};

/// Where distributions put mkfs, which is often not on an ordinary user's path.
const SYSTEM_FOLDERS: &str = ":/usr/local/sbin:/usr/sbin:/sbin";
const MKFS_LIMIT: Duration = Duration::from_secs(1800);
const ERROR_LINES: usize = 10;

/// A file system of Linux.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, Hash, clap::ValueEnum, Serialize, Deserialize,
)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
#[allow(missing_docs)]
pub enum FileSystem {
    #[default]
    Ext4,
    Xfs,
    Btrfs,
    F2fs,
}

impl FileSystem {
    pub(crate) const ALL: [Self; 4] = [Self::Ext4, Self::Xfs, Self::Btrfs, Self::F2fs];

    fn mkfs(self) -> Result<PathBuf> {
        let mut path = std::env::var_os("PATH").unwrap_or_default();
        path.push(SYSTEM_FOLDERS);
        let package = match self {
            Self::Ext4 => "e2fsprogs",
            Self::Xfs => "xfsprogs",
            Self::Btrfs => "btrfs-progs",
            Self::F2fs => "f2fs-tools",
        };
        let name = format!("mkfs.{self}");
        shell::which(name.as_ref(), &path)
            .with_context(|| format!("{name} is missing: install the package {package}"))
    }
}

/// A file system on a disk of some shape. A recording keeps this, since its states need the same.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Volume {
    /// The default is ext4.
    pub file_system: FileSystem,
    /// The disk's size in bytes. The default is 1 GiB.
    pub size: u64,
    /// The disk's logical block size. The default is 512.
    pub block_size: u32,
    /// The disk's physical block size, if that is larger.
    pub physical_block_size: Option<u32>,
    /// The options for the workload's mount, and for each recovery.
    pub mount_options: String,
}

impl Default for Volume {
    fn default() -> Self {
        Self {
            file_system: FileSystem::default(),
            size: 1 << 30,
            block_size: 512,
            physical_block_size: None,
            mount_options: String::new(),
        }
    }
}

impl Volume {
    /// Makes an empty one in the new file `image`. `options` are split into words as a shell
    /// would, but nothing in them is expanded.
    pub(crate) fn make(&self, image: &Path, options: &str, cancel: &Cancel) -> Result<()> {
        let Self {
            file_system, size, ..
        } = *self;
        let words = shlex::split(options).context("--mkfs-options has an unfinished quote")?;
        let mut mkfs = Command::new(file_system.mkfs()?);
        // These would assume sectors of 512 bytes for a file.
        let sector_option = match file_system {
            FileSystem::Xfs => Some("-ssize="),
            FileSystem::F2fs => Some("-w"),
            _ => None,
        };
        if let Some(option) = sector_option
            && self.block_size != 512
            && !words.iter().any(|word| word.starts_with(&option[..2]))
        {
            mkfs.arg(format!("{option}{}", self.block_size));
        }
        let sized = File::create_new(image).and_then(|file| file.set_len(size));
        sized.with_context(|| format!("cannot make a disk of {size} bytes"))?;
        mkfs.args(words).arg(std::path::absolute(image)?);
        let mut output = Tail::<{ 64 << 10 }>::default();
        let status = process::run(&mut mkfs, MKFS_LIMIT, || cancel.is_cancelled(), &mut output);
        cancel.check()?;
        let status = status.with_context(|| format!("cannot run mkfs.{file_system}"))?;
        ensure!(
            status.is_some_and(|status| status.success()),
            "mkfs.{file_system} failed; see --size and --mkfs-options\n{}",
            // Some follow the reason with a page of usage.
            Vec::from_iter(output.to_string().lines().take(ERROR_LINES)).join("\n")
        );
        Ok(())
    }
}

impl fmt::Display for FileSystem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
