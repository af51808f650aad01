//! A workload's way to say what it has promised.

use std::ffi::OsString;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};

/// Where the agent takes marks in the guest.
pub const MARK_SOCKET: &str = "/faultblk/run/mark";
/// A mark reaches the check as a variable too, and Linux limits those.
pub const MAX_MARK: usize = 64 << 10;

/// Returns once the mark is in the recording, so every later write follows it there.
pub fn send(words: &[OsString]) -> Result<()> {
    let text = words.join(" ".as_ref());
    ensure!(
        text.len() <= MAX_MARK,
        "a mark holds at most {MAX_MARK} bytes"
    );
    let mut agent = UnixStream::connect(MARK_SOCKET).ok().context(
        "mark works only inside a guest of `faultblk app`; \
         from the host, use `faultblk ctl SOCKET mark TEXT`",
    )?;
    agent.write_all(text.as_bytes())?;
    agent.shutdown(Shutdown::Write)?;
    agent
        .read_exact(&mut [0])
        .context("the mark was not recorded")
}
