//! Rates and shares.

use std::ops::RangeInclusive;
use std::time::Duration;

/// About what one core can send, in bits a second.
const FULL_SPEED: u64 = 8_000_000_000;

/// The rates that can be asked for, in bits a second.
const RATES: RangeInclusive<u64> = 1000..=1_000_000_000_000;

/// The percentages that can be asked for. The limit keeps [`Percent::of`] from overflowing.
const PERCENTAGES: RangeInclusive<f64> = 0.0..=100_000.0;

const MILLION: u64 = 1_000_000;

/// Bits a second on the link, with Ethernet, IP and UDP headers counted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rate {
    Bits(u64),
    Max,
}

impl Rate {
    pub(crate) fn new(bits_per_second: u64) -> Result<Self, &'static str> {
        if !RATES.contains(&bits_per_second) {
            return Err("a rate must be from 1k to 1000G");
        }
        Ok(Self::Bits(bits_per_second))
    }

    /// The largest number stands for no limit.
    pub(crate) fn or_max(bits_per_second: u64) -> Result<Self, &'static str> {
        if bits_per_second == u64::MAX { Ok(Self::Max) } else { Self::new(bits_per_second) }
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
