//! `--shell`: the user's shell in the guest, on the mounted disk.

use std::io::{IsTerminal, stdin};
use std::process::ExitStatus;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::Result;
use faultblk_vm::Terminal;
use faultblk_vm::linux::Linux;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::io::Errno;

use super::guest::Guest;
use super::printed::Echo;
use super::promises::Promises;
use super::protocol::{Bytes, Input, Request, Window};

/// How often the size of the window is looked at, and whether the shell has ended.
const TICK: Duration = Duration::from_millis(100);

/// Runs a shell that has the variables of a check. The guest can do nothing else afterwards.
pub(super) fn open(guest: &Guest, promises: Promises) -> Result<ExitStatus> {
    let (linux, window) = (&guest.linux, window());
    if window.is_some() {
        note!("this shell is in the guest, on its disk; leave with `exit`, or with Ctrl-]");
    }
    let _terminal = Terminal::save().pass_keys();
    let request = Request::Shell(promises, window);
    linux.send(&request)?;
    let has_ended = AtomicBool::new(false);
    std::thread::scope(|scope| {
        // An error here also ends the wait below, which reports it.
        scope.spawn(|| forward_input(linux, window, &has_ended));
        let status = guest.wait_for_command(&request, Duration::MAX, &mut Echo::AsPrinted);
        has_ended.store(true, Relaxed);
        // That ends a send of input which the shell did not read.
        linux.kill();
        status
    })
}

fn forward_input(linux: &Linux, mut size: Option<Window>, has_ended: &AtomicBool) -> Result<()> {
    let (input, mut keys) = (stdin(), [0; 4096]);
    while !has_ended.load(Relaxed) {
        if let Some(now) = window().filter(|&now| size.replace(now) != Some(now)) {
            linux.send(&Input::Resize(now))?;
        }
        let ready = poll(
            &mut [PollFd::new(&input, PollFlags::IN)],
            Some(&TICK.try_into()?),
        );
        if ready.unwrap_or(0) == 0 {
            continue;
        }
        match rustix::io::read(&input, &mut keys) {
            Ok(length @ 1..) => linux.send(&Input::Keys(Bytes(keys[..length].into())))?,
            Err(Errno::INTR | Errno::AGAIN) => {}
            _ => return Ok(linux.send(&Input::End)?),
        }
    }
    Ok(())
}

/// The size of the user's terminal, if that is where our input comes from.
fn window() -> Option<Window> {
    let size = rustix::termios::tcgetwinsize(stdin()).ok();
    size.filter(|_| stdin().is_terminal()).map(|size| Window {
        rows: size.ws_row,
        columns: size.ws_col,
    })
}
