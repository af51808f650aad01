//! Measures what the built-in check replaces: booting our guest on a state, so that it recovers.

use std::time::Instant;

use anyhow::Result;
use faultblk_crash::{CrashImage, Outcome, Workload, check_with};
use faultblk_vm::{Backend, scratch};
use faultblkd::Config;
use rayon::prelude::*;

use crate::commands::explore::Exploration;
use crate::guest;

const BOOTS_PER_THREAD: usize = 6;

/// Boots a second on all threads. The guest only mounts and powers off, which flatters it.
pub(super) fn rate(exploration: &Exploration<'_>, workload: &dyn Workload) -> Result<f64> {
    let options = exploration.options;
    let explorer = exploration.explorer(workload, check_with(|_| Ok(Outcome::pass())))?;
    let timeline = explorer.timeline(options.one.workload.unwrap_or(0))?;
    let jobs = options.states.jobs.map_or(0, Into::into);
    let threads = rayon::ThreadPoolBuilder::new().num_threads(jobs).build()?;
    let boots = BOOTS_PER_THREAD * threads.current_num_threads();
    let folder = scratch::files()?;
    let prepare = |number: usize| {
        let point = (timeline.end() as usize * (number + 1) / boots) as u32;
        let path = folder.path().join(format!("{number}.img"));
        CrashImage::prefix(&timeline, point)
            .save(&path)
            .map(|()| path)
    };
    let images = (0..boots).map(prepare).collect::<Result<Vec<_>>>()?;

    let start = Instant::now();
    let boot = |image: &std::path::PathBuf| {
        let disk = Backend::serve(&Config::new(image))?;
        let run = guest::with_script("\n").run(&[&disk], |_| anyhow::Ok(()))?;
        anyhow::ensure!(
            run.replayed.is_some(),
            "the guest did not mount a state: {}",
            run.end
        );
        Ok(())
    };
    threads.install(|| images.par_iter().try_for_each(boot))?;
    Ok(boots as f64 / start.elapsed().as_secs_f64())
}
