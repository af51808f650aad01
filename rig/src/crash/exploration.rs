//! Runs an exploration as its options say, for any workload and checker: shards, one state,
//! progress, and the report on stdout and in the output folder.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use faultblk_crash::{Checker, Explorer, Invocation, OutputFolder, Report, Settings, Workload};

use super::options::{Options, Output};
use super::progress::Meter;
use crate::workloads::on_interrupt;
use crate::{Verdict, output};

const DEFAULT_FOLDER: &str = "crash-out";

pub(crate) struct Exploration<'a> {
    pub(crate) options: &'a Options,
    /// The settings that hold where the options are silent.
    pub(crate) defaults: Settings,
    /// How to name the input and the checker again.
    pub(crate) invocation: Invocation,
    /// The user's files, which nothing that we write may replace.
    pub(crate) inputs: Vec<PathBuf>,
}

impl Exploration<'_> {
    /// Explores, checks one state, or saves one; and prints the result.
    pub(crate) fn run(&self, workload: &dyn Workload, checker: impl Checker) -> Result<Verdict> {
        match self.report(workload, checker)? {
            Some(report) => self.publish(report),
            None => Ok(Verdict::Fine),
        }
    }

    /// An explorer with these settings, for a caller that wants a state's image.
    pub(crate) fn explorer<'w, C: Checker>(
        &self,
        workload: &'w dyn Workload,
        checker: C,
    ) -> Result<Explorer<'w, C>> {
        let settings = self.options.settings(self.defaults.clone());
        Ok(Explorer::new(settings, workload, checker)?.cancel(on_interrupt()))
    }

    /// The first half of [`run`](Self::run). There is no report if a state was only saved.
    pub(crate) fn report(
        &self,
        workload: &dyn Workload,
        checker: impl Checker,
    ) -> Result<Option<Report>> {
        let (one, folder, meter) = (&self.options.one, self.folder(), Meter::new());
        let mut explorer = self
            .explorer(workload, checker)?
            .on_progress(|now| meter.show(now));
        if let Some((name, path)) = one.state.as_ref().zip(one.save.as_ref()) {
            folder.refuse_input(path)?;
            return explorer.image(name)?.save(path).map(|()| None);
        }
        if self.always_saves() || one.state.is_none() {
            folder.check(self.invocation.recording.as_deref())?;
        }
        if self.always_saves() {
            folder.make()?;
        }
        let report = match &one.state {
            Some(name) => explorer.check_state(name),
            None => explorer.explore(),
        };
        meter.clear();
        report.map(Some)
    }

    /// The second half of [`run`](Self::run).
    pub(crate) fn publish(&self, mut report: Report) -> Result<Verdict> {
        report.set_invocation(self.invocation.clone());
        let saves = self.always_saves() || !(report.passed() || report.only_state.is_some());
        publish(report, saves.then(|| self.folder()), &self.options.output)
    }

    pub(crate) fn folder(&self) -> OutputFolder {
        let usual = match self.options.states.shard {
            Some(shard) => format!("{DEFAULT_FOLDER}-{}", shard.number),
            None => DEFAULT_FOLDER.into(),
        };
        let path = self.options.output.out.clone().unwrap_or(usual.into());
        OutputFolder::new(path, self.inputs.clone())
    }

    fn always_saves(&self) -> bool {
        self.options.output.out.is_some() || self.options.states.shard.is_some()
    }
}

/// `faultblk crash merge`.
pub(super) fn merge(shards: &[PathBuf], output: &Output) -> Result<Verdict> {
    let report = Report::merge(shards)?;
    let inputs = shards
        .iter()
        .map(|shard| OutputFolder::new(shard, Vec::new()).json());
    let folder = OutputFolder::new(
        output.out.clone().unwrap_or(DEFAULT_FOLDER.into()),
        inputs.collect(),
    );
    let saves = output.out.is_some() || !report.passed();
    publish(report, saves.then_some(folder), output)
}

fn publish(mut report: Report, folder: Option<OutputFolder>, output: &Output) -> Result<Verdict> {
    if let Some(folder) = &folder {
        folder.save(&mut report, &on_interrupt())?;
    }
    match (output.json, &report.only_state) {
        (false, _) => say!("{report}"),
        (true, None) => output::json(&report),
        (true, Some(example)) => output::json(&serde_json::json!({
            "cause": report.groups.first().map(|group| &group.cause),
            "example": example,
            "notes": report.notes,
            "doubts": report.doubts,
            "checked": report.checked,
        })),
    }
    if let Some(folder) = folder {
        note!(
            "the full report, with a timeline, is {}",
            folder.page().display()
        );
    }
    if report.passed() && !report.doubts.is_empty() {
        let warning = format!(
            "this pass may mean nothing: {}",
            report.doubts.join(", and ")
        );
        ensure!(!output.strict, warning);
        note!("warning: {warning}");
    }
    Ok(Verdict::fine_if(report.passed()))
}
