//! A tree of files, reduced to names, sizes and a hash of each block.

use std::collections::BTreeMap;
use std::fs::{self, File, FileType};
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use anyhow::{Context, Result};
use faultblk_host::sparse;
use faultblk_host::text::Printable;
use rustix::fs::{Mode, OFlags};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use xxhash_rust::xxh3::xxh3_64;

/// Contents are compared in pieces of this many bytes.
pub const BLOCK: u64 = 4096;
/// The hash of a block of zeros, or of a hole.
pub const ZEROS: u64 = 0;

/// The hashes of the blocks that are not all zeros, by block number.
type Blocks = BTreeMap<u64, u64>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    File,
    Directory,
    Symlink,
    /// A named pipe or a device.
    Special,
}

impl From<FileType> for Kind {
    fn from(kind: FileType) -> Self {
        match kind {
            _ if kind.is_file() => Self::File,
            _ if kind.is_dir() => Self::Directory,
            _ if kind.is_symlink() => Self::Symlink,
            _ => Self::Special,
        }
    }
}

/// A file's data, or a symbolic link's target.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Content {
    pub size: u64,
    #[serde(serialize_with = "to_pairs", deserialize_with = "from_pairs")]
    pub blocks: Blocks,
}

impl Content {
    pub fn block(&self, number: u64) -> u64 {
        self.blocks.get(&number).copied().unwrap_or(ZEROS)
    }

    /// Applies an [`Effect::Write`](crate::Effect::Write).
    pub fn write(&mut self, size: u64, blocks: &[(u64, u64)]) {
        self.size = size;
        self.blocks.split_off(&size.div_ceil(BLOCK));
        for &(number, hash) in blocks {
            match hash {
                ZEROS => self.blocks.remove(&number),
                _ => self.blocks.insert(number, hash),
            };
        }
    }

    pub(crate) fn of_symlink(path: &Path) -> io::Result<Self> {
        let target = fs::read_link(path)?;
        let target = target.as_os_str().as_bytes();
        Ok(Self {
            size: target.len() as u64,
            blocks: [(0, xxh3_64(target))].into(),
        })
    }
}

/// Stores blocks as a list, since JSON's keys cannot be numbers.
fn to_pairs<S: Serializer>(blocks: &Blocks, to: S) -> Result<S::Ok, S::Error> {
    to.collect_seq(blocks)
}

fn from_pairs<'a, D: Deserializer<'a>>(from: D) -> Result<Blocks, D::Error> {
    Vec::<(u64, u64)>::deserialize(from).map(Blocks::from_iter)
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Node {
    pub inode: u64,
    pub kind: Kind,
    pub content: Content,
    /// Reading it gave an error.
    pub unreadable: bool,
}

/// Everything under a root but sockets, by path.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Snapshot(pub BTreeMap<String, Node>);

impl Snapshot {
    /// Reads the tree, leaving the files' access times alone.
    pub fn take(root: &Path) -> Result<Self> {
        fs::metadata(root).with_context(|| format!("cannot read {}", root.display()))?;
        let mut nodes = BTreeMap::new();
        let mut unvisited = vec![root.to_owned()];
        while let Some(path) = unvisited.pop() {
            let metadata = fs::symlink_metadata(&path);
            if metadata.as_ref().is_ok_and(|it| it.file_type().is_socket()) {
                continue;
            }
            let (inode, kind) = match &metadata {
                Ok(metadata) => (metadata.ino(), metadata.file_type().into()),
                Err(_) => (0, Kind::File),
            };
            let content = metadata.and_then(|metadata| match kind {
                Kind::File => Ok(Content {
                    size: metadata.len(),
                    blocks: hash_blocks(&open_quietly(&path)?, 0..metadata.len())?,
                }),
                Kind::Directory => {
                    for entry in fs::read_dir(&path)? {
                        unvisited.push(entry?.path());
                    }
                    Ok(Content::default())
                }
                Kind::Symlink => Content::of_symlink(&path),
                Kind::Special => Ok(Content::default()),
            });
            let node = Node {
                inode,
                kind,
                unreadable: content.is_err(),
                content: content.unwrap_or_default(),
            };
            nodes.extend(name_under(root, &path).map(|name| (name, node)));
        }
        Ok(Self(nodes))
    }
}

/// What events call `path`, if it is under `root`.
pub(crate) fn name_under(root: &Path, path: &Path) -> Option<String> {
    let rest = path.strip_prefix(root).ok()?.as_os_str();
    Some(if rest.is_empty() {
        ".".into()
    } else {
        Printable(rest.as_bytes()).to_string()
    })
}

/// Opens a file so that reading it changes nothing on the disk.
pub(crate) fn open_quietly(path: &Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
    let open = |flags| rustix::fs::open(path, flags, Mode::empty());
    // Only root and the owner may pass O_NOATIME.
    Ok(open(flags | OFlags::NOATIME)
        .or_else(|_| open(flags))?
        .into())
}

/// Hashes the blocks that hold `bytes`, skipping holes. The last block is padded with zeros.
pub(crate) fn hash_blocks(file: &File, bytes: Range<u64>) -> io::Result<Blocks> {
    let mut blocks = Blocks::new();
    let bytes = bytes.start / BLOCK * BLOCK..bytes.end.next_multiple_of(BLOCK);
    for chunk in sparse::read(file, bytes, BLOCK) {
        let (offset, chunk) = chunk?;
        let filled = (offset / BLOCK..).zip(chunk.chunks(BLOCK as usize));
        let filled = filled.filter(|(_, block)| !sparse::is_zero(block));
        blocks.extend(filled.map(|(number, block)| (number, xxh3_64(block))));
    }
    Ok(blocks)
}
