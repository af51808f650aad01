//! A device with its sockets and threads, from start to stop.

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use crate::config::Config;
use crate::control::{self, Handle};
use crate::device::Device;
use crate::enclosure::Enclosure;
use crate::error::{Context, Error};
use crate::event_bus::Events;
use crate::socket::{self, Access, SocketFile};
use crate::stats::RuleStatus;
use crate::vhost_user::{Server, Source};

/// A running device. It serves front ends one after another from background threads, until it is
/// stopped or dropped, and prints nothing.
///
/// The first one installs a SIGBUS handler, which passes on every signal that is not its own.
pub struct Daemon {
    enclosure: Arc<Enclosure>,
    server: Option<Server>,
    control: Option<JoinHandle<()>>,
    sockets: Vec<SocketFile>,
}

/// Where front ends will come from.
pub(crate) enum Endpoint<'a> {
    Path(&'a Path),
    Inherited(Source),
}

impl Daemon {
    /// Opens and locks the image, arms the rules, and listens on `socket`.
    pub fn start(config: &Config, socket: impl AsRef<Path>) -> Result<Self, Error> {
        Self::start_at(config, Endpoint::Path(socket.as_ref())).map(|(daemon, _)| daemon)
    }

    /// Also returns every event from the very first.
    pub(crate) fn start_at(config: &Config, endpoint: Endpoint) -> Result<(Self, Events), Error> {
        let enclosure = Arc::new(Enclosure::open(config)?);
        let events = enclosure.shared.events.subscribe();
        let mut daemon = Self {
            enclosure: enclosure.clone(),
            server: None,
            control: None,
            sockets: Vec::new(),
        };
        let mut listen = |path, access| {
            let (listener, file) =
                socket::listen(path, access).context("cannot listen on", path)?;
            daemon.sockets.push(file);
            Ok::<_, Error>(listener)
        };
        // Scripts wait for the vhost-user socket to appear, so the other comes first.
        let commands = config
            .faults
            .control
            .as_deref()
            .map(|path| listen(path, Access::Owner))
            .transpose()?;
        let source = match endpoint {
            Endpoint::Path(path) => Source::Listening(listen(path, Access::Umask)?),
            Endpoint::Inherited(source) => source,
        };
        enclosure.start_recording()?;
        let device = Arc::new(Device::new(enclosure, 0));
        let control = commands.map(|listener| control::server::spawn(listener, daemon.handle()));
        daemon.control = control
            .transpose()
            .action("cannot serve the control socket")?;
        daemon.server = Some(Server::start(device, source).action("cannot serve front ends")?);
        Ok((daemon, events))
    }

    /// The seed of its random choices. Print it: with it, the same requests meet the same faults.
    pub fn seed(&self) -> u64 {
        self.enclosure.shared.seed
    }

    /// A way to steer it, from any thread.
    pub fn handle(&self) -> Handle {
        Handle(self.enclosure.clone())
    }

    /// Hangs up on the front end, removes the sockets and unlocks the image. No completed write
    /// is lost. Returns the rules that never fired, or an error if the write log is incomplete.
    pub fn stop(mut self) -> Result<Vec<RuleStatus>, Error> {
        self.shut_down()?;
        Ok(self.enclosure.shared.rules().never_fired())
    }

    fn shut_down(&mut self) -> Result<(), Error> {
        self.sockets.clear();
        self.server = None;
        let stopped = self.enclosure.stop();
        self.control.take().map(JoinHandle::join);
        stopped
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // Whoever cares about the error calls `stop`.
        let _ = self.shut_down();
    }
}

impl fmt::Debug for Daemon {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Daemon")
            .field("images", &self.enclosure.images())
            .finish_non_exhaustive()
    }
}
