//! When a sender that is paused repeats its offer, which tells receivers a pause from a dead link.

use std::time::Duration;

/// The first repeats come soon, in case one is lost. The interval then doubles up to the second of these.
const FIRST_INTERVAL: Duration = Duration::from_millis(60);
const MAX_INTERVAL: Duration = Duration::from_secs(1);

/// Its times are real ones, since the session's clock stands still.
pub(super) struct Pause {
    next_heartbeat: Duration,
    interval: Duration,
}

impl Pause {
    pub(super) fn new(now: Duration) -> Self {
        Self { next_heartbeat: now, interval: FIRST_INTERVAL }
    }

    /// Returns whether a heartbeat is due, and counts it as sent.
    pub(super) fn take_heartbeat(&mut self, now: Duration) -> bool {
        let is_due = now >= self.next_heartbeat;
        if is_due {
            self.next_heartbeat = now + self.interval;
            self.interval = MAX_INTERVAL.min(2 * self.interval);
        }
        is_due
    }

    pub(super) fn wait(&self, now: Duration) -> Duration {
        self.next_heartbeat.saturating_sub(now)
    }
}
