//! The checkers that `faultblk crash` can use.
//!
//! A checker is a module that implements [`faultblk_crash::Checker`] and has a line in the table
//! at the end of this file. The module gives:
//!
//! - `Args`, its options. They join the command line, and those typed join the report's settings.
//! - `select`, which makes the checker if the options ask for it.

use anyhow::{Result, bail};
use faultblk_crash::Checker;

use crate::verdict::Verdict;
use crate::workloads::kernel::{Kernel, Transcript};

/// What a checker may need to know about the workload.
pub(crate) struct Context {
    /// The options that its volume was mounted with.
    pub(crate) mount: String,
    /// The user's kernel, if the workload was typed at it, and what it printed.
    pub(crate) kernel: Option<(Kernel, Transcript)>,
}

/// A checker, and the budgets that it gets unless the user says otherwise.
pub(crate) struct Selected<C> {
    pub(crate) checker: C,
    pub(crate) max_states: u64,
    pub(crate) recovery_crashes: u64,
}

/// Work to do with whichever checker is selected.
pub(crate) trait Task {
    fn run(self, selected: Selected<impl Checker>) -> Result<Verdict>;
}

macro_rules! checkers {
    ($($name:ident,)*) => {
        $(pub(crate) mod $name;)*

        /// The options of every checker.
        #[derive(clap::Args)]
        #[group(id = "checkers")]
        #[command(next_help_heading = "Checks", about = None, long_about = None)]
        pub(crate) struct Args {
            $(#[command(flatten)] pub(crate) $name: $name::Args,)*
        }

        impl Args {
            /// Runs `task` with the first checker that these options select.
            pub(crate) fn run(&self, context: &Context, task: impl Task) -> Result<Verdict> {
                $(if let Some(selected) = $name::select(self, context)? {
                    return task.run(selected);
                })*
                bail!("no checker takes these options")
            }
        }
    };
}

checkers! {
    kernel,
    command,
    xv6,
}
