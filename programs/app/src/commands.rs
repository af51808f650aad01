//! Runs the setup and the workload under an agent, in a guest or in a sandbox alike.

use std::fs::File;
use std::process::ExitStatus;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use faultblk_agent::protocol::{Request, Role, Stream};
use faultblk_host::text::Tail;
use faultblk_model::{Event, Rules, Step, Trace};
use faultblk_trace::Plan;
use faultblkd::Handle;

use crate::agent::{Agent, Listener};
use crate::pages::PageFile;
use crate::upcalls::{Log, UpcallHandler};

pub(crate) const CHANGED_NOTHING: &str = "nothing was tested: the workload changed no file on the disk. \
    The disk is the folder in which it starts, so give it relative paths";

/// One run of the workload under the tracer.
pub(crate) struct Run {
    pub(crate) status: ExitStatus,
    pub(crate) steps: Vec<Step>,
}

impl Run {
    /// Its calls, without the bytes that they wrote.
    pub(crate) fn trace(&self) -> Trace {
        Trace::new(
            (0..).zip(&self.steps),
            Rules::default(),
            Arc::new(PageFile::default()),
        )
    }

    /// Fails, quoting the end of its output, unless it succeeded.
    pub(crate) fn succeeded(self) -> Result<Self> {
        ensure!(
            self.status.success(),
            "the workload failed ({})\n{}",
            self.status,
            output(&self.steps)
        );
        Ok(self)
    }
}

/// The end of what was printed.
pub(crate) fn output(steps: &[Step]) -> Tail {
    let mut tail = Tail::of(b"");
    for step in steps {
        if let Some(Event::Output(text)) = step.event() {
            tail.push(text);
        }
    }
    tail
}

impl Agent {
    /// Runs the setup, if there is one, and gives its marks. With `is_loud`, its output is shown.
    pub(crate) fn set_up(&self, is_loud: bool) -> Result<Vec<Step>> {
        let Some(script) = &self.config.setup else {
            return Ok(Vec::new());
        };
        let (mut tail, mut echo) = (Tail::of(b""), self.echo());
        let mut output = |_, text: &[u8]| match is_loud {
            // Standard output is kept for the workload's.
            true => echo.printed(Stream::Error, text),
            false => tail.push(text),
        };
        let mut handler = UpcallHandler::new(None, &mut output, Log::None, self.config.max_trace);
        let request = Request::Execute(Role::Setup, script.clone());
        let status = self.run(&request, self.config.run_timeout, &mut handler);
        let steps = handler.steps;
        let status = status.with_context(|| tail.after("the setup failed"))?;
        ensure!(
            status.success(),
            tail.after(format!("the setup failed ({status})"))
        );
        Ok(steps)
    }

    /// Runs the workload untraced, showing its output.
    pub(crate) fn run_plainly(&self, device: Option<&Handle>, log: Log) -> Result<ExitStatus> {
        let mut echo = self.echo();
        let mut handler = UpcallHandler::new(device, &mut echo, log, self.config.max_trace);
        let request = Request::Execute(Role::Workload, self.config.run.clone());
        let status = self.run(&request, self.config.run_timeout, &mut handler)?;
        if !status.success() {
            self.config
                .note(format_args!("the workload failed ({status})"));
        }
        Ok(status)
    }

    /// Runs the workload under the tracer, after the steps of the `setup`. The pages of its files
    /// that the host has not seen are added to `pages`.
    pub(crate) fn trace(
        &self,
        mut plan: Plan,
        setup: &[Step],
        pages: Option<&File>,
        device: Option<&Handle>,
        log: Log,
    ) -> Result<Run> {
        let mut ignore = |_, _: &[u8]| {};
        let mut handler = UpcallHandler::new(device, &mut ignore, log, self.config.max_trace);
        (handler.pages, plan.keeps_pages) = (pages, pages.is_some());
        setup
            .iter()
            .try_for_each(|step| handler.add(step.clone()))?;
        let request = Request::Trace(plan, self.config.run.clone());
        let status = self.run(&request, self.config.run_timeout, &mut handler);
        Ok(Run {
            status: status.with_context(|| output(&handler.steps).after("the workload failed"))?,
            steps: handler.steps,
        })
    }
}
