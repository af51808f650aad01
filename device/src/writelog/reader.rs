//! Reads a log entry by entry, in constant memory, trusting nothing in it.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;

use super::format::{Flags, HEADER, MAGIC, VERSION, is_sector_size};

const KNOWN_FLAGS: u64 = 31;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// Why a log cannot be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The host could not read the file.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// It is some other kind of file.
    #[error("not a dm-log-writes log: it does not start with that format's magic number")]
    Foreign,
    /// It is a gzip file.
    #[error("not a dm-log-writes log, but a gzip file: unpack it first")]
    Compressed,
    /// The superblock names an unknown version.
    #[error("the log has format version {0}, and only version 1 is known")]
    Version(u64),
    /// The superblock names an impossible sector size.
    #[error("the log's sector size, {0}, is not a power of two from 64 bytes to 8 MiB")]
    SectorSize(u32),
    /// The file ends early.
    #[error("the log is truncated: only {entry} of its {entries} entries are whole")]
    Truncated {
        /// The first entry that is not whole, from 0.
        entry: u64,
        /// How many the superblock promises.
        entries: u64,
    },
    /// An entry makes no sense.
    #[error("entry {entry} of the log is corrupt: {why}")]
    Corrupt {
        /// Which, from 0.
        entry: u64,
        /// What is wrong with it.
        why: &'static str,
    },
}

/// One entry, without its data.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// Its place in the log, from 0.
    pub index: u64,
    /// The first byte of the disk that it covers.
    pub offset: u64,
    /// How many bytes it covers: none for a mark or a bare flush. `offset + len` fits a `u64`.
    pub len: u64,
    /// What it does.
    pub flags: Flags,
    /// Where its `len` bytes of data are in the log file, if it has any.
    pub data_at: Option<u64>,
    /// Its text, if it is a mark.
    pub mark: Option<String>,
}

/// An iterator over the entries of a log. It ends after the first error.
#[derive(Debug)]
pub struct Reader<R> {
    source: R,
    size: u64,
    sector_size: u32,
    entries: u64,
    index: u64,
    position: u64,
}

impl Reader<File> {
    /// Opens a log in a file or on a block device.
    pub fn open(path: impl AsRef<Path>) -> Result<Self, Error> {
        Self::new(File::open(path)?)
    }
}

impl<R: Read + Seek> Reader<R> {
    /// Checks the superblock at the start of `source`.
    pub fn new(mut source: R) -> Result<Self, Error> {
        let size = source.seek(SeekFrom::End(0))?;
        source.rewind()?;
        let mut header = [0; HEADER];
        source.read_exact(&mut header[..size.min(HEADER as u64) as usize])?;
        let [magic, version, entries, sector_size] = words(&header);
        let sector_size = sector_size as u32;
        if header.starts_with(&GZIP_MAGIC) {
            Err(Error::Compressed)
        } else if magic != MAGIC {
            Err(Error::Foreign)
        } else if size < HEADER as u64 {
            Err(Error::Truncated { entry: 0, entries })
        } else if version != VERSION {
            Err(Error::Version(version))
        } else if !is_sector_size(sector_size) {
            Err(Error::SectorSize(sector_size))
        } else {
            Ok(Self {
                source,
                size,
                sector_size,
                entries,
                index: 0,
                position: sector_size.into(),
            })
        }
    }

    /// The unit of the log, in bytes. Every entry covers whole sectors.
    pub fn sector_size(&self) -> u32 {
        self.sector_size
    }

    /// How many entries the superblock promises. A damaged log may hold far fewer.
    pub fn entries(&self) -> u64 {
        self.entries
    }

    fn read_entry(&mut self) -> Result<Entry, Error> {
        let index = self.index;
        let corrupt = |why| Error::Corrupt { entry: index, why };
        let unit = u64::from(self.sector_size);
        let header_at = self.skip(unit)?;
        let mut header = [0; HEADER];
        self.source.seek(SeekFrom::Start(header_at))?;
        self.source.read_exact(&mut header)?;

        let [sector, sectors, flags, mark_len] = words(&header);
        if flags & !KNOWN_FLAGS != 0 {
            return Err(corrupt("it has unknown flags"));
        }
        let flags = Flags(flags);
        // Linux leaves a meaningless sector in entries that cover nothing.
        let sector = if sectors == 0 { 0 } else { sector };
        if sector
            .checked_add(sectors)
            .and_then(|end| end.checked_mul(unit))
            .is_none()
        {
            return Err(corrupt("its sectors lie beyond any disk"));
        }
        let (offset, len) = (sector * unit, sectors * unit);

        let mut mark = None;
        if flags.contains(Flags::MARK) {
            if mark_len > unit - HEADER as u64 {
                return Err(corrupt("its mark is longer than a sector"));
            }
            let mut text = vec![0; mark_len as usize];
            self.source.read_exact(&mut text)?;
            mark = Some(
                String::from_utf8_lossy(&text)
                    .trim_end_matches('\0')
                    .to_owned(),
            );
        }
        let has_data = len > 0 && !flags.contains(Flags::DISCARD);
        let data_at = has_data.then(|| self.skip(len)).transpose()?;
        Ok(Entry {
            index,
            offset,
            len,
            flags,
            data_at,
            mark,
        })
    }

    /// Steps over `len` bytes, which the file must hold, and returns where they start.
    fn skip(&mut self, len: u64) -> Result<u64, Error> {
        let start = self.position;
        let end = start.checked_add(len).filter(|&end| end <= self.size);
        self.position = end.ok_or(Error::Truncated {
            entry: self.index,
            entries: self.entries,
        })?;
        Ok(start)
    }
}

impl<R: Read + Seek> Iterator for Reader<R> {
    type Item = Result<Entry, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.index == self.entries {
            return None;
        }
        let entry = self.read_entry();
        self.index = if entry.is_ok() {
            self.index + 1
        } else {
            self.entries
        };
        Some(entry)
    }
}

fn words(header: &[u8; HEADER]) -> [u64; 4] {
    std::array::from_fn(|index| u64::from_le_bytes(header.as_chunks().0[index]))
}
