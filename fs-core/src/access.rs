//! Who may do what: the POSIX rules for permission, ownership, sticky and set-id bits.
//!
//! They apply where the format stores an owner and a mode. In the xv6 formats all is allowed.

use alloc::vec::Vec;

use crate::error::{Error, Result, require};
use crate::format::DiskInode;
use crate::metadata::Timestamp;
use crate::util::flags;

const MODE_BITS: u16 = 0o7777;
const SET_UID: u16 = 0o4000;
const SET_GID: u16 = 0o2000;
const STICKY: u16 = 0o1000;
const GROUP_EXECUTE: u16 = 0o010;
const ANY_EXECUTE: u16 = 0o111;

/// On whose behalf a call is made.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Credentials {
    /// The user, of whom 0 is root.
    pub uid: u32,
    /// The group that new files get.
    pub gid: u32,
    /// The user's other groups.
    pub groups: Vec<u32>,
}

flags! {
    /// Ways to use a file. The default asks for none.
    Access {
        /// Read a file or list a directory.
        READ = 4,
        /// Change a file or the names in a directory.
        WRITE = 2,
        /// Run a file or search a directory.
        EXECUTE = 1,
    }
}

/// A new value for one of a file's times.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetTime {
    /// The time now. Anyone who may write the file may set both times so.
    Now,
    /// This time, which only the owner may set.
    To(Timestamp),
}

/// Changes to a file's attributes. `None` leaves one alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attributes {
    /// The permission, sticky and set-id bits.
    pub mode: Option<u16>,
    /// The owner.
    pub uid: Option<u32>,
    /// The group.
    pub gid: Option<u32>,
    /// The access time.
    pub atime: Option<SetTime>,
    /// The modification time.
    pub mtime: Option<SetTime>,
}

impl Credentials {
    /// The superuser.
    pub const ROOT: Self = Self {
        uid: 0,
        gid: 0,
        groups: Vec::new(),
    };

    pub(crate) fn is_root(&self) -> bool {
        self.uid == 0
    }

    fn owns(&self, file: &DiskInode) -> bool {
        self.is_root() || self.uid == file.uid
    }

    fn is_in(&self, gid: u32) -> bool {
        self.gid == gid || self.groups.contains(&gid)
    }

    pub(crate) fn may(&self, file: &DiskInode, wanted: Access) -> bool {
        if self.is_root() {
            let runnable = file.is_directory() || file.mode & ANY_EXECUTE != 0;
            return runnable || !wanted.contains(Access::EXECUTE);
        }
        let shift = match () {
            () if self.uid == file.uid => 6,
            () if self.is_in(file.gid) => 3,
            () => 0,
        };
        Access(file.mode >> shift & 7).contains(wanted)
    }

    /// Sets a mode, without the set-gid bit of a group that the user is not in.
    fn set_mode(&self, file: &mut DiskInode, mode: u16) {
        file.mode = mode & MODE_BITS;
        if !self.is_root() && !self.is_in(file.gid) {
            file.mode &= !SET_GID;
        }
    }

    /// Gives a new file its owner, group and mode.
    pub(crate) fn init_owner(&self, file: &mut DiskInode, mode: u16, parent: &DiskInode) {
        let inherits = parent.mode & SET_GID != 0;
        file.uid = self.uid;
        file.gid = if inherits { parent.gid } else { self.gid };
        self.set_mode(file, mode);
        if inherits && file.is_directory() {
            file.mode |= SET_GID;
        }
    }

    /// Clears the set-id bits of a file that a user other than root is writing.
    pub(crate) fn drop_set_id(&self, file: &mut DiskInode) {
        if !self.is_root() {
            self.set_mode(file, without_set_id(file.mode));
        }
    }

    /// Whether the sticky bit lets this user take a name of `file` out of `directory`.
    pub(crate) fn may_remove(&self, directory: &DiskInode, file: &DiskInode) -> bool {
        directory.mode & STICKY == 0 || self.owns(directory) || self.owns(file)
    }

    pub(crate) fn change(
        &self,
        file: &mut DiskInode,
        new: &Attributes,
        now: Timestamp,
    ) -> Result<()> {
        if new.uid.is_some() || new.gid.is_some() {
            self.change_owner(file, new.uid, new.gid)?;
        }
        if let Some(mode) = new.mode {
            require(self.owns(file), Error::NotPermitted)?;
            self.set_mode(file, mode);
        }
        if new.atime.is_some() || new.mtime.is_some() {
            self.change_times(file, new, now)?;
        }
        Ok(())
    }

    fn change_owner(&self, file: &mut DiskInode, uid: Option<u32>, gid: Option<u32>) -> Result<()> {
        let (uid, gid) = (uid.unwrap_or(file.uid), gid.unwrap_or(file.gid));
        let permitted = uid == file.uid && (gid == file.gid || self.is_in(gid));
        require(
            self.is_root() || (self.owns(file) && permitted),
            Error::NotPermitted,
        )?;
        (file.uid, file.gid) = (uid, gid);
        if !file.is_directory() {
            file.mode = without_set_id(file.mode);
        }
        Ok(())
    }

    fn change_times(&self, file: &mut DiskInode, new: &Attributes, now: Timestamp) -> Result<()> {
        if !self.owns(file) {
            require(
                [new.atime, new.mtime] == [Some(SetTime::Now); 2],
                Error::NotPermitted,
            )?;
            require(self.may(file, Access::WRITE), Error::AccessDenied)?;
        }
        for (time, change) in [(&mut file.atime, new.atime), (&mut file.mtime, new.mtime)] {
            *time = match change {
                Some(SetTime::Now) => now,
                Some(SetTime::To(time)) => time,
                None => *time,
            };
            require(time.nanos <= Timestamp::MAX_NANOS, Error::Invalid)?;
        }
        Ok(())
    }
}

/// Clears set-uid, and set-gid too if the group may execute: otherwise it grants nothing.
fn without_set_id(mode: u16) -> u16 {
    mode & !if mode & GROUP_EXECUTE != 0 {
        SET_UID | SET_GID
    } else {
        SET_UID
    }
}
