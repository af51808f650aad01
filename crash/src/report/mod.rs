//! The result of an exploration. It is stored as JSON, and every other form is drawn from that.

mod chart;
mod conclusion;
mod data;
mod folder;
mod html;
mod invocation;
mod junit;
mod manifest;
mod merge;
mod run_list;
mod runs;
mod svg;
mod text;

pub(crate) use chart::Chart;
pub use data::{Checked, Example, Group, Report};
pub(crate) use data::{MAX_EXAMPLES, PAGE_UNIT, Rank, Write};
pub use folder::{Claim, OutputFolder};
pub use invocation::Invocation;
pub use runs::RunResult;
