//! Fault rules: their text, which requests they strike, and what they do to the data.

pub(crate) mod damage;
mod engine;
pub(crate) mod file;
mod parse;
mod ranges;
mod rule;

pub(crate) use engine::{Effect, RuleSet, Verdict};
pub use parse::RuleError;
pub use rule::Rule;
pub(crate) use rule::Then;
