//! What the commands that explore crash states share: their options, the run, and its report.

mod destination;
mod exploration;
mod options;
mod progress;

pub(super) use destination::Destination;
pub(super) use exploration::Exploration;
pub(super) use options::{Options, Output};
