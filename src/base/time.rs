//! The time as the cores are handed it.

use std::time::{Duration, Instant, SystemTime};

/// Seconds from the NTP epoch, 1900, to the Unix epoch.
const NTP_TO_UNIX: u64 = 2_208_988_800;

/// A reading of some host's wall clock, in microseconds since 1970.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Wall(pub(crate) u64);

impl Wall {
    pub(crate) fn now() -> Self {
        Self::default().plus(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    }

    pub(crate) fn plus(self, time: Duration) -> Self {
        Self(self.0.saturating_add(time.as_micros().try_into().unwrap_or(u64::MAX)))
    }

    /// The 64-bit NTP timestamp, which wraps in 2036.
    pub(crate) fn ntp(self) -> u64 {
        let fraction = ((self.0 % 1_000_000) << 32) / 1_000_000;
        (self.0 / 1_000_000 + NTP_TO_UNIX) << 32 | fraction
    }

    /// How many microseconds the timestamp `ntp` is later than this, in the nearest NTP era.
    pub(crate) fn micros_until(self, ntp: u64) -> i64 {
        ((i128::from(ntp.wrapping_sub(self.ntp()) as i64) * 1_000_000) >> 32) as i64
    }
}

/// One moment on two clocks.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Now {
    /// Since some start. It never steps, so all timers use it.
    pub(crate) elapsed: Duration,
    pub(crate) wall: Wall,
}

/// The real time.
#[derive(Clone, Copy)]
pub(crate) struct Clock(Instant);

impl Clock {
    pub(crate) fn start() -> Self {
        Self(Instant::now())
    }

    pub(crate) fn now(self) -> Now {
        Now { elapsed: self.0.elapsed(), wall: Wall::now() }
    }
}

/// Allows a burst of events, and then one in every `interval`.
pub(crate) struct Throttle {
    interval: Duration,
    burst: u32,
    /// When the allowance will be whole again.
    full_at: Duration,
}

impl Throttle {
    pub(crate) fn new(burst: u32, interval: Duration) -> Self {
        Self { interval, burst, full_at: Duration::ZERO }
    }

    pub(crate) fn allows(&mut self, now: Duration) -> bool {
        let full_at = self.full_at.max(now) + self.interval;
        let allowed = full_at <= now + self.interval * self.burst;
        if allowed {
            self.full_at = full_at;
        }
        allowed
    }
}

/// Measures a rate over the last second or two from readings of a total.
#[derive(Default)]
pub(crate) struct Meter {
    /// An older and a newer reading.
    marks: [(Duration, u64); 2],
}

impl Meter {
    /// Units a second.
    pub(crate) fn read(&mut self, now: Duration, total: u64) -> u64 {
        if total == self.marks[0].1 {
            self.marks = [(now, total); 2]; // A quiet time must not dilute what follows it.
        } else if now >= self.marks[1].0 + Duration::from_secs(1) {
            self.marks = [self.marks[1], (now, total)];
        }
        let (then, before) = self.marks[0];
        let seconds = now.saturating_sub(then).as_secs_f64().max(0.05);
        (total.saturating_sub(before) as f64 / seconds) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ntp_differences_hold_across_the_2036_rollover() {
        let rollover = Wall(((1 << 32) - NTP_TO_UNIX) * 1_000_000);
        assert_eq!(rollover.ntp(), 0);
        let (before, after) = (Wall(rollover.0 - 1_500_000), Wall(rollover.0 + 500_000));
        assert_eq!(before.micros_until(after.ntp()), 2_000_000);
        assert_eq!(after.micros_until(before.ntp()), -2_000_000);
    }

    #[test]
    fn a_throttle_allows_its_burst_and_then_its_rate() {
        let mut throttle = Throttle::new(5, Duration::from_millis(100));
        let allowed = (0..1000).filter(|&ms| throttle.allows(Duration::from_millis(ms))).count();
        assert_eq!(allowed, 5 + 9);
    }
}
