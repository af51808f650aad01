//! Results on stdout, progress on stderr. A reader that goes away (`| head`) is not an error, but
//! any other failure to print a result is, once the command has ended.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

/// Prints a line of results.
macro_rules! say {
    ($($argument:tt)*) => {{
        use std::io::Write as _;
        faultblk_vm::stdout::remember(writeln!(std::io::stdout(), $($argument)*));
    }};
}

/// Prints a line of progress or a warning.
macro_rules! note {
    ($($argument:tt)*) => {{
        use std::io::Write as _;
        let _ = writeln!(std::io::stderr(), "faultblk: {}", format_args!($($argument)*));
    }};
}

/// Prints a report as JSON.
pub(crate) fn json(report: &impl Serialize) {
    let text = serde_json::to_string_pretty(report).expect("a report's keys are all strings");
    say!("{text}");
}

/// A bar on stderr, if that is a terminal, which clears itself.
pub(crate) fn progress(name: &str, steps: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:24} {msg}").expect("the template is valid");
    let bar = ProgressBar::new(steps as u64)
        .with_style(style)
        .with_message(name.to_owned());
    bar.tick();
    bar.with_finish(ProgressFinish::AndClear)
}

/// `1234567` as `1,234,567`.
pub(crate) fn grouped(number: u64) -> String {
    indicatif::HumanCount(number).to_string()
}
