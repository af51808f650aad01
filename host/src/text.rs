//! Numbers, untrusted names and long output, as a message shows them.

use std::collections::VecDeque;
use std::fmt::{self, Display, Write};

/// `1234567` as `1,234,567`.
pub fn grouped(number: u64) -> String {
    let digits = number.to_string();
    let groups = digits.as_bytes().rchunks(3).rev();
    Vec::from_iter(groups.map(String::from_utf8_lossy)).join(",")
}

/// Shows a name on one line, with control characters and bytes that are not UTF-8 escaped.
pub struct Printable<'a>(pub &'a [u8]);

impl Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                if character.is_control() || character == '\\' {
                    character.escape_default().fmt(f)?;
                } else {
                    f.write_char(character)?;
                }
            }
            chunk.invalid().escape_ascii().fmt(f)?;
        }
        Ok(())
    }
}

/// The bytes that [`Printable`] showed as `text`. No escape gives a `/` or a `.`.
pub fn unescape(text: &str) -> Vec<u8> {
    let (mut bytes, mut rest) = (Vec::new(), text);
    while let Some((plain, escape)) = rest.split_once('\\') {
        bytes.extend(plain.bytes());
        let code = |digits: &str| u32::from_str_radix(digits, 16).unwrap_or(0);
        let (letter, after) = escape.split_at_checked(1).unwrap_or(("", escape));
        rest = after;
        match (letter, after.split_at_checked(2), after.split_once('}')) {
            ("n", ..) => bytes.push(b'\n'),
            ("r", ..) => bytes.push(b'\r'),
            ("t", ..) => bytes.push(b'\t'),
            ("x", Some((digits, after)), _) => {
                bytes.push(code(digits) as u8 | 0x80);
                rest = after;
            }
            ("u", _, Some((digits, after))) => {
                let character = char::from_u32(code(digits.trim_start_matches('{')));
                bytes.extend(String::from_iter(character.filter(|it| it.is_control())).bytes());
                rest = after;
            }
            _ => bytes.push(b'\\'),
        }
    }
    bytes.extend(rest.bytes());
    bytes
}

/// The last `KEPT` bytes of some output. It displays as text, without the space around it.
#[derive(Debug, Default)]
pub struct Tail<const KEPT: usize = 4096>(VecDeque<u8>);

impl Tail {
    /// The end of `output`.
    pub fn of(output: &[u8]) -> Self {
        let mut tail = Self::default();
        tail.push(output);
        tail
    }
}

impl<const KEPT: usize> Tail<KEPT> {
    /// Adds to the output.
    pub fn push(&mut self, bytes: &[u8]) {
        self.0.extend(&bytes[bytes.len().saturating_sub(KEPT)..]);
        self.0.drain(..self.0.len().saturating_sub(KEPT));
    }

    /// The last `count` lines.
    pub fn lines(&self, count: usize) -> String {
        let text = self.text();
        let all = Vec::from_iter(text.trim_end().lines());
        all[all.len().saturating_sub(count)..].join("\n")
    }

    /// `message`, and then the output on lines of its own if there is any.
    pub fn after(&self, message: impl Display) -> String {
        format!("{message}\n{self}").trim_end().into()
    }

    fn text(&self) -> String {
        String::from_utf8_lossy(&Vec::from(self.0.clone())).into()
    }
}

impl<const KEPT: usize> Display for Tail<KEPT> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text().trim())
    }
}
