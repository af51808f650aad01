//! Numbers and untrusted text as a report shows them.

pub(crate) use faultblk_host::text::grouped;

/// "1 state", "2,000 states".
pub(crate) fn counted(count: u64, noun: &str) -> String {
    let ending = match count {
        1 => "",
        _ if noun.ends_with("sh") => "es",
        _ => "s",
    };
    format!("{} {noun}{ending}", grouped(count))
}

/// A rate or ratio with at least two significant digits, so that a slow one is not shown as 0.
pub(crate) fn rate(value: f64) -> String {
    if value >= 10.0 || value <= 0.0 {
        return grouped(value as u64);
    }
    let decimals = (1.0 - value.log10().floor()) as usize;
    format!("{value:.decimals$}")
}

/// Replaces the characters that would drive a terminal, or that XML cannot hold.
pub(crate) fn printable(text: &str) -> String {
    let is_unsafe = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
    let lines = text
        .lines()
        .map(|line| line.replace(|c| is_unsafe(c) && c != '\t', "\u{fffd}"));
    lines.collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_rate_keeps_two_digits() {
        let shown = [0.0, 0.0042, 0.25, 1.0, 7.46, 12.7, 35462.9].map(rate);
        assert_eq!(shown, ["0", "0.0042", "0.25", "1.0", "7.5", "12", "35,462"]);
    }
}
