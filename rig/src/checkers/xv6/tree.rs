//! What a user can see of a volume: its paths, and what each holds. Times are left out, and so
//! are the set-id bits, which writes and changes of owner clear by rules of their own.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use faultblk_crash::hash;
use fs_core::{Credentials, FileKind, Inode, Volume};

/// Contents are hashed in pieces of this size, the last one filled with zeros.
pub(crate) const PIECE: u64 = 512;
pub(crate) const MODE_BITS: u16 = 0o1777;
const READ_SIZE: u64 = 64 << 10;
/// The most paths that a comparison lists.
const LISTED_PATHS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Kind {
    Directory,
    File,
    Symlink,
    /// A device, pipe or socket, with its major and minor numbers.
    Special(u16, u16),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Node {
    pub(crate) inode: u32,
    pub(crate) kind: Kind,
    pub(crate) mode: u16,
    pub(crate) owner: (u32, u32),
    /// These three are 0 for a directory. A symlink's content is its target.
    pub(crate) links: u32,
    pub(crate) size: u64,
    pub(crate) content: u64,
}

/// By absolute path, except that the root's is empty.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Tree(pub(crate) BTreeMap<Vec<u8>, Node>);

/// Is shown an inode's number, an offset and the bytes there.
type OnData<'a> = &'a mut dyn FnMut(u32, u64, &[u8]);

impl Tree {
    pub(crate) fn read(volume: &Volume, on_data: OnData<'_>) -> fs_core::Result<Self> {
        let mut tree = Self::default();
        let mut waiting = vec![(Vec::new(), volume.root())];
        let mut buffer = Vec::new();
        while let Some((path, inode)) = waiting.pop() {
            let node = read_node(&inode, &mut buffer, on_data)?;
            if node.kind == Kind::Directory {
                for entry in inode.entries()? {
                    let child = inode.lookup(&Credentials::ROOT, &entry.name)?;
                    waiting.push((join(&path, &entry.name), child));
                }
            }
            tree.0.insert(path, node);
        }
        Ok(tree)
    }

    pub(crate) fn digest(&self) -> u64 {
        hash::of(self)
    }

    /// A line for each path at which this tree is not as `expected`.
    pub(crate) fn departures(&self, expected: &Self) -> String {
        let paths: BTreeSet<_> = self.0.keys().chain(expected.0.keys()).collect();
        let differing = paths.into_iter().filter_map(|path| {
            let how = match (self.0.get(path), expected.0.get(path)) {
                (Some(&found), Some(&wanted)) if found == wanted => return None,
                (Some(&found), Some(&wanted))
                    if wanted
                        == Node {
                            content: wanted.content,
                            ..found
                        } =>
                {
                    format!("holds the wrong {} bytes", found.size)
                }
                (Some(found), Some(wanted)) => format!("is {found}, not {wanted}"),
                (Some(found), None) => format!("should not exist, but is {found}"),
                (None, wanted) => format!("is missing: it should be {}", wanted?),
            };
            Some(format!(
                "/{} {how}",
                path.get(1..).unwrap_or_default().escape_ascii()
            ))
        });
        let mut lines: Vec<String> = differing.take(LISTED_PATHS + 1).collect();
        if let Some(last) = lines.get_mut(LISTED_PATHS) {
            *last = "and more".into();
        }
        lines.join("\n")
    }
}

pub(crate) fn join(directory: &[u8], name: &[u8]) -> Vec<u8> {
    [directory, b"/", name].concat()
}

fn read_node(inode: &Inode, buffer: &mut Vec<u8>, on_data: OnData<'_>) -> fs_core::Result<Node> {
    let found = inode.metadata()?;
    let kind = match found.kind {
        FileKind::Directory => Kind::Directory,
        FileKind::File => Kind::File,
        FileKind::Symlink => Kind::Symlink,
        _ => Kind::Special(found.device.major, found.device.minor),
    };
    let (links, size) = if kind == Kind::Directory {
        (0, 0)
    } else {
        (found.links, found.size)
    };
    let mut content = 0u64;
    let mut take = |offset: u64, data: &mut Vec<u8>| {
        on_data(found.inode, offset, data);
        data.resize(data.len().next_multiple_of(PIECE as usize), 0);
        content = content.wrapping_add(hash::sum(offset, data, PIECE));
    };
    match kind {
        Kind::Symlink => take(0, &mut inode.read_link()?),
        Kind::File => {
            let mut next = 0;
            while let Some(start) = inode.next_data(next)? {
                next = inode
                    .next_hole(start)?
                    .unwrap_or(size)
                    .min(start + READ_SIZE);
                buffer.resize((next - start) as usize, 0);
                inode.read_at(start, buffer)?;
                take(start, buffer);
            }
        }
        _ => {}
    }
    let (mode, owner) = (found.mode & MODE_BITS, (found.uid, found.gid));
    Ok(Node {
        inode: found.inode,
        kind,
        mode,
        owner,
        links,
        size,
        content,
    })
}

impl fmt::Display for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            inode,
            mode,
            owner: (uid, gid),
            links,
            size,
            ..
        } = self;
        match self.kind {
            Kind::Directory => write!(f, "a directory ("),
            Kind::File => write!(f, "a file of {size} bytes (links {links}, "),
            Kind::Symlink => write!(f, "a symlink of {size} bytes (links {links}, "),
            Kind::Special(major, minor) => write!(f, "device {major},{minor} (links {links}, "),
        }?;
        write!(f, "inode {inode}, mode {mode:o}, owner {uid}:{gid})")
    }
}
