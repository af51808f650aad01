//! A message between host and agent is a 32-bit little-endian length, then that much JSON.
//! Pages of files follow their message as bytes, framed in the same way.

use std::io::{Error, Result};

use serde::Serialize;
use serde::de::DeserializeOwned;

pub const HEADER: usize = 4;
/// Bounds what a guest that has gone wrong can make the host allocate.
const MAX_BODY: usize = 256 << 20;

pub fn encode(message: &impl Serialize) -> Result<Vec<u8>> {
    wrap(&serde_json::to_vec(message).map_err(garbled)?)
}

pub fn wrap(body: &[u8]) -> Result<Vec<u8>> {
    let length = within_bounds(body.len())? as u32;
    Ok([&length.to_le_bytes(), body].concat())
}

/// The length of the body that follows `header`.
pub fn body_length(header: &[u8]) -> Result<usize> {
    within_bounds(u32::from_le_bytes(header.try_into().map_err(garbled)?) as usize)
}

pub fn decode<T: DeserializeOwned>(body: &[u8]) -> Result<T> {
    serde_json::from_slice(body).map_err(garbled)
}

fn within_bounds(length: usize) -> Result<usize> {
    if length > MAX_BODY {
        return Err(garbled(format!("a message of {length} bytes is too long")));
    }
    Ok(length)
}

fn garbled(why: impl std::fmt::Display) -> Error {
    Error::other(format!("the channel is garbled: {why}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_comes_back_and_an_absurd_length_is_refused() {
        let frame = encode(&("a\n", 7)).unwrap();
        let (header, body) = frame.split_at(HEADER);
        assert_eq!(body_length(header).unwrap(), body.len());
        assert_eq!(decode::<(String, u8)>(body).unwrap(), ("a\n".into(), 7));
        assert!(body_length(&[0xff; HEADER]).is_err());
    }
}
