//! The guest's side: what an agent, as process 1, does before it can run the host's programs.

pub use faultblk_agent::boot::PROGRAM;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Context, Error, Result};

/// The agent's end of the channel to the host.
#[derive(Debug)]
pub struct Channel(faultblk_agent::boot::Channel);

impl Channel {
    /// Sends a message to [`Linux::receive`](super::Linux::receive).
    pub fn send(&self, message: &impl Serialize) -> Result<()> {
        self.0.send(message).action("cannot write to the host")
    }

    /// Waits for a message from [`Linux::send`](super::Linux::send).
    pub fn receive<T: DeserializeOwned>(&self) -> Result<T> {
        self.0.receive().action("cannot read from the host")
    }
}

/// Loads the modules, enters the host's root and opens the channel. `folders` are made there, to
/// mount things on. It refuses to do anything except as the first process of our guest.
pub fn start(folders: &[&str]) -> Result<Channel> {
    let channel = faultblk_agent::boot::start(folders).map(Channel);
    channel.map_err(|error| Error::NotInstalled(format!("{error:#}")))
}
