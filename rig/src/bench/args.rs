//! The command line of `faultblk bench`, and the loads and drivers that its lists stand for.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::value_parser;
use faultblk_units::{parse_duration, parse_size};
use faultblk_vm::{Accel, OwnGuest};

use super::driver::{Driver, FrontEnd, Layout, Wait};
use super::image::{Cache, Fill};
use super::subject::Peer;
use super::targets::Group;
use super::work::{READ, Work};
use crate::given::Given;

const MAX_REQUEST: u64 = 4 << 20;
const MAX_IN_FLIGHT: u64 = 512 << 20;

/// Measure virtqueue throughput and latency
///
/// With no mode, measures our device on a scratch file. With no option of the load, runs a
/// standard set of loads; otherwise every combination of the values given.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Measure the vhost-user-blk back end that listens here; it is written to only with --write
    /// or --writers
    #[arg(long, value_name = "PATH", group = "mode")]
    #[arg(conflicts_with_all = ["cache", "fill", "dir", "file_size", "peer", "fresh"])]
    pub(super) socket: Option<PathBuf>,
    /// Measure from inside our guest, beside QEMU's own virtio-blk
    #[arg(long, group = "mode")]
    #[arg(conflicts_with_all = ["cache", "fill", "client", "flush", "writers", "peer", "fresh"])]
    pub(super) guest: bool,
    /// Run our device, qemu-storage-daemon and a bare pread/pwrite loop in alternation
    #[arg(long, group = "mode")]
    pub(super) compare: bool,
    /// Measure the project's own targets, or only those named, and fail if one is missed
    #[arg(long, value_name = "GROUP", group = "mode", num_args = 0.., value_delimiter = ',')]
    #[arg(conflicts_with_all = ["Sweep", "Rings", "cache", "fill", "null", "fresh"])]
    pub(super) targets: Option<Vec<Group>>,
    /// Compare with the back end that this shell command runs; {socket} and {image} are filled in
    /// (may be repeated)
    #[arg(long, value_name = "NAME=COMMAND")]
    pub(super) peer: Vec<Peer>,
    /// Use disks that move no data, so that only the ring is measured and no data is checked
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    #[arg(num_args = 0..=1, default_missing_value = "256MiB")]
    #[arg(conflicts_with_all = ["cache", "fill", "file_size"])]
    pub(super) null: Option<u64>,

    #[command(flatten, next_help_heading = "Load")]
    pub(super) sweep: Sweep,
    #[command(flatten, next_help_heading = "Ring")]
    pub(super) rings: Rings,

    /// The length of a warmed-up run; a fresh one lasts at most 300ms
    #[arg(long, default_value = "1s", value_parser = parse_duration, help_heading = "Method")]
    pub(super) time: Duration,
    /// Runs of each subject; the median is reported
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..=1000))]
    #[arg(help_heading = "Method")]
    pub(super) repeats: u32,
    /// Make a run again, up to 50 times, while a hypervisor steals more of its CPU time than this
    #[arg(long, value_name = "PERCENT", value_parser = value_parser!(u32).range(0..=100))]
    #[arg(help_heading = "Method")]
    pub(super) max_steal: Option<u32>,
    /// Time only the fresh back end, and skip the warm-up and the run after it
    #[arg(long, help_heading = "Method")]
    pub(super) fresh: bool,
    /// The front end that makes the requests
    #[arg(long, value_enum, default_value_t, help_heading = "Method")]
    pub(super) client: FrontEnd,
    /// How the client waits for completions
    #[arg(long, value_enum, default_value_t, help_heading = "Method")]
    pub(super) wait: Wait,
    /// How the scratch file is cached
    #[arg(long, value_enum, default_value_t, help_heading = "Method")]
    pub(super) cache: Cache,
    /// How the scratch file came into the cache
    #[arg(long, value_enum, default_value_t, help_heading = "Method")]
    pub(super) fill: Fill,
    /// Where to put the scratch file [default: $TMPDIR]
    #[arg(long, help_heading = "Method")]
    pub(super) dir: Option<PathBuf>,
    /// The size of the scratch file; the standard set's large one is 16 times that
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = parse_size)]
    #[arg(help_heading = "Method")]
    pub(super) file_size: u64,
    /// How QEMU runs the guest
    #[arg(long, value_enum, default_value_t, requires = "guest")]
    #[arg(help_heading = "Method")]
    pub(super) accel: Accel,

    /// Print the report as JSON
    #[arg(long, help_heading = "Output")]
    pub(super) json: bool,
    /// Also draw a chart
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    pub(super) svg: Option<PathBuf>,
}

#[derive(clap::Args)]
pub(super) struct Sweep {
    /// Request sizes, such as 512,4k,128k [default: 4k]
    #[arg(long, value_delimiter = ',', value_parser = parse_size)]
    size: Vec<u64>,
    /// Requests in flight on each queue [default: 32]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = value_parser!(u32).range(1..=256))]
    depth: Vec<u32>,
    /// Numbers of queues [default: 1]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = value_parser!(u32).range(1..=i64::from(OwnGuest::MAX_CPUS)))]
    queues: Vec<u32>,
    /// Percentages of writes; with --socket these DESTROY the disk's data [default: 0]
    #[arg(long, value_name = "PERCENT", value_delimiter = ',', value_parser = value_parser!(u32).range(0..=100))]
    write: Vec<u32>,
    /// Follow each write with a flush
    #[arg(long, requires = "write")]
    flush: bool,
    /// Further requests on each queue that write and flush in turn, and are left out of the
    /// figures; with --socket these DESTROY the disk's data [default: 0]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = value_parser!(u32).range(0..=64))]
    writers: Vec<u32>,
}

#[derive(clap::Args)]
pub(super) struct Rings {
    /// Ring layouts [default: split]
    #[arg(long, value_name = "LAYOUT", value_enum, value_delimiter = ',')]
    ring: Vec<Layout>,
    /// Whether to use EVENT_IDX [default: if it is offered]
    #[arg(long, value_name = "SWITCH", value_delimiter = ',', value_parser = switch())]
    event_idx: Vec<bool>,
    /// Whether to use indirect descriptors [default: if they are offered]
    #[arg(long, value_name = "SWITCH", value_delimiter = ',', value_parser = switch())]
    indirect: Vec<bool>,
    /// How many requests to publish at a time [default: all that have completed]
    #[arg(long, value_name = "N", value_delimiter = ',', value_parser = value_parser!(u32).range(1..=256))]
    batch: Vec<u32>,
}

fn switch() -> impl TypedValueParser<Value = bool> {
    PossibleValuesParser::new(["on", "off"]).map(|word| word == "on")
}

/// Each of `items` with each of `values` set in it. With no values, the items stay as they are.
fn vary<T: Copy, V: Copy>(items: Vec<T>, values: &[V], set: impl Fn(&mut T, V)) -> Vec<T> {
    let mut all = Vec::new();
    for mut item in items {
        all.extend(values.is_empty().then_some(item));
        for &value in values {
            set(&mut item, value);
            all.push(item);
        }
    }
    all
}

impl Args {
    /// Refuses what clap cannot.
    pub(super) fn check(&self, given: &Given) -> Result<()> {
        given.refuse(!self.guest, "accel", "without --guest")?;
        given.warn(self.null.is_some(), "dir", "with --null");
        let writes = self.sweep.write.iter().any(|&percent| percent > 0);
        given.warn(!writes, "flush", "without writes");
        let hour = Duration::from_secs(3600);
        ensure!(
            (Duration::from_millis(1)..=hour).contains(&self.time),
            "--time must be from 1ms to an hour"
        );
        ensure!(
            self.file_size >= 1 << 20,
            "--file-size must be at least 1MiB"
        );
        ensure!(
            self.null.is_none_or(|size| size >= 1 << 20),
            "--null must be at least 1MiB"
        );
        let Rings {
            ring,
            event_idx,
            indirect,
            ..
        } = &self.rings;
        ensure!(
            self.client == FrontEnd::Own || ring.len() + event_idx.len() + indirect.len() == 0,
            "libblkio chooses its own ring: --ring, --event-idx and --indirect need --client own"
        );
        for (index, Peer { name, command }) in self.peer.iter().enumerate() {
            ensure!(
                self.peer[..index].iter().all(|other| other.name != *name),
                "two peers are called {name}"
            );
            // It might serve a disk of the user's, which the loads would overwrite.
            ensure!(
                self.null.is_some() || command.contains("{image}"),
                "the peer {name} must serve the scratch file, {{image}}"
            );
        }
        Ok(())
    }

    /// The driver with none of the ring's options.
    pub(super) fn driver(&self) -> Driver {
        Driver {
            front_end: self.client,
            wait: self.wait,
            ..Driver::default()
        }
    }
}

impl Sweep {
    /// Every combination asked for, or `None` if nothing was.
    pub(super) fn works(&self) -> Result<Option<Vec<Work>>> {
        let lists = [&self.depth, &self.queues, &self.write, &self.writers];
        if self.size.is_empty() && lists.iter().all(|list| list.is_empty()) {
            return Ok(None);
        }
        let flush = self.flush;
        let works = vec![Work { flush, ..READ }];
        let works = vary(works, &self.size, |work, size| work.size = size);
        let works = vary(works, &self.write, |work, share| work.write_percent = share);
        let works = vary(works, &self.writers, |work, count| work.writers = count);
        let works = vary(works, &self.queues, |work, count| work.queues = count);
        let works = vary(works, &self.depth, |work, depth| work.depth = depth);
        for work @ Work { size, .. } in &works {
            ensure!(
                size % 512 == 0 && (512..=MAX_REQUEST).contains(size),
                "--size {size} is not a multiple of 512 from 512 to 4MiB"
            );
            ensure!(
                work.slots() as u64 * size <= MAX_IN_FLIGHT,
                "{work} has over 512 MiB in flight"
            );
        }
        Ok(Some(works))
    }
}

impl Rings {
    /// `driver` with every combination asked for, or `None` if nothing was.
    pub(super) fn drivers(&self, driver: Driver) -> Option<Vec<Driver>> {
        let all = vary(vec![driver], &self.ring, |it, ring| it.layout = Some(ring));
        let all = vary(all, &self.event_idx, |it, on| it.event_idx = Some(on));
        let all = vary(all, &self.indirect, |it, on| it.indirect = Some(on));
        let all = vary(all, &self.batch, |it, count| it.batch = Some(count));
        (all != [driver]).then_some(all)
    }
}
