//! Measures what the built-in check replaces: booting our guest on a state, so that it recovers.

use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use faultblkd::FaultOptions;
use rayon::prelude::*;

use super::image;
use super::states::{self, State, Timeline};

use crate::disk::Disk;
use crate::guest::Guest;
use crate::scratch;

const BOOTS_PER_THREAD: usize = 6;

/// Boots a second on all threads. The guest only mounts and powers off, which flatters it.
pub(super) fn rate(timeline: &Arc<Timeline>) -> Result<f64> {
    let boots = BOOTS_PER_THREAD * rayon::current_num_threads();
    let folder = scratch::files()?;
    let prepare = |number: usize| {
        let point = (timeline.end() as usize * (number + 1) / boots) as u32;
        let path = folder.path().join(format!("{number}.img"));
        image::save(&states::Disk::new(timeline, State::prefix(point)), &path).map(|_| path)
    };
    let images = (0..boots).map(prepare).collect::<Result<Vec<_>>>()?;

    let start = Instant::now();
    images.par_iter().try_for_each(|image| {
        let disk = Disk::serve(image, &FaultOptions::default())?;
        let run = Guest::with_script(b"\n".to_vec()).run(&[&disk], &mut |_| Ok(()))?;
        anyhow::ensure!(
            run.replayed.is_some(),
            "the guest did not mount a state: {}",
            run.end
        );
        Ok(())
    })?;
    Ok(boots as f64 / start.elapsed().as_secs_f64())
}
