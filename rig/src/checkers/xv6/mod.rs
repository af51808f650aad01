//! The check for our own formats, in process.
//!
//! `recovery` mounts a state and runs fsck, `probe` goes on to use the volume, and `history` says
//! whether its tree is one that the workload had at that time. The explorer then crashes the
//! recovery, and has it all done again.

pub(crate) mod commit;
mod history;
mod model;
mod probe;
pub(crate) mod recovery;
pub(crate) mod tree;

use std::sync::Arc;

use anyhow::{Context as _, Result};
use faultblk_crash::{
    Checker, Crash, CrashImage, Expectations, Failure, Mark, Outcome, Scope, Settings, Timeline,
};
use fs_core::{Layout, MountOptions};
use serde::Serialize;

use super::{Context, Selected};
use crate::workloads::Trace;
use crate::workloads::trace::mark_text;
use crate::workloads::volume::{self, Overlay};
use history::{Durable, History};
use recovery::Recovery;

#[derive(clap::Args, Serialize)]
#[group(id = "xv6")]
pub(crate) struct Args {
    /// What acknowledges a call [default: call, or fsync with --mount lazy]
    #[arg(long, value_enum, conflicts_with_all = ["check", "log"])]
    durable: Option<Durable>,
}

/// This is the checker when no other is asked for.
pub(super) fn select(
    args: &super::Args,
    context: &Context,
) -> Result<Option<Selected<Xv6Checker>>> {
    Ok(Some(Selected {
        checker: Xv6Checker::new(&context.mount, args.xv6.durable)?,
        max_states: Settings::default().max_states,
        recovery_crashes: Settings::default().recovery_crashes,
    }))
}

pub(crate) struct Xv6Checker {
    /// Only the layout, and the options that change how recovery writes.
    mount: MountOptions,
    durable: Durable,
    prepared: Option<Prepared>,
}

/// What the checker keeps for one recording.
struct Prepared {
    layout: Layout,
    recovery: Recovery,
    /// If the calls are known, the trees that they passed through, or why they make no sense.
    history: Option<Result<History, Failure>>,
}

impl Xv6Checker {
    pub(crate) fn new(mount: &str, durable: Option<Durable>) -> Result<Self> {
        let (given, mut mount) = (volume::mount_options(mount)?, MountOptions::default());
        (mount.no_log, mount.no_flush) = (given.no_log, given.no_flush);
        mount.layout = given.layout;
        let usual = if given.lazy {
            Durable::Fsync
        } else {
            Durable::Call
        };
        Ok(Self {
            mount,
            durable: durable.unwrap_or(usual),
            prepared: None,
        })
    }

    /// The layout of every state of a recording that some other kernel may have written.
    fn read_layout(&self, timeline: &Arc<Timeline>) -> Result<Layout> {
        let base = Overlay::over(timeline.base().clone());
        let last = Overlay::over(Arc::new(CrashImage::prefix(timeline, u32::MAX)));
        let layout = Layout::read_recording(&*base, &*last, &self.mount.layout);
        base.inputs_were_read()?;
        layout.context(
            "the base image is not in a format that the built-in check knows: give --check 'COMMAND {}'",
        )
    }

    fn prepared(&self) -> &Prepared {
        self.prepared
            .as_ref()
            .expect("the explorer prepares a checker first")
    }
}

impl Checker for Xv6Checker {
    type Session = ();

    fn scope(&self) -> Scope {
        let recovery = "faultblk's own file system (fs-core), on the host, followed by fsck, a new file and fsck again";
        match self.prepared().history {
            Some(_) => Scope::new(
                recovery,
                Some("every name, attribute and byte, with a model of the calls"),
            )
            .without("files' times and set-id bits"),
            None => Scope::new(recovery, None)
                .without("lost or wrong data in files: only the volume's structure was checked")
                .without(
                    "the recovery code of the kernel that wrote the log, unless it is our guest",
                ),
        }
    }

    fn prepare(&mut self, timeline: &Arc<Timeline>) -> Result<Expectations> {
        self.prepared = None;
        let trace = timeline.attachment::<Trace>();
        let layout = match trace {
            Some(trace) => trace.layout.clone(),
            None => self.read_layout(timeline)?,
        };
        let is_generated = trace.is_some_and(|trace| trace.is_generated);
        if !is_generated {
            volume::require_sound(timeline.base(), &layout)?;
        }
        let history = match trace.map(|trace| History::new(timeline, trace, self.durable)) {
            None => None,
            Some(Ok(history)) => Some(Ok(history)),
            Some(Err(error)) if is_generated => {
                let failure = Failure::new("the workload goes wrong with no crash at all");
                Some(Err(failure.detail(format_args!("{error:#}"))))
            }
            Some(Err(error)) => return Err(error),
        };
        let expectations = history.iter().flatten().next().map(History::expectations);
        self.prepared = Some(Prepared {
            recovery: Recovery::new(timeline, layout.clone(), self.mount, history.is_some())?,
            layout,
            history,
        });
        Ok(expectations.unwrap_or_default().checked_by_disk())
    }

    fn start(&self, _: usize) -> Result<()> {
        Ok(())
    }

    fn check(&self, (): &mut (), crash: &Crash<'_>) -> Result<Outcome> {
        self.prepared().recovery.check(crash)
    }

    fn compare(&self, point: u32, tree: u64) -> Option<Failure> {
        match self.prepared().history.as_ref()? {
            Ok(history) => history.compare(point, tree).map(Failure::new),
            Err(failure) => Some(failure.clone()),
        }
    }

    fn explain(&self, (): &mut (), crash: &Crash<'_>, mut failure: Failure) -> Result<Failure> {
        // A failure from `compare` is the only kind that has said nothing yet.
        let is_unexplained = failure.detail.is_empty() || failure.detail.ends_with(":\n");
        if let (Some(Ok(history)), true) = (&self.prepared().history, is_unexplained) {
            failure.detail += &history.explain(crash.point(), crash.image().clone())?;
        }
        if self.prepared().history.is_none() {
            failure
                .facts
                .extend(commit::facts(crash.image(), &self.prepared().layout)?);
        }
        Ok(failure)
    }

    fn label(&self, mark: &Mark) -> Option<String> {
        Some(mark_text(&mark.text).into())
    }

    fn shrink_attempts(&self) -> u32 {
        1000
    }
}
