//! `faultblk bench`: measures virtqueue throughput and latency.
//!
//! A *case* is one load on one disk, and has a row for each *subject*: a back end and the driver
//! that loads it. A *run* starts the back end and times it fresh, and again when it is warmed up.

mod args;
mod chart;
mod client;
mod compare;
mod driver;
mod image;
mod inside;
mod load;
mod queue;
mod report;
mod steal;
mod subject;
mod table;
mod tally;
mod targets;
mod work;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use faultblk_vm::{Accel, qemu};

pub(crate) use self::args::Args;
use self::client::Client;
use self::compare::{Method, Trial, has_bare_loop};
use self::driver::{Driver, FrontEnd, Wait};
use self::image::{Cache, Disk, Fill};
use self::load::{Conditions, FRESH, Run, Timing, Truth};
use self::report::{Case, Report, Row};
use self::subject::{Role, Subject, row_name};
use self::targets::{Group, Suite};
use self::work::{LARGE_READ, MIXED, READ, READ_ALONE, WRITE, Work};
use crate::backend::STORAGE_DAEMON;
use crate::given::Given;
use crate::{Verdict, output};

/// The loads of the standard set that every disk and client can run.
const STANDARD: [Work; 4] = [READ_ALONE, READ, WRITE, LARGE_READ];
const DEFAULT_FILE_SIZE: u64 = 256 << 20;

/// The back end gave an error or the wrong data: its failure, not ours.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Failure(String);

pub(crate) fn main(args: Args, given: &Given) -> Result<Verdict> {
    args.check(given)?;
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

/// One fresh run of the README's first two loads, for the demo: the load's name, requests a second
/// and median microseconds.
pub(crate) fn quick_run() -> Result<Vec<(String, f64, f64)>> {
    let method = Method {
        scratch_parent: &std::env::temp_dir(),
        file_size: DEFAULT_FILE_SIZE,
        time: FRESH,
        repeats: 1,
        max_steal: None,
        peers: &[],
    };
    let (disk, timing) = (method.disk(Cache::Warm), Timing::Fresh);
    let mut scratch = method.scratch(disk)?;
    let one = |work: Work| {
        let subject = Subject::ours(Driver::default());
        let run = method.run(&mut scratch, Trial { work, disk, timing }, &subject)?;
        let sample = run.fresh.expect("it was timed fresh");
        Ok((work.to_string(), sample.requests_per_second, sample.p50_us))
    };
    [READ_ALONE, READ].into_iter().map(one).collect()
}

fn measure(args: &Args) -> Result<Report> {
    let method = Method {
        scratch_parent: &args.dir.clone().unwrap_or_else(std::env::temp_dir),
        file_size: args.file_size,
        time: args.time,
        repeats: args.repeats,
        max_steal: args.max_steal,
        peers: &args.peer,
    };
    if let Some(socket) = &args.socket {
        users_backend(args, socket)
    } else if args.guest {
        from_guest(args, &method)
    } else if let Some(groups) = &args.targets {
        let mut suite = Suite::new(method, args.driver());
        let groups = match groups.is_empty() {
            true => Group::value_variants(),
            false => groups,
        };
        groups.iter().try_for_each(|&group| suite.measure(group))?;
        let mut report = Report::new(&conditions(args, true)?, suite.cases);
        report.targets = suite.targets;
        Ok(report)
    } else {
        on_scratch_files(args, &method)
    }
}

/// Our device, and its rivals if they were asked for.
fn on_scratch_files(args: &Args, method: &Method) -> Result<Report> {
    let compares = args.compare || !args.peer.is_empty();
    let mut cases = Vec::new();
    for mut trial in trials(args, method)? {
        if args.fresh && trial.timing == Timing::Both {
            trial.timing = Timing::Fresh;
        }
        let mut subjects = Vec::new();
        for driver in suited(&drivers(args, !compares), trial.work)? {
            subjects.push(Subject::ours(driver));
            if compares {
                subjects.extend(method.rivals(trial.disk, driver)?);
            }
        }
        subjects.extend((compares && has_bare_loop(trial)).then(Subject::bare));
        cases.push(method.case(trial, &subjects)?);
    }
    Ok(Report::new(&conditions(args, compares)?, cases))
}

fn trials(args: &Args, method: &Method) -> Result<Vec<Trial>> {
    let on_usual_disk = |work| Trial::new(work, disk(args));
    let mut trials: Vec<_> = works(args)?.into_iter().map(on_usual_disk).collect();
    if args.sweep.works()?.is_some() || args.null.is_some() {
        return Ok(trials);
    }
    trials.push(on_usual_disk(MIXED));
    if args.cache == Cache::Warm {
        let large = [(READ, args.fill), (WRITE, Fill::Pages), (WRITE, Fill::Copy)];
        let large = large.map(|(work, fill)| method.on_large_file(work, fill));
        match large[0].disk.check_room(method.scratch_parent) {
            Ok(()) => trials.extend(large),
            Err(why) => note!("leaving out the large file: {why}"),
        }
    }
    Ok(trials)
}

fn disk(args: &Args) -> Disk {
    let (size, cache, fill) = (args.file_size, args.cache, args.fill);
    let null = args.null.map(|size| Disk::Null { size });
    null.unwrap_or(Disk::File { size, cache, fill })
}

/// The loads that were asked for, or the standard ones. Those write only to a disk of ours.
fn works(args: &Args) -> Result<Vec<Work>> {
    let standard = match args.null {
        Some(_) => &[READ][..],
        None => &STANDARD,
    };
    let harmless = |work: &Work| args.socket.is_none() || !work.writes();
    let standard = standard.iter().copied().filter(harmless).collect();
    Ok(args.sweep.works()?.unwrap_or(standard))
}

/// The drivers that were asked for. A null disk of ours that is measured `alone` is there to
/// compare rings.
fn drivers(args: &Args, alone: bool) -> Vec<Driver> {
    let driver = args.driver();
    let compares_rings = alone && args.null.is_some() && args.client == FrontEnd::Own;
    args.rings.drivers(driver).unwrap_or(match compares_rings {
        true => driver.ring_variants(),
        false if args.guest && args.wait == Wait::Interrupt => inside::usual_drivers(),
        false => vec![driver],
    })
}

/// Those of `drivers` whose batches `work` can fill. There must be one.
fn suited(drivers: &[Driver], work: Work) -> Result<Vec<Driver>> {
    let suited = drivers.iter().filter(|driver| driver.suits(work.depth));
    let suited: Vec<_> = suited.copied().collect();
    ensure!(
        !suited.is_empty(),
        "--batch is larger than the depth of {work}"
    );
    Ok(suited)
}

fn from_guest(args: &Args, method: &Method) -> Result<Report> {
    let (works, drivers) = (works(args)?, drivers(args, true));
    for &work in &works {
        suited(&drivers, work)?;
    }
    let cases = inside::cases(method, disk(args), &works, &drivers, args.accel)?;
    let emulated = args.accel == Accel::Tcg;
    let guest = match emulated {
        true => "EMULATED (TCG)",
        false => "under KVM",
    };
    let (runs, qemu) = (runs(args, args.time), qemu::version(qemu::find()?)?);
    let words = format!("{runs}; guest {guest} in QEMU {qemu}; {}", offsets(args));
    let mut report = Report::new(&words, cases);
    report.emulated = emulated;
    Ok(report)
}

/// It is not ours to restart, so it is never fresh.
fn users_backend(args: &Args, socket: &Path) -> Result<Report> {
    let row = |work: Work, driver: Driver| {
        let mut client = Client::connect(socket, work, driver)?;
        let conditions = Conditions {
            work,
            batch: driver.batch,
            capacity: client.capacity,
            time: args.time,
            timing: Timing::Warmed,
            pid: client.pid,
            truth: args.null.map_or(Truth::SecondRead, |_| Truth::Null),
        };
        let progress = output::progress(&work.to_string(), args.repeats as usize);
        let repeats = progress.wrap_iter(0..args.repeats);
        let mut run = || load::measure(&mut client.queues, conditions);
        let runs = repeats.map(|_| steal::undisturbed(args.max_steal, &mut run, Run::stolen));
        let name = row_name(&socket.display().to_string(), &driver.words());
        anyhow::Ok(Row::new(
            name,
            Role::Peer,
            &runs.collect::<Result<Vec<_>>>()?,
        ))
    };
    let mut cases = Vec::new();
    for work in works(args)? {
        let drivers = suited(&drivers(args, false), work)?.into_iter();
        let rows = drivers
            .map(|driver| row(work, driver))
            .collect::<Result<_>>();
        cases.push(Case::new(work.to_string(), work, rows?));
    }
    let unchecked = args.null.map_or("", |_| "; no data was checked");
    let (runs, client) = (runs(args, args.time), client(args));
    Ok(Report::new(&format!("{runs}; {client}{unchecked}"), cases))
}

/// The method of a run on scratch files, in words.
fn conditions(args: &Args, compares: bool) -> Result<String> {
    let mut clauses = match args.fresh {
        true => vec![runs(args, args.time.min(FRESH))],
        false => vec![runs(args, args.time)],
    };
    clauses.push(format!("fresh is the first {:?}", args.time.min(FRESH)));
    clauses.extend([client(args), offsets(args)]);
    if compares {
        let version = qemu::version(STORAGE_DAEMON.as_ref())?;
        clauses.push(format!(
            "ratios to the best mode of {STORAGE_DAEMON} {version}"
        ));
    }
    Ok(clauses.join("; "))
}

fn runs(args: &Args, time: Duration) -> String {
    let again = |limit| format!(", each made again if over {limit}% of its CPU time was stolen");
    let again = args.max_steal.map(again).unwrap_or_default();
    format!("median of {} runs of {time:?}{again}", args.repeats)
}

fn client(args: &Args) -> String {
    let front_end = match args.client {
        FrontEnd::Own => "our front end",
        FrontEnd::Libblkio => "libblkio",
    };
    match args.wait {
        Wait::Interrupt => format!("{front_end} with interrupts"),
        Wait::Poll => format!("{front_end} polling"),
    }
}

fn offsets(args: &Args) -> String {
    match args.null {
        Some(_) => "disks that move no data".into(),
        None => format!("random offsets in {} MiB", args.file_size >> 20),
    }
}
