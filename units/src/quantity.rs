//! Sizes and durations: a decimal number and a unit, in any letter case.
//!
//! Numbers are read exactly, without floating point, and a fraction of a byte or of a nanosecond
//! is dropped.

use alloc::format;
use alloc::string::String;
use core::fmt;
use core::time::Duration;

/// Why a text is not a size or a duration.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{text:?} is not {expected}")]
pub struct Error {
    text: String,
    expected: &'static str,
}

const SIZE_UNITS: [&str; 5] = ["B", "KiB", "MiB", "GiB", "TiB"];

/// Each unit with its nanoseconds, largest first.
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
    let expected = [
        "a size such as 4096, 4KiB or 1.5G",
        "a size that fits in 64 bits",
    ];
    parse(text, scale, expected)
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
        let found = TIME_UNITS.iter().find(|(name, _)| *name == unit);
        found.map(|&(_, nanos)| nanos)
    };
    let expected = [
        "a time with its unit, such as 100us, 5ms or 2s",
        "a time under 584 years",
    ];
    parse(text, scale, expected).map(Duration::from_nanos)
}

/// `scale` gives the value of a unit in lower case.
fn parse(
    text: &str,
    scale: impl Fn(&str) -> Option<u64>,
    [well_formed, in_range]: [&'static str; 2],
) -> Result<u64, Error> {
    let error = |expected| Error {
        text: text.into(),
        expected,
    };
    let lower = text.trim().to_lowercase();
    let (number, unit) = lower.split_at(lower.find(char::is_alphabetic).unwrap_or(lower.len()));
    let number = number.trim_end();
    let number = number.strip_prefix('+').unwrap_or(number);
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));

    let digits = || whole.bytes().chain(fraction.bytes());
    let is_number = digits().next().is_some() && digits().all(|digit| digit.is_ascii_digit());
    let scale = scale(unit).filter(|_| is_number);
    let scale = scale.ok_or_else(|| error(well_formed))?;

    // Long multiplication from the last digit keeps a fraction of any length exact.
    let value = |digit: u8| u64::from(digit - b'0');
    let fraction = (fraction.bytes().rev()).fold(0, |low, digit| (low + value(digit) * scale) / 10);
    let total = whole
        .bytes()
        .try_fold(0_u64, |high, digit| {
            high.checked_mul(10)?.checked_add(value(digit))
        })
        .and_then(|whole| whole.checked_mul(scale)?.checked_add(fraction));
    total.ok_or_else(|| error(in_range))
}

/// Shows a number of bytes in the largest unit that it fills, such as `512 B` or `2.0 MiB`.
#[derive(Clone, Copy, Debug)]
pub struct RoundedSize(pub u64);

impl fmt::Display for RoundedSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog(1024) as usize).min(SIZE_UNITS.len() - 1);
        let (scale, unit) = (1_u64 << (10 * power), SIZE_UNITS[power]);
        if self.0.is_multiple_of(scale) {
            return f.pad(&format!("{} {unit}", self.0 / scale));
        }
        let tenths = divide_rounding(u128::from(self.0) * 10, scale);
        f.pad(&format!("{}.{} {unit}", tenths / 10, tenths % 10))
    }
}

/// Shows a time to three or four digits, in a form that [`parse_duration`] reads.
#[derive(Clone, Copy, Debug)]
pub struct RoundedDuration(pub Duration);

impl fmt::Display for RoundedDuration {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let nanos = self.0.as_nanos();
        let mut seconds_and_below = TIME_UNITS[2..].iter().copied();
        let fits = seconds_and_below.find(|&(_, scale)| nanos >= scale.into());
        let (unit, scale) = fits.unwrap_or(("ns", 1));
        let decimals = if nanos < u128::from(scale) * 10 { 2 } else { 1 };
        let steps = 10_u128.pow(decimals as u32);
        let value = divide_rounding(nanos * steps, scale);
        let number = format!("{}.{:0decimals$}", value / steps, value % steps);
        let number = number.trim_end_matches('0').trim_end_matches('.');
        f.pad(&format!("{number}{unit}"))
    }
}

fn divide_rounding(dividend: u128, divisor: u64) -> u128 {
    (dividend + u128::from(divisor / 2)) / u128::from(divisor)
}

#[cfg(test)]
mod tests {
    use alloc::string::ToString;

    use super::*;

    #[test]
    fn sizes_read_in_every_common_spelling() {
        for text in [
            "1572864",
            "1572864B",
            "+1536k",
            "1536 KiB",
            "1536.K",
            "1.5M",
            " 1.5mib ",
            "1.50000000000000000000000000000000000000001M",
        ] {
            assert_eq!(parse_size(text), Ok(1_572_864), "{text}");
        }
        assert_eq!(parse_size("2MB"), Ok(2_000_000));
        assert_eq!(parse_size(".5k"), Ok(512));
        assert_eq!(parse_size("0.3kB"), Ok(300));
        assert_eq!(parse_size("18446744073709551615"), Ok(u64::MAX));
    }

    #[test]
    fn what_is_not_a_size_is_refused_with_the_cause() {
        let message = |text| parse_size(text).unwrap_err().to_string();
        for text in [
            "", "k", ".", "-1", "1,5M", "1.2.3", "1 2", "3 blocks", "inf", "4é", "١",
        ] {
            assert!(message(text).contains("not a size such as"), "{text}");
        }
        for text in ["99999999T", "99999999.5T", "18446744073709551616"] {
            assert!(message(text).contains("64 bits"), "{text}");
        }
    }

    #[test]
    fn durations_need_a_unit() {
        let good = [
            ("0", 0),
            ("50us", 50),
            ("50µs", 50),
            ("1.5MS", 1500),
            ("2 s", 2_000_000),
            ("1m", 60_000_000),
        ];
        for (text, micros) in good {
            let expected = Duration::from_micros(micros);
            assert_eq!(parse_duration(text), Ok(expected), "{text}");
        }
        for text in ["5", "ms", "-1s", "1e3s", "9999999999h"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn quantities_show_in_the_largest_unit() {
        let sizes = [0, 512, 2_048_000, 10 << 30].map(|bytes| RoundedSize(bytes).to_string());
        assert_eq!(sizes, ["0 B", "512 B", "2.0 MiB", "10 GiB"]);
        let times = [0, 100, 1_050_000, 1_234_567, 12_345_678, 100_000_000_000]
            .map(|nanos| RoundedDuration(Duration::from_nanos(nanos)).to_string());
        assert_eq!(
            times,
            ["0ns", "100ns", "1.05ms", "1.23ms", "12.3ms", "100s"]
        );
    }
}
