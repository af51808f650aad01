//! The crash explorer.

use crate::Verdict;

/// Try every state that a power cut could leave.
#[derive(clap::Args)]
pub(crate) struct Args {}

pub(crate) fn main(_: Args) -> anyhow::Result<Verdict> {
    anyhow::bail!("this build has no crash explorer")
}
