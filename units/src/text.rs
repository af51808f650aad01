//! Text files, as any editor may have saved them.
//!
//! A file may be UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and with the line
//! ends of Unix, DOS or the classic Mac. The result has line feeds only. Legacy code pages cannot
//! be told apart, so their bytes are never guessed at: [`decode`] refuses them and
//! [`decode_lossy`] replaces them.

use alloc::string::String;
use core::convert::Infallible;

const BYTE_ORDER_MARK: char = '\u{feff}';
const DOS_END_OF_FILE: char = '\x1a';

/// Why a file is not text.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {problem}")]
#[non_exhaustive]
pub struct Error {
    /// The line, counted from 1.
    pub line: usize,
    /// What is wrong with it.
    pub problem: Problem,
}

/// What is wrong with a line.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Problem {
    /// Some bytes are not valid in the file's encoding, which is named.
    #[error("this is not {0} text; save the file as UTF-8")]
    Encoding(&'static str),
    /// There is a control character other than white space.
    #[error("the control character {0:?} has no place in a text file")]
    Control(char),
}

/// Decodes a file in which every character matters, such as a script.
pub fn decode(bytes: &[u8]) -> Result<String, Error> {
    decode_with(bytes, |problem, before| {
        let line = before.matches('\n').count() + 1;
        Err(Error { line, problem })
    })
}

/// Decodes a file whose comments may hold anything, such as a rule file. Control characters are
/// kept, and invalid bytes become U+FFFD.
pub fn decode_lossy(bytes: &[u8]) -> String {
    let Ok(text) = decode_with::<Infallible>(bytes, |problem, _| match problem {
        Problem::Control(character) => Ok(character),
        Problem::Encoding(_) => Ok(char::REPLACEMENT_CHARACTER),
    });
    text
}

/// `on_problem` sees the text so far, and either fails or supplies the next character.
fn decode_with<E>(
    bytes: &[u8],
    on_problem: impl Fn(Problem, &str) -> Result<char, E>,
) -> Result<String, E> {
    // Without a byte-order mark, the zeros in the first character reveal a wide encoding.
    match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0xff, 0, 0, 0, ..] => {
            normalise("UTF-32", utf32(bytes, u32::from_le_bytes), on_problem)
        }
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0xff, ..] => {
            normalise("UTF-32", utf32(bytes, u32::from_be_bytes), on_problem)
        }
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => {
            normalise("UTF-16", utf16(bytes, u16::from_le_bytes), on_problem)
        }
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => {
            normalise("UTF-16", utf16(bytes, u16::from_be_bytes), on_problem)
        }
        _ => normalise("UTF-8", utf8(bytes), on_problem),
    }
}

// Each of these yields `None` in place of bytes that are not valid.

fn utf8(bytes: &[u8]) -> impl Iterator<Item = Option<char>> {
    bytes.utf8_chunks().flat_map(|chunk| {
        let valid = chunk.valid().chars().map(Some);
        valid.chain(invalid(chunk.invalid()))
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> impl Iterator<Item = Option<char>> {
    let (units, rest) = bytes.as_chunks();
    let characters = char::decode_utf16(units.iter().copied().map(unit));
    characters.map(Result::ok).chain(invalid(rest))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> impl Iterator<Item = Option<char>> {
    let (units, rest) = bytes.as_chunks();
    let characters = units.iter().copied().map(unit).map(char::from_u32);
    characters.chain(invalid(rest))
}

/// Stands for the bytes that are left over, unless they only mark the end of a DOS file.
fn invalid(rest: &[u8]) -> Option<Option<char>> {
    match rest {
        [] => None,
        [0x1a] => Some(Some(DOS_END_OF_FILE)),
        _ => Some(None),
    }
}

fn normalise<E>(
    encoding: &'static str,
    characters: impl Iterator<Item = Option<char>>,
    on_problem: impl Fn(Problem, &str) -> Result<char, E>,
) -> Result<String, E> {
    let mut text = String::new();
    let mut characters = characters.peekable();
    while let Some(character) = characters.next() {
        let next = match character {
            // A file joined from several has a mark at the start of each.
            Some(BYTE_ORDER_MARK) if text.is_empty() || text.ends_with('\n') => continue,
            // DOS ends a file with any number of these.
            Some(DOS_END_OF_FILE) => {
                while characters.next_if_eq(&character).is_some() {}
                if characters.peek().is_none() {
                    break;
                }
                on_problem(Problem::Control(DOS_END_OF_FILE), &text)?
            }
            Some('\r') => {
                characters.next_if_eq(&Some('\n'));
                '\n'
            }
            Some(character) if character.is_whitespace() || !character.is_control() => character,
            Some(character) => on_problem(Problem::Control(character), &text)?,
            None => on_problem(Problem::Encoding(encoding), &text)?,
        };
        text.push(next);
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use alloc::format;
    use alloc::string::ToString;
    use alloc::vec::Vec;

    use super::*;

    const TEXT: &str = "echo café 🦀\nls\n";

    #[test]
    fn every_encoding_and_line_end_reads_the_same() {
        for mark in ["", "\u{feff}"] {
            for end in ["\n", "\r\n", "\r"] {
                let text = format!("{mark}{}", TEXT.replace('\n', end));
                let utf32 = || text.chars().map(u32::from);
                let files: [Vec<u8>; 6] = [
                    text.bytes().collect(),
                    text.bytes().chain([0x1a, 0x1a]).collect(),
                    text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                    text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                    utf32().flat_map(u32::to_le_bytes).collect(),
                    utf32().flat_map(u32::to_be_bytes).collect(),
                ];
                for file in files {
                    assert_eq!(decode(&file).as_deref(), Ok(TEXT), "{file:x?}");
                    assert_eq!(decode_lossy(&file), TEXT, "{file:x?}");
                }
            }
        }
    }

    #[test]
    fn what_is_not_text_is_refused_with_its_line() {
        let message = |bytes: &[u8]| decode(bytes).unwrap_err().to_string();
        assert_eq!(
            message(b"ls\r\necho caf\xe9\r\n"),
            "line 2: this is not UTF-8 text; save the file as UTF-8"
        );
        assert!(message(b"\xff\xfel\0s").contains("not UTF-16"));
        assert!(message(b"\x7fELF").contains("control character"));
        assert!(message(b"a\x1ab").contains("control character"));
    }

    #[test]
    fn lossy_decoding_keeps_everything_else() {
        assert_eq!(decode_lossy(b"# caf\xe9\x07\r\nb"), "# caf\u{fffd}\x07\nb");
    }
}
