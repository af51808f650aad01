//! The vhost-user transport: front ends, served one after another.

mod backend;
mod relay;

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};

use backend::Backend;
use rustix::event::{EventfdFlags, PollFd, PollFlags};
use vhost::vhost_user::{Error as ProtocolError, Listener};
use vhost_user_backend::{
    Error as DaemonError, ShutdownHandle, VhostUserDaemon, VhostUserHandlerError,
};
use vm_memory::{GuestMemoryAtomic, GuestMemoryMmap};

use crate::device::Device;
use crate::mutex::lock;
use crate::socket::ACCEPT_RETRY;
use crate::virtio::SHARE_MEMORY;

/// Where front ends come from.
pub(crate) enum Source {
    Listening(UnixListener),
    /// The only one there will be.
    Connected(UnixStream),
}

/// The thread that serves front ends. Dropping it hangs up, and waits for it.
pub(crate) struct Server {
    switch: Arc<Switch>,
    threads: Vec<JoinHandle<()>>,
}

/// Turns the server off, whether it is waiting for a front end or serving one.
struct Switch {
    /// Readable once it is off.
    off: OwnedFd,
    state: Mutex<SwitchState>,
}

#[derive(Default)]
struct SwitchState {
    is_off: bool,
    connection: Option<ShutdownHandle>,
}

impl Server {
    pub(crate) fn start(device: Arc<Device>, source: Source) -> io::Result<Self> {
        let off = rustix::event::eventfd(0, EventfdFlags::CLOEXEC)?;
        let switch = Arc::new(Switch {
            off,
            state: Mutex::default(),
        });
        let mut server = Self {
            switch: switch.clone(),
            threads: Vec::new(),
        };
        let (listener, relay) = match source {
            Source::Listening(listener) => (listener, None),
            Source::Connected(stream) => {
                relay::adopt(stream).map(|(listener, relay)| (listener, Some(relay)))?
            }
        };
        let only_one = relay.is_some();
        let accept = move || accept(&device, &listener, &switch, only_one);
        server
            .threads
            .push(thread::Builder::new().name("accept".into()).spawn(accept)?);
        server.threads.extend(relay);
        Ok(server)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.switch.change(|state| state.is_off = true);
        let _ = rustix::io::write(&self.switch.off, &1_u64.to_ne_bytes());
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}

impl Switch {
    fn change(&self, change: impl FnOnce(&mut SwitchState)) {
        let mut state = lock(&self.state);
        change(&mut state);
        if let (true, Some(connection)) = (state.is_off, &state.connection) {
            connection.shutdown();
        }
    }
}

fn accept(device: &Arc<Device>, listener: &UnixListener, switch: &Switch, only_one: bool) {
    loop {
        let mut watched = [
            PollFd::new(&switch.off, PollFlags::IN),
            PollFd::new(listener, PollFlags::IN),
        ];
        if rustix::event::poll(&mut watched, None).is_err() {
            continue;
        } else if lock(&switch.state).is_off {
            return;
        }
        if let Err(error) = serve(device, listener, switch) {
            device
                .drive()
                .warn(format!("cannot serve a front end: {error}"));
            thread::sleep(ACCEPT_RETRY);
        } else if only_one {
            return;
        }
    }
}

/// Serves the front end that is waiting on `listener`, until either side hangs up.
fn serve(device: &Arc<Device>, listener: &UnixListener, switch: &Switch) -> io::Result<()> {
    let other = |error: DaemonError| io::Error::other(error.to_string());
    let mut listener = Listener::from(listener.try_clone()?);
    let backend = Arc::new(Backend::new(device.clone())?);
    let memory = GuestMemoryAtomic::new(GuestMemoryMmap::new());
    let mut daemon =
        VhostUserDaemon::new("vhost-user".into(), backend.clone(), memory).map_err(other)?;
    backend.watch_workers(&daemon.get_epoll_handlers())?;

    device.connect();
    let result = daemon.start(&mut listener).map_err(other).map(|()| {
        switch.change(|state| state.connection = daemon.shutdown_handle());
        if let Some(complaint) = daemon
            .wait()
            .err()
            .and_then(|error| complaint(error, &backend))
        {
            device.drive().warn(complaint);
        }
        switch.change(|state| state.connection = None);
    });
    // This comes before the daemon's threads end, since that would cancel the I/O they started.
    device.disconnect();
    result
}

/// What to say about the error that ended a connection, unless it was an ordinary hang-up.
fn complaint(error: DaemonError, backend: &Backend) -> Option<String> {
    let is_unshared = match &error {
        DaemonError::HandleRequest(ProtocolError::Disconnected | ProtocolError::PartialMessage) => {
            return None;
        }
        DaemonError::HandleRequest(ProtocolError::InvalidParam) => backend.lacks_memory(),
        DaemonError::HandleRequest(ProtocolError::ReqHandlerError(cause)) => {
            let cause = cause.get_ref().and_then(|cause| cause.downcast_ref());
            matches!(cause, Some(VhostUserHandlerError::MissingMemoryMapping))
        }
        _ => false,
    };
    Some(match is_unshared {
        true => format!("a queue is in guest memory that the device cannot see. {SHARE_MEMORY}"),
        false => format!("hung up on a front end that broke the vhost-user protocol: {error}"),
    })
}
