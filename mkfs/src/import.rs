//! Copies host files and trees into an image.
//!
//! What is stored depends on names, contents, modes and links alone: never on the order in which
//! the host lists a directory, or on where it keeps holes.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use faultblk_host::sparse::{extents, is_zero};
use fs_core::{Attributes, Inode, NewNode, SetTime, Timestamp};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{FileType, OFlags, Stat};

use crate::error::{At, Cause, Result};
use crate::file::FileId;
use crate::host::leaf_node;
use crate::interrupt;
use crate::tree::{CHUNK, Node, Place, ROOT};

/// The state of one command that copies files in.
pub(crate) struct Import {
    /// The image's own files on the host. They are skipped when a tree contains them.
    images: Vec<FileId>,
    /// The image is not a new one. So files keep their times, and none is seen half written.
    is_edit: bool,
    /// The copies made of host files that have several names.
    linked: HashMap<FileId, Inode>,
}

impl Import {
    pub(crate) fn new(images: &[&Path], is_edit: bool) -> Self {
        let images = images.iter().copied().filter_map(FileId::at).collect();
        Self {
            images,
            is_edit,
            linked: HashMap::new(),
        }
    }

    /// Copies what the user named: a link to it is followed, and a pipe or device is read.
    pub(crate) fn named(&mut self, source: &Path, parent: &Node<'_>, name: &[u8]) -> Result<()> {
        let stat = rustix::fs::stat(source).at(source.display())?;
        if self.images.contains(&FileId::of(&stat)) {
            return Err(Cause::TheImage.at(source.display()));
        }
        match FileType::from_raw_mode(stat.st_mode) {
            FileType::Directory => self.directory(source, &stat, parent, name),
            _ => self.leaf(source, &stat, NewNode::File, parent, name),
        }
    }

    /// Copies everything in the host directory `source`, each file as the kind that it is.
    pub(crate) fn contents(&mut self, source: &Path, parent: &Node<'_>) -> Result<()> {
        parent.check_depth()?;
        let names = fs::read_dir(source).and_then(|all| all.map(|e| Ok(e?.file_name())).collect());
        let mut names: Vec<_> = names.at(source.display())?;
        names.sort();
        names
            .iter()
            .try_for_each(|name| self.entry(&source.join(name), parent, name.as_bytes()))
    }

    fn entry(&mut self, source: &Path, parent: &Node<'_>, name: &[u8]) -> Result<()> {
        interrupt::check().at(source.display())?;
        let stat = rustix::fs::lstat(source).at(source.display())?;
        if self.images.contains(&FileId::of(&stat)) {
            return Ok(());
        }
        let target;
        let new = match FileType::from_raw_mode(stat.st_mode) {
            FileType::Directory => return self.directory(source, &stat, parent, name),
            FileType::Symlink => {
                target = source.read_link().at(source.display())?;
                NewNode::Symlink(target.as_os_str().as_bytes())
            }
            _ => leaf_node(stat.st_mode, stat.st_rdev).at(source.display())?,
        };
        self.leaf(source, &stat, new, parent, name)
    }

    fn directory(
        &mut self,
        source: &Path,
        stat: &Stat,
        parent: &Node<'_>,
        name: &[u8],
    ) -> Result<()> {
        let made = match parent
            .inode
            .create(&ROOT, name, NewNode::Directory, permissions(stat))
        {
            Err(fs_core::Error::Exists) => parent.inode.lookup(&ROOT, name),
            made => made,
        };
        let directory = Node::new(made, parent.place.join(name))?;
        if !directory.is_directory() {
            return Err(fs_core::Error::NotDirectory).at(&directory.place);
        }
        self.contents(source, &directory)?;
        self.copy_mtime(&directory.inode, stat).at(&directory.place)
    }

    fn leaf(
        &mut self,
        source: &Path,
        stat: &Stat,
        new: NewNode<'_>,
        parent: &Node<'_>,
        name: &[u8],
    ) -> Result<()> {
        if let Some(first) = self.linked.get(&FileId::of(stat)) {
            return parent.install(name, false, |draft, place| {
                parent.inode.link(&ROOT, draft, first).at(place)
            });
        }
        let has_data = matches!(new, NewNode::File);
        let copy = parent.install(name, has_data && self.is_edit, |draft, place| {
            let copy = parent
                .inode
                .create(&ROOT, draft, new, permissions(stat))
                .at(place)?;
            if has_data {
                fill(source, stat, &copy, place)?;
            }
            self.copy_mtime(&copy, stat).at(place)?;
            Ok(copy)
        })?;
        if stat.st_nlink > 1 {
            self.linked.insert(FileId::of(stat), copy);
        }
        Ok(())
    }

    fn copy_mtime(&self, copy: &Inode, stat: &Stat) -> Result<(), fs_core::Error> {
        if !self.is_edit || !copy.volume().layout().format.has_permissions() {
            return Ok(());
        }
        let mut attributes = Attributes::default();
        let modified = Timestamp {
            seconds: stat.st_mtime,
            nanos: stat.st_mtime_nsec as u32,
        };
        attributes.mtime = Some(SetTime::To(modified));
        copy.set_attributes(&ROOT, &attributes)
    }
}

/// The set-id bits are dropped, since the copy belongs to root.
fn permissions(stat: &Stat) -> u16 {
    (stat.st_mode & 0o1777) as u16
}

/// Copies a file's data. Only `ufs-log` gets holes for zeros: a stock xv6 panics on reading one.
fn fill(source: &Path, stat: &Stat, copy: &Inode, place: &Place<'_>) -> Result<()> {
    let layout = copy.volume().layout();
    let sparse =
        layout.format == fs_core::Format::UfsLog && FileType::from_raw_mode(stat.st_mode).is_file();
    let piece_size = if sparse {
        layout.block_size as usize
    } else {
        CHUNK
    };
    let mut options = File::options();
    options
        .read(true)
        .custom_flags(OFlags::NONBLOCK.bits() as i32);
    let mut file = options.open(source).at(source.display())?;
    let mut chunk = Vec::with_capacity(CHUNK);
    let mut offset = 0;
    loop {
        read_chunk(&file, &mut chunk).at(source.display())?;
        for piece in chunk.chunks(piece_size) {
            if !(sparse && is_zero(piece)) {
                copy.write_all_at(&ROOT, offset, piece).at(place)?;
            }
            offset += piece.len() as u64;
        }
        if chunk.len() < CHUNK {
            return copy.truncate(&ROOT, offset).at(place);
        }
        if sparse && is_zero(&chunk) {
            let (rest, unit) = (offset..offset.max(stat.st_size as u64), CHUNK as u64);
            offset = extents(&file, rest.clone(), unit)
                .next()
                .map_or(rest.end, |data| data.start);
            file.seek(SeekFrom::Start(offset)).at(source.display())?;
        }
    }
}

/// Reads a whole chunk, unless the file ends first. A signal ends the wait for a pipe.
fn read_chunk(file: &File, chunk: &mut Vec<u8>) -> Result<(), Cause> {
    const TICK: Timespec = Timespec {
        tv_sec: 0,
        tv_nsec: 100_000_000,
    };
    chunk.clear();
    loop {
        interrupt::check()?;
        if poll(&mut [PollFd::new(file, PollFlags::IN)], Some(&TICK)).unwrap_or(0) > 0 {
            match file.take((CHUNK - chunk.len()) as u64).read_to_end(chunk) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                // Ctrl-C ends a pipe's writer too, which must not pass for the end of the data.
                read => return read.map_err(Cause::from).and(interrupt::check()),
            }
        }
    }
}
