//! Quantities as flags and config keys spell them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use super::flags::deserialize_from_str;
use super::text;

/// Bits a second on the link, with Ethernet, IP and UDP headers counted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rate {
    Bits(u64),
    Max,
}

impl Rate {
    /// The rate to plan with: for [`Max`](Self::Max), about what one core can send.
    pub(crate) fn nominal(self) -> u64 {
        match self {
            Self::Bits(bits) => bits,
            Self::Max => 8_000_000_000,
        }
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
        if text == "max" {
            return Ok(Self::Max);
        }
        if ["B/s", "Bps", "B"].iter().any(|unit| text.ends_with(unit)) {
            return Err(
                "a capital B means bytes, and a rate is in bits a second; for 10MB/s give 80M",
            );
        }
        let short = ["bit/s", "b/s", "bps", "bit"].iter().find_map(|unit| text.strip_suffix(unit));
        let scaled = |(letters, unit): ([char; 2], f64)| {
            Some(short.unwrap_or(text).strip_suffix(letters)?.trim().parse::<f64>().ok()? * unit)
        };
        match [(['k', 'K'], 1e3), (['m', 'M'], 1e6), (['g', 'G'], 1e9)].into_iter().find_map(scaled)
        {
            Some(bits) if (1e3..=1e12).contains(&bits) => Ok(Self::Bits(bits.round() as u64)),
            Some(_) => Err("a rate must be from 1k to 1000G"),
            None => Err("give bits a second with a unit, such as 800k, 200M or 1G, or `max`"),
        }
    }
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
        let binary = text.to_ascii_uppercase().ends_with(['K', 'M', 'G', 'T']);
        let size =
            format!("{text}{}", if binary { "iB" } else { "" }).parse::<bytesize::ByteSize>();
        size.map(|size| Self(size.0)).map_err(|_| "give a size such as 512M or 20G")
    }
}

/// A share of something, in millionths.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Percent(u64);

impl Percent {
    /// This share of `whole`, rounded up.
    pub(crate) fn of(self, whole: u32) -> u64 {
        (u64::from(whole) * self.0).div_ceil(1_000_000)
    }
}

impl FromStr for Percent {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let value = text.strip_suffix('%').and_then(|number| number.trim().parse::<f64>().ok());
        let value = value.filter(|value| (0.0..=100_000.0).contains(value));
        value.map(|value| Self((value * 1e4).round() as u64)).ok_or("give a percentage such as 25%")
    }
}

/// A length of time above zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Span(pub(crate) Duration);

impl FromStr for Span {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);
        let time = humantime::parse_duration(text).ok().filter(|time| !time.is_zero());
        time.map(|time| Self(time.min(CENTURY))).ok_or("give a time such as 500ms, 30s, 10m or 2h")
    }
}

deserialize_from_str!(Rate, Size, Percent, Span);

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
        assert!("25".parse::<Percent>().is_err() && "0s".parse::<Span>().is_err());
        assert_eq!("1m 30s".parse(), Ok(Span(Duration::from_secs(90))));
    }
}
