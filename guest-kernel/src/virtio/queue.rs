//! The requests in flight on one ring. Nothing here waits.
//!
//! Each request occupies a slot, and each slot has its own descriptors, header and status byte.
//! A slot holds the request's buffer from `submit` until the device gives it back, even if the
//! caller has stopped waiting.

use alloc::vec::Vec;
use core::mem;

use super::ring::{Descriptor, Ring, Used};
use super::{Error, Memory, SECTOR_BYTES};

/// A chain is a header, the data if any, and a status byte (5.2.6).
pub(super) const CHAIN_DESCRIPTORS: u16 = 3;

/// Offsets in a slot's part of `Queue::metadata`, which holds an indirect table, the request's
/// header and its status byte.
const HEADER: usize = CHAIN_DESCRIPTORS as usize * Descriptor::BYTES;
const STATUS: usize = HEADER + 16;
/// Two cache lines, so that the device and the driver do not fight over those of different slots.
const METADATA_BYTES: usize = 128;

const STATUS_OK: u8 = 0;
const STATUS_IOERR: u8 = 1;
const STATUS_UNSUPP: u8 = 2;
const STATUS_UNWRITTEN: u8 = 0xff;

/// A request's type (5.2.6).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// VIRTIO_BLK_T_IN.
    Read = 0,
    /// VIRTIO_BLK_T_OUT.
    Write = 1,
    /// VIRTIO_BLK_T_FLUSH.
    Flush = 4,
}

/// One request, with its buffer.
pub struct Request<M> {
    /// What it asks for.
    pub operation: Operation,
    /// The position on the disk, in bytes.
    pub offset: u64,
    /// Empty for a flush.
    pub data: M,
    /// The caller's name for the request.
    pub tag: usize,
}

/// A request that the device has given back, and how it went.
pub(super) type Finished<M> = (Request<M>, Result<(), Error>);

enum RequestState<M> {
    Free,
    InFlight(Request<M>),
    /// In flight, with nobody waiting.
    Abandoned(Request<M>),
    Done(Request<M>, Result<(), Error>),
}

/// A ring and the requests on it.
pub struct Queue<M> {
    /// For publishing requests, and asking for interrupts.
    pub ring: Ring<M>,
    metadata: M,
    indirect: bool,
    slots: Vec<RequestState<M>>,
    free: Vec<u16>,
    /// Set permanently when the device violates the ring protocol.
    stopped: Option<Error>,
}

impl<M: Memory> Queue<M> {
    /// An empty queue on a ring of `size` entries. With `indirect`, a request takes one entry.
    pub fn new(
        ring: Ring<M>,
        size: u16,
        indirect: bool,
        allocate: impl Fn(usize) -> Result<M, Error>,
    ) -> Result<Self, Error> {
        let count = size / descriptors_per_slot(indirect);
        Ok(Self {
            ring,
            metadata: allocate(usize::from(count) * METADATA_BYTES)?,
            indirect,
            slots: (0..count).map(|_| RequestState::Free).collect(),
            free: (0..count).rev().collect(),
            stopped: None,
        })
    }

    pub(super) fn capacity(&self) -> usize {
        self.slots.len()
    }

    pub(super) fn occupied(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    /// Puts a request on the ring, unpublished, and returns its slot; or gives it back if full.
    pub fn submit(&mut self, request: Request<M>) -> Result<u16, Request<M>> {
        let Some(slot) = self.free.pop() else {
            return Err(request);
        };
        let base = usize::from(slot) * METADATA_BYTES;
        self.metadata
            .write(base + HEADER, &(request.operation as u64).to_le_bytes());
        self.metadata.write(
            base + HEADER + 8,
            &(request.offset / SECTOR_BYTES).to_le_bytes(),
        );
        self.metadata.store(base + STATUS, STATUS_UNWRITTEN.into());

        let piece = |address, length: usize, flags| Descriptor {
            address,
            length: length as u32,
            flags,
        };
        let metadata = |offset| self.metadata.address() + (base + offset) as u64;
        let header = piece(metadata(HEADER), STATUS - HEADER, Descriptor::NEXT);
        let status = piece(metadata(STATUS), 1, Descriptor::DEVICE_WRITES);
        let data = |flags| piece(request.data.address(), request.data.size(), flags);
        let chain: &[Descriptor] = match request.operation {
            Operation::Read => &[
                header,
                data(Descriptor::NEXT | Descriptor::DEVICE_WRITES),
                status,
            ],
            Operation::Write => &[header, data(Descriptor::NEXT), status],
            Operation::Flush => &[header, status],
        };
        self.push_chain(slot, chain);
        self.slots[usize::from(slot)] = RequestState::InFlight(request);
        Ok(slot)
    }

    fn push_chain(&mut self, slot: u16, chain: &[Descriptor]) {
        let head = slot * descriptors_per_slot(self.indirect);
        if !self.indirect {
            return self.ring.push(head, chain);
        }
        let table = usize::from(slot) * METADATA_BYTES;
        for (index, &piece) in chain.iter().enumerate() {
            let entry = self.ring.table_entry(index as u16, piece);
            self.metadata
                .write(table + index * Descriptor::BYTES, &entry);
        }
        let descriptor = Descriptor {
            address: self.metadata.address() + table as u64,
            length: (chain.len() * Descriptor::BYTES) as u32,
            flags: Descriptor::INDIRECT,
        };
        self.ring.push(head, &[descriptor]);
    }

    /// Moves the device's completions into their slots, and returns whether there were any.
    pub(super) fn reap(&mut self) -> Result<bool, Error> {
        if let Some(error) = self.stopped {
            return Err(error);
        }
        self.drain_ring()
            .inspect_err(|&error| self.stopped = Some(error))
    }

    /// Takes the device's next completion. It is for a caller that has the queue to itself and
    /// abandons nothing.
    pub fn pop(&mut self) -> Result<Option<Finished<M>>, Error> {
        let used = self.ring.pop()?;
        let slot = used.map(|used| self.complete(&used)).transpose()?;
        Ok(slot.and_then(|slot| self.take(slot)))
    }

    fn drain_ring(&mut self) -> Result<bool, Error> {
        let mut any = false;
        while let Some(used) = self.ring.pop()? {
            self.complete(&used)?;
            any = true;
        }
        Ok(any)
    }

    /// Checks a completion and moves it into its slot, which it returns.
    fn complete(&mut self, used: &Used) -> Result<u16, Error> {
        let stride = u32::from(descriptors_per_slot(self.indirect));
        let slot = (used.head / stride) as usize;
        let result = match self.slots.get(slot) {
            Some(RequestState::InFlight(request) | RequestState::Abandoned(request))
                if used.head.is_multiple_of(stride) =>
            {
                let status = self.metadata.load(slot * METADATA_BYTES + STATUS) as u8;
                completion_result(request, status, used.length)
            }
            _ => return Err(Error::BadDescriptor(used.head)),
        };
        match mem::replace(&mut self.slots[slot], RequestState::Free) {
            RequestState::InFlight(request) => {
                self.slots[slot] = RequestState::Done(request, result)
            }
            _ => self.free.push(slot as u16),
        }
        Ok(slot as u16)
    }

    /// If the request in `slot` has finished, frees the slot and returns the request and result.
    pub(super) fn take(&mut self, slot: u16) -> Option<Finished<M>> {
        let state = &mut self.slots[usize::from(slot)];
        if let RequestState::Done(..) = state
            && let RequestState::Done(request, result) = mem::replace(state, RequestState::Free)
        {
            self.free.push(slot);
            return Some((request, result));
        }
        None
    }

    /// Stops waiting for `slot`. Returns the operation if the device still has it.
    pub(super) fn abandon(&mut self, slot: u16) -> Option<Operation> {
        let state = &mut self.slots[usize::from(slot)];
        let RequestState::InFlight(request) = mem::replace(state, RequestState::Free) else {
            self.free.push(slot);
            return None;
        };
        let operation = request.operation;
        *state = RequestState::Abandoned(request);
        Some(operation)
    }
}

fn descriptors_per_slot(indirect: bool) -> u16 {
    if indirect { 1 } else { CHAIN_DESCRIPTORS }
}

/// Turns the status byte and the used length of `request` into its result.
fn completion_result<M: Memory>(
    request: &Request<M>,
    status: u8,
    length: Option<u32>,
) -> Result<(), Error> {
    let data = if request.operation == Operation::Read {
        request.data.size()
    } else {
        0
    };
    match status {
        // qemu-storage-daemon before 7.1 counts only the status byte, even for a read.
        STATUS_OK => match length {
            Some(length) if length != 1 && length as usize != data + 1 => {
                Err(Error::BadLength(length))
            }
            _ => Ok(()),
        },
        STATUS_IOERR => Err(Error::Io),
        STATUS_UNSUPP => Err(Error::Unsupported),
        _ => Err(Error::BadStatus(status)),
    }
}
