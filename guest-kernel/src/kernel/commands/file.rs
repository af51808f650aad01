//! An open file as commands use it: read in whole pieces, named in every error, and closed when
//! dropped. The name `-` is the standard input or output.

use alloc::{format, vec};

use fs_core::{Fd, OpenFlags, SeekFrom};
use guest_kernel::seeded;

use crate::calls::{Caller, STDIN, STDOUT};
use crate::failure::{Context, Outcome};

/// The most that a command reads or writes in one call.
const PIECE_BYTES: usize = 256 << 10;

pub(super) struct File<'a> {
    /// A forked process, so that dropping it closes the descriptor.
    caller: Caller,
    fd: Fd,
    name: &'a [u8],
}

impl<'a> File<'a> {
    pub(super) fn reader(caller: &Caller, name: &'a [u8]) -> Outcome<Self> {
        Self::new(caller, name, STDIN, |caller| {
            caller.open(name, OpenFlags::READ)
        })
    }

    /// Makes the file, or empties it.
    pub(super) fn create(caller: &Caller, name: &'a [u8]) -> Outcome<Self> {
        Self::new(caller, name, STDOUT, |caller| caller.create(name))
    }

    /// Makes the file, or keeps what it holds.
    pub(super) fn update(caller: &Caller, name: &'a [u8]) -> Outcome<Self> {
        let flags = OpenFlags::WRITE | OpenFlags::CREATE;
        Self::new(caller, name, STDOUT, |caller| caller.open(name, flags))
    }

    fn new(
        caller: &Caller,
        name: &'a [u8],
        standard: Fd,
        open: impl FnOnce(&mut Caller) -> fs_core::Result<Fd>,
    ) -> Outcome<Self> {
        let mut caller = caller.clone();
        let fd = if name == b"-" {
            standard
        } else {
            open(&mut caller).at(name)?
        };
        Ok(Self { caller, fd, name })
    }

    pub(super) fn seek(&self, offset: u64) -> Outcome {
        self.caller
            .seek(self.fd, SeekFrom::Start(offset))
            .map(drop)
            .at(self.name)
    }

    pub(super) fn truncate(&self, size: u64) -> Outcome {
        self.caller.ftruncate(self.fd, size).at(self.name)
    }

    pub(super) fn write(&self, data: &[u8]) -> Outcome {
        match self.fd {
            STDOUT => super::print(&self.caller, data),
            fd => self.caller.write(fd, data).at(self.name),
        }
    }

    /// Reads until `buffer` is full or the file ends, and returns the part filled.
    pub(super) fn fill<'b>(&self, buffer: &'b mut [u8]) -> Outcome<&'b [u8]> {
        let mut filled = 0;
        while filled < buffer.len() {
            match self
                .caller
                .read(self.fd, &mut buffer[filled..])
                .at(self.name)?
            {
                0 => break,
                count => filled += count,
            }
        }
        Ok(&buffer[..filled])
    }

    /// Gives `action` the rest of the file, as it comes.
    pub(super) fn each_piece(&self, mut action: impl FnMut(&[u8]) -> Outcome) -> Outcome {
        let mut buffer = vec![0; self.buffer_size()];
        loop {
            match self.caller.read(self.fd, &mut buffer).at(self.name)? {
                0 => return Ok(()),
                count => action(&buffer[..count])?,
            }
        }
    }

    /// No larger than the file needs: under emulation, clearing a buffer takes time.
    fn buffer_size(&self) -> usize {
        let metadata = self
            .caller
            .regular_file(self.fd)
            .and_then(|inode| inode.metadata().ok());
        let size = metadata
            .map_or(u64::MAX, |metadata| metadata.size)
            .min(PIECE_BYTES as u64);
        (size as usize + 1).next_multiple_of(4096).min(PIECE_BYTES)
    }

    /// Refuses to write to the file that is being read, which would destroy it or never end.
    pub(super) fn require_other_than(&self, source: &File) -> Outcome {
        let inode = self.caller.regular_file(self.fd);
        if inode.is_some() && inode == source.caller.regular_file(source.fd) {
            return Err("the input and the output are the same file").at(source.name);
        }
        Ok(())
    }

    pub(super) fn copy_from(&self, source: &File) -> Outcome {
        self.require_other_than(source)?;
        source.each_piece(|piece| self.write(piece))
    }

    /// Writes the bytes of `seed` from `start`, a multiple of 8, up to `end`.
    pub(super) fn generate(&self, seed: u64, start: u64, end: u64) -> Outcome {
        let mut buffer = vec![0; (end - start).min(PIECE_BYTES as u64) as usize];
        for offset in (start..end).step_by(PIECE_BYTES) {
            let piece = &mut buffer[..(end - offset).min(PIECE_BYTES as u64) as usize];
            seeded::fill(seed, offset, piece);
            self.write(piece)?;
        }
        Ok(())
    }

    /// Fails unless the file holds the first `size` bytes of `seed`, and no more.
    pub(super) fn verify(&self, seed: u64, size: u64) -> Outcome {
        self.compare(|offset, buffer| {
            let length = (size - offset).min(buffer.len() as u64) as usize;
            seeded::fill(seed, offset, &mut buffer[..length]);
            Ok(length)
        })
    }

    /// Fails, saying where, unless the file holds what `expected` supplies for each offset.
    pub(super) fn compare(
        &self,
        mut expected: impl FnMut(u64, &mut [u8]) -> Outcome<usize>,
    ) -> Outcome {
        let size = self.buffer_size().min(PIECE_BYTES / 2);
        let (mut ours, mut theirs, mut offset) = (vec![0; size], vec![0; size], 0);
        loop {
            let (found, length) = (self.fill(&mut ours)?, expected(offset, &mut theirs)?);
            let wanted = &theirs[..length];
            if found != wanted {
                let same = found.iter().zip(wanted).take_while(|(a, b)| a == b).count();
                let problem = match same {
                    _ if same == found.len() => "ends early",
                    _ if same == wanted.len() => "goes on past the expected end",
                    _ => "differs",
                };
                return Err(format!("{problem} at byte {}", offset + same as u64)).at(self.name);
            } else if length < size {
                return Ok(());
            }
            offset += size as u64;
        }
    }
}
