//! Write logs in the format of Linux's dm-log-writes, which QEMU's blklogwrites also uses.
//!
//! The first sector holds the superblock: u64 magic, u64 version, u64 entries, u32 sector size.
//! Each entry is one sector holding u64 sector, u64 sectors, u64 flags and u64 mark length, then
//! the mark's text; its data follows, unless it is a discard. All is little-endian, and counted
//! in the log's own sector size.

mod format;
mod reader;
mod writer;

pub use format::{Flags, MAX_MARK};
pub use reader::{Entry, Error, Reader};
pub use writer::Writer;

#[cfg(test)]
mod tests {
    use std::io::Cursor;

    use super::format::HEADER;
    use super::*;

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
