//! Records a script as our guest runs it on our device.

use anyhow::{Context, Result};
use faultblk_crash::{FileSource, save_image};
use faultblkd::{Control, FaultOptions};

use super::stored::{Start, Stored, on_interrupt};
use super::trace::TraceWriter;
use crate::disk::Disk;
use crate::guest::{End, Guest};
use crate::scratch;

/// Runs `script` on a copy of `start`. The recording is in a scratch folder.
pub(crate) fn record(script: &[u8], start: &Start<'_>, mount: &str) -> Result<Stored> {
    let (recording, work) = (start.folder()?, scratch::files()?);
    let image = work.path().join("work.img");
    save_image(
        &FileSource::open(recording.base())?,
        &image,
        &on_interrupt(),
    )?;
    let mut options = FaultOptions::default();
    options.record = Some(recording.log());
    let disk = Disk::serve(&image, &options)?;
    let control = disk.control().context("the device takes no marks")?;

    let mut guest = Guest::with_script(script.to_vec());
    guest.mount = (!mount.is_empty()).then(|| mount.into());
    guest.append.push("trace".into());
    let mut trace = TraceWriter::create(&recording.trace(), mount)?;
    let mut keep = |line: &str| Ok(control.mark(&trace.add(line)?)?);
    let run = guest.run(&[&disk], &mut |line| match line.split(' ').next() {
        Some("call" | "ret") => keep(line),
        // The guest has synced before it says so.
        Some("exit") => ["call fsync", "ret ok"].into_iter().try_for_each(&mut keep),
        _ => Ok(()),
    })?;
    run.ended(End::Exited(0))
        .context("the workload failed before any crash")?;
    disk.stop()?;
    trace.finish()?;
    Stored::from_folder(recording)
}
