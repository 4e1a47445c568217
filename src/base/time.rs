//! The time as the state machines are given it, and what is measured by it.

use std::time::{Duration, Instant, SystemTime};

/// Seconds from the NTP epoch, 1900, to the Unix epoch.
const NTP_TO_UNIX: u64 = 2_208_988_800;

const MICROS_PER_SECOND: u64 = 1_000_000;

/// An NTP timestamp has its seconds above this many bits of fraction.
const NTP_FRACTION_BITS: u32 = 32;

/// A reading of some host's wall clock, in microseconds since 1970.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Wall(pub(crate) u64);

impl Wall {
    pub(crate) fn now() -> Self {
        Self::of(SystemTime::now())
    }

    pub(crate) fn of(time: SystemTime) -> Self {
        Self(0).plus(time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default())
    }

    pub(crate) fn plus(self, time: Duration) -> Self {
        Self(self.0.saturating_add(time.as_micros().try_into().unwrap_or(u64::MAX)))
    }

    pub(crate) fn minus(self, time: Duration) -> Self {
        Self(self.0.saturating_sub(time.as_micros().try_into().unwrap_or(u64::MAX)))
    }

    /// A sender can claim any time, so this goes no further than RFC 3339, which ends with the year 9999.
    pub(crate) fn system_time(self) -> SystemTime {
        const LAST_SECOND: u64 = 253_402_300_799;
        SystemTime::UNIX_EPOCH + Duration::from_micros(self.0).min(Duration::from_secs(LAST_SECOND))
    }

    /// The 64-bit NTP timestamp, which wraps in 2036.
    pub(crate) fn ntp(self) -> u64 {
        let seconds = self.0 / MICROS_PER_SECOND + NTP_TO_UNIX;
        let micros = self.0 % MICROS_PER_SECOND;
        let fraction = (micros << NTP_FRACTION_BITS) / MICROS_PER_SECOND;
        (seconds << NTP_FRACTION_BITS) | fraction
    }

    /// How many microseconds the timestamp `ntp` is later than this, in the nearest NTP era.
    pub(crate) fn micros_until(self, ntp: u64) -> i64 {
        let difference = ntp.wrapping_sub(self.ntp()) as i64;
        let scaled = i128::from(difference) * i128::from(MICROS_PER_SECOND);
        (scaled >> NTP_FRACTION_BITS) as i64
    }

    /// Turns this time of a sender's into one of ours. At the moment that our clock showed `ours`, the
    /// sender's showed the NTP timestamp `theirs`. Only the age counts, so the clocks need not agree.
    pub(crate) fn by_our_clock(self, ours: Self, theirs: Option<u64>) -> Self {
        let age = theirs.map_or(0, |theirs| self.micros_until(theirs).max(0));
        Self(ours.0.saturating_sub(age as u64))
    }
}

/// One moment on two clocks.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Now {
    /// This counts from the start of a [`Clock`]. It never steps, so all timers use it.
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

/// A wall clock that follows the system's forward, and goes on at its own pace when that is set back.
/// So what it has dated can come to look older than it is, but never newer.
#[derive(Default)]
pub(crate) struct ForwardClock {
    /// The latest wall time that any reading has implied for the start of `elapsed`.
    start: Wall,
}

impl ForwardClock {
    pub(crate) fn read(&mut self, system: Now) -> Now {
        self.start = self.start.max(system.wall.minus(system.elapsed));
        Now { wall: self.start.plus(system.elapsed), ..system }
    }
}

/// Allows a burst of events, and then one in every `interval`.
pub(crate) struct Throttle {
    interval: Duration,
    burst: u32,
    /// When the allowance will be full again.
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
    older: Reading,
    newer: Reading,
}

#[derive(Clone, Copy, Default)]
struct Reading {
    time: Duration,
    total: u64,
}

impl Meter {
    /// A reading is kept this often.
    const INTERVAL: Duration = Duration::from_secs(1);

    /// A rate is taken over at least this long, or the first burst would look like a huge one.
    const MIN_TIME: Duration = Duration::from_millis(50);

    /// Takes a reading, and returns the rate in units a second.
    pub(crate) fn read(&mut self, now: Duration, total: u64) -> u64 {
        let reading = Reading { time: now, total };
        if total == self.older.total {
            // A quiet time must not dilute what follows it.
            self.older = reading;
            self.newer = reading;
        } else if now >= self.newer.time + Self::INTERVAL {
            self.older = self.newer;
            self.newer = reading;
        }
        let time = now.saturating_sub(self.older.time).max(Self::MIN_TIME);
        let units = total.saturating_sub(self.older.total);
        (units as f64 / time.as_secs_f64()) as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ntp_differences_hold_across_the_2036_rollover() {
        let rollover = Wall(((1 << 32) - NTP_TO_UNIX) * 1_000_000);
        assert_eq!(rollover.ntp(), 0);
        let before = Wall(rollover.0 - 1_500_000);
        let after = Wall(rollover.0 + 500_000);
        assert_eq!(before.micros_until(after.ntp()), 2_000_000);
        assert_eq!(after.micros_until(before.ntp()), -2_000_000);
    }

    #[test]
    fn a_forward_clock_follows_steps_forward_and_not_back() {
        let mut clock = ForwardClock::default();
        let system_times = [1000, 1010, 520, 530, 5040, 5050];
        let read = |(wall, step): (u64, u64)| {
            clock.read(Now { elapsed: Duration::from_micros(10 * step), wall: Wall(wall) }).wall.0
        };
        let times: Vec<u64> = system_times.into_iter().zip(0..).map(read).collect();
        assert_eq!(times, [1000, 1010, 1020, 1030, 5040, 5050]);
    }

    #[test]
    fn a_throttle_allows_its_burst_and_then_its_rate() {
        let mut throttle = Throttle::new(5, Duration::from_millis(100));
        let allowed = (0..1000).filter(|&ms| throttle.allows(Duration::from_millis(ms))).count();
        assert_eq!(allowed, 5 + 9);
    }
}
