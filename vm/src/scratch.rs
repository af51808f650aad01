//! Private folders that remove themselves.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use crate::error::{Context, Result};

/// A socket's whole path must fit in 107 bytes; this leaves room for our part of it.
const LONGEST_SOCKET_PARENT: usize = 64;

/// A folder under `$TMPDIR`.
pub fn files() -> Result<TempDir> {
    within(&std::env::temp_dir())
}

/// A folder whose path is short enough for sockets.
pub fn sockets() -> Result<TempDir> {
    match std::path::absolute(std::env::temp_dir()) {
        Ok(parent) if parent.as_os_str().len() <= LONGEST_SOCKET_PARENT => within(&parent),
        _ => within(Path::new("/tmp")),
    }
}

/// Where a back end listens, in a folder from [`sockets`].
pub fn socket_in(folder: &TempDir) -> PathBuf {
    folder.path().join("disk")
}

/// A folder under `parent`.
pub fn within(parent: &Path) -> Result<TempDir> {
    tempfile::Builder::new()
        .prefix("faultblk-")
        .permissions(Permissions::from_mode(0o700))
        .tempdir_in(parent)
        .context("cannot make a scratch folder in", parent)
}
