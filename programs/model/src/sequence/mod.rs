//! Workloads for file systems: short sequences of calls, and what each may leave after a cut.
//!
//! ```text
//! operation    one call, as text and as a shell command
//! tree         which calls are possible next
//! workload     a sequence, its script, its simpler forms and its trace
//! generate     every short sequence, and random longer ones
//! oracle       whether recovered files are ones that the trace allows
//! ```

mod generate;
mod operation;
mod oracle;
#[cfg(test)]
mod tests;
mod tree;
mod workload;

pub use generate::Generator;
pub use operation::{ATTRIBUTE, Operation, Verb};
pub use oracle::{Breach, Oracle, holds_zeros};
pub use workload::{MAX_CALLS, PageStore, Sequence};
