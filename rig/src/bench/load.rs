//! The load generator: warm up, run against the clock, then check the data.
//!
//! The disk's blocks are shuffled and dealt out among the slots, and each slot goes round its own.
//! So no two requests in flight overlap, and it is always known what a written block must hold.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use hdrhistogram::Histogram;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

use super::Failure;
use super::queue::{Queue, Request};
use super::work::{Sample, Work};
use crate::{interrupt, usage};

/// On a larger disk, this many blocks are spread evenly over it.
const MAX_BLOCKS: u64 = 1 << 20;
/// The warm-up visits each block this often, if it has the time.
const WARM_UP_PASSES: u64 = 3;
const MAX_WARM_UP: Duration = Duration::from_secs(1);
/// How many of its latest writes each slot reads back.
const WRITES_CHECKED: usize = 16;

/// The conditions of a run.
#[derive(Clone, Copy)]
pub(super) struct Conditions<'a> {
    pub(super) work: Work,
    pub(super) capacity: u64,
    pub(super) time: Duration,
    /// Do not warm up, and stop early rather than visit a block twice.
    pub(super) cold: bool,
    /// The process whose CPU time counts.
    pub(super) pid: Option<u32>,
    /// The image itself, if we have it, to check reads against.
    pub(super) image: Option<&'a File>,
}

/// Runs `conditions.work` on `queues`, each with a thread of its own.
pub(super) fn measure<Q: Queue>(queues: &mut [Q], conditions: Conditions) -> Result<Sample> {
    let work = conditions.work;
    // A fresh seed, so that the data of an earlier run cannot pass for this one's.
    let seed = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ());
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let offsets = shuffled_offsets(conditions.capacity, work.size, &mut random);
    ensure!(
        offsets.len() >= work.slots(),
        "the disk is too small for {work}"
    );
    let mut shares = offsets.chunks_exact(offsets.len() / work.slots());
    let mut drivers: Vec<_> = queues
        .iter_mut()
        .map(|queue| Driver::new(queue, work, &mut shares, &mut random))
        .collect();

    let one_pass = offsets.len() as u64 / u64::from(work.queues);
    if !conditions.cold {
        in_parallel(
            &mut drivers,
            MAX_WARM_UP.min(conditions.time * 2),
            WARM_UP_PASSES * one_pass,
        )?;
    }
    let cpu_time = || conditions.pid.and_then(usage::cpu_time);
    let cpu_before = cpu_time();
    let most = if conditions.cold { one_pass } else { u64::MAX };
    let tally = in_parallel(&mut drivers, conditions.time, most)?;
    let cpu = cpu_time()
        .zip(cpu_before)
        .map(|(after, before)| after - before);

    drivers
        .iter_mut()
        .try_for_each(|driver| driver.verify(conditions.image))?;
    Ok(tally.sample(cpu))
}

fn shuffled_offsets(capacity: u64, size: u64, random: &mut ChaCha8Rng) -> Vec<u64> {
    let blocks = capacity / size;
    let stride = blocks.div_ceil(MAX_BLOCKS).max(1);
    let mut offsets: Vec<_> = (0..blocks / stride)
        .map(|block| block * stride * size)
        .collect();
    for index in 1..offsets.len() {
        offsets.swap(index, random.next_u64() as usize % (index + 1));
    }
    offsets
}

fn in_parallel<Q: Queue>(drivers: &mut [Driver<Q>], time: Duration, most: u64) -> Result<Tally> {
    std::thread::scope(|scope| {
        let spawn = |driver| scope.spawn(move || Driver::run(driver, time, most));
        let threads: Vec<_> = drivers.iter_mut().map(spawn).collect();
        let tallies = threads
            .into_iter()
            .map(|thread| thread.join().expect("it does not panic"));
        let tallies = tallies.collect::<Result<Vec<_>>>()?;
        Ok(tallies
            .into_iter()
            .reduce(Tally::merge)
            .expect("there is a queue"))
    })
}

/// Counts over one run.
struct Tally {
    elapsed: Duration,
    bytes: u64,
    latency_ns: Histogram<u64>,
    kicks: Option<u64>,
    interrupts: Option<u64>,
}

impl Tally {
    fn merge(self, other: Self) -> Self {
        let sum = |a: Option<u64>, b: Option<u64>| Some(a? + b?);
        Self {
            elapsed: self.elapsed.max(other.elapsed),
            bytes: self.bytes + other.bytes,
            latency_ns: self.latency_ns + other.latency_ns,
            kicks: sum(self.kicks, other.kicks),
            interrupts: sum(self.interrupts, other.interrupts),
        }
    }

    fn sample(&self, cpu: Option<Duration>) -> Sample {
        let (requests, seconds) = (self.latency_ns.len() as f64, self.elapsed.as_secs_f64());
        let micros = |quantile| self.latency_ns.value_at_quantile(quantile) as f64 / 1e3;
        Sample {
            requests_per_second: requests / seconds,
            bytes_per_second: self.bytes as f64 / seconds,
            p50_us: micros(0.5),
            p99_us: micros(0.99),
            p999_us: micros(0.999),
            kicks_per_request: self.kicks.map(|kicks| kicks as f64 / requests),
            interrupts_per_request: self.interrupts.map(|count| count as f64 / requests),
            cpu_us_per_request: cpu.map(|cpu| cpu.as_secs_f64() * 1e6 / requests),
        }
    }
}

struct Slot<'a> {
    offsets: std::iter::Cycle<std::slice::Iter<'a, u64>>,
    request: Request,
    submitted: Instant,
    /// Where the read buffer came from, unless a write has been there since.
    last_read: Option<u64>,
    last_writes: std::collections::VecDeque<u64>,
}

/// Keeps one queue full.
struct Driver<'a, Q> {
    queue: &'a mut Q,
    work: Work,
    slots: Vec<Slot<'a>>,
    random: ChaCha8Rng,
}

impl<'a, Q: Queue> Driver<'a, Q> {
    fn new(
        queue: &'a mut Q,
        work: Work,
        shares: &mut impl Iterator<Item = &'a [u64]>,
        random: &mut ChaCha8Rng,
    ) -> Self {
        let slots = shares
            .take(work.depth as usize)
            .enumerate()
            .map(|(index, offsets)| {
                random.fill_bytes(queue.buffers(index).1);
                Slot {
                    offsets: offsets.iter().cycle(),
                    request: Request::Flush,
                    submitted: Instant::now(),
                    last_read: None,
                    last_writes: std::collections::VecDeque::with_capacity(WRITES_CHECKED),
                }
            });
        let slots = slots.collect();
        Self {
            queue,
            work,
            slots,
            random: ChaCha8Rng::from_rng(random),
        }
    }

    /// Submits requests until `time` has passed or `most` have gone, and waits for them all.
    fn run(&mut self, time: Duration, most: u64) -> Result<Tally> {
        let mut latency_ns = Histogram::new_with_max(100_000_000_000, 3)?;
        let (mut submitted, mut bytes) = (0, 0);
        let mut idle: Vec<_> = (0..self.slots.len()).collect();
        // This thread's only writes are to the kick eventfd.
        let before = (usage::write_calls(), self.queue.interrupts());
        let start = Instant::now();
        let mut now = start;
        loop {
            for slot in idle.drain(..) {
                if submitted < most && now - start < time {
                    bytes += self.submit(slot, now)?;
                    submitted += 1;
                    if submitted % 4096 == 0 {
                        interrupt::check()?;
                    }
                }
            }
            if latency_ns.len() == submitted {
                break;
            }
            self.queue.reap(&mut idle)?;
            now = Instant::now();
            for &slot in &idle {
                latency_ns.saturating_record((now - self.slots[slot].submitted).as_nanos() as u64);
            }
        }
        let since = |now: Option<u64>, before: Option<u64>| Some(now? - before?);
        let interrupts = since(self.queue.interrupts(), before.1);
        let kicks = interrupts.and(since(usage::write_calls(), before.0));
        Ok(Tally {
            elapsed: now - start,
            bytes,
            latency_ns,
            kicks,
            interrupts,
        })
    }

    /// Gives slot number `index` its next request, and returns that request's size.
    fn submit(&mut self, index: usize, now: Instant) -> Result<u64> {
        let slot = &mut self.slots[index];
        slot.submitted = now;
        if self.work.flush && matches!(slot.request, Request::Write(_)) {
            slot.request = Request::Flush;
            return self.queue.submit(index, Request::Flush).map(|()| 0);
        }
        let offset = *slot.offsets.next().expect("a slot has blocks");
        if self.random.next_u32() % 100 < self.work.write_percent {
            slot.request = Request::Write(offset);
            slot.last_read.take_if(|read| *read == offset);
            slot.last_writes.truncate(WRITES_CHECKED - 1);
            slot.last_writes.push_front(offset);
        } else {
            slot.request = Request::Read(offset);
            slot.last_read = Some(offset);
        }
        self.queue
            .submit(index, slot.request)
            .map(|()| self.work.size)
    }

    /// Checks each slot's last read against the image, or else a second read, and reads back its last writes.
    fn verify(&mut self, image: Option<&File>) -> Result<()> {
        let wrong = |what, offset| Failure(format!("{what} at byte {offset} has the wrong data"));
        for index in 0..self.slots.len() {
            let (got, sent) = self.queue.buffers(index);
            let (got, sent) = (got.to_vec(), sent.to_vec());
            if let Some(offset) = self.slots[index].last_read {
                let mut truth = vec![0; got.len()];
                match image {
                    Some(image) => image.read_exact_at(&mut truth, offset)?,
                    None => truth.copy_from_slice(self.read(index, offset)?),
                }
                ensure!(got == truth, wrong("a read", offset));
            }
            while let Some(offset) = self.slots[index].last_writes.pop_front() {
                ensure!(
                    self.read(index, offset)? == sent,
                    wrong("the block written", offset)
                );
            }
        }
        Ok(())
    }

    /// Reads one block into a buffer that differs everywhere from what it last held.
    fn read(&mut self, slot: usize, offset: u64) -> Result<&[u8]> {
        self.queue
            .buffers(slot)
            .0
            .iter_mut()
            .for_each(|byte| *byte = byte.wrapping_add(1));
        self.queue.submit(slot, Request::Read(offset))?;
        self.queue.reap(&mut Vec::new())?;
        Ok(self.queue.buffers(slot).0)
    }
}
