//! Turns a script file, as any editor saved it, into text with plain line feeds.

use alloc::string::String;

use super::{Error, Problem};

/// The largest script file.
pub(crate) const MAX_SCRIPT_BYTES: usize = 4 << 20;

const BYTE_ORDER_MARK: char = '\u{feff}';
const DOS_END_OF_FILE: char = '\x1a';

/// Decodes UTF-8, UTF-16 or UTF-32, with any line ends. Other encodings cannot be told apart, so
/// they are refused.
pub fn decode(bytes: &[u8]) -> Result<String, Error> {
    if bytes.len() > MAX_SCRIPT_BYTES {
        return Err(Error {
            line: 1,
            problem: Problem::ScriptTooLarge,
        });
    }
    // Without a byte-order mark, the zeros in the first character give a wide encoding away.
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0xff, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0xff, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(bytes, u16::from_be_bytes),
        _ => {
            let characters = bytes.utf8_chunks().flat_map(|chunk| {
                chunk
                    .valid()
                    .chars()
                    .map(Some)
                    .chain(invalid(chunk.invalid()))
            });
            normalise("UTF-8", characters)
        }
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, Error> {
    let (units, rest) = bytes.as_chunks();
    let characters = char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok);
    normalise("UTF-16", characters.chain(invalid(rest)))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, Error> {
    let (units, rest) = bytes.as_chunks();
    let characters = units.iter().copied().map(unit).map(char::from_u32);
    normalise("UTF-32", characters.chain(invalid(rest)))
}

/// One undecodable character if any bytes are left over.
fn invalid(rest: &[u8]) -> Option<Option<char>> {
    rest.first().map(|_| None)
}

fn normalise(
    encoding: &'static str,
    characters: impl Iterator<Item = Option<char>>,
) -> Result<String, Error> {
    let mut text = String::new();
    let mut characters = characters.peekable();
    while let Some(character) = characters.next() {
        let problem = match character {
            // A file joined from several has a mark at the start of each.
            Some(BYTE_ORDER_MARK) if text.is_empty() || text.ends_with('\n') => continue,
            Some(DOS_END_OF_FILE) if characters.peek().is_none() => continue,
            Some('\r') => {
                characters.next_if_eq(&Some('\n'));
                text.push('\n');
                continue;
            }
            Some(character) if character.is_whitespace() || !character.is_control() => {
                text.push(character);
                continue;
            }
            Some(character) => Problem::Control(character),
            None => Problem::Encoding(encoding),
        };
        return Err(Error {
            line: text.matches('\n').count() + 1,
            problem,
        });
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "echo café 🦀\nls\n";

    #[test]
    fn every_encoding_and_line_end_reads_the_same() {
        for mark in ["", "\u{feff}"] {
            for end in ["\n", "\r\n", "\r"] {
                let text = format!("{mark}{}", TEXT.replace('\n', end));
                let files: [Vec<u8>; 6] = [
                    text.bytes().collect(),
                    text.bytes().chain([0x1a]).collect(),
                    text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                    text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                    text.chars()
                        .map(u32::from)
                        .flat_map(u32::to_le_bytes)
                        .collect(),
                    text.chars()
                        .map(u32::from)
                        .flat_map(u32::to_be_bytes)
                        .collect(),
                ];
                for file in files {
                    assert_eq!(decode(&file).as_deref(), Ok(TEXT), "{file:x?}");
                }
            }
        }
    }

    #[test]
    fn what_is_not_text_is_refused_with_its_line() {
        let message = |bytes: &[u8]| decode(bytes).unwrap_err().to_string();
        assert_eq!(
            message(b"ls\r\necho caf\xe9\r\n"),
            "line 2: this is not UTF-8 text; save the script as UTF-8"
        );
        assert!(message(b"\xff\xfel\0s").contains("not UTF-16"));
        assert!(message(b"\x7fELF").contains("control character"));
        assert!(message(&vec![b'\n'; MAX_SCRIPT_BYTES + 1]).contains("limit of 4 MiB"));
    }
}
