//! The calls that find, make and remove a name in a directory. Each change is one transaction.

use super::{is_dot, is_valid_name};
use crate::access::{Access, Credentials};
use crate::error::{Error, Result, require};
use crate::format::DiskInode;
use crate::inode::{Inode, Locked};
use crate::log::Transaction;
use crate::metadata::{DeviceNumber, FileKind};

/// What [`Inode::create`] is to make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NewNode<'a> {
    /// An empty regular file.
    File,
    /// An empty directory.
    Directory,
    /// A symbolic link with this target.
    Symlink(&'a [u8]),
    /// A character device.
    CharDevice(DeviceNumber),
    /// A block device.
    BlockDevice(DeviceNumber),
    /// A named pipe.
    Fifo,
    /// A socket.
    Socket,
}

impl NewNode<'_> {
    fn kind(self) -> FileKind {
        match self {
            Self::File => FileKind::File,
            Self::Directory => FileKind::Directory,
            Self::Symlink(_) => FileKind::Symlink,
            Self::CharDevice(_) => FileKind::CharDevice,
            Self::BlockDevice(_) => FileKind::BlockDevice,
            Self::Fifo => FileKind::Fifo,
            Self::Socket => FileKind::Socket,
        }
    }
}

impl Inode {
    /// Finds `name` in this directory.
    ///
    /// A subdirectory whose `..` leads elsewhere is reported as corrupt, so a walk that only goes
    /// down cannot go round a cycle.
    pub fn lookup(&self, who: &Credentials, name: &[u8]) -> Result<Inode> {
        if name == b"." {
            return self.lock_to_search(who, name).map(|_| self.clone());
        }
        if let Some(file) = self.lookup_if_sound(who, name)? {
            return Ok(file);
        }
        // A concurrent rename also makes `..` disagree, so look again with renames excluded.
        let fs = &self.volume().0;
        let _no_renames = fs.renaming.lock(&*fs.scheduler);
        match self.lookup_if_sound(who, name)? {
            Some(file) => Ok(file),
            None => Err(self
                .lock()?
                .corrupt_entry(name, "a directory has two parents, or is in a cycle")),
        }
    }

    fn lookup_if_sound(&self, who: &Credentials, name: &[u8]) -> Result<Option<Inode>> {
        let found = self.lock_to_search(who, name)?.find(name)?;
        let file = found.ok_or(Error::NotFound)?;
        let mut locked = file.lock()?;
        let sound = match (name, locked.disk.is_directory()) {
            (b"..", is_directory) => is_directory,
            (_, true) => file.number() != locked.layout().root && locked.parent()? == self.number(),
            (_, false) => true,
        };
        drop(locked);
        Ok(sound.then_some(file))
    }

    /// Makes a file called `name` in this directory. No umask is applied to `mode`.
    pub fn create(
        &self,
        who: &Credentials,
        name: &[u8],
        node: NewNode,
        mode: u16,
    ) -> Result<Inode> {
        let mut dir = self.lock_to_add(who, name)?;
        let disk = dir.new_inode(who, node, mode)?;
        let inode = Inode::allocate(self.volume())?;
        let mut file = inode.lock_new(disk);
        dir.transact(|dir, tx| {
            match node {
                NewNode::Directory => {
                    dir.add_subdirectory_link()?;
                    file.add_entry(tx, b".", inode.number(), disk.kind)?;
                    file.add_entry(tx, b"..", dir.number(), disk.kind)?;
                }
                NewNode::Symlink(target) => file.write_piece(tx, 0, target)?,
                _ => {}
            }
            file.store(tx)?;
            dir.add_entry(tx, name, inode.number(), disk.kind)
        })?;
        file.update_orphaned();
        drop((dir, file));
        self.volume().complete().map(|()| inode)
    }

    /// Gives `file`, which is not a directory, another name in this directory.
    pub fn link(&self, who: &Credentials, name: &[u8], file: &Inode) -> Result<()> {
        // Locking a directory that is not our child could deadlock, so look before locking.
        let is_directory = file.lock()?.disk.is_directory();
        let mut dir = self.lock_to_add(who, name)?;
        self.volume().require_same(file.volume())?;
        require(!is_directory, Error::NotPermitted)?;
        let mut file = file.lock()?;
        require(file.disk.links > 0, Error::NotFound)?;
        file.add_link()?;
        dir.transact(|dir, tx| {
            file.store_changed(tx)?;
            dir.add_entry(tx, name, file.number(), file.disk.kind)
        })?;
        drop((dir, file));
        self.volume().complete()
    }

    /// Removes a name of a file that is not a directory. An inode of unknown type only loses the
    /// name; [`repair`](crate::repair) frees one that has none.
    pub fn unlink(&self, who: &Credentials, name: &[u8]) -> Result<()> {
        self.remove(who, name, false)
    }

    /// Removes an empty directory.
    pub fn rmdir(&self, who: &Credentials, name: &[u8]) -> Result<()> {
        self.remove(who, name, true)
    }

    fn remove(&self, who: &Credentials, name: &[u8], as_directory: bool) -> Result<()> {
        let mut dir = self.lock_to_search(who, name)?;
        match (name, as_directory) {
            (b".", true) => return Err(Error::Invalid),
            (b"..", true) => return Err(Error::NotEmpty),
            _ => require(!is_dot(name), Error::IsDirectory)?,
        }
        let inode = dir.find(name)?.ok_or(Error::NotFound)?;
        let mut file = match inode.lock() {
            Err(Error::Corrupt { .. }) if !as_directory && inode.has_unknown_type()? => {
                dir.permit(who, Access::WRITE)?;
                dir.transact(|dir, tx| dir.remove_entry(tx, name))?;
                drop(dir);
                return self.volume().complete();
            }
            file => file?,
        };
        dir.permit_removal(who, &file.disk)?;
        file.require_removable(as_directory)?;
        dir.transact(|dir, tx| {
            file.drop_link(tx, dir)?;
            dir.remove_entry(tx, name)
        })?;
        file.update_orphaned();
        drop((dir, file));
        let closed = inode.close();
        self.volume().complete().and(closed)
    }

    /// Locks a directory in which `who` wants to look for `name`.
    pub(super) fn lock_to_search(&self, who: &Credentials, name: &[u8]) -> Result<Locked<'_>> {
        let dir = self.lock()?;
        require(dir.disk.is_directory(), Error::NotDirectory)?;
        dir.permit(who, Access::EXECUTE)?;
        dir.require_name(name)?;
        Ok(dir)
    }

    /// Locks a directory to which `who` wants to add `name`.
    fn lock_to_add(&self, who: &Credentials, name: &[u8]) -> Result<Locked<'_>> {
        let mut dir = self.lock_to_search(who, name)?;
        require(dir.disk.links > 0, Error::NotFound)?;
        require(
            !is_dot(name) && !dir.index()?.names.contains_key(name),
            Error::Exists,
        )?;
        require(!self.volume().is_read_only(), Error::ReadOnly)?;
        dir.permit(who, Access::WRITE)?;
        Ok(dir)
    }
}

impl Locked<'_> {
    pub(super) fn require_name(&self, name: &[u8]) -> Result<()> {
        require(
            name.len() <= self.layout().spec().max_name,
            Error::NameTooLong,
        )?;
        require(is_valid_name(name), Error::Invalid)
    }

    /// The inode for a new file in this directory, if `who` may make such a file here.
    fn new_inode(&self, who: &Credentials, node: NewNode, mut mode: u16) -> Result<DiskInode> {
        let (layout, spec) = (self.layout(), self.layout().spec());
        require(spec.stores(node.kind()), Error::Unsupported)?;
        let mut disk = DiskInode::new(node.kind(), self.fs.clock.now());
        disk.links = 1;
        match node {
            NewNode::Directory => disk.links = spec.directory_links,
            NewNode::Symlink(target) => {
                require(!target.is_empty(), Error::NotFound)?;
                require(!target.contains(&0), Error::Invalid)?;
                require(
                    target.len() as u64 <= layout.max_size(disk.kind),
                    Error::NameTooLong,
                )?;
                mode = disk.mode;
            }
            NewNode::CharDevice(device) | NewNode::BlockDevice(device) => {
                require(who.is_root() || !spec.permissions, Error::NotPermitted)?;
                disk.device = device;
            }
            _ => {}
        }
        who.init_owner(&mut disk, mode, &self.disk);
        Ok(disk)
    }

    fn add_link(&mut self) -> Result<()> {
        require(
            self.disk.links < self.layout().spec().max_links,
            Error::TooManyLinks,
        )?;
        self.disk.links += 1;
        Ok(())
    }

    /// Counts one subdirectory more, if the volume counts them.
    pub(super) fn add_subdirectory_link(&mut self) -> Result<()> {
        if self.layout().spec().counts_subdirectories {
            self.add_link()
        } else {
            Ok(())
        }
    }

    /// Counts one subdirectory fewer, if the volume counts them.
    pub(super) fn drop_subdirectory_link(&mut self) -> Result<()> {
        if !self.layout().spec().counts_subdirectories {
            return Ok(());
        }
        let counted = self.disk.links > self.layout().spec().directory_links;
        require(counted, self.corrupt("a directory's link count is too low"))?;
        self.disk.links -= 1;
        Ok(())
    }

    /// Checks that this file can lose its name to a call that expects a directory, or not.
    pub(super) fn require_removable(&mut self, as_directory: bool) -> Result<()> {
        match (self.disk.is_directory(), as_directory) {
            (false, false) => Ok(()),
            (false, true) => Err(Error::NotDirectory),
            (true, false) => Err(Error::IsDirectory),
            (true, true) => {
                require(
                    !self.state.covered && self.number() != self.layout().root,
                    Error::Busy,
                )?;
                require(self.is_empty()?, Error::NotEmpty)
            }
        }
    }

    /// Counts the loss of this file's name in `dir`. The caller changes the entry and stores `dir`.
    pub(super) fn drop_link(&mut self, tx: &mut Transaction, dir: &mut Locked) -> Result<()> {
        require(
            self.disk.links > 0,
            self.corrupt("a file with a name has no links"),
        )?;
        if self.disk.is_directory() {
            dir.drop_subdirectory_link()?;
            self.disk.links = 0;
        } else {
            self.disk.links -= 1;
        }
        self.store_changed(tx)
    }
}
