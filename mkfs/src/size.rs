//! Sizes as people write and read them. K and KiB are 1024 bytes; kB is 1000.

use std::fmt;

const UNITS: [&str; 5] = ["B", "KiB", "MiB", "GiB", "TiB"];

/// Reads a number of bytes such as `4096`, `64K`, `10MiB` or `1.5 GB`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let text = text.trim();
    let wrong = || format!("expected a size such as 4096, 64KiB or 1.5G, not {text:?}");
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let scale = match unit.to_ascii_lowercase().as_bytes() {
        b"" | b"b" => Some(1),
        [prefix] | [prefix, b'i', b'b'] => scale(1024, prefix),
        [prefix, b'b'] => scale(1000, prefix),
        _ => None,
    };
    let scale = scale.ok_or_else(wrong)?;
    let bytes = match (number.trim().parse::<u64>(), number.trim().parse::<f64>()) {
        (Ok(whole), _) => whole.checked_mul(scale),
        (_, Ok(fraction)) if fraction >= 0.0 => {
            u64::try_from((fraction * scale as f64) as u128).ok()
        }
        _ => return Err(wrong()),
    };
    bytes.ok_or_else(|| format!("{text} does not fit in 64 bits"))
}

fn scale(base: u64, prefix: &u8) -> Option<u64> {
    b"kmgt"
        .iter()
        .zip(1..)
        .find(|(known, _)| *known == prefix)
        .map(|(_, power)| base.pow(power))
}

/// Bytes, shown in the largest unit that they fill.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Size(pub(crate) u64);

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog(1024) as usize).min(UNITS.len() - 1);
        let scale = 1u64 << (10 * power);
        let decimals = usize::from(!self.0.is_multiple_of(scale));
        f.pad(&format!(
            "{:.decimals$} {}",
            self.0 as f64 / scale as f64,
            UNITS[power]
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_in_every_common_spelling() {
        for text in [
            "1572864", "1572864B", "1536k", "1536 KiB", "1.5M", " 1.5mib ",
        ] {
            assert_eq!(parse_size(text), Ok(1_572_864), "{text}");
        }
        assert_eq!(parse_size("2MB"), Ok(2_000_000));
        for text in [
            "",
            "M",
            "-1",
            "1,5M",
            "3 blocks",
            "inf",
            "99999999T",
            "99999999.5T",
        ] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_show_in_the_largest_unit() {
        let shown = [0, 512, 2_048_000, 10 << 30].map(|bytes| Size(bytes).to_string());
        assert_eq!(shown, ["0 B", "512 B", "2.0 MiB", "10 GiB"]);
    }
}
