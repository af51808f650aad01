//! The regular expressions of `grep`: POSIX's basic ones, without groups, counts or class names.
//!
//! A pattern is a sequence of byte sets, each of which may repeat. Matching follows every possible
//! position at once, so its time is bounded by the product of the two lengths.

use alloc::string::String;
use alloc::vec::Vec;
use alloc::{format, vec};

/// A compiled pattern. It matches bytes, as in the C locale.
pub struct Pattern {
    items: Vec<Item>,
    /// The pattern began with `^`.
    at_start: bool,
    /// The pattern ended with `$`.
    at_end: bool,
}

struct Item {
    bytes: [bool; 256],
    repeats: bool,
}

impl Item {
    fn new(ignore_case: bool, contains: impl Fn(u8) -> bool) -> Self {
        let either_case =
            |byte: u8| contains(byte.to_ascii_lowercase()) || contains(byte.to_ascii_uppercase());
        let bytes = core::array::from_fn(|byte| match ignore_case {
            true => either_case(byte as u8),
            false => contains(byte as u8),
        });
        Self {
            bytes,
            repeats: false,
        }
    }
}

/// The longest pattern, in bytes.
const MAX_PATTERN_BYTES: usize = 1024;

impl Pattern {
    /// Compiles `text`. Syntax that other greps have and this one lacks is an error, so that it
    /// never matches something else in silence.
    pub fn parse(text: &str, ignore_case: bool) -> Result<Self, String> {
        if text.len() > MAX_PATTERN_BYTES || text.contains('\n') {
            return Err(format!(
                "a pattern is one line of at most {MAX_PATTERN_BYTES} bytes"
            ));
        }
        let (at_start, mut items) = (text.starts_with('^'), Vec::<Item>::new());
        let mut rest = &text.as_bytes()[usize::from(at_start)..];
        while !matches!(rest, [] | [b'$']) {
            let (item, after) = match rest {
                [b'*', after @ ..] if !items.is_empty() => {
                    let last = items.len() - 1;
                    (items[last].repeats, rest) = (true, after);
                    continue;
                }
                [b'.', after @ ..] => (Item::new(false, |_| true), after),
                [b'[', after @ ..] => bracket(after, ignore_case)?,
                [b'\\', byte, after @ ..] if b".*[]^$\\/-".contains(byte) => {
                    (Item::new(false, |other| other == *byte), after)
                }
                [b'\\', ..] => {
                    return Err("here \\ can only come before . * [ ] ^ $ / - or \\".into());
                }
                _ => (Item::new(ignore_case, |byte| byte == rest[0]), &rest[1..]),
            };
            items.push(item);
            rest = after;
        }
        let at_end = !rest.is_empty();
        Ok(Self {
            items,
            at_start,
            at_end,
        })
    }

    /// Whether the pattern occurs in `line`.
    pub fn is_match(&self, line: &[u8]) -> bool {
        // `reached[n]` says that the first `n` items match up to the current byte.
        let count = self.items.len();
        let mut reached = vec![false; count + 1];
        for position in 0..=line.len() {
            reached[0] |= position == 0 || !self.at_start;
            for (index, item) in self.items.iter().enumerate() {
                reached[index + 1] |= reached[index] && item.repeats;
            }
            if reached[count] && (!self.at_end || position == line.len()) {
                return true;
            }
            let Some(&byte) = line.get(position) else {
                break;
            };
            reached[count] = false;
            for (index, item) in self.items.iter().enumerate().rev() {
                let accepted = reached[index] && item.bytes[usize::from(byte)];
                reached[index + 1] |= accepted && !item.repeats;
                reached[index] = accepted && item.repeats;
            }
        }
        false
    }
}

/// Reads a set such as `[^a-z_]`, from after its `[`. Returns it and the text that follows.
fn bracket(text: &[u8], ignore_case: bool) -> Result<(Item, &[u8]), String> {
    let negated = text.starts_with(b"^");
    let (mut rest, mut ranges) = (&text[usize::from(negated)..], Vec::new());
    loop {
        let (range, length) = match *rest {
            [b']', ..] if !ranges.is_empty() => break,
            [] => return Err("a [ is never closed".into()),
            [b'[', b':' | b'.' | b'=', ..] => {
                return Err("there are no class names; write a range such as [0-9]".into());
            }
            [low, b'-', high, ..] if high != b']' => (low..=high, 3),
            [byte, ..] => (byte..=byte, 1),
        };
        if range.is_empty() || !rest[..length].is_ascii() {
            return Err("a set holds ASCII characters and ascending ranges of them".into());
        }
        ranges.push(range);
        rest = &rest[length..];
    }
    let mut item = Item::new(ignore_case, |byte| {
        ranges.iter().any(|range| range.contains(&byte))
    });
    item.bytes = item.bytes.map(|listed| listed != negated);
    Ok((item, &rest[1..]))
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::process::{Command, Stdio};

    use super::*;

    #[test]
    fn the_same_lines_match_as_with_the_hosts_grep() {
        let text = "\na\nab\naab\nAbc\nba\na.c\n*a\n]\n-\nx9\na$b\n^\nabcabd\n";
        let patterns = r"a ^a b$ ^$ ^a*b$ a.c a\.c *a ^*a ^.*$ a*a*b a** []x] [^a-c] [a-]$ x[0-9] ^[A-B] a$b \^ a^ ab.*d$ $ \$";
        for pattern in patterns.split(' ').chain([""]) {
            for ignore_case in [false, true] {
                let mut grep = Command::new("grep");
                grep.env("LC_ALL", "C").args(ignore_case.then_some("-i"));
                let grep = grep.args(["-e", pattern]).stdin(Stdio::piped());
                let grep = grep.stdout(Stdio::piped()).spawn().unwrap();
                grep.stdin
                    .as_ref()
                    .unwrap()
                    .write_all(text.as_bytes())
                    .unwrap();
                let expected = String::from_utf8(grep.wait_with_output().unwrap().stdout).unwrap();

                let ours = Pattern::parse(pattern, ignore_case).unwrap();
                let found = text.lines().filter(|line| ours.is_match(line.as_bytes()));
                assert!(found.eq(expected.lines()), "{pattern} {ignore_case}");
            }
        }
    }

    #[test]
    fn syntax_that_is_missing_is_refused() {
        for pattern in [
            r"a\|b",
            r"\(a\)",
            r"a\+",
            r"\w",
            "a\\",
            "[a",
            "[[:digit:]]",
            "[z-a]",
            "[é]",
        ] {
            assert!(Pattern::parse(pattern, false).is_err(), "{pattern}");
        }
    }
}
