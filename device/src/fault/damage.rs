//! The faults that alter data on its way to or from the disk. They may block and allocate.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;

use crate::disk::{Change, Disk};
use crate::powercut::Tear;
use crate::sys::{Segment, segment};

/// Reads with some bits flipped. The disk keeps the right data.
pub(crate) fn corrupt_read(
    disk: &Disk,
    range: &Range<u64>,
    to: &[Segment],
    bits: &BTreeSet<u64>,
) -> io::Result<()> {
    let mut bytes = read(disk, range)?;
    flip(&mut bytes, bits);
    segment::scatter(to, &bytes);
    Ok(())
}

/// Writes with some bits flipped. The guest's buffers keep the right data.
pub(crate) fn corrupt_write(
    disk: &Disk,
    range: &Range<u64>,
    from: &[Segment],
    bits: &BTreeSet<u64>,
    durable: bool,
) -> io::Result<()> {
    let mut bytes = gather(from);
    flip(&mut bytes, bits);
    disk.change(
        range,
        Change::Write(&[bytes.as_mut_slice().into()]),
        durable,
    )
}

/// Stores part of a write. Blocks that the part does not reach are not written at all.
pub(crate) fn tear(
    disk: &Disk,
    range: &Range<u64>,
    from: &[Segment],
    tear: Tear,
    block: usize,
    durable: bool,
) -> io::Result<()> {
    let mut bytes = read(disk, range)?;
    tear.apply(&gather(from), &mut bytes);
    let mut runs: Vec<Range<usize>> = Vec::new();
    for part in tear.stored(bytes.len()) {
        let blocks = part.start / block * block..part.end.next_multiple_of(block);
        match runs.last_mut() {
            Some(last) if last.end >= blocks.start => last.end = blocks.end,
            _ => runs.push(blocks),
        }
    }
    runs.into_iter().try_for_each(|run| {
        let place = range.start + run.start as u64..range.start + run.end as u64;
        disk.change(
            &place,
            Change::Write(&[bytes[run].as_mut().into()]),
            durable,
        )
    })
}

fn read(disk: &Disk, range: &Range<u64>) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    disk.image.read(range, &[bytes.as_mut_slice().into()])?;
    Ok(bytes)
}

fn gather(from: &[Segment]) -> Vec<u8> {
    let mut bytes = vec![0; segment::total_len(from)];
    segment::gather(from, &mut bytes);
    bytes
}

fn flip(bytes: &mut [u8], bits: &BTreeSet<u64>) {
    for bit in bits {
        bytes[(bit / 8) as usize] ^= 1 << (bit % 8);
    }
}
