//! Catches the call of QEMU within a wrapper such as `make qemu`, where its real words are known.
//!
//! A stand-in is a link to this program. There is one for each `qemu-system-*` on the PATH, in a
//! folder that comes first on the wrapper's PATH. One more takes the real program as its first
//! argument: `preload.rs` sends a QEMU that was called by its path to that one.
//!
//! A stand-in sends its command to the socket in its folder, and becomes whatever it gets back.
//! Each message is a list of strings that end in NUL:
//!
//! ```text
//! call:   DIRECTORY COUNT WORD... NAME=VALUE...
//! reply:  WORD...                                  (one empty word: exit with 0)
//! ```

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::symlink;
use std::os::unix::net::{UnixListener, UnixStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use faultblk_host::shell::which;
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::net::sockopt::socket_peercred;
use rustix::process::{Pid, getpgid, getpgrp, getppid, setpgid};
use rustix::termios::tcgetpgrp;
use tempfile::TempDir;

use super::tree::is_qemu;
use crate::command::{QemuCommand, is_query};
use crate::error::{Context, Result};
use crate::{process, scratch};

const PRELOAD: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/preload.so"));
/// Tells `preload.rs` where the stand-in is.
const VARIABLE: &str = "FAULTBLK_STAND_IN";
const BY_PATH: &str = "qemu-by-path";
const SOCKET: &str = "faultblk-calls";
/// More than the kernel lets a command line and an environment be.
const MAX_MESSAGE: u64 = 8 << 20;

/// The folder of stand-ins for one command, and the socket that they call.
#[derive(Debug)]
pub(super) struct StandIns {
    pub(super) folder: TempDir,
    pub(super) listener: UnixListener,
    /// In memory, since a temporary folder may forbid running code.
    preload: File,
}

impl StandIns {
    pub(super) fn new() -> Result<Self> {
        Self::fill(scratch::sockets()?).action("cannot make the stand-ins for QEMU")
    }

    fn fill(folder: TempDir) -> io::Result<Self> {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let entries = std::env::split_paths(&path).flat_map(std::fs::read_dir);
        let names = entries.flatten().flatten().map(|entry| entry.file_name());
        let mut names: Vec<_> = names.filter(|name| is_qemu(name)).collect();
        names.push(BY_PATH.into());
        names.sort();
        names.dedup();
        let this_program = std::env::current_exe()?;
        for name in names {
            symlink(&this_program, folder.path().join(name))?;
        }
        let listener = UnixListener::bind(folder.path().join(SOCKET))?;
        listener.set_nonblocking(true)?;
        let mut preload = File::from(memfd_create("faultblk-preload", MemfdFlags::CLOEXEC)?);
        preload.write_all(PRELOAD)?;
        Ok(Self {
            folder,
            listener,
            preload,
        })
    }

    /// The stand-in that takes the real program as its first argument.
    pub(super) fn by_path(&self) -> PathBuf {
        self.folder.path().join(BY_PATH)
    }

    /// Makes every QEMU that `command` starts call us. Each list gains one entry at its front.
    pub(super) fn intercept(&self, command: &mut Command) {
        let mut prepend = |name, entry: &OsStr| {
            let entries = [Some(entry.to_owned()), std::env::var_os(name)];
            let entries: Vec<_> = entries.into_iter().flatten().collect();
            command.env(name, entries.join(OsStr::new(":")));
        };
        prepend("PATH", self.folder.path().as_os_str());
        if self.preload.metadata().is_ok_and(|file| file.len() > 0) {
            let (pid, fd) = (std::process::id(), self.preload.as_raw_fd());
            prepend("LD_PRELOAD", format!("/proc/{pid}/fd/{fd}").as_ref());
            // A tool built with AddressSanitizer refuses to start after any preloaded object.
            prepend("ASAN_OPTIONS", "verify_asan_link_order=0".as_ref());
            command.env(VARIABLE, self.by_path());
        }
    }

    /// The next call, if a stand-in is waiting.
    pub(super) fn accept(&self) -> Option<Call> {
        let (stream, _) = self.listener.accept().ok()?;
        stream
            .set_read_timeout(Some(Duration::from_secs(60)))
            .ok()?;
        let mut fields = receive(&stream).ok()?.into_iter();
        let dir = fields.next()?;
        let count: usize = fields.next()?.to_str()?.parse().ok()?;
        let program = fields.next()?;
        let mut command = QemuCommand::new(program, fields.by_ref().take(count.checked_sub(1)?));
        command.dir = dir.into();
        let variable = |entry: OsString| {
            let mut parts = entry.as_bytes().splitn(2, |&byte| byte == b'=');
            let mut part = || parts.next().map(|part| OsStr::from_bytes(part).to_owned());
            part().zip(part())
        };
        command.environment = Some(fields.filter_map(variable).collect());
        let pid = socket_peercred(&stream).ok()?.pid;
        Some(Call {
            command,
            pid,
            stream,
        })
    }
}

/// A stand-in that is waiting to be told what to run.
#[derive(Debug)]
pub(super) struct Call {
    pub(super) command: QemuCommand,
    pub(super) pid: Pid,
    stream: UnixStream,
}

impl Call {
    /// With no `words`, the stand-in exits with 0.
    pub(super) fn reply(self, words: Option<Vec<OsString>>) {
        // A stand-in that has been killed needs no reply.
        let _ = send(&self.stream, words.unwrap_or(vec![OsString::new()]));
    }
}

fn send(mut stream: &UnixStream, fields: impl IntoIterator<Item = OsString>) -> io::Result<()> {
    let terminated = |field: OsString| field.into_vec().into_iter().chain([0]);
    stream.write_all(&fields.into_iter().flat_map(terminated).collect::<Vec<_>>())?;
    stream.shutdown(Shutdown::Write)
}

fn receive(stream: &UnixStream) -> io::Result<Vec<OsString>> {
    let mut message = Vec::new();
    stream.take(MAX_MESSAGE).read_to_end(&mut message)?;
    let fields = message.strip_suffix(&[0]);
    let fields = fields.ok_or(io::Error::other("faultblk has ended"))?;
    let fields = fields.split(|&byte| byte == 0).map(OsStr::from_bytes);
    Ok(fields.map(OsStr::to_owned).collect())
}

/// The link by which this process was started, if that is a stand-in.
pub(super) fn invoked_as() -> Option<PathBuf> {
    let link = process::executed_path()?;
    let name = link.file_name()?;
    (is_qemu(name) || name == BY_PATH).then(|| link.to_owned())
}

/// Acts as the stand-in `link`. It returns only if there is nothing to run.
pub(super) fn main(link: &Path) -> io::Result<()> {
    let environment = original_environment(link);
    let mut words: Vec<_> = std::env::args_os().skip(1).collect();
    if !link.ends_with(BY_PATH) || words.is_empty() {
        words.insert(0, link.file_name().unwrap_or_default().into());
    }
    let path = environment.iter().find(|(name, _)| name == "PATH");
    let path = path.map_or(OsStr::new("/usr/local/bin:/usr/bin"), |(_, path)| path);
    let missing = || io::Error::other(format!("{} is not installed", words[0].display()));
    words[0] = which(&words[0], path).ok_or_else(missing)?.into();

    let is_rewritten = |word: &OsString| word.as_bytes().starts_with(b"socket,id=faultblk0,");
    if !is_query(&words[1..]) && !words.iter().any(is_rewritten) {
        let stream = UnixStream::connect(link.with_file_name(SOCKET))?;
        let head = [
            std::env::current_dir()?.into(),
            words.len().to_string().into(),
        ];
        let variables =
            (environment.iter()).map(|(name, value)| [&**name, value].join("=".as_ref()));
        send(&stream, head.into_iter().chain(words).chain(variables))?;
        words = receive(&stream)?;
        let _ = join_foreground(&stream);
    }
    if words[0].is_empty() {
        return Ok(());
    }
    let mut qemu = Command::new(&words[0]);
    Err(qemu.args(&words[1..]).env_clear().envs(environment).exec())
}

/// Keeps QEMU on the terminal under `timeout`, which starts a process group of its own. From a
/// shell that group is in the foreground, but under us it is not, and QEMU would be stopped.
fn join_foreground(faultblk: &UnixStream) -> io::Result<()> {
    let group = getpgid(Some(socket_peercred(faultblk)?.pid))?;
    if tcgetpgrp(io::stdin())? == group && getppid() == Some(getpgrp()) {
        setpgid(None, Some(group))?;
    }
    Ok(())
}

/// Our environment without what [`StandIns::intercept`] added, so that QEMU is not caught again.
fn original_environment(link: &Path) -> Vec<(OsString, OsString)> {
    let is_ours = |name: &OsStr, entry: &[u8]| match name.to_str() {
        Some("PATH") => link.parent() == Some(Path::new(OsStr::from_bytes(entry))),
        Some("LD_PRELOAD") => entry.starts_with(b"/proc/"),
        Some(VARIABLE) => true,
        _ => false,
    };
    let restore = |(name, value): (OsString, OsString)| {
        let entries = value.as_bytes().split(|&byte| byte == b':');
        let kept: Vec<_> = entries.filter(|entry| !is_ours(&name, entry)).collect();
        (!kept.is_empty()).then(|| (name, OsString::from_vec(kept.join(&b':'))))
    };
    std::env::vars_os().filter_map(restore).collect()
}
