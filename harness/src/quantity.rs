//! Numbers and times as users type them, in flags and in the environment.

use std::time::Duration;

/// Decimal or hex, with any `_` between the digits.
pub(crate) fn number(text: &str) -> Result<u64, String> {
    let digits = text.trim().replace('_', "").to_ascii_lowercase();
    let (digits, radix) = digits
        .strip_prefix("0x")
        .map_or((&*digits, 10), |hex| (hex, 16));
    u64::from_str_radix(digits, radix).map_err(|_| "this is not a whole number below 2^64".into())
}

pub(crate) fn count(text: &str) -> Result<u64, String> {
    let count = Some(number(text)?).filter(|&count| count > 0);
    count.ok_or_else(|| "there would be nothing to check".to_owned())
}

/// A bare number is seconds.
pub(crate) fn duration(text: &str) -> Result<Duration, String> {
    let seconds = text.trim().parse().map(Duration::from_secs);
    let time = seconds.or_else(|_| humantime::parse_duration(text));
    match time.map_err(|error| format!("{error}; write it as 60s, 5m or 2h"))? {
        Duration::ZERO => Err("there would be nothing to check".to_owned()),
        time => Ok(time),
    }
}
