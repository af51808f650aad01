//! Starts a machine's process.
//!
//! Each machine has a thread of its own, which spawns the process and lives as long as that does.
//! So a [`Vm`] may be started on one thread and used on others.

use std::os::unix::net::UnixStream;
use std::process::Command;
use std::sync::Arc;

use faultblk_host::process;
use faultblkd::Handle;
use rustix::process::Signal;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use crate::error::{Context, Result};
use crate::port::{Echo, Overflow, Port, StopCell};
use crate::supervisor::{Request, Subscription, Supervisor};
use crate::{Stop, Supervision, Vm};

/// A process that is ready to be started, with its ports and devices.
#[derive(Debug)]
pub(crate) struct Launch {
    pub(crate) command: Command,
    /// The signal that ends the process at once.
    pub(crate) kill: Signal,
    devices: Vec<Handle>,
    ports: Ports,
    stderr: Option<Port>,
}

/// The ports of a machine. Dropping this tells their readers that no more will come.
#[derive(Debug, Default)]
struct Ports {
    all: Vec<Port>,
    stop: Arc<StopCell>,
}

impl Drop for Ports {
    fn drop(&mut self) {
        self.all.iter().for_each(Port::close);
        self.stop.set(Some(Stop::Killed));
    }
}

impl Launch {
    pub(crate) fn new(command: Command) -> Self {
        Self {
            command,
            kill: Signal::KILL,
            devices: Vec::new(),
            ports: Ports::default(),
            stderr: None,
        }
    }

    /// A new port, and the socket at its other end, which is for the process.
    pub(crate) fn port(&mut self, overflow: Overflow, echo: Echo) -> Result<(Port, UnixStream)> {
        let (ours, theirs) = UnixStream::pair().action("cannot make a socket")?;
        let port = Port::new(ours, self.ports.stop.clone(), overflow, echo)?;
        self.ports.all.push(port.clone());
        Ok((port, theirs))
    }

    /// Keeps what the process writes to its standard error, for [`Vm::stderr`].
    pub(crate) fn capture_stderr(&mut self) -> Result<()> {
        let (port, theirs) = self.port(Overflow::DropOldest, Echo::Nothing)?;
        self.command.stderr(std::os::fd::OwnedFd::from(theirs));
        self.stderr = Some(port);
        Ok(())
    }

    /// Makes `device` one whose power cuts and events concern this machine.
    pub(crate) fn watch(&mut self, device: &Handle) {
        self.devices.push(device.clone());
    }

    pub(crate) fn start(mut self, supervision: &Supervision) -> Result<Vm> {
        supervision.cancel.check()?;
        let (requests, inbox) = unbounded_channel();
        let (stop, stderr) = (self.ports.stop.clone(), self.stderr.take());
        let (spawned, has_spawned) = std::sync::mpsc::channel();
        let supervision = supervision.clone();
        let thread = std::thread::Builder::new()
            .name("vm".into())
            .spawn(move || self.run(&supervision, inbox, &spawned))
            .action("cannot start a thread")?;
        let pid = has_spawned.recv().expect("the thread always reports")?;
        Ok(Vm {
            pid,
            requests,
            stop,
            stderr,
            thread: Some(thread),
        })
    }

    /// The machine's thread.
    fn run(
        mut self,
        supervision: &Supervision,
        inbox: UnboundedReceiver<Request>,
        spawned: &std::sync::mpsc::Sender<Result<u32>>,
    ) {
        let devices = Subscription::all(&self.devices);
        let program = self.command.get_program().to_owned();
        process::tie_with(&mut self.command, self.kill);
        let mut builder = tokio::runtime::Builder::new_current_thread();
        let started = builder.enable_all().build().and_then(|runtime| {
            let _entered = runtime.enter();
            // This drops the command, and with it our copies of the process's sockets.
            let child = tokio::process::Command::from(self.command).spawn()?;
            Ok((child, runtime))
        });
        let (child, runtime) = match started.context("cannot run", program) {
            Ok(started) => started,
            Err(error) => return drop(spawned.send(Err(error))),
        };
        let _ = spawned.send(Ok(child.id().unwrap_or_default()));
        let mut supervisor = Supervisor {
            child,
            kill: self.kill,
            devices,
            supervision,
        };
        let stop = runtime.block_on(supervisor.supervise(inbox));
        self.ports.all.iter().for_each(Port::close);
        self.ports.stop.set(stop);
    }
}
