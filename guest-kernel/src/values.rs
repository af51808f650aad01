//! Numbers, sizes, times and `key=value` words, as the shell and the kernel's command line spell
//! them. An error is a message that quotes the word and says what was expected.

use alloc::format;
use alloc::string::String;
use core::fmt::Display;
use core::ops::RangeInclusive;
use core::str::FromStr;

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

/// A count of bytes, such as `512`, `4K` or `10MiB`. Every unit is a power of 1,024.
pub fn size(word: &str) -> Result<u64, String> {
    let scale = |unit: &str| match unit {
        "" | "b" => Some(1),
        "k" | "kib" => Some(1 << 10),
        "m" | "mib" => Some(1 << 20),
        "g" | "gib" => Some(1 << 30),
        _ => None,
    };
    scaled(word, scale).ok_or_else(|| format!("'{word}' is not a size such as 512, 4K or 10M"))
}

/// A time such as `50us`, `10ms` or `2s`, in nanoseconds. A bare number is seconds.
pub fn nanoseconds(word: &str) -> Result<u64, String> {
    let scale = |unit: &str| match unit {
        "us" => Some(1_000),
        "ms" => Some(1_000_000),
        "" | "s" => Some(1_000_000_000),
        _ => None,
    };
    scaled(word, scale).ok_or_else(|| format!("'{word}' is not a time such as 50us, 10ms or 2s"))
}

fn scaled(word: &str, scale: impl Fn(&str) -> Option<u64>) -> Option<u64> {
    let (digits, unit) = word.split_at(word.bytes().take_while(u8::is_ascii_digit).count());
    digits
        .parse::<u64>()
        .ok()?
        .checked_mul(scale(&unit.to_ascii_lowercase())?)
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
            ["0", "512", "4k", "3MiB"].map(size),
            [0, 512, 4096, 3 << 20].map(Ok)
        );
        assert_eq!(
            ["50us", "2"].map(nanoseconds),
            [50_000, 2_000_000_000].map(Ok)
        );
    }

    #[test]
    fn nonsense_and_overflow_are_refused() {
        for word in ["", "K", "-1", "1.5M", "4X", "99999999999999G", "١"] {
            assert!(size(word).unwrap_err().contains("is not a size"), "{word}");
        }
        assert_eq!(
            number("0", 1..=8),
            Err("'0' is not a number from 1 to 8".into())
        );
    }
}
