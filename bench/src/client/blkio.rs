//! A vhost-user front end made of libblkio, which shares no code with our device.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;
use std::os::fd::BorrowedFd;
use std::path::Path;

use anyhow::{Context, Result, bail};
use blkio::{Blkio, Blkioq, Completion, ReqFlags};
use faultblk_host::usage;
use faultblk_vm::Cancel;
use rustix::net::{AddressFamily, getpeername, sockopt::socket_peercred};

use super::connection::{Client, check_fit, ring_size};
use super::wait::{Deadline, sleep};
use crate::driver::{Driver, Wait};
use crate::queue::{Failure, Notifications, Queue, Request};
use crate::work::Work;

pub(super) fn connect(socket: &Path, work: Work, driver: Driver) -> Result<Client> {
    let path = socket.to_str();
    let mut blkio = Blkio::new("virtio-blk-vhost-user")?;
    blkio.set_str(
        "path",
        path.context("libblkio needs a socket path in UTF-8")?,
    )?;
    blkio.set_bool("read-only", !work.writes())?;
    blkio.connect()?;
    let (queues, block) = (
        blkio.get_i32("max-queues")?,
        blkio.get_i32("request-alignment")?,
    );
    check_fit(work, queues as u32, block as u64)?;
    blkio.set_i32("queue-size", ring_size(work).into())?;
    blkio.set_i32("num-queues", work.queues as i32)?;

    let (size, slots) = (work.size as usize, work.slots_per_queue());
    let rings = blkio.start()?.queues;
    let share = 2 * size * slots;
    let memory = blkio.alloc_mem_region((share * rings.len()).next_multiple_of(1 << 16))?;
    blkio.map_mem_region(&memory)?;
    let queue = |(index, ring)| -> Box<dyn Queue> {
        Box::new(Virtqueue {
            ring,
            memory: memory.addr + index * share,
            size,
            wait: driver.wait,
            busy: vec![false; slots],
            completions: (0..slots).map(|_| MaybeUninit::uninit()).collect(),
            interrupts: 0,
        })
    };
    Ok(Client {
        queues: rings.into_iter().enumerate().map(queue).collect(),
        capacity: blkio.get_u64("capacity")?,
        pid: socket_peer(),
        _connection: Box::new(Connection { _blkio: blkio }),
    })
}

struct Connection {
    _blkio: Blkio,
}

// SAFETY: libblkio's C interface lets a connection or a queue be used from any one thread at a time.
unsafe impl Send for Connection {}
// SAFETY: as above; the buffers are this queue's alone.
unsafe impl Send for Virtqueue {}

/// libblkio keeps its socket to itself, but it is our only Unix socket whose peer is another process.
fn socket_peer() -> Option<u32> {
    let names = std::fs::read_dir("/proc/self/fd").ok()?.flatten();
    let numbers = names.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let peers = numbers.filter(|&number| number > 2).filter_map(|number| {
        // SAFETY: only queries are made; on a descriptor that has been closed they fail.
        let fd = unsafe { BorrowedFd::borrow_raw(number) };
        getpeername(fd)
            .ok()?
            .filter(|peer| peer.address_family() == AddressFamily::UNIX)?;
        Some(socket_peercred(fd).ok()?.pid.as_raw_nonzero().get() as u32)
    });
    peers.filter(|&pid| pid != std::process::id()).last()
}

struct Virtqueue {
    ring: Blkioq,
    /// The address of every slot's read buffer, and then of every slot's write buffer.
    memory: usize,
    size: usize,
    wait: Wait,
    busy: Vec<bool>,
    completions: Vec<MaybeUninit<Completion>>,
    interrupts: u64,
}

impl Virtqueue {
    fn addresses(&self, slot: usize) -> (*mut u8, *mut u8) {
        let read = self.memory + slot * self.size;
        (
            read as *mut u8,
            (read + self.busy.len() * self.size) as *mut u8,
        )
    }

    /// Kicks the back end if it needs that, and takes what has completed.
    fn take(&mut self, done: &mut Vec<usize>) -> Result<bool> {
        let count = self.ring.do_io(&mut self.completions, 0, None, None)?;
        for completion in &self.completions[..count] {
            // SAFETY: `do_io` filled as many as it returned.
            let Completion {
                user_data: slot,
                ret,
                ..
            } = *unsafe { completion.assume_init_ref() };
            if ret != 0 {
                bail!(Failure(format!(
                    "a request failed: {}",
                    std::io::Error::from_raw_os_error(-ret)
                )));
            }
            self.busy[slot] = false;
            done.push(slot);
        }
        Ok(count > 0)
    }

    /// The read buffer and the write buffer of a slot that is idle.
    fn buffers(&mut self, slot: usize) -> (&mut [u8], &mut [u8]) {
        assert!(!self.busy[slot]);
        let (read, write) = self.addresses(slot);
        // SAFETY: the two lie apart in a mapping that the ring keeps alive, and the back end is
        // done with them, since the slot is idle.
        unsafe {
            (
                std::slice::from_raw_parts_mut(read, self.size),
                std::slice::from_raw_parts_mut(write, self.size),
            )
        }
    }
}

impl Queue for Virtqueue {
    fn submit(&mut self, slot: usize, request: Request) -> Result<()> {
        self.busy[slot] = true;
        let ((read, write), flags) = (self.addresses(slot), ReqFlags::empty());
        match request {
            Request::Read(offset) => self.ring.read(offset, read, self.size, slot, flags),
            Request::Write(offset) => self.ring.write(offset, write, self.size, slot, flags),
            Request::Flush => self.ring.flush(slot, flags),
        }
        Ok(())
    }

    fn publish(&mut self) -> Result<()> {
        Ok(self.ring.do_io(&mut [], 0, None, None).map(drop)?)
    }

    /// libblkio could do the sleeping, but would not say how many interrupts came.
    fn reap(&mut self, done: &mut Vec<usize>, cancel: &Cancel) -> Result<()> {
        let mut deadline = Deadline::default();
        while !self.take(done)? {
            if self.wait == Wait::Poll {
                deadline.spin(cancel)?;
                continue;
            }
            self.ring.set_completion_fd_enabled(true);
            std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
            let raced = self.take(done)?;
            if !raced {
                let eventfd = self.ring.get_completion_fd();
                self.interrupts += sleep(eventfd.expect("this is not a polled queue"));
                deadline.check(cancel)?;
            }
            self.ring.set_completion_fd_enabled(false);
            if raced {
                break;
            }
        }
        Ok(())
    }

    fn fill(&mut self, slot: usize, read: &[u8], write: &[u8]) {
        let buffers = self.buffers(slot);
        buffers.0.copy_from_slice(read);
        buffers.1.copy_from_slice(write);
    }

    fn last_read(&mut self, slot: usize) -> Vec<u8> {
        self.buffers(slot).0.to_vec()
    }

    /// The calling thread's only writes are libblkio's kicks.
    fn notifications(&self) -> Option<Notifications> {
        Some(Notifications {
            kicks: usage::write_calls()?,
            interrupts: self.interrupts,
        })
    }
}
