//! The guest's first process. All that assumes that it is root, on a machine of its own, is here.
//!
//! To the user's commands, this same program is `faultblk mark`.

mod mount;
mod platform;

use std::process::ExitCode;

use anyhow::Result;
use faultblk_agent::environment::{Environment, RUN, SCRATCH};
use faultblk_agent::protocol::{DISK, Welcome};
use faultblk_agent::{boot, mark, server};
use rustix::time::{ClockId, clock_settime};

fn main() -> ExitCode {
    let words = Vec::from_iter(std::env::args_os().skip(1));
    server::exit_code(match words.is_empty() || std::process::id() == 1 {
        true => serve_host(),
        false => mark::run_as_faultblk(&words),
    })
}

/// Serves the host until it ends the guest. An error ends the guest too, and shows on its console.
fn serve_host() -> Result<()> {
    let channel = boot::start(&[DISK, RUN, SCRATCH])?;
    let welcome: Welcome = channel.receive()?;
    clock_settime(ClockId::Realtime, welcome.time.try_into()?)?;
    let guest = platform::Guest::new(&welcome.user)?;
    server::serve(channel, Environment::new(welcome.user), guest)
}
