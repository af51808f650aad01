//! Sizes and durations as people type them: a decimal number and a unit, in any letter case.

use std::fmt;
use std::time::Duration;

/// Why a text is not a size or a duration.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}")]
pub struct Error {
    text: String,
    expected: &'static str,
}

const TIME_UNITS: [(&str, u64); 6] = [
    ("h", 3_600_000_000_000),
    ("m", 60_000_000_000),
    ("s", 1_000_000_000),
    ("ms", 1_000_000),
    ("us", 1_000),
    ("ns", 1),
];

/// Parses a number of bytes, such as `4096`, `4k`, `10MiB` or `1.5G`. `K`, `M`, `G`, `T` and
/// `KiB` to `TiB` are powers of 1024; `kB` to `TB` are powers of 1000.
pub fn parse_size(text: &str) -> Result<u64, Error> {
    let scale = |unit: &str| {
        if matches!(unit, "" | "b") {
            return Some(1);
        }
        let (prefix, rest) = unit.split_at_checked(1)?;
        let power = "kmgt".find(prefix)? as u32 + 1;
        match rest {
            "" | "ib" => Some(1024_u64.pow(power)),
            "b" => Some(1000_u64.pow(power)),
            _ => None,
        }
    };
    parse(text, scale, "a size such as 4096, 4KiB or 10MiB")
}

/// Parses a time such as `50us`, `1.5ms` or `2s`. The units are `ns`, `us`, `ms`, `s`, `m` and
/// `h`; only `0` needs none.
pub fn parse_duration(text: &str) -> Result<Duration, Error> {
    let scale = |unit: &str| {
        let unit = match unit {
            "µs" | "μs" => "us",
            "sec" => "s",
            "min" => "m",
            "" if text.trim() == "0" => "s",
            unit => unit,
        };
        TIME_UNITS
            .iter()
            .find(|(name, _)| *name == unit)
            .map(|&(_, nanos)| nanos)
    };
    parse(
        text,
        scale,
        "a time with its unit, such as 100us, 5ms or 2s",
    )
    .map(Duration::from_nanos)
}

fn parse(
    text: &str,
    scale: impl Fn(&str) -> Option<u64>,
    expected: &'static str,
) -> Result<u64, Error> {
    let lower = text.trim().to_lowercase();
    let digits = lower
        .find(|c: char| !c.is_ascii_digit() && c != '.')
        .unwrap_or(lower.len());
    let (number, unit) = lower.split_at(digits);
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let value = || {
        let scaled = format!("{whole}{fraction}").parse::<u128>().ok()?;
        let scaled = scaled.checked_mul(scale(unit.trim())?.into())?;
        u64::try_from(scaled / 10_u128.checked_pow(fraction.len().try_into().ok()?)?).ok()
    };
    value().ok_or_else(|| Error {
        text: text.to_owned(),
        expected,
    })
}

/// Shows a time to three or four digits, in a form that [`parse_duration`] reads.
pub(crate) struct Rounded(pub(crate) Duration);

impl fmt::Display for Rounded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nanos = self.0.as_nanos() as f64;
        let fits = TIME_UNITS[2..]
            .iter()
            .find(|(_, scale)| nanos >= *scale as f64);
        let (unit, scale) = fits.copied().unwrap_or(("ns", 1));
        let value = nanos / scale as f64;
        let steps = if value < 10.0 { 100.0 } else { 10.0 };
        f.pad(&format!("{}{unit}", (value * steps).round() / steps))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        let good = [
            ("512", 512),
            ("4k", 4096),
            (" 10 MiB ", 10 << 20),
            ("1.5G", 3 << 29),
            ("2MB", 2_000_000),
        ];
        for (text, bytes) in good {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "k", "-1", "1.2.3", "4x", "4é", "99999999999T"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations() {
        let good = [
            ("0", 0),
            ("50us", 50),
            ("50µs", 50),
            ("1.5MS", 1500),
            ("2 s", 2_000_000),
            ("1m", 60_000_000),
        ];
        for (text, micros) in good {
            assert_eq!(
                parse_duration(text),
                Ok(Duration::from_micros(micros)),
                "{text}"
            );
        }
        for text in ["5", "ms", "-1s", "1e3s", "9999999999h"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
        assert_eq!(
            Rounded(Duration::from_nanos(1_234_567)).to_string(),
            "1.23ms"
        );
    }
}
