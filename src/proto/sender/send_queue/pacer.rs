//! Spacing bursts so that the link carries the rate, no more and no less.

use std::time::Duration;

use crate::base::units::Rate;

/// Time that was lost to a busy processor is made up, as far back as this.
const MAX_LAG: Duration = Duration::from_millis(250);
/// A rate that has been found is about all that the path carries, so there is room for far less.
const MAX_AUTO_LAG: Duration = Duration::from_millis(15);
/// Meanwhile bursts keep this share of their usual distance, so that a switch can still take them.
const MIN_GAP: f64 = 0.7;
/// A timer that is this late costs no time.
const SLACK: Duration = Duration::from_micros(350);

/// It is a token bucket that counts time: each burst moves the time at which the next is due.
#[derive(Default)]
pub(super) struct Pacer {
    max_lag: Duration,
    /// When the next burst is due at the rate.
    due: Duration,
    /// When the last burst left, and the least time from then until the next.
    start: Duration,
    gap: Duration,
}

impl Pacer {
    /// Says whether the path is taken to carry more than the rate, as it is for a rate that the user has given.
    pub(super) fn set_has_headroom(&mut self, has_headroom: bool) {
        self.max_lag = if has_headroom { MAX_LAG } else { MAX_AUTO_LAG };
    }

    /// Starts again after a time with nothing to send, which is not to be made up.
    pub(super) fn resume(&mut self, now: Duration) {
        self.due = self.due.max(now);
    }

    /// When the next burst may leave.
    pub(super) fn ready_at(&self) -> Duration {
        self.due.max(self.start + self.gap)
    }

    /// A burst of so many bytes on the link is leaving now, which may be later than it was allowed to.
    pub(super) fn spend(&mut self, now: Duration, bytes: u64, rate: Rate) {
        let time = if rate == Rate::Max { Duration::ZERO } else { rate.time(bytes) };
        self.start = self.ready_at().max(now.saturating_sub(SLACK));
        self.due = self.due.max(now.saturating_sub(self.max_lag)) + time;
        self.gap = time.mul_f64(MIN_GAP);
    }

    /// The rate has risen by this factor, so what is left of the pause is that much shorter.
    pub(super) fn shorten_pause(&mut self, now: Duration, factor: f64) {
        self.due = self.due.min(now + self.due.saturating_sub(now).div_f64(factor));
        self.gap = self.gap.div_f64(factor);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_holds_through_late_wake_ups_and_bursts_stay_apart() {
        for bits in [100_000, 50_000_000, 1_000_000_000] {
            let rate = Rate::Bits(bits);
            let mut rng = fastrand::Rng::with_seed(bits);
            let mut pacer = Pacer { max_lag: MAX_LAG, ..Pacer::default() };
            let burst = rate.bytes(Duration::from_millis(1)).max(1514);
            let mut now = Duration::ZERO;
            let mut times = Vec::new();
            while now < Duration::from_secs(60) {
                now = now.max(pacer.ready_at()) + Duration::from_micros(rng.u64(..100));
                if rng.u32(..1000) == 0 {
                    now += Duration::from_millis(30);
                }
                pacer.spend(now, burst, rate);
                times.push(now);
            }
            let achieved = (times.len() as u64 * burst * 8) as f64 / now.as_secs_f64();
            assert!((achieved / bits as f64 - 1.0).abs() < 0.005, "{achieved} for {bits}");
            assert!(times.windows(2).all(|pair| pair[1] - pair[0] > Duration::from_micros(250)));
        }
    }
}
