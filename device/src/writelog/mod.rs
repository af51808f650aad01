//! Write logs in the format of Linux's dm-log-writes, which QEMU's blklogwrites also uses.
//!
//! The first sector holds the superblock: u64 magic, u64 version, u64 entries, u32 sector size.
//! Each entry is one sector holding u64 sector, u64 sectors, u64 flags and u64 mark length, then
//! the mark's text; its data follows, unless it is a discard. All is little-endian, and counted
//! in the log's own sector size.
//!
//! A *timed* log also keeps each request's [`Flight`](crate::powercut::Flight), in bytes that
//! other readers skip. A time of 0 stands for none.
//!
//! | sector | byte | u64 |
//! |---|---|---|
//! | superblock | 32 | the text `faultblk` |
//! | | 40, 48 | the physical block size, and the linger time in nanoseconds |
//! | | 56, 64 | the size and the hash of the base: its [`Fingerprint`] |
//! | | 72 | 1 until the writer has closed the log |
//! | | 80, 88 | the disk's number and the count of disks, if several were recorded together |
//! | write, discard or flush | 40, 48 | submitted, completed |
//! | mark | 0 | its time, in place of a sector number that it does not need |

mod format;
mod reader;
mod recording;
mod writer;

pub use format::{Flags, MAX_MARK};
pub use reader::{Entry, Error, Reader, Uncounted};
pub use recording::{Fingerprint, Origin, Recording};
pub use writer::Writer;

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use super::format::HEADER;
    use super::*;
    use crate::powercut::Flight;

    fn sample(sector: u32) -> Vec<u8> {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut log = Writer::create(file.path(), sector).unwrap();
        log.write(8192, &[7; 4096], Flags::FUA).unwrap();
        log.mark("synced").unwrap();
        log.discard(0, 1 << 40, Flags::NONE).unwrap();
        log.flush().unwrap();
        log.zeroes(4096, 8192, Flags::NONE).unwrap();
        drop(log);
        std::fs::read(file.path()).unwrap()
    }

    fn read(bytes: &[u8]) -> Result<Vec<Entry>, Error> {
        Reader::new(Cursor::new(bytes))?.collect()
    }

    #[test]
    fn what_is_written_is_read_back_at_any_sector_size() {
        for sector in [512, 4096] {
            let bytes = sample(sector);
            let entries = read(&bytes).unwrap();
            let found: Vec<_> = entries
                .iter()
                .map(|e| (e.offset, e.len, e.flags.bits()))
                .collect();
            assert_eq!(
                found,
                [
                    (8192, 4096, 2),
                    (0, 0, 8),
                    (0, 1 << 40, 4),
                    (0, 0, 1),
                    (4096, 8192, 0)
                ]
            );
            assert_eq!(entries[1].mark.as_deref(), Some("synced"));
            assert_eq!(entries[2].data_at, None);
            assert_eq!(
                bytes[entries[0].data_at.unwrap() as usize..][..4096],
                [7; 4096]
            );
            assert_eq!(bytes[entries[4].data_at.unwrap() as usize..], [0; 8192]);
        }
    }

    #[test]
    fn truncated_and_foreign_logs_are_named() {
        let bytes = sample(512);
        for len in (HEADER..bytes.len()).step_by(97) {
            assert!(matches!(
                read(&bytes[..len]),
                Err(Error::Truncated { entries: 5, .. })
            ));
        }
        assert!(matches!(read(b""), Err(Error::Foreign)));
        assert!(matches!(read(&[1; 4096]), Err(Error::Foreign)));
        assert!(matches!(read(&[0x1f, 0x8b, 8]), Err(Error::Compressed)));
    }

    #[test]
    fn times_are_kept_where_other_readers_do_not_look() {
        let flights = [
            Some(Flight::new(1, None)),
            Some(Flight::new(2, Some(2))),
            Some(Flight::new(2, Some(7))),
            None,
        ];
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut log = Writer::create_timed(file.path(), 512, Recording::default()).unwrap();
        for (index, flight) in flights.into_iter().enumerate() {
            log.set_flight(flight);
            match index {
                0 => log.discard(512, 512, Flags::NONE).unwrap(),
                1 => log.mark(&"m".repeat(MAX_MARK)).unwrap(),
                _ => log.flush().unwrap(),
            }
        }
        drop(log);
        let bytes = std::fs::read(file.path()).unwrap();
        let entries = read(&bytes).unwrap();
        assert_eq!(
            Vec::from_iter(entries.iter().map(|entry| entry.flight)),
            flights
        );
        assert_eq!(
            (entries[1].offset, entries[1].mark.as_ref().unwrap().len()),
            (0, MAX_MARK)
        );
        // replay-log takes any other entry for damage.
        assert_eq!([1, 3, 4].map(|sector| bytes[sector * 512 + HEADER]), [0; 3]);
        let reader = Reader::new(Cursor::new(bytes)).unwrap();
        assert!(reader.knows_overlap() && reader.origin() == Origin::Faultblk);
    }

    #[test]
    fn entries_past_the_count_are_used_unless_they_may_be_an_older_logs() {
        let with_count = |count: u8, len: usize| {
            let mut bytes = sample(512);
            bytes[16] = count;
            bytes.resize(len, 0);
            let mut reader = Reader::new(Cursor::new(bytes)).unwrap().with_uncounted();
            let read = reader.by_ref().map(Result::unwrap).count();
            assert!(!reader.knows_overlap() && reader.origin() == Origin::Unknown);
            (read, reader.uncounted().used, reader.uncounted().ignored)
        };
        let len = sample(512).len();
        assert_eq!(with_count(5, len + 4096), (5, 0, 0));
        assert_eq!(with_count(4, len), (5, 1, 0));
        assert_eq!(with_count(4, len + 4096), (5, 1, 0));
        assert_eq!(with_count(4, len - 1), (4, 0, 0));
        assert_eq!(with_count(2, len), (2, 0, 3));

        let mut bytes = sample(4096);
        bytes[..HEADER].fill(0);
        assert!(matches!(read(&bytes), Err(Error::NoSuperblock)));
        assert!(matches!(read(&[0; 8192]), Err(Error::Foreign)));
    }

    #[test]
    fn linux_is_known_by_its_closing_mark_and_nothing_after_that_is_read() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut log = Writer::create(file.path(), 512).unwrap();
        log.mark("dm-log-writes-end").unwrap();
        log.write(0, &[1; 512], Flags::NONE).unwrap();
        drop(log);
        let mut bytes = std::fs::read(file.path()).unwrap();
        bytes[16] = 1;
        let mut reader = Reader::new(Cursor::new(bytes)).unwrap().with_uncounted();
        assert_eq!(
            (reader.by_ref().count(), reader.origin()),
            (1, Origin::Linux)
        );
    }

    #[test]
    fn only_a_log_is_replaced() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(file.path(), "a thesis").unwrap();
        assert!(Writer::create(file.path(), 512).is_err());
        assert_eq!(std::fs::read(file.path()).unwrap(), b"a thesis");
        std::fs::write(file.path(), sample(512)).unwrap();
        let _first = Writer::create(file.path(), 512).unwrap();
        assert_eq!(Reader::open(file.path()).unwrap().count(), 0);
        assert!(Writer::create(file.path(), 512).is_err(), "it is in use");
    }
}
