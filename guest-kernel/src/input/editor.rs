//! A line editor for an ANSI terminal: keystrokes in, echo and finished lines out. It assumes that
//! each character takes one column.

use alloc::collections::VecDeque;
use alloc::string::String;
use alloc::vec::Vec;
use core::ops::Range;
use core::{iter, mem, str};

/// The longest line, in characters.
pub(crate) const MAX_LINE: usize = 4096;
const MAX_HISTORY: usize = 100;

const ESCAPE: u8 = 0x1b;
const BELL: char = '\x07';
const CURSOR_LEFT: char = '\x08';
const CLEAR_TO_END: &str = "\x1b[K";

/// How the editing of a line ended.
#[derive(Debug, PartialEq, Eq)]
pub enum Entry {
    /// Enter, or Ctrl-C, which gives an empty line.
    Line(String),
    /// Enter, on a line that lost characters to the length limit.
    TooLong,
    /// Ctrl-D on an empty line.
    EndOfInput,
}

#[derive(Clone, Copy)]
enum Key {
    Character(char),
    /// Ctrl and this letter. Arrow keys and the like are turned into their Emacs equivalents.
    Control(u8),
    Delete,
}

/// The line being typed, and those before it.
#[derive(Default)]
pub struct Editor {
    line: Vec<char>,
    cursor: usize,
    overflowed: bool,
    /// The start of a key that takes several bytes.
    partial: Vec<u8>,
    after_return: bool,
    /// Newest first.
    history: VecDeque<Vec<char>>,
    /// How far back in the history the line came from; 0 for a new one.
    recalled: usize,
}

impl Editor {
    /// Takes one byte from the terminal, and adds to `echo` what to send back.
    pub fn feed(&mut self, byte: u8, echo: &mut String) -> Option<Entry> {
        if mem::replace(&mut self.after_return, byte == b'\r') && byte == b'\n' {
            return None;
        }
        let (cursor, end) = (self.cursor, self.line.len());
        match self.decode(byte)? {
            Key::Control(b'M' | b'J') => return Some(self.finish(echo)),
            Key::Control(b'C') => {
                self.move_to(end, echo);
                echo.push_str("^C");
                (self.line, self.cursor, self.overflowed) = (Vec::new(), 0, false);
                return Some(self.finish(echo));
            }
            Key::Control(b'D') if end == 0 => return Some(Entry::EndOfInput),
            Key::Control(b'D') | Key::Delete => {
                self.replace(cursor..end.min(cursor + 1), &[], echo)
            }
            Key::Control(b'H') => self.replace(cursor.saturating_sub(1)..cursor, &[], echo),
            Key::Control(b'W') => self.replace(self.word_start()..cursor, &[], echo),
            Key::Control(b'U') => self.replace(0..cursor, &[], echo),
            Key::Control(b'K') => self.replace(cursor..end, &[], echo),
            Key::Control(b'A') => self.move_to(0, echo),
            Key::Control(b'E') => self.move_to(end, echo),
            Key::Control(b'B') => self.move_to(cursor.saturating_sub(1), echo),
            Key::Control(b'F') => self.move_to(end.min(cursor + 1), echo),
            Key::Control(b'P') => self.recall(self.history.len().min(self.recalled + 1), echo),
            Key::Control(b'N') => self.recall(self.recalled.saturating_sub(1), echo),
            Key::Control(_) => {}
            Key::Character(_) if end == MAX_LINE => {
                self.overflowed = true;
                echo.push(BELL);
            }
            Key::Character(character) => self.replace(cursor..cursor, &[character], echo),
        }
        None
    }

    /// Returns a key once all of its bytes have come. Unknown sequences are dropped.
    fn decode(&mut self, byte: u8) -> Option<Key> {
        // A byte that cannot continue a key starts a new one.
        let continues = match self.partial.first() {
            Some(&ESCAPE) => byte.is_ascii_graphic(),
            _ => (0x80..0xc0).contains(&byte),
        };
        if !continues {
            self.partial.clear();
        }
        self.partial.push(byte);
        let key = match self.partial[..] {
            [ESCAPE] | [ESCAPE, b'[' | b'O'] => return None,
            [ESCAPE, b'[', .., b'!'..=b'?'] if self.partial.len() < 16 => return None,
            [ESCAPE, _, b'A'] => Some(Key::Control(b'P')),
            [ESCAPE, _, b'B'] => Some(Key::Control(b'N')),
            [ESCAPE, _, b'C'] => Some(Key::Control(b'F')),
            [ESCAPE, _, b'D'] => Some(Key::Control(b'B')),
            [ESCAPE, _, b'H'] | [ESCAPE, _, b'1' | b'7', b'~'] => Some(Key::Control(b'A')),
            [ESCAPE, _, b'F'] | [ESCAPE, _, b'4' | b'8', b'~'] => Some(Key::Control(b'E')),
            [ESCAPE, _, b'3', b'~'] => Some(Key::Delete),
            [ESCAPE, ..] => None,
            [b'\t'] => Some(Key::Character(' ')),
            [0x7f] => Some(Key::Control(b'H')),
            [control @ ..0x20] => Some(Key::Control(control + b'@')),
            _ => match str::from_utf8(&self.partial) {
                Err(error) if error.error_len().is_none() => return None,
                text => text.ok().and_then(printable).map(Key::Character),
            },
        };
        self.partial.clear();
        key
    }

    fn finish(&mut self, echo: &mut String) -> Entry {
        self.move_to(self.line.len(), echo);
        echo.push('\n');
        let line = mem::take(&mut self.line);
        (self.cursor, self.recalled) = (0, 0);
        if mem::take(&mut self.overflowed) {
            return Entry::TooLong;
        }
        let text = line.iter().collect();
        if !line.is_empty() && self.history.front() != Some(&line) {
            self.history.push_front(line);
            self.history.truncate(MAX_HISTORY);
        }
        Entry::Line(text)
    }

    fn recall(&mut self, steps_back: usize, echo: &mut String) {
        if steps_back != self.recalled {
            self.recalled = steps_back;
            let line = steps_back
                .checked_sub(1)
                .map(|index| self.history[index].clone());
            self.replace(0..self.line.len(), &line.unwrap_or_default(), echo);
        }
    }

    fn word_start(&self) -> usize {
        let before = self.line[..self.cursor].iter().rev();
        before
            .skip_while(|&&c| c == ' ')
            .skip_while(|&&c| c != ' ')
            .count()
    }

    /// Every edit: puts `new` in place of `range`, leaving the cursor after it.
    fn replace(&mut self, range: Range<usize>, new: &[char], echo: &mut String) {
        let (start, shrinks) = (range.start, range.len() > new.len());
        self.move_to(start, echo);
        self.line.splice(range, new.iter().copied());
        self.move_to(self.line.len(), echo);
        if shrinks {
            echo.push_str(CLEAR_TO_END);
        }
        self.move_to(start + new.len(), echo);
    }

    fn move_to(&mut self, position: usize, echo: &mut String) {
        match self.line.get(self.cursor..position) {
            Some(passed) => echo.extend(passed),
            None => echo.extend(iter::repeat_n(CURSOR_LEFT, self.cursor - position)),
        }
        self.cursor = position;
    }
}

fn printable(text: &str) -> Option<char> {
    text.chars().find(|character| !character.is_control())
}

/// What a terminal shows on the line after `echo`.
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) fn screen(echo: &str) -> String {
    let (mut cells, mut column) = (Vec::new(), 0);
    for character in echo.replace(CLEAR_TO_END, "\0").chars() {
        match character {
            BELL | '\n' => {}
            '\0' => cells.truncate(column),
            CURSOR_LEFT => column -= 1,
            _ => {
                cells.resize(cells.len().max(column + 1), ' ');
                cells[column] = character;
                column += 1;
            }
        }
    }
    cells.into_iter().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entries(keys: impl AsRef<[u8]>) -> Vec<Entry> {
        let mut editor = Editor::default();
        keys.as_ref()
            .iter()
            .filter_map(|&byte| editor.feed(byte, &mut String::new()))
            .collect()
    }

    fn lines<const N: usize>(texts: [&str; N]) -> [Entry; N] {
        texts.map(|text| Entry::Line(text.into()))
    }

    #[test]
    fn each_key_edits_the_line_and_the_screen_alike() {
        for (keys, expected) in [
            ("abx\x7fc", "abc"),
            ("é🦀\x08", "é"),
            ("ac\x1b[Db", "abc"),
            ("bc\x01a\x05d", "abcd"),
            ("xabc\x1b[H\x1b[3~\x1bOC\x04\x1b[4~d", "acd"),
            ("one two  \x17three", "one three"),
            ("abcd\x02\x02\x0b", "ab"),
            ("abcd\x02\x15", "d"),
            ("a\x1b[1;5Qb\x00", "ab"),
        ] {
            let (mut editor, mut echo) = (Editor::default(), String::new());
            assert!(
                keys.bytes()
                    .all(|byte| editor.feed(byte, &mut echo).is_none())
            );
            assert_eq!(
                editor.feed(b'\r', &mut echo),
                Some(Entry::Line(expected.into()))
            );
            assert_eq!(screen(&echo), expected);
        }
    }

    #[test]
    fn every_line_end_counts_once() {
        assert_eq!(entries("a\r\nb\nc\r\r"), lines(["a", "b", "c", ""]));
        assert_eq!(entries(b"a\xe9\nb\x1b\n"), lines(["a", "b"]));
    }

    #[test]
    fn history_goes_back_and_forward() {
        let keys = "a\rb\r\x1b[A\x1b[A\x1b[A!\r\x10\x10\x0e\r\x10\x0ec\r";
        assert_eq!(entries(keys), lines(["a", "b", "a!", "a!", "c"]));
    }

    #[test]
    fn a_cancelled_or_cut_short_line_never_runs() {
        assert_eq!(
            entries("rm x\x03\x04"),
            [Entry::Line(String::new()), Entry::EndOfInput]
        );
        assert_eq!(entries("x".repeat(MAX_LINE + 1) + "\r"), [Entry::TooLong]);
    }
}
