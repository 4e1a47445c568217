//! Quantities as flags and config keys spell them.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use super::flags::deserialize_from_str;
use super::text;

/// About what one core can send, in bits a second.
const FULL_SPEED: u64 = 8_000_000_000;

/// The rates that can be asked for, in bits a second.
const RATES: RangeInclusive<f64> = 1e3..=1e12;

/// The percentages that can be asked for. The limit keeps [`Percent::of`] from overflowing.
const PERCENTAGES: RangeInclusive<f64> = 0.0..=100_000.0;

const MILLION: u64 = 1_000_000;

/// Longer times are cut to this, so that adding one to a clock cannot overflow.
const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

/// Bits a second on the link, with Ethernet, IP and UDP headers counted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rate {
    Bits(u64),
    Max,
}

impl Rate {
    pub(crate) fn new(bits_per_second: f64) -> Result<Self, &'static str> {
        if !RATES.contains(&bits_per_second) {
            return Err("a rate must be from 1k to 1000G");
        }
        Ok(Self::Bits(bits_per_second.round() as u64))
    }

    /// The rate to plan with: for [`Max`](Self::Max), about what one core can send.
    pub(crate) fn nominal(self) -> u64 {
        match self {
            Self::Bits(bits) => bits,
            Self::Max => FULL_SPEED,
        }
    }

    /// The bits a second, unless there is no limit.
    pub(crate) fn bits(self) -> Option<u64> {
        (self != Self::Max).then(|| self.nominal())
    }

    /// The time that `bytes` take.
    pub(crate) fn time(self, bytes: u64) -> Duration {
        Duration::from_secs_f64(bytes as f64 * 8.0 / self.nominal() as f64)
    }

    /// The bytes that pass in `time`.
    pub(crate) fn bytes(self, time: Duration) -> u64 {
        (time.as_secs_f64() * self.nominal() as f64 / 8.0) as u64
    }
}

impl FromStr for Rate {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.eq_ignore_ascii_case("max") {
            return Ok(Self::Max);
        }
        if ["B/s", "Bps", "B"].iter().any(|unit| text.ends_with(unit)) {
            return Err(
                "a capital B means bytes, and a rate is in bits a second; for 10MB/s give 80M",
            );
        }
        let bare = ["bit/s", "b/s", "bps", "bit"].iter().find_map(|unit| text.strip_suffix(unit));
        match parse_with_prefix(bare.unwrap_or(text)) {
            Some(bits) => Self::new(bits),
            None => Err("give bits a second with a unit, such as 800k, 200M or 1G, or `max`"),
        }
    }
}

/// What `--rate` says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RateChoice {
    Fixed(Rate),
    Auto,
}

impl FromStr for RateChoice {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.eq_ignore_ascii_case("auto") {
            return Ok(Self::Auto);
        }
        text.parse()
            .map(Self::Fixed)
            .map_err(|error| format!("{error}; `auto` finds the rate by itself"))
    }
}

/// Reads a number that ends in `k`, `M` or `G`, in either case.
fn parse_with_prefix(text: &str) -> Option<f64> {
    let mut characters = text.chars();
    let factor = match characters.next_back()? {
        'k' | 'K' => 1e3,
        'm' | 'M' => 1e6,
        'g' | 'G' => 1e9,
        _ => return None,
    };
    let number: f64 = characters.as_str().trim().parse().ok()?;
    Some(number * factor)
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Bits(bits) => f.write_str(&text::rate(bits)),
            Self::Max => f.write_str("full speed"),
        }
    }
}

/// A number of bytes. `K`, `M`, `G` and `T` alone are powers of 1,024, as for `dd` and systemd.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Size(pub(crate) u64);

impl FromStr for Size {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let is_binary = text.to_ascii_uppercase().ends_with(['K', 'M', 'G', 'T']);
        let spelled_out = if is_binary { format!("{text}iB") } else { text.to_owned() };
        match spelled_out.parse::<bytesize::ByteSize>() {
            Ok(size) => Ok(Self(size.0)),
            Err(_) => Err("give a size such as 512M or 20G"),
        }
    }
}

/// A share of something, in millionths.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Percent(u64);

impl Percent {
    pub(crate) fn new(percent: f64) -> Result<Self, &'static str> {
        if !PERCENTAGES.contains(&percent) {
            return Err("a percentage must be from 0 to 100,000");
        }
        let millionths = percent * (MILLION / 100) as f64;
        Ok(Self(millionths.round() as u64))
    }

    /// This share of `total`, rounded up.
    pub(crate) fn of(self, total: u32) -> u64 {
        (u64::from(total) * self.0).div_ceil(MILLION)
    }
}

impl FromStr for Percent {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = text.strip_suffix('%').and_then(|number| number.trim().parse::<f64>().ok());
        number.and_then(|percent| Self::new(percent).ok()).ok_or("give a percentage such as 25%")
    }
}

/// A length of time above zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct TimeLimit(pub(crate) Duration);

impl TimeLimit {
    pub(crate) fn new(time: Duration) -> Result<Self, &'static str> {
        if time.is_zero() { Err("a time must be above zero") } else { Ok(Self(time.min(CENTURY))) }
    }
}

impl FromStr for TimeLimit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let time = humantime::parse_duration(text).ok();
        time.and_then(|time| Self::new(time).ok())
            .ok_or("give a time such as 500ms, 30s, 10m or 2h")
    }
}

deserialize_from_str!(Rate, RateChoice, Size, Percent, TimeLimit);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_need_a_unit_and_count_bits() {
        for (text, bits) in [("100k", 100_000), ("1.5G", 1_500_000_000), ("200Mbit/s", 200_000_000)]
        {
            assert_eq!(text.parse(), Ok(Rate::Bits(bits)));
        }
        assert_eq!("10Mb/s".parse(), Ok(Rate::Bits(10_000_000)));
        assert!("10MB/s".parse::<Rate>().unwrap_err().contains("bytes"));
        for text in ["200", "200MB", "0M", "-1M", "nanM", "infG", "", "M"] {
            assert!(text.parse::<Rate>().is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_percentages_and_times() {
        assert_eq!("512M".parse(), Ok(Size(512 << 20)));
        assert_eq!("2 GB".parse(), Ok(Size(2_000_000_000)));
        assert_eq!("1000".parse(), Ok(Size(1000)));
        assert_eq!("25%".parse::<Percent>().unwrap().of(10), 3);
        assert!("25".parse::<Percent>().is_err() && "0s".parse::<TimeLimit>().is_err());
        assert_eq!("1m 30s".parse(), Ok(TimeLimit(Duration::from_secs(90))));
    }
}
