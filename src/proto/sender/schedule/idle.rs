//! Keeping the carousel to the idle rate while every receiver says what it needs.

use std::time::Duration;

use crate::base::units::Rate;

/// An idle carousel sends what the idle rate allows in this time at once.
const SPAN_TIME: Duration = Duration::from_millis(20);

#[derive(Default)]
pub(crate) struct IdlePacer {
    next_span: Duration,
}

impl IdlePacer {
    /// How long the carousel has yet to wait.
    pub(crate) fn wait(&self, now: Duration) -> Duration {
        self.next_span.saturating_sub(now)
    }

    pub(crate) fn span_bytes(idle_rate: Rate) -> usize {
        idle_rate.bytes(SPAN_TIME) as usize
    }

    /// Counts bytes that have been sent while idle, whether of the carousel or of the FDT.
    pub(crate) fn spend(&mut self, now: Duration, link_bytes: u64, idle_rate: Rate) {
        let start = self.next_span.max(now.saturating_sub(SPAN_TIME));
        self.next_span = start + idle_rate.time(link_bytes);
    }
}
