//! Turns a script file, in any encoding that [`text::decode`] reads, into text.

use alloc::string::String;

use faultblk_units::text;

use super::{Error, MAX_SCRIPT_BYTES, Problem};

/// Decodes a script that is within the size limit. The result has line feeds only.
pub fn decode(bytes: &[u8]) -> Result<String, Error> {
    if bytes.len() > MAX_SCRIPT_BYTES {
        return Err(Error {
            line: 1,
            problem: Problem::ScriptTooLarge,
        });
    }
    text::decode(bytes).map_err(|error| Error {
        line: error.line,
        problem: Problem::Text(error.problem),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_not_a_script_is_refused_with_its_line() {
        let message = |bytes: &[u8]| decode(bytes).unwrap_err().to_string();
        assert!(message(b"ls\r\necho caf\xe9\r\n").starts_with("line 2: this is not UTF-8"));
        assert!(message(&vec![b'\n'; MAX_SCRIPT_BYTES + 1]).contains("limit of 4 MiB"));
    }
}
