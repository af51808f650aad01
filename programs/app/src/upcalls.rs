//! Does on the host what a running command asks for: logs its steps, and fails its writes.
//!
//! The command waits meanwhile. So a step follows in the log every write that had completed before
//! it, and precedes every write that the command causes afterwards.

use std::ops::Range;

use anyhow::{Result, ensure};
use faultblk_agent::protocol::{Stream, Upcall};
use faultblkd::{Control, Handle};

use crate::guest::Listener;
use crate::steps::{self, Step};

/// Every check is handed all that was promised, so there is a limit to it.
const MAX_PROMISED: usize = 16 << 20;

/// What goes into the write log for a step.
#[derive(Clone, Copy)]
pub(crate) enum Log {
    None,
    /// The user reads it, so it gets the marks as they were made.
    Users,
    /// It gets a reference to each step.
    Ours,
}

pub(crate) struct UpcallHandler<'a> {
    device: &'a Handle,
    output: &'a mut dyn Listener,
    log: Log,
    pub(crate) steps: Vec<Step>,
    promised: usize,
    /// The rules that [`Upcall::Fail`] armed.
    failing: Vec<u64>,
}

impl<'a> UpcallHandler<'a> {
    pub(crate) fn new(device: &'a Handle, output: &'a mut dyn Listener, log: Log) -> Self {
        Self {
            device,
            output,
            log,
            steps: Vec::new(),
            promised: 0,
            failing: Vec::new(),
        }
    }

    pub(crate) fn add(&mut self, step: Step) -> Result<()> {
        self.promised += step.promise().map_or(0, <[u8]>::len);
        ensure!(
            self.promised <= MAX_PROMISED,
            "its output and marks come to over {} MiB; send what promises nothing to /dev/null",
            MAX_PROMISED >> 20
        );
        match self.log {
            Log::None => {}
            Log::Users => self
                .device
                .mark(&String::from_utf8_lossy(step.promise().unwrap_or_default()))?,
            Log::Ours => self.device.mark(&steps::reference(self.steps.len()))?,
        }
        self.steps.push(step);
        Ok(())
    }

    fn fail(&mut self, sectors: &[Range<u64>]) -> Result<()> {
        for Range { start, end } in sectors.iter().filter(|range| !range.is_empty()) {
            let rule = format!("error,op=write,sectors={start}-{}", end - 1);
            self.failing.push(self.device.add(&rule)?.id);
        }
        Ok(())
    }

    fn heal(&mut self) -> Result<u64> {
        let mut rules = self.device.list()?;
        rules.retain(|rule| self.failing.contains(&rule.id));
        self.failing
            .drain(..)
            .try_for_each(|id| self.device.remove(id))?;
        Ok(rules.iter().map(|rule| rule.fired).sum())
    }
}

impl Listener for UpcallHandler<'_> {
    fn printed(&mut self, stream: Stream, text: &[u8]) {
        self.output.printed(stream, text);
    }

    fn called(&mut self, call: Upcall) -> Result<u64> {
        match call {
            Upcall::Mark(text) => self.add(Step::Mark(text))?,
            Upcall::Record(event) => self.add(Step::Traced(event))?,
            Upcall::Fail(sectors) => self.fail(&sectors)?,
            Upcall::Heal => return self.heal(),
        }
        Ok(0)
    }
}
