//! Our guest kernel, which is embedded so that `faultblk` works on its own, and scripts for it.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use faultblk_vm::{OwnGuest, Supervision};

use crate::interrupt;

pub(crate) const KERNEL: &[u8] = include_bytes!(env!("EMBEDDED_guest-kernel"));
const MAX_SCRIPT: u64 = 4 << 20;

/// A quiet guest with one emulated CPU and no time limit, whose shell reads our standard input.
pub(crate) fn interactive() -> OwnGuest {
    OwnGuest::new(KERNEL, Supervision::new(interrupt::token()))
}

/// A quiet guest with one emulated CPU, which has five minutes to run `script`.
pub(crate) fn with_script(script: impl Into<Vec<u8>>) -> OwnGuest {
    let mut guest = interactive();
    guest.script = Some(script.into());
    guest.supervision.timeout = Some(Duration::from_secs(300));
    guest
}

/// Reads a script, without decoding it.
pub(crate) fn read_script(path: &Path) -> Result<Vec<u8>> {
    let mut script = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_SCRIPT + 1).read_to_end(&mut script))
        .with_context(|| format!("cannot read the script {}", path.display()))?;
    ensure!(
        script.len() as u64 <= MAX_SCRIPT,
        "the script {} is larger than {} MiB",
        path.display(),
        MAX_SCRIPT >> 20
    );
    Ok(script)
}
