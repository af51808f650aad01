//! The agent's end of the channel to the host.

use std::fs::File;
use std::io::{self, Read, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::frame;

#[derive(Debug)]
pub struct Channel(pub File);

impl Channel {
    pub fn send(&self, message: &impl Serialize) -> io::Result<()> {
        (&self.0).write_all(&frame::encode(message)?)
    }

    pub(crate) fn send_bytes(&self, bytes: &[u8]) -> io::Result<()> {
        (&self.0).write_all(&frame::wrap(bytes)?)
    }

    pub fn receive<T: DeserializeOwned>(&self) -> io::Result<T> {
        frame::decode(&self.receive_bytes()?)
    }

    pub(crate) fn receive_bytes(&self) -> io::Result<Vec<u8>> {
        let read = |length| {
            let mut bytes = vec![0; length];
            (&self.0).read_exact(&mut bytes).map(|()| bytes)
        };
        read(frame::body_length(&read(frame::HEADER)?)?)
    }
}
