//! A workload's way to say what it has promised.

use std::ffi::OsString;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use faultblk_host::shell::which;

use crate::boot::PROGRAM;

/// Where the agent takes marks.
pub const MARK_SOCKET: &str = "/faultblk/run/mark";
/// A mark reaches the check as a variable too, and Linux limits those.
pub const MAX_MARK: usize = 64 << 10;

/// To the user's commands, the agent's program is `faultblk`. This is what it does with `words`.
pub fn run_as_faultblk(words: &[OsString]) -> Result<()> {
    match words {
        [command, dashes, text @ ..] if command == "mark" && dashes == "--" => send(text),
        [command, first, ..] if command == "mark" && first != "--help" => send(&words[1..]),
        // Any other command is for the `faultblk` that this program hides on the PATH.
        _ => {
            let path = std::env::var_os("PATH").unwrap_or_default();
            let others =
                std::env::split_paths(&path).filter(|it| !Path::new(PROGRAM).starts_with(it));
            let program = which("faultblk".as_ref(), &std::env::join_paths(others)?);
            let program = program.context("in a test, the only command is `faultblk mark TEXT`")?;
            Err(Command::new(program).args(words).exec().into())
        }
    }
}

/// Returns once the mark is in the recording, so every later write follows it there.
pub fn send(words: &[OsString]) -> Result<()> {
    let text = words.join(" ".as_ref());
    ensure!(
        text.len() <= MAX_MARK,
        "a mark holds at most {MAX_MARK} bytes"
    );
    let mut agent = UnixStream::connect(MARK_SOCKET).ok().context(
        "mark works only inside a guest or a sandbox of `faultblk app`; \
         from the host, use `faultblk ctl SOCKET mark TEXT`",
    )?;
    agent.write_all(text.as_bytes())?;
    agent.shutdown(Shutdown::Write)?;
    agent
        .read_exact(&mut [0])
        .context("the mark was not recorded")
}
