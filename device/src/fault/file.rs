//! Rule files: a rule a line, with `#` comments, as any editor may have saved them.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::rule::Rule;
use super::token::is_blank;
use crate::error::{Context, Error, RuleError};

/// The largest rule file, in bytes.
const MAX_FILE_BYTES: usize = 1 << 20;

pub(crate) fn read(path: &Path) -> Result<Vec<Rule>, Error> {
    let read = || {
        let mut bytes = Vec::new();
        File::open(path)?
            .take(MAX_FILE_BYTES as u64 + 1)
            .read_to_end(&mut bytes)?;
        if bytes.len() > MAX_FILE_BYTES {
            return Err(io::Error::other(format!(
                "it is larger than {MAX_FILE_BYTES} bytes"
            )));
        }
        Ok(bytes)
    };
    let bytes = read().context("cannot read the rules in", path)?;
    parse(&bytes).map_err(|(line, cause)| Error::RuleFile {
        path: path.to_owned(),
        line,
        cause,
    })
}

/// Fails with the number of the first wrong line.
pub(crate) fn parse(bytes: &[u8]) -> Result<Vec<Rule>, (usize, RuleError)> {
    // Rules are ASCII, so bytes of a legacy code page can only be in a comment, or wrong.
    let text = faultblk_units::text::decode_lossy(bytes);
    let lines = text
        .lines()
        .map(|line| line.split('#').next().unwrap_or(line));
    let rules = lines
        .zip(1..)
        .filter(|(line, _)| !line.chars().all(is_blank));
    rules
        .map(|(line, number)| line.parse().map_err(|error| (number, error)))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN: &str =
        "# slow, then broken\ndelay,time=5ms\n\nerror,op=write,nth=3 # the commit\n";

    #[test]
    fn every_encoding_reads_the_same() {
        let expected = parse(PLAIN.as_bytes()).unwrap();
        assert_eq!(expected.len(), 2);
        let marked = format!("\u{feff}{}", PLAIN.replace('\n', "\r\n"));
        let utf16 =
            |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        let variants: [Vec<u8>; 9] = [
            marked.clone().into(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(PLAIN, u16::to_le_bytes),
            utf16(PLAIN, u16::to_be_bytes),
            PLAIN.replace('\n', "\r").into(),
            PLAIN.to_uppercase().into(),
            PLAIN.replace(',', " ,\u{a0}").replace('\n', "\t\n ").into(),
            [b"# caf\xe9\n", PLAIN.as_bytes(), b"\x1a"].concat(),
        ];
        for bytes in variants {
            assert_eq!(parse(&bytes).unwrap(), expected, "{bytes:?}");
        }
    }

    #[test]
    fn a_mistake_has_its_line_and_column() {
        let (line, error) = parse(b"# one\r\nhang\r\n  error,nht=1\r\n").unwrap_err();
        assert_eq!((line, error.column()), (3, 9));
    }
}
