//! Reads the stack of a Python program from its interpreter's memory.

use std::panic::{AssertUnwindSafe, catch_unwind};

use faultblk_model::Frame;
use py_spy::config::LockingStrategy;
use py_spy::{Config, PythonSpy};

use crate::tracee::Tracee;

/// An interpreter is looked for so often, since it may not have started yet.
const ATTEMPTS: u8 = 3;

#[derive(Default)]
pub(crate) struct Interpreter {
    spy: Option<PythonSpy>,
    attempts: u8,
}

impl Interpreter {
    /// Those outside Python's own library, for the thread whose `pthread_t` is `thread`.
    pub(crate) fn frames(&mut self, tracee: Tracee, thread: u64) -> Option<Vec<Frame>> {
        if self.spy.is_none() && self.attempts < ATTEMPTS {
            self.attempts += 1;
            let config = Config {
                blocking: LockingStrategy::NonBlocking,
                ..Config::default()
            };
            let process = tracee.leader()?.0;
            self.spy = catch_unwind(|| PythonSpy::new(process, &config).ok()).ok()?;
        }
        // The other threads run on, and so may leave anything in the memory that is read.
        let spy = self.spy.as_mut()?;
        let threads = catch_unwind(AssertUnwindSafe(|| spy.get_stack_traces().ok())).ok()??;
        let frames = threads
            .into_iter()
            .find(|it| it.thread_id == thread)?
            .frames
            .into_iter();
        let is_own = |file: &str| {
            let is_standard = file.contains("/lib/python3") || file.contains("/lib64/python3");
            !file.starts_with("<frozen") && (!is_standard || file.contains("-packages/"))
        };
        let frame = |it: py_spy::Frame| Frame {
            function: it.name,
            file: it.filename,
            line: it.line.max(0) as u32,
            binary: String::new(),
        };
        Some(
            frames
                .filter(|it| is_own(&it.filename))
                .map(frame)
                .collect(),
        )
    }
}
