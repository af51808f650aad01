//! Connects a command's standard streams to the host.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::fs::fchown;
use std::process::{Command, ExitStatus};
use std::sync::Arc;

use anyhow::Result;
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use rustix::termios::{Winsize, tcsetwinsize};

use crate::children;
use crate::link::Link;
use crate::protocol::{Bytes, Input, Message, Stream, Window};

/// Has `run` run `command`, and sends the host what it prints, as one stream if `is_merged`.
/// The streams belong to `user`, who can then open them again as /dev/stdout.
pub(crate) fn relay(
    mut command: Command,
    user: u32,
    is_merged: bool,
    link: &Link,
    run: impl FnOnce(Command) -> Result<ExitStatus>,
) -> Result<ExitStatus> {
    let (out, writer) = pipe(user)?;
    let mut outputs = vec![(Stream::Out, out)];
    command.stderr(writer.try_clone()?).stdout(writer);
    if !is_merged {
        let (error, writer) = pipe(user)?;
        outputs.push((Stream::Error, error));
        command.stderr(writer);
    }
    forward(outputs, link, || run(command))
}

/// Runs the user's shell, on a terminal if the user has one. The host's input belongs to it for
/// the rest of the agent's life.
pub(crate) fn run_shell(
    mut shell: Command,
    user: u32,
    window: Option<Window>,
    link: &Arc<Link>,
) -> Result<ExitStatus> {
    let Some(window) = window else {
        let (reader, keyboard) = pipe(user)?;
        shell.stdin(reader);
        forward_input(keyboard, link.clone());
        return relay(shell, user, false, link, children::run);
    };
    let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
    let master = File::from(openpt(flags)?);
    unlockpt(&master)?;
    let terminal = ioctl_tiocgptpeer(&master, flags)?;
    fchown(&terminal, Some(user), None)?;
    resize(&master, window);
    shell
        .stdin(terminal.try_clone()?)
        .stdout(terminal.try_clone()?);
    shell.stderr(terminal);
    forward_input(master.try_clone()?, link.clone());
    forward(vec![(Stream::Out, master)], link, || children::run(shell))
}

fn pipe(user: u32) -> Result<(File, File)> {
    let (reader, writer) = std::io::pipe()?;
    fchown(&reader, Some(user), None)?;
    Ok((OwnedFd::from(reader).into(), OwnedFd::from(writer).into()))
}

/// Returns once `run` has, and all of the `outputs` are sent.
fn forward(
    outputs: Vec<(Stream, File)>,
    link: &Link,
    run: impl FnOnce() -> Result<ExitStatus>,
) -> Result<ExitStatus> {
    std::thread::scope(|scope| {
        for (stream, mut output) in outputs {
            scope.spawn(move || {
                let mut buffer = vec![0; 16 << 10];
                while let Ok(length @ 1..) = output.read(&mut buffer) {
                    let _ = link.send(&Message::Printed(stream, Bytes(buffer[..length].into())));
                }
            });
        }
        run()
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
