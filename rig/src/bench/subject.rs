//! What is measured: a back end and the driver that loads it.

use std::str::FromStr;

use anyhow::{Context, Result};
use serde::Serialize;

use super::driver::Driver;
use super::image::{Cache, Disk, ScratchImage};
use crate::backend::{BackendProcess, STORAGE_DAEMON};

pub(super) const OURS: &str = "faultblkd";
const BARE: &str = "bare pread/pwrite loop";

/// One row of a comparison.
#[derive(Clone)]
pub(super) struct Subject {
    pub(super) name: String,
    pub(super) server: Server,
    pub(super) driver: Driver,
}

#[derive(Clone)]
pub(super) enum Server {
    /// Our device, with these flags.
    Ours(Vec<String>),
    /// qemu-storage-daemon, in this aio mode.
    StorageDaemon(&'static str),
    /// The user's shell command.
    Peer(String),
    /// No back end: the client makes the system calls itself.
    Bare,
}

/// The part that a row plays in its case.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Role {
    Ours,
    /// QEMU's back end or device, to the best of which the ratios are.
    Baseline,
    Peer,
    Bare,
}

impl Subject {
    /// Its name has the ring's settings, if any were chosen.
    pub(super) fn new(name: &str, server: Server, driver: Driver) -> Self {
        Self {
            name: row_name(name, &driver.words()),
            server,
            driver,
        }
    }

    pub(super) fn ours(driver: Driver) -> Self {
        Self::new(OURS, Server::Ours(Vec::new()), driver)
    }

    pub(super) fn bare() -> Self {
        Self::new(BARE, Server::Bare, Driver::default())
    }

    pub(super) fn role(&self) -> Role {
        match self.server {
            Server::Ours(_) => Role::Ours,
            Server::StorageDaemon(_) => Role::Baseline,
            Server::Peer(_) => Role::Peer,
            Server::Bare => Role::Bare,
        }
    }
}

pub(super) fn row_name(name: &str, words: &[String]) -> String {
    match words {
        [] => name.to_owned(),
        _ => format!("{name}, {}", words.join(" ")),
    }
}

impl Server {
    /// Starts it on `image`, unless it is no back end.
    pub(super) fn start(
        &self,
        image: &ScratchImage,
        queues: u32,
    ) -> Result<Option<BackendProcess>> {
        let (path, is_direct) = (image.path(), image.disk.cache() == Some(Cache::Direct));
        let process = match (self, image.disk) {
            (Self::Bare, _) => return Ok(None),
            (Self::Peer(command), _) => BackendProcess::peer(command, &path),
            (Self::Ours(flags), Disk::Null { size }) => BackendProcess::null(size, flags),
            (Self::Ours(flags), _) => {
                let direct = is_direct.then(|| "--direct".to_owned());
                BackendProcess::ours(&path, &Vec::from_iter(flags.iter().cloned().chain(direct)))
            }
            (Self::StorageDaemon(_), Disk::Null { size }) => {
                BackendProcess::null_storage_daemon(size, queues)
            }
            (Self::StorageDaemon(aio), _) => {
                let direct = if is_direct { "on" } else { "off" };
                let options = format!("aio={aio},cache.direct={direct}");
                BackendProcess::storage_daemon(&path, &options, queues)
            }
        };
        process.map(Some)
    }

    /// qemu-storage-daemon in each of its modes that can serve `image` here, with their names.
    pub(super) fn storage_daemons(image: &ScratchImage) -> Result<Vec<(String, Self)>> {
        let (first, others): (_, &[_]) = match image.disk.cache() {
            None => ("null-co", &[]),
            Some(Cache::Direct) => ("threads", &["io_uring", "native"]),
            Some(_) => ("threads", &["io_uring"]),
        };
        let start = |mode| Self::StorageDaemon(mode).start(image, 1);
        start(first).with_context(|| {
            format!("cannot compare with {STORAGE_DAEMON}, which comes with QEMU")
        })?;
        let works = |&mode: &&'static str| {
            let started =
                start(mode).inspect_err(|error| note!("leaving out aio={mode}: {error:#}"));
            started.is_ok()
        };
        let modes = [first]
            .into_iter()
            .chain(others.iter().copied().filter(works));
        let named = |mode| {
            (
                format!("{STORAGE_DAEMON} {mode}"),
                Self::StorageDaemon(mode),
            )
        };
        Ok(modes.map(named).collect())
    }
}

/// The value of `--peer`.
#[derive(Clone)]
pub(super) struct Peer {
    pub(super) name: String,
    pub(super) command: String,
}

impl FromStr for Peer {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (name, command) = text.split_once('=').ok_or("it must be NAME=COMMAND")?;
        let name = name.trim();
        // With the name forgotten, the first `=` may be one of the command's own.
        if name.is_empty() || name.contains(['{', '/']) || name.contains(" -") {
            Err("it must start with a name, as in NAME=COMMAND")
        } else if name.contains(char::is_control) {
            Err("the name must have no control characters")
        } else if name == OURS {
            Err("that is the name of our own row")
        } else if !command.contains("{socket}") {
            Err("the command must be told where to listen, by {socket}")
        } else {
            Ok(Self {
                name: name.to_owned(),
                command: command.to_owned(),
            })
        }
    }
}
