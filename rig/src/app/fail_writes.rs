//! `--fail-writes`: runs the workload once for each of its syncs, failing that file's data write.

use anyhow::{Result, bail};

use super::check::Check;
use super::checker::without_a_crash;
use super::explain::Trace;
use super::session::Session;
use super::trace::Plan;
use crate::Verdict;
use crate::crash::Exploration;

pub(super) fn run(session: &mut Session, check: &Check, _: &Exploration) -> Result<Verdict> {
    let ran = session.run(Plan::default(), None)?.succeeded()?;
    if let Some(failure) = session.check(check, &ran.promises())? {
        bail!("{}", without_a_crash(failure));
    }
    session.snapshot()?;
    let events = ran.steps.iter().filter_map(|step| step.event().cloned());
    let calls = Trace::new((0..).zip(events)).steps().len();
    bail!("--fail-writes cannot fail any of the {calls} calls yet")
}
