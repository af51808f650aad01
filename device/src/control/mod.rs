//! Steering a running device, from the same process or over its control socket.

mod client;
mod handle;
mod protocol;
pub(crate) mod server;

pub use client::Client;
pub use handle::Handle;
pub use protocol::Control;
