//! Fault rules: their text, which requests they strike, and what they do to the data.

mod armed;
pub(crate) mod damage;
mod engine;
pub(crate) mod file;
mod parse;
mod ranges;
mod rule;
mod verdict;
mod word;

pub(crate) use engine::RuleSet;
pub use parse::RuleError;
pub use rule::Rule;
pub(crate) use rule::Then;
pub(crate) use verdict::{Effect, Verdict};
