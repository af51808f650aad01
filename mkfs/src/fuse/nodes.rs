//! The inodes that the kernel knows, and what each operation on them means.
//!
//! An inode is held from the reply that names it until the kernel forgets it, so an unlinked file
//! lives while it is open and its number is not reused. Permissions are the kernel's to check,
//! since only it knows a caller's groups: every call here is made as the superuser.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{Mutex, MutexGuard};

use fs_core::{Attributes, Error, FileKind, Inode, NewNode, Volume};
use fuser::{FileAttr, FileType, INodeNo, Owner, ReplyDirectory};
use rustix::process::{getgid, getuid};

use crate::host::system_time;
use crate::tree::ROOT;

pub(super) type Result<T> = std::result::Result<T, Error>;

const SET_GID: u16 = 0o2000;

pub(super) struct Nodes {
    pub(super) volume: Volume,
    known: Mutex<HashMap<INodeNo, HeldInode>>,
}

struct HeldInode {
    inode: Inode,
    lookups: u64,
}

impl Nodes {
    pub(super) fn new(volume: &Volume) -> Self {
        Self {
            volume: volume.clone(),
            known: Mutex::default(),
        }
    }

    fn known(&self) -> MutexGuard<'_, HashMap<INodeNo, HeldInode>> {
        self.known.lock().expect("a panic ends the session")
    }

    fn has_permissions(&self) -> bool {
        self.volume.layout().format.has_permissions()
    }

    /// FUSE calls the root 1, so that number and the root's are swapped.
    fn number(&self, inode: u32) -> INodeNo {
        let root = self.volume.layout().root;
        match inode {
            _ if inode == root => INodeNo::ROOT,
            1 => INodeNo(root.into()),
            _ => INodeNo(inode.into()),
        }
    }

    pub(super) fn get(&self, number: INodeNo) -> Result<Inode> {
        if number == INodeNo::ROOT {
            return Ok(self.volume.root());
        }
        self.known()
            .get(&number)
            .map(|known| known.inode.clone())
            .ok_or(Error::NotFound)
    }

    /// Holds `inode` for the kernel, which is about to be told of it.
    pub(super) fn introduce(&self, inode: Inode) -> Result<FileAttr> {
        let attributes = self.attributes(&inode)?;
        self.known()
            .entry(attributes.ino)
            .or_insert(HeldInode { inode, lookups: 0 })
            .lookups += 1;
        Ok(attributes)
    }

    pub(super) fn release(&self, number: INodeNo, lookups: u64) {
        let mut all = self.known();
        let Some(known) = all.get_mut(&number) else {
            return;
        };
        known.lookups = known.lookups.saturating_sub(lookups);
        if known.lookups == 0 {
            all.remove(&number);
        }
    }

    pub(super) fn release_all(&self) {
        self.known().clear();
    }

    /// In a format with no owners, every file belongs to whoever mounted it.
    pub(super) fn attributes(&self, inode: &Inode) -> Result<FileAttr> {
        let metadata = inode.metadata()?;
        let block_size = self.volume.layout().block_size;
        let (uid, gid) = match self.has_permissions() {
            true => (metadata.uid, metadata.gid),
            false => (getuid().as_raw(), getgid().as_raw()),
        };
        Ok(FileAttr {
            ino: self.number(metadata.inode),
            size: metadata.size,
            blocks: metadata.blocks.saturating_mul((block_size / 512).into()),
            atime: system_time(metadata.atime),
            mtime: system_time(metadata.mtime),
            ctime: system_time(metadata.ctime),
            crtime: std::time::UNIX_EPOCH,
            kind: file_type(metadata.kind),
            perm: metadata.mode,
            nlink: metadata.links,
            uid,
            gid,
            rdev: rustix::fs::makedev(metadata.device.major.into(), metadata.device.minor.into())
                as u32,
            blksize: block_size,
            flags: 0,
        })
    }

    /// Creates a file for `owner`, in the directory's group if that is set-gid.
    pub(super) fn make(
        &self,
        parent: INodeNo,
        name: &OsStr,
        new: NewNode<'_>,
        mode: u32,
        owner: Owner,
    ) -> Result<FileAttr> {
        let parent = self.get(parent)?;
        let above = parent.metadata()?;
        let inherits = above.mode & SET_GID != 0;
        let mode = permissions(mode)
            | if inherits && matches!(new, NewNode::Directory) {
                SET_GID
            } else {
                0
            };
        // The set-id bits wait until the file no longer belongs to root.
        let inode = parent.create(&ROOT, name.as_bytes(), new, mode & 0o777)?;
        let mut attributes = Attributes::default();
        attributes.uid = Some(owner.uid);
        attributes.gid = Some(if inherits { above.gid } else { owner.gid });
        attributes.mode = (inode.metadata()?.mode != mode).then_some(mode);
        self.change(&inode, &attributes)?;
        self.introduce(inode)
    }

    /// A format with nowhere to keep attributes ignores them, or touch(1) and cp(1) would fail.
    pub(super) fn change(&self, inode: &Inode, attributes: &Attributes) -> Result<()> {
        if self.has_permissions() {
            inode.set_attributes(&ROOT, attributes)
        } else {
            Ok(())
        }
    }

    /// Fills `reply` with the entries from `offset` on.
    pub(super) fn list(
        &self,
        number: INodeNo,
        offset: u64,
        reply: &mut ReplyDirectory,
    ) -> Result<()> {
        let directory = self.get(number)?;
        for entry in directory.read_dir(offset)? {
            // A damaged file is still listed; the error comes when it is looked at.
            let look_up = || directory.lookup(&ROOT, &entry.name).ok()?.metadata().ok();
            let kind = entry
                .kind
                .or_else(|| Some(look_up()?.kind))
                .unwrap_or(FileKind::File);
            let name = OsStr::from_bytes(&entry.name);
            if reply.add(self.number(entry.inode), entry.next, file_type(kind), name) {
                break;
            }
        }
        Ok(())
    }
}

pub(super) fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

fn file_type(kind: FileKind) -> FileType {
    match kind {
        FileKind::Directory => FileType::Directory,
        FileKind::File => FileType::RegularFile,
        FileKind::CharDevice => FileType::CharDevice,
        FileKind::Symlink => FileType::Symlink,
        FileKind::BlockDevice => FileType::BlockDevice,
        FileKind::Fifo => FileType::NamedPipe,
        FileKind::Socket => FileType::Socket,
    }
}
