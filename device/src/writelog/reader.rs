//! Reads a log entry by entry, in constant memory, trusting nothing in it.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::path::Path;
use std::time::Duration;

use super::format::{
    COMPLETED_AT, Flags, HEADER, MAGIC, SUBMITTED_AT, TIMED_HEADER, VERSION, is_sector_size,
};
use super::recording::{Fingerprint, Origin, Recording};
use crate::powercut::Flight;

const KNOWN_FLAGS: u64 = 31;
/// The mark with which Linux closes a log.
const LINUX_END: &str = "dm-log-writes-end";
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
    /// It has entries, but its first sector was never written.
    #[error(
        "the log has no superblock, as when QEMU is killed before the guest's first flush: let QEMU exit by itself, or set log-super-update-interval=1"
    )]
    NoSuperblock,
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
    /// When it was in flight. `None` if the log does not tell, and for the entries that the device
    /// itself adds at a power cut or a disconnect.
    pub flight: Option<Flight>,
}

/// The whole entries that follow those that the superblock counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Uncounted {
    /// How many were read as part of the log, whose writer was killed before it counted them.
    pub used: u64,
    /// How many were left out, because they may belong to an older log in the same file.
    pub ignored: u64,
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
    recording: Option<Recording>,
    origin: Origin,
    /// Whether to look past the count on reaching it.
    seeks_uncounted: bool,
    uncounted: Uncounted,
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
        let header = read_header(&mut source, 0, size)?;
        let [magic, version, entries, sector_size, recording @ ..] = words(&header);
        let recording = Recording::decode(recording);
        let sector_size = sector_size as u32;
        if header.starts_with(&GZIP_MAGIC) {
            Err(Error::Compressed)
        } else if magic == 0 && lacks_superblock(&mut source, size)? {
            Err(Error::NoSuperblock)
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
                recording,
                origin: recording.map_or(Origin::Unknown, |_| Origin::Faultblk),
                seeks_uncounted: false,
                uncounted: Uncounted::default(),
            })
        }
    }

    /// Goes on past the superblock's count, into the entries that a killed writer left there.
    /// [`uncounted`](Self::uncounted) says afterwards what was found.
    #[must_use]
    pub fn with_uncounted(self) -> Self {
        Self {
            seeks_uncounted: true,
            ..self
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

    /// Whether the log tells which requests were in flight together.
    pub fn knows_overlap(&self) -> bool {
        self.recording.is_some()
    }

    /// What the log says about how it was recorded, if this device wrote it.
    pub fn recording(&self) -> Option<Recording> {
        self.recording
    }

    /// The `--linger` that it was recorded with. Without one, a missing wait may not show.
    pub fn linger(&self) -> Option<Duration> {
        self.recording?.linger
    }

    /// The physical block size that the driver was told, if the log says.
    pub fn physical_block_size(&self) -> Option<u32> {
        self.recording?.physical_block_size
    }

    /// The size of the disk when the log began, if the log says.
    pub fn disk_size(&self) -> Option<u64> {
        Some(self.recording?.base?.size)
    }

    /// Whether a disk of `size` bytes may be the one on which the log began. `read_at` fills a
    /// buffer from an offset. Bytes past the recorded size do not count, and any disk matches a
    /// log that has no [`Fingerprint`].
    pub fn matches_base(
        &self,
        size: u64,
        read_at: impl FnMut(u64, &mut [u8]) -> io::Result<()>,
    ) -> io::Result<bool> {
        match self.recording.and_then(|recording| recording.base) {
            Some(base) => Ok(base.size <= size && Fingerprint::of(base.size, read_at)? == base),
            None => Ok(true),
        }
    }

    /// Who wrote the log, as far as the entries read so far show.
    pub fn origin(&self) -> Origin {
        self.origin
    }

    /// What lay past the count, once all entries have been read [`with_uncounted`](Self::with_uncounted).
    pub fn uncounted(&self) -> Uncounted {
        self.uncounted
    }

    /// Counts the whole entries from here on. Our own logs start empty, so all of theirs are used.
    /// QEMU does not empty its file, but updates the count at each flush: so a flush or a mark
    /// here suggests an older, longer log.
    fn scan_uncounted(&mut self) -> Result<Uncounted, Error> {
        let start = self.position;
        let (mut found, mut may_be_stale) = (0, false);
        while is_entry(&read_header(&mut self.source, self.position, self.size)?) {
            match self.read_entry() {
                Ok(entry) => {
                    may_be_stale |= entry.flags.contains(Flags::FLUSH) || entry.mark.is_some()
                }
                Err(Error::Io(error)) => return Err(error.into()),
                Err(_) => break,
            }
            found += 1;
        }
        self.position = start;
        Ok(match may_be_stale && !self.knows_overlap() {
            true => Uncounted {
                used: 0,
                ignored: found,
            },
            false => Uncounted {
                used: found,
                ignored: 0,
            },
        })
    }

    /// Only Linux flags metadata, joins a flush to data, or closes its log with a mark.
    fn note_origin(&mut self, entry: &Entry) {
        let is_end = entry.mark.as_deref() == Some(LINUX_END);
        let has_preflush = entry.flags.contains(Flags::FLUSH) && entry.len > 0;
        if self.origin == Origin::Unknown
            && (is_end || has_preflush || entry.flags.contains(Flags::METADATA))
        {
            self.origin = Origin::Linux;
        }
        self.seeks_uncounted &= !is_end;
    }

    fn read_entry(&mut self) -> Result<Entry, Error> {
        let index = self.index;
        let corrupt = |why| Error::Corrupt { entry: index, why };
        let unit = u64::from(self.sector_size);
        let header_at = self.skip(unit)?;
        let header = words(&read_header(&mut self.source, header_at, self.size)?);
        let [sector, sectors, flags, mark_len, ..] = header;
        if flags & !KNOWN_FLAGS != 0 {
            return Err(corrupt("it has unknown flags"));
        }
        let flags = Flags(flags);
        let (submitted, completed) = match flags.contains(Flags::MARK) {
            true => (sector, sector),
            false => (header[SUBMITTED_AT / 8], header[COMPLETED_AT / 8]),
        };
        let flight = (self.knows_overlap() && submitted > 0)
            .then(|| Flight::new(submitted, (completed > 0).then_some(completed)));
        if flight.is_some() && !flags.contains(Flags::MARK) && (1..=submitted).contains(&completed)
        {
            return Err(corrupt("it was answered before it was submitted"));
        }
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
            self.source
                .seek(SeekFrom::Start(header_at + HEADER as u64))?;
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
            flight,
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
        if self.index == self.entries && std::mem::take(&mut self.seeks_uncounted) {
            match self.scan_uncounted() {
                Ok(uncounted) => self.uncounted = uncounted,
                Err(error) => return Some(Err(error)),
            }
        }
        if self.index >= self.entries.saturating_add(self.uncounted.used) {
            return None;
        }
        let entry = self.read_entry();
        match &entry {
            Ok(entry) => {
                self.index += 1;
                self.note_origin(entry);
            }
            Err(_) => (self.index, self.seeks_uncounted) = (u64::MAX, false),
        }
        Some(entry)
    }
}

/// Reads the start of the sector at `offset`. What lies past the file's `size` reads as zeros.
fn read_header(
    source: &mut (impl Read + Seek),
    offset: u64,
    size: u64,
) -> io::Result<[u8; TIMED_HEADER]> {
    let mut header = [0; TIMED_HEADER];
    source.seek(SeekFrom::Start(offset))?;
    source
        .read_exact(&mut header[..size.saturating_sub(offset).min(TIMED_HEADER as u64) as usize])?;
    Ok(header)
}

/// Whether a sector that no count vouches for looks like an entry: not blank, and padded with zeros.
fn is_entry(header: &[u8; TIMED_HEADER]) -> bool {
    let [_, sectors, flags, mark_len, padding, ..] = words(header);
    let is_padded = Flags(flags) == Flags::MARK || mark_len | padding == 0;
    flags & !KNOWN_FLAGS == 0 && sectors | flags != 0 && is_padded
}

/// Whether a first entry stands where one of the usual sector sizes would put it.
fn lacks_superblock(source: &mut (impl Read + Seek), size: u64) -> io::Result<bool> {
    for offset in [512, 1024, 2048, 4096] {
        let header = read_header(source, offset, size)?;
        if header != [0; TIMED_HEADER] {
            return Ok(is_entry(&header));
        }
    }
    Ok(false)
}

fn words(header: &[u8; TIMED_HEADER]) -> [u64; TIMED_HEADER / 8] {
    std::array::from_fn(|index| u64::from_le_bytes(header.as_chunks().0[index]))
}
