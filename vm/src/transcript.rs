//! What a console has printed since a line was typed, as plain text.
//!
//! Escape sequences, carriage returns and the echo of the line are left out, wherever the stream
//! happens to be divided. Each byte is looked at once, and only the newest 16 MiB are kept.

use std::borrow::Cow;

const CAPACITY: usize = 16 << 20;
/// Prompts and panic messages are looked for within this many bytes of the end.
const WINDOW: usize = 1024;
/// In lower case: xv6, Linux, Rust kernels, and Pintos and JOS.
const PANICS: [&str; 6] = [
    "panic:", "panic -", "panicked", "panic at", "panic on", "panic!",
];

#[derive(Default)]
pub(crate) struct Transcript {
    bytes: Vec<u8>,
    escape: Escape,
    /// The typed characters that have yet to be echoed, last first, while the output may be the echo.
    unechoed: Option<Vec<u8>>,
    has_panic: bool,
}

/// How far into an escape sequence a stream is.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Escape {
    #[default]
    None,
    Started,
    /// After `ESC [`, up to a letter.
    Control,
    /// After `ESC ]`, up to BEL or the next escape.
    Title,
}

impl Escape {
    /// Moves on by one byte, and says whether that is plain text.
    pub(crate) fn admits(&mut self, byte: u8) -> bool {
        let is_text = *self == Self::None && matches!(byte, b'\n' | b'\t' | b' '..);
        *self = match (*self, byte) {
            (_, 0x1b) => Self::Started,
            (Self::Started, b'[') => Self::Control,
            (Self::Started, b']') => Self::Title,
            (Self::Started | Self::Control, 0x20..=0x2f) | (Self::Control, 0x30..=0x3f) => *self,
            (Self::Title, _) if byte != 0x07 => Self::Title,
            _ => Self::None,
        };
        is_text
    }
}

impl Transcript {
    /// For the output that follows `typed`.
    pub(crate) fn after(typed: &str) -> Self {
        let visible = typed.bytes().rev().filter(u8::is_ascii_graphic);
        Self {
            unechoed: (!typed.is_empty()).then(|| visible.collect()),
            ..Self::default()
        }
    }

    pub(crate) fn push(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            if self.escape.admits(byte) {
                self.print(byte);
            }
        }
        if self.bytes.len() > CAPACITY {
            self.bytes.drain(..CAPACITY / 2);
        }
    }

    fn print(&mut self, byte: u8) {
        if byte == b'\n' {
            self.has_panic = self.has_panic();
        }
        self.bytes.push(byte);
        // A line editor may wrap the echo, so only visible characters are compared.
        match &mut self.unechoed {
            Some(rest) if rest.is_empty() && byte == b'\n' => {
                self.bytes.clear();
                self.unechoed = None;
            }
            Some(rest) if rest.last() == Some(&byte) => drop(rest.pop()),
            _ if byte.is_ascii_graphic() => self.unechoed = None,
            _ => {}
        }
    }

    pub(crate) fn text(&self) -> Cow<'_, str> {
        String::from_utf8_lossy(&self.bytes)
    }

    /// The line that is being printed, unless that may still be the echo.
    pub(crate) fn last_line(&self) -> Option<Cow<'_, str>> {
        let line = self.window().rsplit(|&byte| byte == b'\n').next()?;
        let is_echo = self.unechoed.is_some() && self.bytes.len() == line.len();
        (!is_echo).then(|| String::from_utf8_lossy(line))
    }

    /// Whether one of the last few lines is `wanted`.
    pub(crate) fn has_recent(&self, wanted: impl Fn(&str) -> bool) -> bool {
        let text = String::from_utf8_lossy(self.window());
        text.lines().rev().take(5).any(wanted)
    }

    pub(crate) fn has_panic(&self) -> bool {
        let line = self.last_line().unwrap_or_default().to_ascii_lowercase();
        self.has_panic || PANICS.iter().any(|words| line.contains(words))
    }

    fn window(&self) -> &[u8] {
        &self.bytes[self.bytes.len().saturating_sub(WINDOW)..]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The transcript of `output`, which must not depend on how that is divided.
    fn read(typed: &str, output: &str) -> Transcript {
        let (mut whole, mut bytewise) = (Transcript::after(typed), Transcript::after(typed));
        whole.push(output.as_bytes());
        output.bytes().for_each(|byte| bytewise.push(&[byte]));
        assert_eq!(whole.text(), bytewise.text());
        whole
    }

    #[test]
    fn the_echo_and_escapes_are_left_out() {
        for output in [
            "cat a b\r\nhé\r\n$ ",
            "cat a \r\nb\r\nhé\n$ \x1b[6n",
            "cat a b\r\n\x1b[?2004l\rhé\r\n\x1b]0;title\x07\x1b[01;32m$\x1b(B\x1b[m ",
            "hé\n$ ",
        ] {
            assert_eq!(read("cat a b", output).text(), "hé\n$ ", "{output:?}");
        }
    }

    #[test]
    fn half_an_echo_is_no_prompt() {
        assert_eq!(read("echo a > f", "echo a > ").last_line(), None);
        let done = read("echo a > f", "echo a > f\n$ ");
        assert_eq!(done.last_line().unwrap(), "$ ");
    }

    #[test]
    fn panics_are_told_from_words_like_them() {
        for message in [
            "panic: ilock: no type\n",
            "lapicid 0: panic: acquire\n 80104a2b",
            "[ 1.2] Kernel panic - not syncing: VFS\n",
            "kernel panicked at src/main.rs:3\n",
            "Kernel PANIC at ../../filesys/inode.c:12",
        ] {
            assert!(
                read("ls", &format!("ls\n{message}")).has_panic(),
                "{message}"
            );
        }
        assert!(!read("", "Command line: panic=1 console=ttyS0\npanic.c\n").has_panic());
        assert!(!read("grep panic: f", "grep panic: f\n").has_panic());
    }
}
