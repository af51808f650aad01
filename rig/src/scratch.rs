//! Private folders that remove themselves.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tempfile::TempDir;

/// A socket's whole path must fit in 107 bytes; this leaves room for our part of it.
const LONGEST_SOCKET_PARENT: usize = 64;

/// A folder under `$TMPDIR`.
pub(crate) fn files() -> Result<TempDir> {
    within(&std::env::temp_dir())
}

/// A folder whose path is short enough for sockets.
pub(crate) fn sockets() -> Result<TempDir> {
    match std::path::absolute(std::env::temp_dir()) {
        Ok(parent) if parent.as_os_str().len() <= LONGEST_SOCKET_PARENT => within(&parent),
        _ => within(Path::new("/tmp")),
    }
}

/// Where a back end listens, in a folder from [`sockets`].
pub(crate) fn socket_in(folder: &TempDir) -> PathBuf {
    folder.path().join("disk")
}

/// A folder under `parent`.
pub(crate) fn within(parent: &Path) -> Result<TempDir> {
    tempfile::Builder::new()
        .prefix("faultblk-")
        .permissions(Permissions::from_mode(0o700))
        .tempdir_in(parent)
        .with_context(|| format!("cannot make a scratch folder in {}", parent.display()))
}
