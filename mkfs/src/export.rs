//! Copies files and trees out of an image, and writes nowhere but under the target.
//!
//! Below the target, every host call takes an open directory and one plain name, and none follows
//! a symbolic link. A file is written under a fresh name and renamed into place, so a link that is
//! already there is replaced, never written through. A file that fails is reported and passed over.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use faultblk_host::text::Printable;
use fs_core::FileKind;
use rustix::fs::{self as sys, AtFlags, Mode, OFlags};
use rustix::io::Errno;

use crate::error::{At, Cause, Error, Result};
use crate::file::FileId;
use crate::host::system_time;
use crate::image::Image;
use crate::interrupt;
use crate::tree::{CHUNK, Node, Walk, split};

/// Is told of each file that a copy leaves out.
pub(crate) trait Observer {
    /// A file that should have been copied was not.
    fn failed(&mut self, error: Error);
    /// A device, pipe or socket was left out.
    fn skipped(&mut self, node: &Node<'_>);
}

/// Copies `path` to `target`, or into it if that is a directory, as `cp -r` would.
pub(crate) fn get(
    image: &Image,
    path: &[u8],
    target: &Path,
    observer: &mut dyn Observer,
) -> Result<()> {
    let node = image.find(path)?;
    let image_id = FileId::at(&image.path);
    if image_id.is_some() && FileId::at(target) == image_id {
        return Err(Cause::TheImage.at(target.display()));
    }
    if !node.is_directory() && node.metadata.kind != FileKind::File {
        return Err(Cause::NotAFile.at(&node.place));
    }
    let resolved = target.canonicalize().unwrap_or_else(|_| target.to_owned());
    let (folder, name) = match target.metadata() {
        Ok(found) if found.is_dir() => {
            (target, split(path).map(|(_, name)| OsStr::from_bytes(name)))
        }
        Ok(found) if !found.is_file() => {
            let mut stream = File::options()
                .write(true)
                .open(target)
                .at(target.display())?;
            return node.stream(&mut stream, target.display());
        }
        _ => {
            let name = resolved
                .file_name()
                .ok_or(Errno::NOENT)
                .at(target.display())?;
            let parent = resolved
                .parent()
                .filter(|parent| !parent.as_os_str().is_empty());
            (parent.unwrap_or(Path::new(".")), Some(name))
        }
    };
    let top = Folder {
        handle: File::open(folder).at(folder.display())?,
        path: folder.to_owned(),
    };
    let mut export = Export {
        observer,
        image_id,
        walk: Walk::default(),
        linked: HashMap::new(),
        budget: image.volume.layout().bytes(),
    };
    match name {
        Some(name) => export.node(&node, &top, name),
        None => export.contents(&node, &top),
    }
}

/// An open host directory.
struct Folder {
    handle: File,
    path: PathBuf,
}

impl Folder {
    fn describe(&self, name: &OsStr) -> String {
        Printable(self.path.join(name).as_os_str().as_bytes()).to_string()
    }

    fn open(&self, name: &OsStr, flags: OFlags, mode: u16) -> Result<File, Errno> {
        let flags = flags | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        sys::openat(&self.handle, name, flags, permissions(mode)).map(File::from)
    }

    /// Enters a directory, making it if need be.
    fn subfolder(&self, name: &OsStr, mode: u16) -> Result<Self, Errno> {
        match sys::mkdirat(&self.handle, name, permissions(mode | 0o700)) {
            Ok(()) | Err(Errno::EXIST) => {}
            Err(error) => return Err(error),
        }
        Ok(Self {
            handle: self.open(name, OFlags::DIRECTORY, 0)?,
            path: self.path.join(name),
        })
    }

    fn draft_link(&self, existing: &Path) -> Result<TempName<'_>, Errno> {
        let link =
            |name: &OsStr| sys::linkat(sys::CWD, existing, &self.handle, name, AtFlags::empty());
        self.draft(link).map(|(draft, ())| draft)
    }

    /// Calls `create` with fresh names until one is not taken.
    fn draft<T>(
        &self,
        create: impl Fn(&OsStr) -> Result<T, Errno>,
    ) -> Result<(TempName<'_>, T), Errno> {
        let mut attempts = (0..100).map(|attempt| {
            let name = format!(".xv6fs-{}-{attempt}", std::process::id());
            create(name.as_ref()).map(|made| (TempName { folder: self, name }, made))
        });
        attempts
            .find(|outcome| !matches!(outcome, Err(Errno::EXIST)))
            .unwrap_or(Err(Errno::EXIST))
    }
}

/// Drops the set-id bits, since the image is untrusted.
fn permissions(mode: u16) -> Mode {
    Mode::from_raw_mode((mode & 0o777).into())
}

/// A file under a temporary name, which is removed unless it is published.
struct TempName<'a> {
    folder: &'a Folder,
    name: String,
}

impl TempName<'_> {
    fn publish(self, name: &OsStr) -> Result<(), Errno> {
        sys::renameat(&self.folder.handle, &self.name, &self.folder.handle, name)
    }
}

impl Drop for TempName<'_> {
    fn drop(&mut self) {
        let _ = sys::unlinkat(&self.folder.handle, &self.name, AtFlags::empty());
    }
}

struct Export<'a> {
    observer: &'a mut dyn Observer,
    image_id: Option<FileId>,
    walk: Walk,
    /// Where each inode with several names was first put. Its directories are ones entered here,
    /// and no rename can put a link in a directory's place.
    linked: HashMap<u32, PathBuf>,
    /// How many more bytes may be copied: a sound volume holds no more data than its size.
    budget: u64,
}

impl Export<'_> {
    fn contents(&mut self, directory: &Node<'_>, folder: &Folder) -> Result<()> {
        for name in self.walk.enter(directory)? {
            let child = directory.child(&name);
            let copied =
                child.and_then(|child| self.node(&child, folder, OsStr::from_bytes(&name)));
            interrupt::check().at(&directory.place)?;
            copied.unwrap_or_else(|error| self.observer.failed(error));
        }
        Ok(())
    }

    fn node(&mut self, node: &Node<'_>, folder: &Folder, name: &OsStr) -> Result<()> {
        let host = folder.describe(name);
        let present = sys::statat(&folder.handle, name, AtFlags::SYMLINK_NOFOLLOW);
        if present.is_ok_and(|stat| Some(FileId::of(&stat)) == self.image_id) {
            return Err(Cause::TheImage.at(host));
        }
        match node.metadata.kind {
            FileKind::Directory => {
                let subfolder = folder.subfolder(name, node.metadata.mode).at(&host)?;
                self.contents(node, &subfolder)?;
                copy_mtime(node, &subfolder.handle).at(host)
            }
            FileKind::File => self.file(node, folder, name),
            FileKind::Symlink => {
                let target = node.inode.read_link().at(&node.place)?;
                let link = folder.draft(|draft| sys::symlinkat(&target[..], &folder.handle, draft));
                link.and_then(|(draft, ())| draft.publish(name)).at(host)
            }
            _ => {
                self.observer.skipped(node);
                Ok(())
            }
        }
    }

    fn file(&mut self, node: &Node<'_>, folder: &Folder, name: &OsStr) -> Result<()> {
        let host = folder.describe(name);
        let first = self.linked.get(&node.metadata.inode);
        if let Some(Ok(link)) = first.map(|first| folder.draft_link(first)) {
            return link.publish(name).at(host);
        }
        // A host without hard links gets a second copy, of data that has been counted already.
        let budget = if first.is_some() {
            &mut { u64::MAX }
        } else {
            &mut self.budget
        };
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
        let (draft, file) = folder
            .draft(|draft| folder.open(draft, flags, node.metadata.mode))
            .at(&host)?;
        fill(node, &file, &host, budget)?;
        copy_mtime(node, &file).at(&host)?;
        draft.publish(name).at(host)?;
        if node.metadata.links > 1 {
            self.linked
                .insert(node.metadata.inode, folder.path.join(name));
        }
        Ok(())
    }
}

/// Copies a file's data, leaving its holes as holes.
fn fill(node: &Node<'_>, file: &File, host: &str, budget: &mut u64) -> Result<()> {
    let Node {
        inode,
        metadata,
        place,
    } = node;
    file.set_len(metadata.size).at(host)?;
    let mut buffer = vec![0; CHUNK];
    let mut offset = 0;
    while let Some(start) = inode.next_data(offset).at(place)? {
        offset = inode.next_hole(start).at(place)?.unwrap_or(metadata.size);
        *budget = budget
            .checked_sub(offset - start)
            .ok_or(Cause::SharedBlocks)
            .at(place)?;
        for position in (start..offset).step_by(CHUNK) {
            interrupt::check().at(place)?;
            let piece = &mut buffer[..(offset - position).min(CHUNK as u64) as usize];
            inode.read_at(position, piece).at(place)?;
            file.write_all_at(piece, position).at(host)?;
        }
    }
    Ok(())
}

fn copy_mtime(node: &Node<'_>, copy: &File) -> std::io::Result<()> {
    match node.inode.volume().layout().format.has_permissions() {
        true => copy.set_modified(system_time(node.metadata.mtime)),
        false => Ok(()),
    }
}
