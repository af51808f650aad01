//! `--fail-writes`: runs the workload once for each of its syncs of a file, and fails that file's
//! data write.
//!
//! The workload then goes on as it likes, with the cache that the failure left. The disk is
//! unmounted and mounted again, so that the check sees what is really stored. A run in which no
//! write failed shows nothing, and is not counted as tested.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use faultblk_crash::{Failure, FileSource, Report, RunResult, Scope, Settings, confirm};
use faultblk_vm::scratch;

use super::check::Check;
use super::checker::without_a_crash;
use super::explain::{Step, Trace};
use super::printed::Tail;
use super::promises;
use super::session::{Ran, Session};
use super::trace::{Plan, Snapshot};
use crate::Verdict;
use crate::crash::Exploration;

const DISK_MODEL: &str =
    "the data writes of one sync fail, and all other writes succeed; no power cut";

pub(super) fn run(
    session: &mut Session,
    check: &Check,
    scope: Scope,
    exploration: &Exploration,
) -> Result<Verdict> {
    let (start, settings) = (
        Instant::now(),
        exploration.options.settings(exploration.defaults.clone()),
    );
    let unharmed = session.run(Plan::default(), None)?.succeeded()?;
    if let Some((failure, _, is_certain)) = examine(session, check, &unharmed)? {
        bail!("{}", without_a_crash(failure, is_certain));
    }
    let trace = trace_of(&unharmed);
    let syncs = trace.steps().iter().filter_map(|step| step.call.sync).max();
    let syncs = syncs.context(
        "nothing was tested: the workload synced no file, by fsync, fdatasync, msync or O_SYNC",
    )?;

    let mut report = Report::of_runs(&settings, syncs.into(), DISK_MODEL);
    for number in chosen(syncs, &settings)? {
        let planned = sync(&trace, number).map_or(String::new(), |step| step.call.to_string());
        note!("failing sync {number} of {syncs}, {planned}");
        let (call, result) =
            fail(session, check, number).with_context(|| format!("with sync {number} failing"))?;
        report.add_run(number.into(), call.unwrap_or(planned), result);
    }
    let scope = scope
        .without("power cuts")
        .without("failed writes of metadata");
    report.finish_runs(
        trace
            .blind_spots()
            .into_iter()
            .fold(scope, |scope, spot| scope.without(spot)),
    );
    report.seconds = start.elapsed().as_secs_f64();

    // One shard may have nothing to fail while another has.
    let is_empty = report.states == 0 && settings.shard.is_none();
    let verdict = exploration.publish(report)?;
    ensure!(
        !is_empty,
        "nothing was tested: no sync had a data write to fail"
    );
    Ok(verdict)
}

/// The numbers of the syncs to fail. If there are more than the budget, they are spread evenly.
fn chosen(syncs: u32, settings: &Settings) -> Result<Vec<u32>> {
    let syncs = u64::from(syncs);
    if let Some(only) = settings.workload {
        ensure!(
            (1..=syncs).contains(&only),
            "there is no sync {only}: they count from 1 to {syncs}"
        );
        return Ok(vec![only as u32]);
    }
    let runs = syncs.min(settings.max_states);
    let is_ours = |run: &u64| {
        settings
            .shard
            .is_none_or(|shard| run % shard.of + 1 == shard.number)
    };
    Ok((0..runs)
        .filter(is_ours)
        .map(|run| (run * syncs / runs + 1) as u32)
        .collect())
}

fn trace_of(ran: &Ran) -> Trace {
    Trace::new((0..).zip(ran.steps.iter().filter_map(promises::Step::event).cloned()))
}

fn sync(trace: &Trace, number: u32) -> Option<&Step> {
    trace
        .steps()
        .iter()
        .find(|step| step.call.sync == Some(number))
}

/// Makes one run. Also returns the call that had this number, since runs need not be alike.
fn fail(session: &mut Session, check: &Check, number: u32) -> Result<(Option<String>, RunResult)> {
    let ran = session.run(
        Plan {
            fail_sync: Some(number),
            ..Plan::default()
        },
        None,
    )?;
    let trace = trace_of(&ran);
    let Some(step) = sync(&trace, number) else {
        return Ok((
            None,
            RunResult::NotTested("this run made fewer syncs".into()),
        ));
    };
    let call = Some(step.call.to_string());
    if step.outcome.failed_writes == 0 {
        return Ok((
            call,
            RunResult::NotTested("it wrote no block of data".into()),
        ));
    }
    let files = session.snapshot()?;
    let result = match examine(session, check, &ran)? {
        Some((failure, disk, true)) => {
            RunResult::Failed(explained(failure, &ran, &trace, step, files.as_ref()), disk)
        }
        Some((failure, disk, false)) => RunResult::Flaky(failure, disk),
        None => RunResult::Passed,
    };
    Ok((call, result))
}

/// Checks the disk that `ran` left. A failure comes with that disk, and whether it is confirmed.
fn examine(
    session: &mut Session,
    check: &Check,
    ran: &Ran,
) -> Result<Option<(Failure, Arc<FileSource>, bool)>> {
    // The check may change the disk. The copy lives on as an open file.
    let (folder, promises) = (scratch::files()?, ran.promises());
    let image = folder.path().join("disk.img");
    session.save(&image)?;
    let Some(failure) = session.check(check, &promises)? else {
        return Ok(None);
    };
    let disk = FileSource::open(image)?;
    let is_certain = confirm(|| {
        session.load(&disk)?;
        Ok(session.check(&check.forgetful(), &promises)?.is_some())
    })?;
    Ok(Some((failure, Arc::new(disk), is_certain)))
}

fn explained(
    mut failure: Failure,
    ran: &Ran,
    trace: &Trace,
    step: &Step,
    files: Option<&Snapshot>,
) -> Failure {
    let returned = step.outcome.errno.map_or("success".into(), |errno| {
        io::Error::from_raw_os_error(errno).to_string()
    });
    let rows = [
        (
            "fault",
            format!("the data write of {step} failed, and the call returned {returned}"),
        ),
        ("printed", Tail::of(&ran.promises().output.0).to_string()),
        ("workload", ran.status.to_string()),
        ("files", trace.explain(u32::MAX, files).files.join("\n")),
    ];
    let rows = rows.into_iter().filter(|(_, text)| !text.is_empty());
    failure
        .facts
        .splice(..0, rows.map(|(name, text)| (name.into(), text)));
    failure
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_budget_is_spread_over_the_syncs_and_shared_among_shards() {
        let mut settings = Settings::default();
        assert_eq!(chosen(3, &settings).unwrap(), [1, 2, 3]);
        settings.max_states = 4;
        assert_eq!(chosen(100, &settings).unwrap(), [1, 26, 51, 76]);
        settings.shard = "2/2".parse().ok();
        assert_eq!(chosen(100, &settings).unwrap(), [26, 76]);
        settings.workload = Some(100);
        assert_eq!(chosen(100, &settings).unwrap(), [100]);
        assert!(chosen(99, &settings).is_err());
    }
}
