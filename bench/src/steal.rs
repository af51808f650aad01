//! CPU time that a hypervisor steals from this machine. Even a few percent make each wake-up many
//! times slower, so that a run measures the neighbours and not the back end.

use anyhow::Result;
use faultblk_host::usage;

use crate::work::Sample;

/// A run is made this often at most, and then the least disturbed one counts.
const MAX_TRIES: u32 = 50;

/// Tells what share of the CPU time wanted since its start was stolen.
pub(crate) struct Meter(Option<(u64, u64)>);

impl Meter {
    pub(crate) fn start() -> Self {
        Self(usage::used_and_stolen_ticks())
    }

    pub(crate) fn percent(&self) -> Option<f64> {
        let (before, now) = self.0.zip(usage::used_and_stolen_ticks())?;
        let (used, stolen) = (now.0.checked_sub(before.0)?, now.1.checked_sub(before.1)?);
        Some(100.0 * stolen as f64 / (used + stolen).max(1) as f64)
    }
}

/// The largest share that was stolen from any of `samples`.
pub(crate) fn worst<'a>(samples: impl IntoIterator<Item = &'a Sample>) -> f64 {
    let shares = samples
        .into_iter()
        .filter_map(|sample| sample.stolen_percent);
    shares.fold(0.0, f64::max)
}

/// Repeats `run` until at most `limit` percent is `stolen` from it. Its speed plays no part.
pub(crate) fn undisturbed<T>(
    limit: Option<u32>,
    mut run: impl FnMut() -> Result<T>,
    stolen: impl Fn(&T) -> f64,
) -> Result<T> {
    let mut best = run()?;
    for _ in 1..MAX_TRIES {
        if limit.is_none_or(|limit| stolen(&best) <= limit.into()) {
            break;
        }
        best = std::cmp::min_by(best, run()?, |a, b| stolen(a).total_cmp(&stolen(b)));
    }
    Ok(best)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_quiet_run_counts_or_else_the_quietest() {
        let kept = |limit| {
            let mut shares = [30.0, 9.0, 20.0, 4.0].into_iter().cycle();
            undisturbed(limit, || Ok(shares.next().unwrap()), |&share| share).unwrap()
        };
        assert_eq!([None, Some(10), Some(1)].map(kept), [30.0, 9.0, 4.0]);
    }
}
