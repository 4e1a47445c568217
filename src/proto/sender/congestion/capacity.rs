//! The most that a path has carried lately, as with BBR's windowed maximum.

use std::time::Duration;

/// A rate counts once it has been carried for this many seconds. Jitter would inflate a shorter one.
const MEASURING_SECONDS: f64 = 0.1;
/// A rate is forgotten after between one and two such periods. That outlasts two probes.
const PERIOD: Duration = Duration::from_secs(6);

#[derive(Default)]
pub(super) struct Capacity {
    /// The most of the present period, and of the one before it, in bits a second.
    current: f64,
    previous: f64,
    period_end: Duration,
    /// The measurement that is under way.
    bits: f64,
    seconds: f64,
}

impl Capacity {
    pub(super) fn get(&self) -> f64 {
        self.current.max(self.previous)
    }

    /// The path has carried `rate` for so many seconds.
    pub(super) fn add(&mut self, now: Duration, rate: f64, seconds: f64) {
        self.bits += rate * seconds;
        self.seconds += seconds;
        if self.seconds < MEASURING_SECONDS {
            return;
        }
        if now >= self.period_end {
            self.previous = std::mem::take(&mut self.current);
            self.period_end = now + PERIOD;
        }
        self.current =
            self.current.max(std::mem::take(&mut self.bits) / std::mem::take(&mut self.seconds));
    }

    /// The path has turned out to carry no more than this, whatever it did before.
    pub(super) fn reset(&mut self, now: Duration, rate: f64) {
        *self = Self { current: rate, period_end: now + PERIOD, ..Self::default() };
    }
}
