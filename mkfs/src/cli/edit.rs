//! `mkdir`, `rm` and `put`.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::Image;
use crate::error::{At, Result};
use crate::import::Import;
use crate::tree::{Walk, split};

pub(super) fn mkdir(image: &Image, path: &[u8], parents: bool) -> Result<()> {
    if !parents {
        return image.mkdir(path);
    }
    let ends = (1..=path.len()).filter(|&end| path.get(end).is_none_or(|&byte| byte == b'/'));
    for ancestor in ends.map(|end| &path[..end]) {
        if !image.find(ancestor).is_ok_and(|node| node.is_directory()) {
            image.mkdir(ancestor)?;
        }
    }
    Ok(())
}

pub(super) fn remove(image: &Image, path: &[u8], recursive: bool) -> Result<()> {
    // Resolving the whole path refuses `file/`, which the split alone would let through.
    if path.ends_with(b"/") {
        image.find_link(path)?;
    }
    let (parent, name) = image.find_parent(path)?;
    Walk::default().remove(&parent, name, recursive)
}

/// Copies `source` to `path`, or into it if that is a directory, as `cp -r` would.
pub(super) fn put(image: &Image, source: &Path, path: &[u8]) -> Result<()> {
    let mut import = Import::new(&[&image.path], true);
    match image.find(path) {
        Ok(directory) if directory.is_directory() => match split(source.as_os_str().as_bytes()) {
            Some((_, name)) => import.named(source, &directory, name),
            None => import.contents(source, &directory),
        },
        Err(error) if path.ends_with(b"/") && !source.metadata().at(source.display())?.is_dir() => {
            Err(error)
        }
        _ => {
            let (parent, name) = image.find_parent(path)?;
            import.named(source, &parent, name)
        }
    }
}
