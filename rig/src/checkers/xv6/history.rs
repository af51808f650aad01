//! The trees that a workload passed through, and which of them each crash point may show.
//!
//! A crash must leave the tree after some number of calls: no fewer than were acknowledged as
//! durable, and no more than had begun. Only a long write may be seen half done.

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use faultblk_crash::{CrashImage, Expectations, Source, Timeline, hash};
use fs_core::{Layout, MountOptions, Volume};
use serde::Serialize;

use super::model::{Content, Model};
use super::tree::Tree;
use crate::workloads::Trace;
use crate::workloads::trace::{Call, Step, TraceReader, is_trace_mark};
use crate::workloads::volume::{self, Overlay};

/// A write up to this size is atomic. A longer one may stop at any block boundary of the file.
const ATOMIC_WRITE: usize = 4096;

/// What makes a call durable.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Durable {
    /// Its return
    Call,
    /// The return of a later fsync
    Fsync,
}

/// Twice the number of calls finished, plus one part-way through the next.
type Position = u32;

pub(super) struct History {
    base: Arc<dyn Source>,
    layout: Layout,
    trace: PathBuf,
    /// Where the workload was when it had each tree, by the tree's digest.
    positions: HashMap<u64, Vec<Position>>,
    /// The entry at which each call began or returned, and what a crash may show from then on.
    allowed: Vec<(u32, RangeInclusive<Position>)>,
}

impl History {
    pub(super) fn new(timeline: &Timeline, traced: &Trace, durable: Durable) -> Result<Self> {
        let trace = &traced.folder.trace();
        let mut history = Self {
            base: timeline.base().clone(),
            layout: traced.layout.clone(),
            trace: trace.into(),
            positions: HashMap::new(),
            allowed: Vec::new(),
        };
        let (mut model, block) = (history.start()?, traced.layout.block_size.into());
        history.note(&model, 0);
        let mut marks = timeline
            .marks()
            .iter()
            .filter(|mark| is_trace_mark(&mark.text));
        let mismatch = || format!("{} is not the trace of this log", trace.display());
        let mut floor = 0;
        for (calls, step) in (1..).zip(TraceReader::open(trace)?) {
            let (step, done) = (step?, 2 * calls);
            if let Err(name) = &step.result {
                ensure!(
                    !(traced.is_generated && is_malfunction(&step.call, name, &traced.layout)),
                    "call {calls} ({}) failed with {name} on a sound volume",
                    step.call
                );
            }
            if let (
                Call::Write {
                    inode,
                    offset,
                    data,
                },
                Ok(&[written]),
            ) = (&step.call, step.result.as_deref())
            {
                let mut start = 0;
                for stop in stops(*offset, data.len(), written, block) {
                    let part = model.write(
                        *inode,
                        offset.saturating_add(start as u64),
                        &data[start..stop],
                    );
                    part.with_context(|| impossible(calls, &step))?;
                    history.note(&model, done - 1);
                    start = stop;
                }
            }
            advance(&mut model, calls, &step)?;
            history.note(&model, done);

            history
                .allowed
                .push((marks.next().with_context(mismatch)?.entry, floor..=done));
            if durable == Durable::Call || (step.call == Call::Fsync && step.result.is_ok()) {
                floor = done;
            }
            history
                .allowed
                .push((marks.next().with_context(mismatch)?.entry, floor..=done));
        }
        ensure!(marks.next().is_none(), mismatch());
        Ok(history)
    }

    /// The model of the base image.
    fn start(&self) -> Result<Model> {
        let mut contents: HashMap<u32, Content> = HashMap::new();
        let volume = self.recovered(self.base.clone())?;
        let mut keep =
            |inode, offset, data: &[u8]| contents.entry(inode).or_default().write(offset, data);
        let tree = Tree::read(&volume, &mut keep)?;
        Ok(Model::new(&tree, contents))
    }

    /// The volume that `disk` recovers to, on a private view.
    fn recovered(&self, disk: Arc<dyn Source>) -> fs_core::Result<Volume> {
        volume::mount(Overlay::over(disk), &self.layout, MountOptions::default())
    }

    fn note(&mut self, model: &Model, position: Position) {
        self.positions
            .entry(model.tree().digest())
            .or_default()
            .push(position);
    }

    pub(super) fn expectations(&self) -> Expectations {
        let allowed = self.allowed.iter();
        Expectations::new(allowed.map(|(entry, allowed)| (*entry, hash::of(allowed))))
    }

    fn allowed_at(&self, point: u32) -> RangeInclusive<Position> {
        let passed = &self.allowed[..self.allowed.partition_point(|(entry, _)| *entry < point)];
        passed.last().map_or(0..=0, |(_, allowed)| allowed.clone())
    }

    /// What is wrong with finding the tree `digest` after a crash at `point`.
    pub(super) fn compare(&self, point: u32, digest: u64) -> Option<&'static str> {
        let allowed = self.allowed_at(point);
        let positions = self.positions.get(&digest).map_or(&[][..], Vec::as_slice);
        let (older, rest) =
            positions.split_at(positions.partition_point(|at| at < allowed.start()));
        match (rest.first(), older) {
            (Some(position), _) if allowed.contains(position) => None,
            (_, []) => Some("the tree is not one that the workload produced"),
            _ => Some("an acknowledged operation is lost"),
        }
    }

    /// How the tree that `disk` recovers to departs from the oldest that `point` allows.
    pub(super) fn explain(&self, point: u32, disk: CrashImage) -> Result<String> {
        let found = Tree::read(&self.recovered(Arc::new(disk))?, &mut |_, _, _| {})?;
        let acknowledged = self.allowed_at(point).start() / 2;
        let mut model = self.start()?;
        let mut since = "the base image".to_owned();
        for (calls, step) in (1..=acknowledged).zip(TraceReader::open(&self.trace)?) {
            let step = step?;
            advance(&mut model, calls, &step)?;
            since = format!(
                "the tree after call {calls} ({}), the last acknowledged",
                step.call
            );
        }
        Ok(format!(
            "compared with {since}:\n{}",
            found.departures(&model.tree())
        ))
    }
}

/// Whether a sound file system never fails `call` with the error `name`. The model takes any failed
/// call to change nothing, so it would pass one that refuses all its work.
fn is_malfunction(call: &Call, name: &str, layout: &Layout) -> bool {
    match (name, call) {
        ("EIO" | "EROFS" | "EUCLEAN", _) => true,
        ("EFBIG", Call::Truncate { size, .. }) => *size <= layout.max_file_size(),
        ("EFBIG", Call::Write { offset, .. }) => *offset < layout.max_file_size(),
        _ => false,
    }
}

/// The lengths at which a write may be seen to have stopped short of its end.
fn stops(offset: u64, asked: usize, written: u64, block: u64) -> impl Iterator<Item = usize> {
    let end = if asked > ATOMIC_WRITE {
        asked.min(written as usize)
    } else {
        0
    };
    ((block - offset % block) as usize..end).step_by(block as usize)
}

fn advance(model: &mut Model, calls: u32, step: &Step) -> Result<()> {
    let Ok(result) = &step.result else {
        return Ok(());
    };
    model
        .apply(&step.call, result)
        .with_context(|| impossible(calls, step))
}

fn impossible(calls: u32, step: &Step) -> String {
    format!(
        "call {calls} ({}) succeeded, which the model says it cannot",
        step.call
    )
}
