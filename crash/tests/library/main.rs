//! The library through its public interface.

mod budget;
mod checkers;
mod overlap;

use faultblk_crash::{Crash, Result, Source};

/// The first byte of each sector of a state, with `.` for zero.
fn letters(crash: &Crash<'_>) -> Result<String> {
    let mut disk = vec![0; crash.image().size() as usize];
    crash.image().read_at(0, &mut disk)?;
    let firsts = disk.chunks(512).map(|sector| sector[0]);
    Ok(firsts
        .map(|byte| if byte == 0 { '.' } else { byte.into() })
        .collect())
}
