//! Connects a command's standard streams to the host.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::process::{Command, ExitStatus};
use std::sync::Arc;

use anyhow::{Context, Result};
use faultblk_agent::protocol::{Bytes, Input, Message, Stream, Window};
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{Winsize, tcsetwinsize};

use crate::link::Link;
use crate::sandbox::{self, Sandbox};

/// Runs `command`, and sends the host what it prints, as one stream if `is_merged`.
pub(crate) fn relay(
    sandbox: &Sandbox,
    mut command: Command,
    is_merged: bool,
    link: &Link,
) -> Result<ExitStatus> {
    let (out, writer) = pipe(sandbox)?;
    let mut outputs = vec![(Stream::Out, out)];
    command.stderr(writer.try_clone()?).stdout(writer);
    if !is_merged {
        let (error, writer) = pipe(sandbox)?;
        outputs.push((Stream::Error, error));
        command.stderr(writer);
    }
    run_and_forward(command, outputs, link)
}

/// Runs the user's shell, on a terminal if the user has one. The host's input belongs to it for
/// the rest of the guest's life.
pub(crate) fn run_shell(
    sandbox: &Sandbox,
    window: Option<Window>,
    link: &Arc<Link>,
) -> Result<ExitStatus> {
    let mut shell = sandbox.shell(window.is_some());
    let Some(window) = window else {
        let (reader, keyboard) = pipe(sandbox)?;
        shell.stdin(reader);
        forward_input(keyboard, link.clone());
        return relay(sandbox, shell, false, link);
    };
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let master = File::from(openpt(flags)?);
    unlockpt(&master)?;
    let terminal = ioctl_tiocgptpeer(&master, flags)?;
    sandbox.hand_over(&terminal)?;
    resize(&master, window);
    shell
        .stdin(terminal.try_clone()?)
        .stdout(terminal.try_clone()?);
    shell.stderr(terminal);
    forward_input(master.try_clone()?, link.clone());
    run_and_forward(shell, vec![(Stream::Out, master)], link)
}

fn pipe(sandbox: &Sandbox) -> Result<(File, File)> {
    let (reader, writer) = std::io::pipe()?;
    sandbox.hand_over(&reader)?;
    Ok((OwnedFd::from(reader).into(), OwnedFd::from(writer).into()))
}

/// Returns once `command` has ended and all of its `outputs` are sent.
fn run_and_forward(
    mut command: Command,
    outputs: Vec<(Stream, File)>,
    link: &Link,
) -> Result<ExitStatus> {
    let program = command.get_program().display().to_string();
    let child = command
        .spawn()
        .with_context(|| format!("cannot run {program}"))?;
    // It holds the writing ends, and the outputs end only when all of those are closed.
    drop(command);
    std::thread::scope(|scope| {
        for (stream, mut output) in outputs {
            scope.spawn(move || {
                let mut buffer = vec![0; 16 << 10];
                while let Ok(length @ 1..) = output.read(&mut buffer) {
                    let _ = link.send(&Message::Printed(stream, Bytes(buffer[..length].into())));
                }
            });
        }
        sandbox::finish(&child)
    })
}

fn forward_input(mut keyboard: File, link: Arc<Link>) {
    std::thread::spawn(move || {
        loop {
            match link.receive() {
                Ok(Input::Keys(keys)) => drop(keyboard.write_all(&keys)),
                Ok(Input::Resize(window)) => resize(&keyboard, window),
                Ok(Input::End) | Err(_) => return,
            }
        }
    });
}

fn resize(terminal: &File, window: Window) {
    let size = Winsize {
        ws_row: window.rows,
        ws_col: window.columns,
        ws_xpixel: 0,
        ws_ypixel: 0,
    };
    let _ = tcsetwinsize(terminal, size);
}
