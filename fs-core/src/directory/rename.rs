//! Rename, the one call that locks two directories.
//!
//! It holds the volume's rename lock throughout. So the tree keeps its shape while ancestors are
//! compared, and no other task holds two directories of which neither is the other's parent.

use hashbrown::HashSet;

use super::is_dot;
use crate::access::{Access, Credentials};
use crate::error::{Error, Result, require};
use crate::inode::{Inode, Locked};
use crate::log::{CALL_BLOCKS, Transaction};
use crate::metadata::FileKind;

/// The locked directories of a rename.
struct Parents<'a> {
    from: Locked<'a>,
    /// `None` if the name stays in the same directory.
    other: Option<Locked<'a>>,
    /// Each directory and those above it. They are left empty if there is only one.
    above_from: HashSet<u32>,
    above_to: HashSet<u32>,
}

/// The old name and the new.
type Names<'a> = (&'a [u8], &'a [u8]);

impl Inode {
    /// Moves `name` in this directory to `new_name` in `to`, replacing what is there. After a crash
    /// the file has one name or the other, and `new_name` is never missing if it existed.
    pub fn rename(
        &self,
        who: &Credentials,
        name: &[u8],
        to: &Inode,
        new_name: &[u8],
    ) -> Result<()> {
        self.move_name(who, to, (name, new_name), true)
    }

    /// Like [`rename`](Self::rename), but fails if `new_name` exists.
    pub fn rename_no_replace(
        &self,
        who: &Credentials,
        name: &[u8],
        to: &Inode,
        new_name: &[u8],
    ) -> Result<()> {
        self.move_name(who, to, (name, new_name), false)
    }

    fn move_name(&self, who: &Credentials, to: &Inode, names: Names, replace: bool) -> Result<()> {
        self.volume().require_same(to.volume())?;
        let fs = &self.volume().0;
        let renaming = fs.renaming.lock(&*fs.scheduler);
        let mut parents = Parents::lock(who, self, to, names)?;
        let source = parents.from.find(names.0)?.ok_or(Error::NotFound)?;
        let target = parents.to().find(names.1)?;
        require(replace || target.is_none(), Error::Exists)?;
        if target.as_ref() == Some(&source) {
            return Ok(());
        }
        parents.rename(who, names, &source, target.as_ref())?;
        drop((parents, renaming));
        let closed = target.map_or(Ok(()), Inode::close);
        self.volume().complete().and(closed)
    }

    /// This directory's number and those of all above it.
    fn ancestry(&self) -> Result<HashSet<u32>> {
        let mut numbers = HashSet::from([self.number()]);
        let mut inode = self.clone();
        while inode.number() != self.volume().layout().root {
            let mut dir = inode.lock()?;
            require(dir.disk.is_directory(), Error::NotDirectory)?;
            let parent = dir.parent()?;
            if !numbers.insert(parent) {
                return Err(dir.corrupt_entry(b"..", "a directory is in a cycle"));
            }
            let parent = Inode::get(self.volume(), parent);
            drop(dir);
            inode = parent;
        }
        Ok(numbers)
    }
}

impl<'a> Parents<'a> {
    /// Locks both directories, the upper first.
    fn lock(who: &Credentials, from: &'a Inode, to: &'a Inode, names: Names) -> Result<Self> {
        let (mut above_from, mut above_to) = Default::default();
        let (from, other) = if from == to {
            let dir = from.lock_to_search(who, names.0)?;
            dir.require_name(names.1)?;
            (dir, None)
        } else {
            (above_from, above_to) = (from.ancestry()?, to.ancestry()?);
            if above_from.contains(&to.number()) {
                let to = to.lock_to_search(who, names.1)?;
                (from.lock_to_search(who, names.0)?, Some(to))
            } else {
                (
                    from.lock_to_search(who, names.0)?,
                    Some(to.lock_to_search(who, names.1)?),
                )
            }
        };
        require(!is_dot(names.0) && !is_dot(names.1), Error::Busy)?;
        let mut parents = Self {
            from,
            other,
            above_from,
            above_to,
        };
        require(parents.to().disk.links > 0, Error::NotFound)?;
        Ok(parents)
    }

    fn to(&mut self) -> &mut Locked<'a> {
        self.other.as_mut().unwrap_or(&mut self.from)
    }

    fn rename(
        &mut self,
        who: &Credentials,
        names: Names,
        source: &Inode,
        target: Option<&Inode>,
    ) -> Result<()> {
        require(!self.above_to.contains(&source.number()), Error::Invalid)?;
        let above_source = target.is_some_and(|target| self.above_from.contains(&target.number()));
        require(!above_source, Error::NotEmpty)?;

        // A directory and a file must not be locked out of order, so check the source alone first.
        let moved = source.lock()?.disk;
        self.from.permit_removal(who, &moved)?;
        self.to().permit(who, Access::WRITE)?;
        let mut target = target.map(Inode::lock).transpose()?;
        if let Some(target) = &mut target {
            self.to().permit_removal(who, &target.disk)?;
            target.require_removable(moved.is_directory())?;
        }
        let mut source = source.lock()?;
        require(!source.state.covered, Error::Busy)?;
        if moved.is_directory() && self.other.is_some() {
            source.permit(who, Access::WRITE)?;
        }
        let fs = self.from.fs;
        fs.log.transact(CALL_BLOCKS, |tx| {
            self.relink(tx, names, &mut source, target.as_mut())
        })?;
        target.iter().for_each(Locked::update_orphaned);
        Ok(())
    }

    fn relink(
        &mut self,
        tx: &mut Transaction,
        (name, new_name): Names,
        source: &mut Locked,
        mut target: Option<&mut Locked>,
    ) -> Result<()> {
        if let Some(target) = &mut target {
            target.drop_link(tx, self.to())?;
        }
        if let Some(to) = self.other.as_mut().filter(|_| source.disk.is_directory()) {
            self.from.drop_subdirectory_link()?;
            to.add_subdirectory_link()?;
            let modified = source.disk.mtime;
            source.retarget_entry(tx, b"..", to.number(), FileKind::Directory)?;
            source.disk.mtime = modified;
        }
        source.store_changed(tx)?;
        self.from.remove_entry(tx, name)?;
        match target {
            Some(_) => self
                .to()
                .retarget_entry(tx, new_name, source.number(), source.disk.kind),
            None => self
                .to()
                .add_entry(tx, new_name, source.number(), source.disk.kind),
        }
    }
}
