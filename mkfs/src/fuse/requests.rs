//! The FUSE protocol: each request becomes a call on [`Nodes`], and its result a reply.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::{Duration, SystemTime};

use fs_core::{Attributes, Error, NewNode, SetTime};
use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, Filesystem, FopenFlags, Generation, INodeNo,
    LockOwner, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyEmpty, ReplyEntry, ReplyLseek, ReplyStatfs, ReplyWrite, Request, TimeOrNow, WriteFlags,
};

use super::nodes::{Nodes, Result, permissions};
use crate::host::{leaf_node, timestamp};
use crate::tree::ROOT;

/// How long the kernel may cache a reply. Nothing else changes the volume.
const FRESH: Duration = Duration::from_secs(60);

const SEEK_DATA: i32 = 3;

/// Replies with the error, or passes the value to the closure that replies.
macro_rules! respond {
    ($reply:ident, $outcome:expr, |$value:pat_param| $success:expr) => {
        match $outcome {
            Ok($value) => $success,
            Err(error) => $reply.error(Errno::from_i32(Error::errno(&error))),
        }
    };
}

fn entry(reply: ReplyEntry, outcome: Result<FileAttr>) {
    respond!(reply, outcome, |attributes| reply.entry(
        &FRESH,
        &attributes,
        Generation(0)
    ));
}

fn done(reply: ReplyEmpty, outcome: Result<()>) {
    respond!(reply, outcome, |()| reply.ok());
}

fn set_time(time: TimeOrNow) -> SetTime {
    match time {
        TimeOrNow::Now => SetTime::Now,
        TimeOrNow::SpecificTime(time) => SetTime::To(timestamp(time)),
    }
}

impl Filesystem for Nodes {
    fn destroy(&mut self) {
        self.release_all();
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self
            .get(parent)
            .and_then(|parent| parent.lookup(&ROOT, name.as_bytes()));
        entry(reply, found.and_then(|inode| self.introduce(inode)));
    }

    fn forget(&self, _: &Request, node: INodeNo, lookups: u64) {
        self.release(node, lookups);
    }

    fn getattr(&self, _: &Request, node: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let outcome = self.get(node).and_then(|inode| self.attributes(&inode));
        respond!(reply, outcome, |attributes| reply.attr(&FRESH, &attributes));
    }

    fn setattr(
        &self,
        _: &Request,
        node: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _: bool,
        reply: ReplyAttr,
    ) {
        let mut wanted = Attributes::default();
        (wanted.mode, wanted.uid, wanted.gid) = (mode.map(permissions), uid, gid);
        (wanted.atime, wanted.mtime) = (atime.map(set_time), mtime.map(set_time));
        let outcome = self.get(node).and_then(|inode| {
            size.map_or(Ok(()), |size| inode.truncate(&ROOT, size))?;
            self.change(&inode, &wanted)?;
            self.attributes(&inode)
        });
        respond!(reply, outcome, |attributes| reply.attr(&FRESH, &attributes));
    }

    fn readlink(&self, _: &Request, node: INodeNo, reply: ReplyData) {
        respond!(
            reply,
            self.get(node).and_then(|link| link.read_link()),
            |path| reply.data(&path)
        );
    }

    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = leaf_node(mode, device.into());
        entry(
            reply,
            new.and_then(|new| self.make(parent, name, new, mode, owner)),
        );
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        entry(
            reply,
            self.make(parent, name, NewNode::Directory, mode, owner),
        );
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let new = NewNode::Symlink(target.as_os_str().as_bytes());
        entry(reply, self.make(parent, name, new, 0o777, owner));
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        _: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        respond!(
            reply,
            self.make(parent, name, NewNode::File, mode, owner),
            |attributes| {
                reply.created(
                    &FRESH,
                    &attributes,
                    Generation(0),
                    FileHandle(0),
                    FopenFlags::empty(),
                )
            }
        );
    }

    fn link(&self, _: &Request, node: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let outcome = self.get(node).and_then(|inode| {
            self.get(parent)?.link(&ROOT, name.as_bytes(), &inode)?;
            self.introduce(inode)
        });
        entry(reply, outcome);
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        done(
            reply,
            self.get(parent)
                .and_then(|parent| parent.unlink(&ROOT, name.as_bytes())),
        );
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        done(
            reply,
            self.get(parent)
                .and_then(|parent| parent.rmdir(&ROOT, name.as_bytes())),
        );
    }

    fn rename(
        &self,
        _: &Request,
        from: INodeNo,
        old: &OsStr,
        to: INodeNo,
        new: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let (old, new) = (old.as_bytes(), new.as_bytes());
        let outcome = self.get(from).and_then(|from| match flags {
            _ if flags.is_empty() => from.rename(&ROOT, old, &self.get(to)?, new),
            RenameFlags::RENAME_NOREPLACE => {
                from.rename_no_replace(&ROOT, old, &self.get(to)?, new)
            }
            _ => Err(Error::Invalid),
        });
        done(reply, outcome);
    }

    fn read(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut data = vec![0; size as usize];
        let outcome = self
            .get(node)
            .and_then(|file| file.read_at(offset, &mut data));
        respond!(reply, outcome, |length| reply.data(&data[..length]));
    }

    fn write(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let outcome = self
            .get(node)
            .and_then(|file| file.write_at(&ROOT, offset, data));
        respond!(reply, outcome, |length| reply.written(length as u32));
    }

    /// The kernel asks only for SEEK_DATA and SEEK_HOLE. A negative offset is past any end.
    fn lseek(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let outcome = self.get(node).and_then(|file| match whence {
            SEEK_DATA => file.next_data(offset as u64),
            _ => file.next_hole(offset as u64),
        });
        respond!(reply, outcome, |found| match found {
            Some(offset) => reply.offset(offset as i64),
            None => reply.error(Errno::ENXIO),
        });
    }

    fn readdir(
        &self,
        _: &Request,
        node: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        respond!(reply, self.list(node, offset, &mut reply), |()| reply.ok());
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        done(reply, self.volume.sync());
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        done(reply, self.volume.sync());
    }

    fn syncfs(&self, _: &Request, _: INodeNo, reply: ReplyEmpty) {
        done(reply, self.volume.sync());
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        respond!(reply, self.volume.usage(), |usage| {
            let [blocks, free, inodes, free_inodes] = [
                usage.blocks,
                usage.free_blocks,
                usage.inodes,
                usage.free_inodes,
            ]
            .map(u64::from);
            let block_size = usage.block_size;
            reply.statfs(
                blocks,
                free,
                free,
                inodes,
                free_inodes,
                block_size,
                usage.max_name,
                block_size,
            )
        });
    }
}
