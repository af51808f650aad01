//! `faultblk mark`: a workload's way to say what it has promised.

use std::ffi::OsString;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result, ensure};

use super::protocol::{MARK_SOCKET, MAX_MARK};
use crate::Verdict;

/// Inside a guest of `faultblk app`, record a promise for the check
#[derive(clap::Args)]
pub(crate) struct Args {
    /// What has been promised, such as "saved 3"; several words are joined with spaces
    #[arg(required = true, allow_hyphen_values = true, trailing_var_arg = true)]
    text: Vec<OsString>,
}

/// Returns once the mark is in the recording, so every later write follows it there.
pub(crate) fn main(args: &Args) -> Result<Verdict> {
    let text = args.text.join(" ".as_ref());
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
        .context("the mark was not recorded")?;
    Ok(Verdict::Fine)
}
