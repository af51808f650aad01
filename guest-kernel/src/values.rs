//! Numbers, sizes, times and `key=value` words, as the shell and the kernel's command line spell
//! them. An error is a message that quotes the word and says what was expected.

use alloc::format;
use alloc::string::{String, ToString};
use core::fmt::Display;
use core::ops::RangeInclusive;
use core::str::FromStr;

use faultblk_units::{parse_duration, parse_size};

/// A decimal number within `range`.
pub fn number<T>(word: &str, range: RangeInclusive<T>) -> Result<T, String>
where
    T: FromStr + PartialOrd + Display,
{
    let value = word.parse().ok().filter(|value| range.contains(value));
    value.ok_or_else(|| {
        format!(
            "'{word}' is not a number from {} to {}",
            range.start(),
            range.end()
        )
    })
}

/// A count of bytes, such as `512`, `4K` or `1.5MiB`.
pub fn size(word: &str) -> Result<u64, String> {
    parse_size(word).map_err(|error| error.to_string())
}

/// A time such as `50us`, `10ms` or `2s`, in nanoseconds. A bare number is seconds.
pub fn nanoseconds(word: &str) -> Result<u64, String> {
    let time = if word.ends_with(|last: char| last.is_ascii_digit()) {
        parse_duration(&format!("{word}s"))
    } else {
        parse_duration(word)
    };
    time.map(|time| time.as_nanos() as u64)
        .map_err(|error| error.to_string())
}

/// `on` or `off`.
pub fn switch(word: &str) -> Result<bool, String> {
    match word {
        "on" => Ok(true),
        "off" => Ok(false),
        _ => Err(format!("'{word}' is neither on nor off")),
    }
}

/// Splits `key=value`.
pub fn setting(word: &str) -> Result<(&str, &str), String> {
    word.split_once('=')
        .ok_or_else(|| format!("'{word}' is not of the form key=value"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_and_times_take_units() {
        assert_eq!(
            ["0", "512", "4k", "3MiB", "1.5M"].map(size),
            [0, 512, 4096, 3 << 20, 3 << 19].map(Ok)
        );
        assert_eq!(
            ["50us", "2", "0.5", "1m"].map(nanoseconds),
            [50_000, 2_000_000_000, 500_000_000, 60_000_000_000].map(Ok)
        );
    }

    #[test]
    fn nonsense_and_overflow_are_refused() {
        for word in ["", "K", "-1", "4X", "99999999999999G", "١"] {
            assert!(size(word).unwrap_err().contains("is not a size"), "{word}");
        }
        assert_eq!(
            number("0", 1..=8),
            Err("'0' is not a number from 1 to 8".into())
        );
    }
}
