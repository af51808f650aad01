//! Finds and reads the data in a file, and skips its holes.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::fs::{SeekFrom, seek};
use rustix::io::Errno;

/// The most that [`read`] reads at once. Every unit divides it.
const CHUNK: u64 = 256 << 10;

/// The parts of `range` that may hold data, widened to multiples of `unit`. Where the host cannot
/// tell, as on a block device, all of it may. This moves the file's position.
pub fn extents(file: &File, range: Range<u64>, unit: u64) -> impl Iterator<Item = Range<u64>> {
    let Range { mut start, end } = range;
    std::iter::from_fn(move || {
        let data = match (start < end).then(|| seek(file, SeekFrom::Data(start)))? {
            Err(Errno::NXIO) => return None,
            found => Some(found.unwrap_or(start)).filter(|&data| data < end)?,
        };
        let hole = seek(file, SeekFrom::Hole(data)).unwrap_or(end);
        let part =
            (data / unit * unit).max(start)..hole.max(data + 1).next_multiple_of(unit).min(end);
        start = part.end;
        Some(part)
    })
}

/// Reads at least the [`extents`], in chunks with their offsets. Bytes past the end of the file are zeros.
pub fn read(
    file: &File,
    range: Range<u64>,
    unit: u64,
) -> impl Iterator<Item = io::Result<(u64, Vec<u8>)>> {
    // Finding the next hole can cost as much as the whole file, so a short range is just read.
    let parts = match range.end.saturating_sub(range.start) <= CHUNK {
        true => vec![range],
        false => extents(file, range, unit).collect(),
    };
    parts.into_iter().flat_map(move |Range { start, end }| {
        (start..end).step_by(CHUNK as usize).map(move |offset| {
            let (mut chunk, mut filled) = (vec![0; (end - offset).min(CHUNK) as usize], 0);
            while filled < chunk.len() {
                match file.read_at(&mut chunk[filled..], offset + filled as u64)? {
                    0 => break,
                    count => filled += count,
                }
            }
            Ok((offset, chunk))
        })
    })
}

/// Whether a hole could stand for `bytes`.
pub fn is_zero(bytes: &[u8]) -> bool {
    static ZEROS: [u8; 4096] = [0; 4096];
    let mut pages = bytes.chunks(ZEROS.len());
    pages.all(|page| page == &ZEROS[..page.len()])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holes_are_skipped_and_the_last_unit_is_padded() {
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(b"one", 5).unwrap();
        file.write_all_at(b"two", 1 << 40).unwrap();
        let chunks = read(&file, 0..1 << 41, 4096).map(Result::unwrap);
        let [(0, first), (at, last)] = &Vec::from_iter(chunks)[..] else {
            panic!("there are two extents");
        };
        assert_eq!((&first[5..8], *at), (&b"one"[..], 1 << 40));
        assert!(last.len() == 4096 && last.starts_with(b"two") && is_zero(&last[3..]));
        assert_eq!(extents(&file, 1 << 20..1 << 30, 1).count(), 0);
    }
}
