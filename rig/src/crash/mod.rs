//! The crash explorer: tries the states that a power cut could leave, and checks each.
//!
//! ```text
//! workload → timeline → search → check → groups → shrink → report
//! ```
//!
//! `workload` records or reads the writes, `states` turns them into disks, `checks` judges a disk,
//! `explore` drives those three, and `report` writes the result.

mod args;
mod checks;
mod explain;
mod explore;
mod hash;
mod image;
mod reboot;
mod report;
mod source;
mod states;
mod subject;
mod workload;

use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressFinish};

pub(crate) use args::Args;

use crate::{Verdict, output, run, scratch};
use args::Merge;
use explore::Explorer;
use report::{Folder, Merged, Report, Settings};
use states::Name;
use subject::Trial;
use workload::{Start, Workloads};

const DEFAULT_FOLDER: &str = "crash-out";

pub(crate) fn main(args: Args) -> Result<Verdict> {
    if let Some(Merge::Merge { shards, out, json }) = &args.merge {
        return merge(shards, out.as_deref(), *json);
    }
    let threads =
        rayon::ThreadPoolBuilder::new().num_threads(args.checks.jobs.map_or(0, Into::into));
    threads.build()?.install(|| match &args.one.state {
        Some(name) => one_state(&args, name),
        None => explore(&args),
    })
}

fn explore(args: &Args) -> Result<Verdict> {
    let usual = args.states.shard.map_or(DEFAULT_FOLDER.into(), |shard| {
        format!("{DEFAULT_FOLDER}-{}", shard.number)
    });
    let folder = Folder(args.output.out.clone().unwrap_or(usual.into()));
    let input = args.input.words(args.states.seed);
    folder.admit(&args.inputs(), input.is_empty())?;
    let trial = args.trial()?;

    let is_wanted = args.output.out.is_some() || args.states.shard.is_some();
    if is_wanted {
        folder.make()?;
    }

    let progress = ProgressBar::no_length().with_finish(ProgressFinish::AndClear);
    let explorer = Explorer::run(&trial, args.states.shard, progress)?;
    let folder = (is_wanted || explorer.has_failures()).then_some(&folder);
    folder.map(Folder::clear).transpose()?;
    let mut report = explorer.finish(folder)?;
    report.input = input;
    if args.output.compare_reboot {
        report.reboots_per_second = Some(reboot::rate(&trial.timeline(trial.numbers().start)?)?);
    }
    if let Some(folder) = folder {
        trial
            .workloads
            .script_recording()
            .map(|from| folder.save_recording(&from))
            .transpose()?;
        folder.save_report(&mut report)?;
    }
    Ok(print(&report, folder, args.output.json))
}

fn merge(shards: &[PathBuf], out: Option<&Path>, json: bool) -> Result<Verdict> {
    let mut merged = Merged::read(shards)?;
    let folder = Folder(out.unwrap_or(DEFAULT_FOLDER.as_ref()).into());
    let folder = (out.is_some() || merged.report.failures > 0).then_some(&folder);
    if let Some(folder) = folder {
        let inputs: Vec<_> = shards
            .iter()
            .map(|shard| Folder(shard.clone()).json())
            .collect();
        folder.admit(&inputs, false)?;
        folder.clear()?;
        merged.save(folder)?;
    }
    Ok(print(&merged.report, folder, json))
}

fn print(report: &Report, folder: Option<&Folder>, json: bool) -> Verdict {
    if json {
        output::json(report);
    } else {
        say!("{report}");
    }
    if let Some(folder) = folder {
        note!(
            "the full report, with a timeline, is {}",
            folder.page().display()
        );
    }
    Verdict::fine_if(report.failures == 0)
}

/// Saves, boots or checks the state that `--state` names.
fn one_state(args: &Args, name: &Name) -> Result<Verdict> {
    let trial = args.trial()?;
    let numbers = trial.numbers();
    ensure!(
        numbers.end - numbers.start == 1,
        "say which workload the state is in, with --workload"
    );
    let one = &args.one;
    if one.save.is_some() || one.boot {
        let disk = trial.disk(numbers.start, name)?;
        if let Some(path) = &one.save {
            report::refuse_to_replace(path, &args.inputs())?;
            image::save(&disk, path)?;
        }
        if !one.boot {
            return Ok(Verdict::Fine);
        }
        let folder = scratch::files()?;
        let copy = folder.path().join("crash.img");
        image::save(&disk, &copy)?;
        return run::boot(&copy, one.boot_script.as_deref(), &one.qemu);
    }

    let (cause, example) = trial.subject(numbers.start)?.diagnose(name)?;
    if args.output.json {
        output::json(&serde_json::json!({ "cause": cause, "example": example }));
    } else {
        say!("{}", example.with_verdict(cause.as_deref()));
    }
    Ok(Verdict::fine_if(cause.is_none()))
}

/// The result of [`summarize`].
pub(crate) struct Summary {
    pub(crate) states: u64,
    /// Those of the exploration, without the guest's run.
    pub(crate) seconds: f64,
    pub(crate) failures: u64,
    /// For the simplest failure: what the cut did, and what is wrong as a result.
    pub(crate) first_cause: Option<String>,
}

/// Runs `script` in our guest on an empty volume, and explores up to `max_states` without a word.
pub(crate) fn summarize(script: &str, mount: &str, max_states: u64) -> Result<Summary> {
    let workloads = Workloads::from_script(
        script.as_bytes(),
        &Start::Empty(xv6fs::Recipe::default()),
        mount,
    )?;
    let trial = Trial::new(
        workloads,
        Settings {
            max_states,
            ..Settings::default()
        },
    )?;
    let report = Explorer::run(&trial, None, ProgressBar::hidden())?.finish(None)?;
    let first = report
        .groups
        .first()
        .and_then(|group| Some((group, group.example.as_ref()?)));
    Ok(Summary {
        states: report.states,
        seconds: report.seconds,
        failures: report.failures,
        first_cause: first
            .map(|(group, example)| format!("{}: {}", example.explanation, group.cause)),
    })
}
