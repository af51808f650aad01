//! The agent as it runs on the host, for `--native`. Its standard input is the channel.
//!
//! It confines itself in three steps before it takes a request, and ends if any of them fails:
//!
//! | step | keeps commands from |
//! |---|---|
//! | `namespaces` | the host's processes, network, abstract sockets and System V IPC |
//! | `root` | changing the host's files, and from its devices, sockets, pipes and kernel settings |
//! | `privileges` | undoing that, even as root, and from what no namespace divides |
//!
//! To the user's commands, this same program is `faultblk mark`.

mod namespaces;
mod platform;
mod privileges;
mod root;

use std::process::ExitCode;

use anyhow::{Context, Result};
use faultblk_agent::environment::Environment;
use faultblk_agent::protocol::Welcome;
use faultblk_agent::{boot, mark, server};

fn main() -> ExitCode {
    let words = Vec::from_iter(std::env::args_os().skip(1));
    server::exit_code(match &words[..] {
        [word] if word == "--sandbox" => serve_host(),
        _ => mark::run_as_faultblk(&words),
    })
}

fn serve_host() -> Result<()> {
    // The host starts us by a descriptor, whose number would be our name.
    rustix::thread::set_name(c"faultblk")?;
    let channel = namespaces::take_channel()?;
    let welcome: Welcome = channel.receive()?;
    namespaces::enter(&channel)?;
    boot::raise_loopback().context("cannot bring loopback up")?;
    let [disk, scratch] = welcome.room;
    let root = root::Root::enter(disk).context(namespaces::ADVICE)?;
    let sandbox = platform::Sandbox::new(root, scratch)?;
    privileges::drop_all().context("cannot drop the sandbox's privileges")?;
    channel.send(&())?;
    server::serve(channel, Environment::new(welcome.user), sandbox)
}
