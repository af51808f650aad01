//! `--compare-reboot`: what keeping a guest from state to state gains, and what it costs in memory.
//!
//! Both measurements take the prefixes of the first recording in turn, and share no check.

use std::collections::HashSet;
use std::time::Instant;

use anyhow::{Result, ensure};
use faultblk_crash::{CrashImage, Explorer, Settings};
use faultblkd::FaultOptions;

use super::check::Check;
use super::checker::{AppChecker, Pool};
use super::guest::Guest;
use super::recording::{History, Recordings};

const BOOTS_PER_JOB: u32 = 3;
/// Memory is measured after this many states, and after ten times as many.
const FEW_STATES: u32 = 20;

/// Gives the states a second that a boot for each achieves, with as many jobs as the exploration had.
pub(super) fn measure(
    settings: Settings,
    recordings: &Recordings,
    pool: &Pool,
    check: &Check,
) -> Result<f64> {
    let jobs = settings
        .jobs
        .map_or_else(std::thread::available_parallelism, Ok)?
        .get() as u32;
    let checker = AppChecker::new(pool, check, HashSet::new());
    let timeline = Explorer::new(settings, recordings, checker)?.timeline(0)?;
    let history = History::of(&timeline)?;
    let examine = |guest: &mut Guest, turn: u32| {
        let point = timeline.end() - turn % (timeline.end() + 1);
        guest.disk.show(&CrashImage::prefix(&timeline, point))?;
        check
            .forgetful()
            .examine(guest, &history.promised_at(point))
    };

    let start = Instant::now();
    let reboot = |job: u32| {
        (0..BOOTS_PER_JOB).try_for_each(|turn| {
            let mut guest = pool.template.boot(&FaultOptions::default())?;
            examine(&mut guest, turn * jobs + job).map(drop)
        })
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..jobs)
            .map(|job| scope.spawn(move || reboot(job)))
            .collect();
        threads
            .into_iter()
            .try_for_each(|thread| thread.join().expect("no boot panics"))
    })?;
    let rate = f64::from(jobs * BOOTS_PER_JOB) / start.elapsed().as_secs_f64();

    let mut guest = pool.template.boot(&FaultOptions::default())?;
    let mut memory_after = |mut turns: std::ops::Range<u32>| {
        turns.try_for_each(|turn| {
            let is_sound = examine(&mut guest, turn)?.is_guest_sound;
            ensure!(
                is_sound,
                "memory cannot be measured, since a state ends the guest"
            );
            Ok(())
        })?;
        anyhow::Ok(guest.memory_in_use()? as f64 / f64::from(1 << 20))
    };
    let many_states = 10 * FEW_STATES;
    let (few, many) = (
        memory_after(0..FEW_STATES)?,
        memory_after(FEW_STATES..many_states)?,
    );
    note!(
        "a guest holds {few:.1} MiB after {FEW_STATES} states, and {many:.1} MiB after {many_states}"
    );
    Ok(rate)
}
