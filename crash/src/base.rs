//! Refuses a base image that is not the disk on which a log began. Every state over such a base is
//! a disk that never existed, so neither a pass nor a failure would mean anything.

use anyhow::{Result, bail, ensure};

use crate::hasher::DiskHasher;
use crate::recording::Recording;
use crate::source::{filled, union};

const ADVICE: &str =
    "The base must be a copy made before the recording; --trust-base explores this one anyway";

/// Fails if the log's own account of its disk does not fit the base.
pub(crate) fn refuse_mismatch(recording: &Recording) -> Result<()> {
    match &recording.about.base_mismatch {
        Some(why) => bail!("the log was not recorded on this base image: {why}. {ADVICE}"),
        None => Ok(()),
    }
}

/// Fails if the base seems to be the result of the log: it has data where the log writes, and
/// the whole log leaves it as it was. A recorded power cut may rightly undo everything.
pub(crate) fn refuse_result(hasher: &DiskHasher) -> Result<()> {
    let timeline = hasher.timeline();
    let was_cut = timeline
        .entries
        .iter()
        .any(|entry| entry.by_device && entry.is_write());
    if !timeline.about.base_may_be_wrong || was_cut || hasher.of_prefix(timeline.end()) != 0 {
        return Ok(());
    }
    let written = union(timeline.written(0..timeline.end()).collect());
    ensure!(
        filled(&*timeline.base, written, &timeline.cancel)?.is_empty(),
        "the base image already holds all that the log writes, so it seems to be the disk after \
         the workload. {ADVICE}"
    );
    Ok(())
}
