//! A vhost-user back end in a process of its own, where its CPU time and memory can be told from ours.

use std::ffi::OsString;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use faultblk_vm::{process, qemu, scratch};
use tempfile::TempDir;

use crate::interrupt;

pub(crate) const STORAGE_DAEMON: &str = "qemu-storage-daemon";
const START_LIMIT: Duration = Duration::from_secs(60);

/// A listening back end. Dropping it ends the process and removes its socket.
pub(crate) struct BackendProcess {
    process: Child,
    folder: TempDir,
}

impl BackendProcess {
    /// Our device, with `flags` as `faultblkd` takes them.
    pub(crate) fn ours(image: &Path, flags: &[String]) -> Result<Self> {
        Self::start(std::env::current_exe()?.into(), |command, socket| {
            command.arg("serve").arg("--socket-path").arg(socket);
            command.arg("--blk-file").arg(image).args(flags);
        })
    }

    /// qemu-storage-daemon with an iothread. `options` are those of its `file` driver.
    pub(crate) fn storage_daemon(image: &Path, options: &str, queues: u32) -> Result<Self> {
        let image = std::path::absolute(image)?;
        let file = format!("driver=file,node-name=disk,discard=unmap,{options},filename=");
        let export = format!(
            "type=vhost-user-blk,id=export,node-name=disk,writable=on,iothread=io,\
             num-queues={queues},addr.type=unix,addr.path="
        );
        Self::start(STORAGE_DAEMON.into(), |command, socket| {
            command.args(["--object", "iothread,id=io"]);
            command
                .arg("--blockdev")
                .arg(qemu::with_path(&file, &image));
            command
                .arg("--export")
                .arg(qemu::with_path(&export, socket));
        })
    }

    fn start(program: OsString, add_arguments: impl FnOnce(&mut Command, &Path)) -> Result<Self> {
        let folder = scratch::sockets()?;
        let messages = folder.path().join("messages");
        let mut command = Command::new(&program);
        add_arguments(&mut command, &scratch::socket_in(&folder));
        command.stdin(Stdio::null()).stdout(Stdio::null());
        command.stderr(File::create(&messages)?);
        let process = process::tie(&mut command)
            .spawn()
            .with_context(|| format!("cannot run {}", program.display()))?;

        let mut backend = Self { process, folder };
        let start = Instant::now();
        while !is_listening(&backend.socket())? {
            interrupt::check()?;
            if backend.process.try_wait()?.is_some() {
                bail!(
                    "{}",
                    String::from_utf8_lossy(&std::fs::read(messages)?).trim()
                );
            }
            ensure!(
                start.elapsed() < START_LIMIT,
                "{} did not start",
                program.display()
            );
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(backend)
    }

    pub(crate) fn socket(&self) -> PathBuf {
        scratch::socket_in(&self.folder)
    }

    pub(crate) fn pid(&self) -> u32 {
        self.process.id()
    }
}

impl Drop for BackendProcess {
    /// Neither back end holds a completed write in its own memory unless it was asked to, and
    /// those that are asked to serve scratch files. So there is no need to be gentle.
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Asks the kernel, because the file appears before `listen` and a trial connection would count as a front end.
fn is_listening(socket: &Path) -> Result<bool> {
    const ACCEPTING: &str = " 00010000 ";
    let table = std::fs::read("/proc/net/unix")?;
    let socket = socket.to_string_lossy();
    let listed = |line: &str| line.ends_with(&*socket) && line.contains(ACCEPTING);
    Ok(String::from_utf8_lossy(&table).lines().any(listed))
}
