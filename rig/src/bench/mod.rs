//! `faultblk bench`: measures virtqueue throughput and latency.

mod chart;
mod client;
mod compare;
mod inside;
mod load;
mod queue;
mod report;
mod targets;
mod work;

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{ValueEnum, value_parser};
use faultblk_units::{parse_duration, parse_size};
use faultblk_vm::{Accel, OwnGuest, qemu};

use self::client::{Client, Wait};
use self::compare::{Cache, Candidate, Method};
use self::load::Conditions;
use self::report::{Case, Report, Row};
use self::targets::{Group, Suite};
use self::work::Work;
use crate::backend::STORAGE_DAEMON;
use crate::{Verdict, output};

const KIB: u64 = 1024;
const READ_ALONE: Work = Work::read(4 * KIB, 1);
const READ: Work = Work::read(4 * KIB, 32);
const WRITE: Work = Work::write(4 * KIB, 32);
const LARGE_READ: Work = Work::read(128 * KIB, 8);
const MAX_REQUEST: u64 = 4096 * KIB;
const MAX_IN_FLIGHT: u64 = 512 * KIB * KIB;

/// Measure virtqueue throughput and latency
///
/// With no mode, measures our device on a scratch file. With none of --size, --depth, --queues
/// and --write, runs a standard set of loads; otherwise every combination of the values given.
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Measure the vhost-user-blk back end that listens here; it is written to only with --write
    #[arg(long, value_name = "PATH", group = "mode", conflicts_with_all = ["cache", "dir", "file_size"])]
    socket: Option<PathBuf>,
    /// Measure from inside our guest, beside QEMU's own virtio-blk
    #[arg(long, group = "mode", conflicts_with_all = ["cache", "wait", "flush"])]
    guest: bool,
    /// Run our device, qemu-storage-daemon and a bare pread/pwrite loop in alternation
    #[arg(long, group = "mode")]
    compare: bool,
    /// Measure the project's own targets, or only those named, and fail if one is missed
    #[arg(long, value_name = "GROUP", group = "mode", num_args = 0.., value_delimiter = ',')]
    #[arg(conflicts_with_all = ["Sweep", "cache"])]
    targets: Option<Vec<Group>>,

    #[command(flatten, next_help_heading = "Load")]
    sweep: Sweep,

    /// The length of a run
    #[arg(long, default_value = "1s", value_parser = parse_duration, help_heading = "Method")]
    time: Duration,
    /// Runs of each subject; the median is reported
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u32).range(1..=1000))]
    #[arg(help_heading = "Method")]
    repeats: u32,
    /// How the client waits for completions
    #[arg(long, value_enum, default_value_t, help_heading = "Method")]
    wait: Wait,
    /// How the scratch file is cached
    #[arg(long, value_enum, default_value_t, help_heading = "Method")]
    cache: Cache,
    /// Where to put the scratch file [default: $TMPDIR]
    #[arg(long, help_heading = "Method")]
    dir: Option<PathBuf>,
    /// The size of the scratch file
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = parse_size)]
    #[arg(help_heading = "Method")]
    file_size: u64,
    /// How QEMU runs the guest
    #[arg(
        long,
        value_enum,
        default_value_t,
        requires = "guest",
        help_heading = "Method"
    )]
    accel: Accel,

    /// Print the report as JSON
    #[arg(long, help_heading = "Output")]
    json: bool,
    /// Also draw a chart
    #[arg(long, value_name = "FILE", help_heading = "Output")]
    svg: Option<PathBuf>,
}

#[derive(clap::Args)]
struct Sweep {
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
}

/// The back end gave an error or the wrong data: its failure, not ours.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Failure(String);

pub(crate) fn main(args: Args) -> Result<Verdict> {
    let report = match measure(&args) {
        Err(error) if error.is::<Failure>() => {
            note!("{error:#}");
            return Ok(Verdict::Failed);
        }
        report => report?,
    };
    if args.json {
        output::json(&report);
    } else {
        say!("{report}");
    }
    if let Some(path) = &args.svg {
        std::fs::write(path, chart::draw(&report))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    let all_met = report.targets.iter().all(|target| target.met);
    Ok(Verdict::fine_if(all_met))
}

/// A short measurement of our device, for the demo: each load's name, requests a second and median microseconds.
pub(crate) fn quick_run() -> Result<Vec<(String, f64, f64)>> {
    let method = Method {
        scratch_parent: &std::env::temp_dir(),
        file_size: 64 * KIB * KIB,
        time: Duration::from_millis(250),
        repeats: 1,
        wait: Wait::Interrupt,
    };
    let scratch = method.scratch()?;
    let one = |work: Work| {
        let sample = method.sample(&scratch, work, Cache::Warm, &Candidate::ours())?;
        Ok((work.to_string(), sample.requests_per_second, sample.p50_us))
    };
    [READ_ALONE, READ, WRITE].into_iter().map(one).collect()
}

fn measure(args: &Args) -> Result<Report> {
    let hour = Duration::from_secs(3600);
    ensure!(
        (Duration::from_millis(1)..=hour).contains(&args.time),
        "--time must be from 1ms to an hour"
    );
    ensure!(
        args.file_size >= KIB * KIB,
        "--file-size must be at least 1MiB"
    );
    let works = args.sweep.works(args.socket.is_none())?;
    let method = Method {
        scratch_parent: &args.dir.clone().unwrap_or_else(std::env::temp_dir),
        file_size: args.file_size,
        time: args.time,
        repeats: args.repeats,
        wait: args.wait,
    };
    let runs = format!("median of {} runs of {:?}", args.repeats, args.time);
    let waits = if args.wait == Wait::Poll {
        "polling"
    } else {
        "with interrupts"
    };
    let client = format!("{runs}; libblkio {waits}");
    let file = format!("random offsets in {} MiB", args.file_size >> 20);
    let peer = || {
        anyhow::Ok(format!(
            "ratios to the best mode of {STORAGE_DAEMON} {}",
            qemu::version(STORAGE_DAEMON.as_ref())?
        ))
    };

    if let Some(socket) = &args.socket {
        let cases = works
            .iter()
            .map(|&work| users_backend(socket, work, &method));
        Ok(Report::new(&client, cases.collect::<Result<_>>()?))
    } else if args.guest {
        let cases = inside::cases(&method, &works, args.accel)?;
        let emulated = args.accel == Accel::Tcg;
        let guest = if emulated {
            "EMULATED (TCG)"
        } else {
            "under KVM"
        };
        let qemu = qemu::version(qemu::find()?)?;
        let mut report = Report::new(
            &format!("{runs}; guest {guest} in QEMU {qemu}; {file}"),
            cases,
        );
        report.emulated = emulated;
        Ok(report)
    } else if let Some(groups) = &args.targets {
        let mut suite = Suite::new(method);
        let groups = if groups.is_empty() {
            Group::value_variants()
        } else {
            groups
        };
        groups.iter().try_for_each(|&group| suite.measure(group))?;
        let mut report = Report::new(&format!("{client}; {file}; {}", peer()?), suite.cases);
        report.targets = suite.targets;
        Ok(report)
    } else {
        let mut subjects = vec![Candidate::ours()];
        let mut words = format!("{client}; {file}");
        if args.compare {
            subjects.extend(method.peers(args.cache)?);
            subjects.extend((args.cache != Cache::Direct).then_some(Candidate::Bare));
            words = format!("{words}; {}", peer()?);
        }
        let cases = works
            .iter()
            .map(|&work| method.case(work, args.cache, &subjects));
        Ok(Report::new(&words, cases.collect::<Result<_>>()?))
    }
}

fn users_backend(socket: &Path, work: Work, method: &Method) -> Result<Case> {
    let mut client = Client::connect(socket, work, method.wait)?;
    let (capacity, pid) = (client.capacity, client.pid);
    let conditions = Conditions {
        work,
        capacity,
        time: method.time,
        cold: false,
        pid,
        image: None,
    };
    let progress = output::progress(&work.to_string(), method.repeats as usize);
    let repeats = progress.wrap_iter(0..method.repeats);
    let samples = repeats.map(|_| load::measure(&mut client.queues, conditions));
    let row = Row::new(
        socket.display().to_string(),
        samples.collect::<Result<_>>()?,
    );
    Ok(Case::new(work.to_string(), work, vec![row], STORAGE_DAEMON))
}

impl Sweep {
    /// Every combination asked for, or the standard set, which has writes only if the disk is `ours`.
    fn works(&self, ours: bool) -> Result<Vec<Work>> {
        fn or<T: Copy>(values: &[T], default: T) -> Vec<T> {
            if values.is_empty() {
                vec![default]
            } else {
                values.to_vec()
            }
        }
        if self.size.len() + self.depth.len() + self.queues.len() + self.write.len() == 0 {
            let standard = [READ_ALONE, READ, WRITE, LARGE_READ].into_iter();
            return Ok(standard
                .filter(|work| ours || work.write_percent == 0)
                .collect());
        }
        let mut works = Vec::new();
        for size in or(&self.size, READ.size) {
            ensure!(
                size % 512 == 0 && (512..=MAX_REQUEST).contains(&size),
                "--size {size} is not a multiple of 512 from 512 to 4MiB"
            );
            for write_percent in or(&self.write, 0) {
                for queues in or(&self.queues, 1) {
                    for depth in or(&self.depth, READ.depth) {
                        let work = Work {
                            size,
                            depth,
                            queues,
                            write_percent,
                            flush: self.flush,
                        };
                        let in_flight = work.slots() as u64 * size;
                        ensure!(
                            in_flight <= MAX_IN_FLIGHT,
                            "{work} has over 512 MiB in flight"
                        );
                        works.push(work);
                    }
                }
            }
        }
        Ok(works)
    }
}
