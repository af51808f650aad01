//! Where the writes to explore come from: a stored log, a script in our guest or in the
//! user's kernel, or a generator. Each is a [`faultblk_crash::Workload`].

mod edge_cases;
pub(crate) mod generate;
mod host;
pub(crate) mod kernel;
mod logged;
pub(crate) mod script;
mod stored;
pub(crate) mod trace;
pub(crate) mod volume;

pub(crate) use stored::{RecordingFolder, Start, Stored, Trace, on_interrupt, refuse_container};
