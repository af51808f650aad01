//! `faultblk app`: crash-tests any Linux program, in a guest that sees the host's files.
//!
//! ```text
//! host    session → recording → the explorer → checker → check → explain
//!            │                                             │
//!          guest ─────────────── protocol ─────────────── guest
//!            │                                             │
//! guest   agent → trace → the workload                  agent → the check
//! ```
//!
//! One boot serves the setup, a recording under each schedule, and then checks. The modules `agent`,
//! `trace` and `mark` run inside the guest, where this same program is the first process.

pub(crate) mod agent;
mod args;
mod check;
mod checker;
mod explain;
mod fail_writes;
mod filesystem;
mod guest;
mod host;
pub(crate) mod mark;
mod printed;
mod promises;
mod protocol;
mod recording;
mod session;
mod shell;
mod silence;
mod speed;
mod trace;

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use faultblk_crash::{Explorer, StateName};
use faultblk_vm::scratch;

pub(crate) use args::Args;

use crate::Verdict;
use crate::crash::Exploration;
use crate::given::Given;
use check::Check;
use checker::{AppChecker, Pool};
use guest::{Guest, How, Lost, Template};
use promises::Promises;
use recording::{History, Recordings};
use session::Session;

pub(crate) fn main(args: &Args, given: &Given) -> Result<Verdict> {
    let destination = args.destination()?;
    args.validate(given)?;
    let recordings = args
        .checks
        .recording
        .as_deref()
        .map(Recordings::open)
        .transpose()?;
    let volume = recordings
        .as_ref()
        .map_or_else(|| args.volume(), |it| it.volume().clone());
    let template = Template::new(
        args.machine.kernel.as_deref(),
        args.hardware(),
        volume,
        args.checks.timeout,
    )?;
    let script = args.checks.check.clone().unwrap_or_default();
    let check = Check::new(script.into(), args.checks.timeout);
    let explore = |recordings: Recordings, guest| {
        let exploration = args.exploration(given, &destination, Some(&recordings));
        explore(
            args,
            &exploration,
            &recordings,
            &Pool::new(&template, guest),
            &check,
        )
    };

    if let Some(recordings) = recordings {
        explore(recordings, None)
    } else if let Some(folder) = &args.workload.save_recording {
        save_recording(args, &template, folder)
    } else if args.checks.check.is_none() {
        just_run(args, &template)
    } else if args.checks.fail_writes {
        let commands = args.commands(false);
        let mut session = Session::start(&template, &commands, false)?;
        fail_writes::run(
            &mut session,
            &check,
            checker::scope(&template),
            &args.exploration(given, &destination, None),
        )
    } else {
        let folder = scratch::files()?;
        let (recordings, guest) = record(args, &template, folder.path())?;
        explore(recordings, Some(guest))
    }
}

/// Runs the workload under the user's faults, and then the shell if one is wanted.
fn just_run(args: &Args, template: &Template) -> Result<Verdict> {
    let commands = args.commands(false);
    let mut session = Session::start(template, &commands, true)?;
    session.reset()?;
    let run = || {
        let status = session.run_plainly()?;
        if !status.success() {
            note!("the workload failed ({status})");
        }
        if args.checks.shell {
            let shell = shell::open(session.guest(), Promises::default())?;
            return Ok(status.success() && shell.success());
        }
        // What the workload left in the cache meets the faults too.
        session.guest().unmount()?;
        anyhow::Ok(status.success())
    };
    let passed = match run().map_err(anyhow::Error::downcast::<Lost>) {
        Ok(passed) => passed,
        Err(Ok(lost)) => {
            // The device has told of a power cut already.
            if !matches!(lost.how, How::PowerCut) {
                note!("the workload failed: {lost}");
            }
            false
        }
        Err(Err(error)) => return Err(error),
    };
    session.disarm()?;
    Ok(Verdict::fine_if(passed))
}

/// Records into the empty `folder`. The guest that did it is left with no faults and no log.
fn record(args: &Args, template: &Template, folder: &Path) -> Result<(Recordings, Guest)> {
    let commands = args.commands(true);
    let mut session = Session::start(template, &commands, false)?;
    let recordings = Recordings::record(
        &mut session,
        &template.volume,
        &args.workload.schedule,
        folder,
    )?;
    Ok((recordings, session.into_guest()))
}

/// Records beside `folder` and then renames, so that a recording is either whole or absent.
fn save_recording(args: &Args, template: &Template, folder: &Path) -> Result<Verdict> {
    let is_free = folder
        .read_dir()
        .map_or(!folder.exists(), |mut entries| entries.next().is_none());
    ensure!(
        is_free,
        "{} exists, and is not an empty folder",
        folder.display()
    );
    let absolute = std::path::absolute(folder)?;
    let beside = scratch::within(absolute.parent().unwrap_or(&absolute))?;
    let unfinished = beside.path().join("recording");
    std::fs::create_dir(&unfinished)?;
    record(args, template, &unfinished)?;
    std::fs::rename(unfinished, folder)
        .with_context(|| format!("cannot make {}", folder.display()))?;
    Ok(Verdict::Fine)
}

/// Explores `recordings`, or checks, saves or opens one of their states.
fn explore(
    args: &Args,
    exploration: &Exploration,
    recordings: &Recordings,
    pool: &Pool,
    check: &Check,
) -> Result<Verdict> {
    let one = &args.options.one;
    let open_shell = |workload: Option<u64>, name: &StateName| {
        let mut settings = exploration.options.settings(exploration.defaults.clone());
        settings.workload = workload;
        let checker = AppChecker::new(pool, check, HashSet::new());
        let mut explorer = Explorer::new(settings, recordings, checker)?;
        let image = explorer.image(name)?;
        let history = History::of(&*explorer.timeline(workload.unwrap_or(0))?)?;
        let guest = pool.take(&image)?;
        guest.mount()?;
        shell::open(&guest, history.promised_at(image.point()))
    };
    if let Some(name) = one.state.as_ref().filter(|_| args.checks.shell) {
        return Ok(Verdict::fine_if(open_shell(one.workload, name)?.success()));
    }

    // With --state the check may be one that only looks around, and fails on purpose.
    let unproven = (0..recordings.schedules().len() as u64).filter(|_| one.state.is_none());
    let checker = AppChecker::new(pool, check, unproven.collect());
    let Some(mut report) = exploration.report(recordings, checker)? else {
        return Ok(Verdict::Fine);
    };
    if one.state.is_none() {
        note!(
            "runs of the check: {} (states with the same files and promises share one)",
            check.runs()
        );
    }
    if args.compare_reboot {
        let settings = exploration.options.settings(exploration.defaults.clone());
        report.reboots_per_second = Some(speed::measure(settings, recordings, pool, check)?);
    }
    let mut examples = report
        .groups
        .iter()
        .filter(|group| group.class.is_none() && !group.is_flaky);
    let first = examples.find_map(|group| group.example.clone());
    let verdict = exploration.publish(report)?;
    match first.filter(|_| args.checks.shell) {
        Some(example) => drop(open_shell(
            example.workload,
            &example.state.parse().map_err(anyhow::Error::msg)?,
        )?),
        None if args.checks.shell => {
            note!("no shell is opened, since no state both mounts and fails")
        }
        None => {}
    }
    Ok(verdict)
}
