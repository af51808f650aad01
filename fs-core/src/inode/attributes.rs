//! Applies the rules of `access` to inodes, in the formats that store an owner and a mode.

use super::{Inode, Locked};
use crate::access::{Access, Attributes, Credentials};
use crate::error::{Error, Result, require};
use crate::format::DiskInode;

impl Inode {
    /// Checks that `who` may use the file in all the ways `wanted`.
    pub fn access(&self, who: &Credentials, wanted: Access) -> Result<()> {
        self.lock()?.permit(who, wanted)
    }

    /// Changes the mode, owner or times, all in one transaction.
    pub fn set_attributes(&self, who: &Credentials, new: &Attributes) -> Result<()> {
        require(
            self.volume().layout().spec().permissions,
            Error::Unsupported,
        )?;
        let mut file = self.lock()?;
        who.change(&mut file.disk, new, file.fs.clock.now())?;
        file.transact(Locked::store_changed)?;
        drop(file);
        self.volume().complete()
    }
}

impl Locked<'_> {
    pub(crate) fn permit(&self, who: &Credentials, wanted: Access) -> Result<()> {
        let allowed = !self.layout().spec().permissions || who.may(&self.disk, wanted);
        require(allowed, Error::AccessDenied)
    }

    /// Checks that `who` may take a name of `file` out of this directory.
    pub(crate) fn permit_removal(&self, who: &Credentials, file: &DiskInode) -> Result<()> {
        self.permit(who, Access::WRITE)?;
        require(who.may_remove(&self.disk, file), Error::NotPermitted)
    }
}
