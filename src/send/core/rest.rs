//! Resting: keeping the carousel to the idle rate while every receiver says what it needs.

use std::time::Duration;

use crate::base::units::Rate;

/// A resting carousel sends what the idle rate allows in this time at once.
const SPAN_TIME: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(super) struct Rest {
    /// There is an idle rate only while the carousel is of no use to any known receiver.
    idle_rate: Option<Rate>,
    next_span: Duration,
}

impl Rest {
    pub(super) fn set_idle_rate(&mut self, rate: Option<Rate>) {
        self.idle_rate = rate;
    }

    pub(super) fn idle_rate(&self) -> Option<Rate> {
        self.idle_rate
    }

    /// How long the carousel has yet to wait.
    pub(super) fn wait(&self, now: Duration) -> Duration {
        self.next_span.saturating_sub(now)
    }

    pub(super) fn span_bytes(idle_rate: Rate) -> usize {
        idle_rate.bytes(SPAN_TIME) as usize
    }

    /// Counts bytes that have been sent while resting, whether of the carousel or of the FDT.
    pub(super) fn spend(&mut self, now: Duration, link_bytes: u64, idle_rate: Rate) {
        let start = self.next_span.max(now.saturating_sub(SPAN_TIME));
        self.next_span = start + idle_rate.time(link_bytes);
    }
}
