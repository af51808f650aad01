//! The files of an image, as whole-file commands see them.
//!
//! An image is untrusted, so a walk hands out only names that are safe to use on the host,
//! enters each directory once, and stops at a fixed depth.

use std::collections::HashSet;
use std::fmt::{self, Display};
use std::io::Write;
use std::path::Path;

use faultblk_host::text::Printable;
use fs_core::{Credentials, FileKind, Inode, Metadata};

use crate::error::{At, Cause, Result};

/// How many directories deep a recursive command goes.
pub(crate) const MAX_DEPTH: usize = 256;

/// How much of a file is copied at a time: a multiple of every block size.
pub(crate) const CHUNK: usize = 256 << 10;

/// Whoever can open the image can change any byte of it, so the tools act as its superuser.
pub(crate) static ROOT: Credentials = Credentials::ROOT;

/// A path within an image. It displays as `IMAGE:PATH`.
#[derive(Clone)]
pub(crate) struct Place<'a> {
    image: &'a Path,
    pub(crate) path: Vec<u8>,
    depth: usize,
}

impl<'a> Place<'a> {
    pub(crate) fn new(image: &'a Path, path: &[u8]) -> Self {
        Self {
            image,
            path: path.to_vec(),
            depth: 0,
        }
    }

    pub(crate) fn join(&self, name: &[u8]) -> Self {
        let slash: &[u8] = if self.path.ends_with(b"/") { b"" } else { b"/" };
        Self {
            image: self.image,
            path: [&self.path, slash, name].concat(),
            depth: self.depth + 1,
        }
    }
}

impl Display for Place<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.image.display(), Printable(&self.path))
    }
}

/// Splits a path into its directory and last name. `/`, and paths ending in dots, have no name.
pub(crate) fn split(path: &[u8]) -> Option<(&[u8], &[u8])> {
    let end = path.iter().rposition(|&byte| byte != b'/')? + 1;
    let start = path[..end]
        .iter()
        .rposition(|&byte| byte == b'/')
        .map_or(0, |slash| slash + 1);
    let (directory, name) = path[..end].split_at(start);
    is_plain_name(name).then_some((
        if directory.is_empty() {
            b"/"
        } else {
            directory
        },
        name,
    ))
}

fn is_plain_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
}

/// A file of any kind, with its metadata as it was when found.
pub(crate) struct Node<'a> {
    pub(crate) inode: Inode,
    pub(crate) metadata: Metadata,
    pub(crate) place: Place<'a>,
}

impl<'a> Node<'a> {
    pub(crate) fn new(found: Result<Inode, fs_core::Error>, place: Place<'a>) -> Result<Self> {
        let inode = found.at(&place)?;
        Ok(Self {
            metadata: inode.metadata().at(&place)?,
            inode,
            place,
        })
    }

    pub(crate) fn is_directory(&self) -> bool {
        self.metadata.kind == FileKind::Directory
    }

    /// The file that this directory calls `name`.
    pub(crate) fn child(&self, name: &[u8]) -> Result<Self> {
        let place = self.place.join(name);
        if !is_plain_name(name) {
            return Err(Cause::BadName.at(place));
        }
        Self::new(self.inode.lookup(&ROOT, name), place)
    }

    pub(crate) fn check_depth(&self) -> Result<()> {
        match self.place.depth {
            ..=MAX_DEPTH => Ok(()),
            _ => Err(Cause::TooDeep(MAX_DEPTH).at(&self.place)),
        }
    }

    /// Writes out all of a regular file, holes as zeros.
    pub(crate) fn stream(&self, out: &mut dyn Write, destination: impl Display) -> Result<()> {
        match self.metadata.kind {
            FileKind::File => {}
            FileKind::Directory => return Err(fs_core::Error::IsDirectory).at(&self.place),
            _ => return Err(Cause::NotAFile.at(&self.place)),
        }
        let mut buffer = vec![0; CHUNK];
        for offset in (0..self.metadata.size).step_by(CHUNK) {
            let length = self.inode.read_at(offset, &mut buffer).at(&self.place)?;
            out.write_all(&buffer[..length]).at(&destination)?;
        }
        Ok(())
    }

    /// Gives `name` in this directory to the file that `build` makes under the name it is handed.
    /// If that fails, the directory keeps what it had. If it `takes_time`, even a crash leaves no
    /// part of it under `name`.
    pub(crate) fn install<T>(
        &self,
        name: &[u8],
        takes_time: bool,
        build: impl FnOnce(&[u8], &Place<'_>) -> Result<T>,
    ) -> Result<T> {
        let place = self.place.join(name);
        let draft = self.unused_name(name, takes_time).at(&place)?;
        let outcome = build(&draft, &place).and_then(|built| {
            if draft != name {
                self.inode
                    .rename(&ROOT, &draft, &self.inode, name)
                    .at(&place)?;
            }
            Ok(built)
        });
        // The draft is left by a failure, and by a rename between two links to one file.
        if outcome.is_err() || draft != name {
            let _ = self.inode.unlink(&ROOT, &draft);
        }
        outcome
    }

    fn unused_name(&self, wanted: &[u8], must_differ: bool) -> Result<Vec<u8>, fs_core::Error> {
        let mut name = wanted.to_vec();
        for attempt in 0u32.. {
            match self.inode.lookup(&ROOT, &name) {
                Err(fs_core::Error::NotFound) if name != wanted || !must_differ => break,
                Ok(_) | Err(fs_core::Error::NotFound) => {
                    name = format!(".put{attempt}").into_bytes()
                }
                Err(error) => return Err(error),
            }
        }
        Ok(name)
    }
}

/// The directories that one recursive command has entered.
#[derive(Default)]
pub(crate) struct Walk(HashSet<u32>);

impl Walk {
    /// The names in `directory`, sorted, to be handed to [`Node::child`].
    pub(crate) fn enter(&mut self, directory: &Node<'_>) -> Result<Vec<Vec<u8>>> {
        directory.check_depth()?;
        if !self.0.insert(directory.metadata.inode) {
            return Err(Cause::Revisited.at(&directory.place));
        }
        let entries = directory.inode.entries().at(&directory.place)?;
        let mut names: Vec<_> = entries.into_iter().map(|entry| entry.name).collect();
        names.sort();
        Ok(names)
    }

    /// Removes `name` from `parent`, and with `recursive` all that is below it.
    pub(crate) fn remove(&mut self, parent: &Node<'_>, name: &[u8], recursive: bool) -> Result<()> {
        let node = match parent.child(name) {
            // An inode of unknown type cannot be looked at, but it can lose its name.
            Err(error) if error.is_damage() => {
                return parent.inode.unlink(&ROOT, name).or(Err(error));
            }
            node => node?,
        };
        if !node.is_directory() {
            return parent.inode.unlink(&ROOT, name).at(&node.place);
        }
        if recursive {
            for name in self.enter(&node)? {
                self.remove(&node, &name, true)?;
            }
        }
        parent.inode.rmdir(&ROOT, name).at(&node.place)
    }
}
