//! A file's bytes: reading, writing and changing the size.
//!
//! A block that was never written is a hole and reads as zeros. Nothing is assumed of what lies
//! past the end of a file: it is cleared when the file grows over it.

use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use super::{Inode, Locked, Mapping};
use crate::access::Credentials;
use crate::error::{Error, Result, require};
use crate::log::Transaction;
use crate::metadata::FileKind;
use crate::util::until_nul;

/// How far a sequential reader's blocks are fetched before it asks.
const READ_AHEAD_BYTES: u64 = 128 << 10;

impl Inode {
    /// Reads from `offset`, filling `data` unless the file ends first. Returns the bytes read.
    ///
    /// Like the other calls on a file's contents, this leaves permission to [`Inode::access`].
    pub fn read_at(&self, offset: u64, data: &mut [u8]) -> Result<usize> {
        let mut file = self.lock_regular()?;
        let count = file.read(offset, data)?;
        if file.fs.options.atime && !self.volume.is_read_only() {
            file.disk.atime = file.fs.clock.now();
            file.transact(Locked::store)?;
            drop(file);
            self.volume.sync_unless_lazy()?;
        }
        Ok(count)
    }

    /// Writes at `offset`, and returns the bytes written. They are fewer than were offered if the
    /// write failed part-way; writing the rest tells why.
    pub fn write_at(&self, who: &Credentials, offset: u64, data: &[u8]) -> Result<usize> {
        let written = self.write(who, Some(offset), data)?;
        Ok((written.end - written.start) as usize)
    }

    /// Writes all of `data` at `offset`, or says why not.
    pub fn write_all_at(&self, who: &Credentials, offset: u64, data: &[u8]) -> Result<()> {
        let mut done = 0;
        while done < data.len() {
            done += self.write_at(who, offset + done as u64, &data[done..])?;
        }
        Ok(())
    }

    /// Writes at `offset`, or else at the end. Returns the part of the file that was written.
    pub(crate) fn write(
        &self,
        who: &Credentials,
        offset: Option<u64>,
        data: &[u8],
    ) -> Result<Range<u64>> {
        let mut file = self.lock_regular()?;
        let offset = offset.unwrap_or(file.disk.size);
        if data.is_empty() {
            return Ok(offset..offset);
        }
        let room = file.layout().max_file_size().saturating_sub(offset);
        require(room > 0, Error::FileTooLarge)?;
        let data = &data[..room.min(data.len() as u64) as usize];
        file.prepare_to_grow(offset)?;
        who.drop_set_id(&mut file.disk);
        let count = file.write_in_steps(offset, data)?;
        drop(file);
        self.volume.complete()?;
        Ok(offset..offset + count as u64)
    }

    /// Sets the file's size. Growing leaves a hole.
    pub fn truncate(&self, who: &Credentials, size: u64) -> Result<()> {
        let mut file = self.lock_regular()?;
        let layout = file.layout();
        require(size <= layout.max_file_size(), Error::FileTooLarge)?;
        file.prepare_to_grow(size)?;
        // The size changes at once. After a crash, the flag tells the next mount to free the blocks.
        file.disk.truncating = layout.blocks_for(size) < layout.blocks_for(file.disk.size);
        file.disk.size = size;
        who.drop_set_id(&mut file.disk);
        file.transact(Locked::store_modified)?;
        let trimmed = if file.disk.truncating {
            file.trim()
        } else {
            Ok(())
        };
        drop(file);
        self.volume.complete().and(trimmed)
    }

    /// The target of a symbolic link.
    pub fn read_link(&self) -> Result<Vec<u8>> {
        let mut link = self.lock()?;
        require(link.disk.kind == FileKind::Symlink, Error::Invalid)?;
        let mut target = vec![0; link.disk.size as usize];
        link.read(0, &mut target)?;
        target.truncate(until_nul(&target).len());
        Ok(target)
    }

    /// The first offset from `offset` on that is not in a hole, if there is one.
    pub fn next_data(&self, offset: u64) -> Result<Option<u64>> {
        let file = self.lock_regular()?;
        if offset < file.disk.size {
            file.seek(offset, true)
        } else {
            Ok(None)
        }
    }

    /// The first offset from `offset` on that is in a hole, or else the end of the file. `None`
    /// means that `offset` is not in the file.
    pub fn next_hole(&self, offset: u64) -> Result<Option<u64>> {
        let file = self.lock_regular()?;
        if offset >= file.disk.size {
            return Ok(None);
        }
        Ok(file.seek(offset, false)?.or(Some(file.disk.size)))
    }

    fn lock_regular(&self) -> Result<Locked<'_>> {
        let file = self.lock()?;
        match file.disk.kind {
            FileKind::File => Ok(file),
            FileKind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::Invalid),
        }
    }
}

impl Locked<'_> {
    pub(crate) fn read(&mut self, offset: u64, data: &mut [u8]) -> Result<usize> {
        let length = self.disk.size.saturating_sub(offset).min(data.len() as u64) as usize;
        let end = offset + length as u64;
        let sequential = offset == self.state.read_position;
        let horizon = if sequential {
            end.saturating_add(READ_AHEAD_BYTES)
        } else {
            end
        };
        self.state.read_position = end;

        let mut done = 0;
        while done < length {
            let (index, within, count) = self.piece(offset + done as u64, length - done);
            let piece = &mut data[done..done + count];
            match self.map(index)? {
                Mapping::HoleUntil(_) => piece.fill(0),
                Mapping::Block(block) => {
                    if !self.state.read_ahead_failed && !self.fs.log.cache.contains(block) {
                        // The bad block may be one that the caller never reads, so ignore the error.
                        self.state.read_ahead_failed = self.read_ahead(index, horizon).is_err();
                    }
                    piece.copy_from_slice(&self.fs.log.cache.read(block)?[within..][..count]);
                }
            }
            done += count;
        }
        Ok(length)
    }

    /// Fetches, in one batch, the file's blocks from `index` up to the byte offset `horizon`.
    fn read_ahead(&self, mut index: u64, horizon: u64) -> Result<()> {
        let cache = &self.fs.log.cache;
        let end = self.layout().blocks_for(horizon.min(self.disk.size));
        let end = end.min(index + cache.prefetch_limit() as u64);
        let mut blocks = Vec::new();
        while index < end {
            match self.map(index)? {
                Mapping::Block(block) => {
                    blocks.push(block);
                    index += 1;
                }
                Mapping::HoleUntil(next) => index = next,
            }
        }
        if blocks.len() > 1 {
            cache.prefetch(&blocks)
        } else {
            Ok(())
        }
    }

    /// Writes within one block, growing the file if need be. The caller stores the inode.
    pub(crate) fn write_piece(
        &mut self,
        tx: &mut Transaction,
        offset: u64,
        data: &[u8],
    ) -> Result<()> {
        let (index, within, _) = self.piece(offset, data.len());
        let block = self.map_or_allocate(tx, index)?;
        // `replace` cannot be undone. That is safe in a regular file, where nothing later can fail.
        if self.disk.kind == FileKind::File && data.len() == self.layout().block_size as usize {
            tx.replace(block, data)?;
        } else {
            tx.write(block, within, data)?;
        }
        self.disk.size = self.disk.size.max(offset + data.len() as u64);
        Ok(())
    }

    /// Writes `data` in transactions that each fill the log. Fails only if nothing was written.
    fn write_in_steps(&mut self, offset: u64, data: &[u8]) -> Result<usize> {
        let layout = self.layout();
        let mut done = 0;
        while done < data.len() {
            let (position, rest) = (offset + done as u64, &data[done..]);
            // At worst: the inode, the data, two chains of indirect blocks, and a different bitmap
            // block for each block allocated.
            let data_blocks = layout.blocks_for(rest.len() as u64) as usize + 1;
            let room = 1 + 2 * (data_blocks + 2 * layout.spec().depth());
            match self.transact_partly(room, |file, tx| file.write_some(tx, position, rest)) {
                Ok(count) => done += count,
                Err(error) if done == 0 => return Err(error),
                Err(_) => break,
            }
        }
        Ok(done)
    }

    /// Writes block by block until the transaction is full. Fails only if nothing was written.
    fn write_some(&mut self, tx: &mut Transaction, offset: u64, data: &[u8]) -> Result<usize> {
        let mut done = 0;
        while done < data.len() {
            let position = offset + done as u64;
            let (_, _, count) = self.piece(position, data.len() - done);
            let before = self.disk;
            match tx.attempt(|tx| self.write_piece(tx, position, &data[done..done + count])) {
                Ok(()) => done += count,
                Err(error) if done == 0 => return Err(error),
                Err(_) => {
                    self.disk = before;
                    break;
                }
            }
        }
        self.store_modified(tx)?;
        Ok(done)
    }

    /// Makes sure that the bytes from the end of the file up to `offset` will read as zeros. This
    /// changes nothing that can be seen, so it need not share a transaction with the growth.
    fn prepare_to_grow(&mut self, offset: u64) -> Result<()> {
        let leaves_gap = offset > self.disk.size;
        if leaves_gap || self.disk.truncating {
            self.trim()?;
        }
        let (index, within, count) = self.piece(self.disk.size, usize::MAX);
        if leaves_gap
            && within > 0
            && let Mapping::Block(block) = self.map(index)?
        {
            self.transact(|_, tx| tx.write(block, within, &vec![0; count]))?;
        }
        Ok(())
    }

    /// The block that holds `offset`, the offset in it, and how much of `length` it holds.
    fn piece(&self, offset: u64, length: usize) -> (u64, usize, usize) {
        let block_size = u64::from(self.layout().block_size);
        let within = (offset % block_size) as usize;
        (
            offset / block_size,
            within,
            length.min(block_size as usize - within),
        )
    }
}
