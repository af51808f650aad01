//! libblkio, a front end and driver that shares no code with ours, verifies random data.

use std::mem::MaybeUninit;
use std::os::unix::fs::FileExt;

use blkio::{Blkio, Blkioq, ReqFlags};

use crate::fixture::{Fixture, OLD, PATIENCE, SECTORS, filled, noise};

const DEPTH: usize = 16;
/// Each request in flight has a stripe of the disk, and of the buffer, to itself.
const STRIPE: usize = 64 << 10;

fn complete(queue: &mut Blkioq, count: usize) {
    let mut completions: Vec<_> = (0..count).map(|_| MaybeUninit::uninit()).collect();
    let done = queue
        .do_io(&mut completions, count, Some(&mut { PATIENCE }), None)
        .unwrap();
    assert_eq!(done, count);
}

#[test]
fn random_data_reads_back_through_two_queues() {
    for (direct, volatile_cache) in [(false, false), (true, false), (false, true)] {
        let device = Fixture::with(|config| {
            (config.direct, config.faults.volatile_cache) = (direct, volatile_cache)
        });
        let mut client = Blkio::new("virtio-blk-vhost-user").unwrap();
        client
            .set_str("path", device.disk.socket.to_str().unwrap())
            .unwrap();
        client.connect().unwrap();
        client.set_i32("num-queues", 2).unwrap();
        let mut queues = client.start().unwrap().queues;
        assert_eq!(client.get_u64("capacity").unwrap(), SECTORS * 512);
        let region = client.alloc_mem_region(DEPTH * STRIPE).unwrap();
        client.map_mem_region(&region).unwrap();
        let buffer = std::fs::File::options()
            .read(true)
            .write(true)
            .open(format!("/proc/self/fd/{}", region.fd))
            .unwrap();

        let mut model = filled(OLD, DEPTH * STRIPE / 512);
        for round in 0..30 {
            let data = noise(round, model.len());
            buffer.write_all_at(&data, 0).unwrap();
            let queue = &mut queues[round as usize % 2];
            for (stripe, dice) in noise(!round, 3 * DEPTH).chunks(3).enumerate() {
                let (at, len) = (
                    stripe * STRIPE + usize::from(dice[0] % 64) * 512,
                    usize::from(1 + dice[1] % 64) * 512,
                );
                model[at..at + len].fill(0);
                match dice[2] % 8 {
                    0 => queue.discard(at as u64, len as u64, 0, ReqFlags::empty()),
                    1 => queue.write_zeroes(at as u64, len as u64, 0, ReqFlags::empty()),
                    _ => {
                        queue.write(
                            at as u64,
                            (region.addr + at) as *const u8,
                            len,
                            0,
                            ReqFlags::empty(),
                        );
                        model[at..at + len].copy_from_slice(&data[at..at + len]);
                    }
                }
            }
            complete(queue, DEPTH);

            let queue = &mut queues[1 - round as usize % 2];
            queue.flush(0, ReqFlags::empty());
            for at in (0..model.len()).step_by(STRIPE) {
                queue.read(
                    at as u64,
                    (region.addr + at) as *mut u8,
                    STRIPE,
                    0,
                    ReqFlags::empty(),
                );
            }
            complete(queue, DEPTH + 1);
            let mut read = vec![0; model.len()];
            buffer.read_exact_at(&mut read, 0).unwrap();
            assert!(read == model, "round {round}");
        }
        assert!(device.disk.sectors(0, model.len() as u64 / 512) == model);
        let stats = device.stats();
        let errors = [
            stats.read,
            stats.write,
            stats.flush,
            stats.discard,
            stats.zeroes,
        ]
        .map(|op| op.errors);
        assert_eq!((errors, stats.invalid), ([0; 5], 0));
    }
}
