//! Repair: check, make the most basic of the fixes that are called for, and check again.
//!
//! The early stages write blocks directly, since nothing can be mounted until they are done. The
//! last mounts the volume and uses the ordinary layers. An interrupted repair can be run again.

use alloc::format;
use alloc::sync::Arc;
use alloc::vec::Vec;

use super::findings::{EntryAt, Fix, Pointer, Stage};
use super::{Pass, Report, check_as, run_pass};
use crate::access::Credentials;
use crate::directory::{DirBlock, NewNode};
use crate::disk::{BlockDevice, BlockIo, Blocks};
use crate::error::{Error, Result, require};
use crate::format::{DiskInode, InodeSlot, Layout};
use crate::inode::{Inode, Locked};
use crate::log::{Journal, LogState, read_log};
use crate::metadata::{FileKind, Timestamp};
use crate::options::MountOptions;
use crate::sync::Unthreaded;
use crate::util::{BitSet, count_set, first_clear_bit, put_words};
use crate::volume::Volume;

/// A repair that needs more passes than this is not converging.
const MAX_PASSES: usize = 200;
/// Copying shared blocks leaves this many free, for `lost+found`.
const SPARE_BLOCKS: u32 = 16;

/// Replays the log and repairs the volume on `device`, keeping files that no path leads to in
/// `/lost+found`. Returns what was wrong. On success the volume checks clean, but for any problem
/// that [is kept](super::Problem::is_kept).
pub fn repair(device: Arc<dyn BlockDevice>) -> Result<Report> {
    repair_as(device.clone(), &Layout::read(&*device)?)
}

/// As [`repair`], for a volume whose layout has been read already.
pub fn repair_as(device: Arc<dyn BlockDevice>, layout: &Layout) -> Result<Report> {
    layout.require_fit()?;
    let found = check_as(&*device, layout)?;
    if !found.is_repairable() && found.log == LogState::Empty {
        return Ok(found);
    }
    require(!device.is_read_only(), Error::ReadOnly)?;
    let disk = BlockIo::borrowing(&*device, layout.block_size);
    let journal = Journal::new(layout, MountOptions::default());
    if found.log != LogState::Empty {
        journal.recover(&disk, &read_log(&disk, layout)?.1)?;
    }

    for _ in 0..MAX_PASSES {
        let Pass { fixes, used, .. } = run_pass(&*device, layout, true)?;
        let free = layout.data.len() as u32 - count_set(&used.0, &layout.data);
        let mut fixer = BlockFixer {
            disk: &disk,
            layout,
            used,
            free,
            next: layout.data.start,
        };
        match fixes.first().map(Fix::stage) {
            None => return Ok(found),
            Some(Stage::Log) => journal.recover(&disk, &Blocks::new())?,
            Some(Stage::Bitmap) => disk.write_from(layout.bitmap.start, &fixer.used.0)?,
            Some(Stage::Dots | Stage::Names) => fix_mounted(device.clone(), layout, &fixes)?,
            Some(_) => fixes.iter().try_for_each(|&fix| fixer.apply(fix))?,
        }
        disk.flush(layout.bitmap.start)?;
    }
    Err(Error::corrupt(1, "the volume is too damaged to repair"))
}

/// Makes the fixes that change one block each.
struct BlockFixer<'a> {
    disk: &'a BlockIo<'a>,
    layout: &'a Layout,
    used: BitSet,
    free: u32,
    /// No free block is below this.
    next: u32,
}

impl BlockFixer<'_> {
    fn apply(&mut self, fix: Fix) -> Result<()> {
        match fix {
            Fix::FreeInode(number) | Fix::FreeUnnamed(number) => {
                self.edit_slot(number, |slot| *slot = None)
            }
            Fix::NewRoot => self.new_root(),
            Fix::Copy(pointer, block) => {
                let copy = self.copy(block)?;
                self.point(pointer, copy)
            }
            Fix::Cut(pointer) => self.point(pointer, 0),
            Fix::SetSize(number, size) => self.edit_inode(number, |inode| inode.size = size),
            Fix::SetBlockCount(number, count) => self.edit_inode(number, |i| i.blocks = count),
            Fix::SetLinks(number, links) => self.edit_inode(number, |inode| inode.links = links),
            Fix::EraseEntries(at) => self.edit_entries(at, |block| block.erase_from(at.offset)),
            Fix::RemoveEntry(at) => self.edit_entries(at, |block| _ = block.remove(at.offset)),
            Fix::Retarget(at, inode, kind) => {
                self.edit_entries(at, |block| _ = block.retarget(at.offset, inode, kind))
            }
            Fix::EmptyLog
            | Fix::RewriteBitmap
            | Fix::AddDot { .. }
            | Fix::Adopt(_)
            | Fix::Mount => {
                unreachable!("these have stages of their own")
            }
        }
    }

    /// Makes the root a directory. If only its type was wrong, it keeps its names.
    fn new_root(&self) -> Result<()> {
        let mut root = DiskInode::new(FileKind::Directory, Timestamp::default());
        self.edit_slot(self.layout.root, |slot| {
            if let Some(old) = slot {
                (root.size, root.addresses) = (old.size, old.addresses);
            }
            *slot = Some(root);
        })
    }

    /// Copies a block to a free one, and returns its address: 0 if none can be spared.
    fn copy(&mut self, block: u32) -> Result<u32> {
        let free = first_clear_bit(&self.used.0, self.next, self.layout.data.end);
        let Some(copy) = free.filter(|_| self.free > SPARE_BLOCKS) else {
            return Ok(0);
        };
        (self.next, self.free) = (copy + 1, self.free - 1);
        self.disk.write_from(copy, &self.disk.read_block(block)?)?;
        Ok(copy)
    }

    fn point(&self, pointer: Pointer, address: u32) -> Result<()> {
        match pointer {
            Pointer::Inode { number, slot } => {
                self.edit_inode(number, |inode| inode.addresses[slot] = address)
            }
            Pointer::Indirect { block, entry } => {
                self.edit_block(block, |bytes| put_words(bytes, 4 * entry, &[address]))
            }
        }
    }

    fn edit_inode(&self, number: u32, edit: impl FnOnce(&mut DiskInode)) -> Result<()> {
        self.edit_slot(number, |slot| _ = slot.as_mut().map(edit))
    }

    fn edit_slot(&self, number: u32, edit: impl FnOnce(&mut Option<DiskInode>)) -> Result<()> {
        let (spec, (block, offset)) = (self.layout.spec(), self.layout.locate_inode(number));
        self.edit_block(block, |bytes| {
            let mut slot = match spec.decode_inode(&bytes[offset..]) {
                InodeSlot::Used(inode) => Some(inode),
                _ => None,
            };
            if slot.is_none() {
                spec.encode_inode(None, &mut bytes[offset..]);
            }
            edit(&mut slot);
            spec.encode_inode(slot.as_ref(), &mut bytes[offset..]);
        })
    }

    fn edit_entries(&self, at: EntryAt, edit: impl FnOnce(&mut DirBlock)) -> Result<()> {
        let mut entries = DirBlock::new(self.layout, self.disk.read_block(at.block)?);
        edit(&mut entries);
        self.disk.write_from(at.block, entries.bytes())
    }

    fn edit_block(&self, block: u32, edit: impl FnOnce(&mut [u8])) -> Result<()> {
        let mut bytes = self.disk.read_block(block)?;
        edit(&mut bytes);
        self.disk.write_from(block, &bytes)
    }
}

/// Makes the fixes that add names, and so may allocate. A later pass corrects the link counts and the
/// `..` of what is adopted.
fn fix_mounted(device: Arc<dyn BlockDevice>, layout: &Layout, fixes: &[Fix]) -> Result<()> {
    let options = MountOptions {
        lazy: true,
        no_log: !layout.has_usable_log(),
        ..MountOptions::default()
    };
    let (scheduler, clock) = (Arc::new(Unthreaded), Arc::new(Timestamp::default()));
    let volume = Volume::mount_as(layout.clone(), device, options, scheduler, clock)?;
    let mut lost = Vec::new();
    for &fix in fixes {
        match fix {
            Fix::AddDot {
                number,
                name,
                inode,
            } => {
                let dir = Inode::get(&volume, number);
                add_entry(&mut dir.lock()?, name, inode, FileKind::Directory)?;
            }
            Fix::Adopt(number) => lost.push(number),
            _ => {}
        }
    }
    if !lost.is_empty() {
        let home = lost_and_found(&volume)?;
        for number in lost {
            match adopt(&home, number) {
                Err(Error::NoSpace) => adopt(&volume.root(), number)?,
                outcome => outcome?,
            }
        }
    }
    volume.unmount()
}

/// Finds or makes `/lost+found`. If that cannot be done, returns the root.
fn lost_and_found(volume: &Volume) -> Result<Inode> {
    let (root, who, name) = (volume.root(), &Credentials::ROOT, b"lost+found");
    let found = match root.lookup(who, name) {
        Err(Error::NotFound) => root.create(who, name, NewNode::Directory, 0o700),
        found => found,
    };
    match found {
        Ok(dir) if dir.metadata()?.kind == FileKind::Directory => Ok(dir),
        Ok(_) | Err(Error::NoSpace | Error::NoInodes | Error::TooManyLinks | Error::LogFull) => {
            Ok(root)
        }
        // The name is taken by an inode of unknown type.
        Err(Error::Corrupt { .. }) => Ok(root),
        Err(error) => Err(error),
    }
}

/// Names a file `#` and its number, with a suffix if that is taken.
fn adopt(home: &Inode, number: u32) -> Result<()> {
    let kind = Inode::get(home.volume(), number).metadata()?.kind;
    let mut dir = home.lock()?;
    let mut name = format!("#{number}");
    let mut suffix = 0;
    while dir.find(name.as_bytes())?.is_some() {
        suffix += 1;
        name = format!("#{number}.{suffix}");
    }
    add_entry(&mut dir, &name, number, kind)
}

/// Adds an entry. Repair has no clock, so the directory keeps its times.
fn add_entry(dir: &mut Locked, name: &str, inode: u32, kind: FileKind) -> Result<()> {
    let DiskInode { mtime, ctime, .. } = dir.disk;
    dir.transact(|dir, tx| {
        dir.add_entry(tx, name.as_bytes(), inode, kind)?;
        (dir.disk.mtime, dir.disk.ctime) = (mtime, ctime);
        dir.store(tx)
    })
}
