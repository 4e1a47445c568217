//! Values as flags and config keys spell them. The library checks their ranges.

use std::net::SocketAddr;
use std::str::FromStr;
use std::time::Duration;

use rqcast::Preserve;
use rqcast::internals::{DEFAULT_LISTEN_PORT, parse_address};

use super::keys::deserialize_from_str;

/// What `--listen` says.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct ListenAddress(pub(crate) SocketAddr);

impl FromStr for ListenAddress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse_address(text, DEFAULT_LISTEN_PORT)
            .map(Self)
            .ok_or("give an address of this host, such as 0.0.0.0:4002, or [::]:4002 for IPv6 too")
    }
}

/// Bits a second.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Rate(pub(crate) u64);

impl Rate {
    pub(crate) const MAX: Self = Self(u64::MAX);
}

impl FromStr for Rate {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.eq_ignore_ascii_case("max") {
            return Ok(Self::MAX);
        }
        if ["B/s", "Bps", "B"].iter().any(|unit| text.ends_with(unit)) {
            return Err(
                "a capital B means bytes, and a rate is in bits a second; for 10MB/s give 80M",
            );
        }
        let bare = ["bit/s", "b/s", "bps", "bit"].iter().find_map(|unit| text.strip_suffix(unit));
        match parse_with_prefix(bare.unwrap_or(text)) {
            Some(bits) => Ok(Self((bits.round() as u64).min(u64::MAX - 1))),
            None => Err("give bits a second with a unit, such as 800k, 200M or 1G, or `max`"),
        }
    }
}

/// What one `--preserve` says.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct PreserveList(pub(crate) Vec<Preserve>);

impl FromStr for PreserveList {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = |word: &str| match word.trim() {
            "all" => Ok(Preserve::All),
            "owner" => Ok(Preserve::Owner),
            "special" => Ok(Preserve::Special),
            "hardlinks" => Ok(Preserve::HardLinks),
            "xattrs" => Ok(Preserve::Xattrs),
            _ => Err(
                "give `all`, or some of owner, special, hardlinks and xattrs with commas between them",
            ),
        };
        text.split(',').map(parse).collect::<Result<_, _>>().map(Self)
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

/// What `--compress` says. A config can also say `true` or `false`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Compress {
    No,
    AtDefaultLevel,
    Level(u8),
}

impl FromStr for Compress {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "false" => Ok(Self::No),
            "true" => Ok(Self::AtDefaultLevel),
            _ => text.parse().map(Self::Level).map_err(|_| "give a level from 1 to 19, such as 3"),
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

/// A number with a percent sign.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Percent(pub(crate) f64);

impl FromStr for Percent {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = text.strip_suffix('%').and_then(|number| number.trim().parse().ok());
        number.map(Self).ok_or("give a percentage such as 25%")
    }
}

/// A length of time above zero.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct TimeLimit(pub(crate) Duration);

impl FromStr for TimeLimit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let time = humantime::parse_duration(text).ok().filter(|time| !time.is_zero());
        time.map(Self).ok_or("give a time such as 500ms, 30s, 10m or 2h")
    }
}

deserialize_from_str!(
    Compress,
    PreserveList,
    ListenAddress,
    Rate,
    RateChoice,
    Size,
    Percent,
    TimeLimit
);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_are_read_as_people_spell_them() {
        for (text, bits) in [
            ("800k", 800_000),
            ("1.5G", 1_500_000_000),
            ("10Mb/s", 10_000_000),
            ("200 mbit", 200_000_000),
            ("MAX", u64::MAX),
        ] {
            assert_eq!(text.parse(), Ok(Rate(bits)));
        }
        assert!(["200", "10MB/s", "M", ""].iter().all(|text| text.parse::<Rate>().is_err()));
        assert_eq!(
            ["512M", "2GB", "1000"].map(str::parse),
            [512 << 20, 2_000_000_000, 1000].map(|bytes| Ok(Size(bytes)))
        );
        assert_eq!("2.5%".parse(), Ok(Percent(2.5)));
        assert!("25".parse::<Percent>().is_err() && "0s".parse::<TimeLimit>().is_err());
    }
}
