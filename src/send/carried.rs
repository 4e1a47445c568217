//! How many of a session's batches have left the host for certain.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

/// The number of batches that every link has carried, which the session's thread reads.
#[derive(Clone, Default)]
pub(super) struct CarriedBatches(Arc<AtomicU64>);

impl CarriedBatches {
    pub(super) fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// Counts a batch as carried once all links have passed every check for a while after taking it.
///
/// A link's cursor waits for as long, but only while the backlog has room. That is not enough to
/// delete a file on.
pub(super) struct CarriedCounter {
    /// How long a link may be dead and still pass its checks.
    margin: Duration,
    /// The checks that are younger than that, oldest first.
    checks: VecDeque<Check>,
    carried: CarriedBatches,
}

struct Check {
    time: Duration,
    batches: u64,
}

impl CarriedCounter {
    pub(super) fn new(margin: Duration, carried: CarriedBatches) -> Self {
        Self { margin, checks: VecDeque::new(), carried }
    }

    pub(super) fn carried(&self) -> u64 {
        self.carried.get()
    }

    /// A check has found all links working, and each has taken so many batches.
    pub(super) fn confirm(&mut self, now: Duration, batches: u64) {
        self.checks.push_back(Check { time: now, batches });
        while let Some(old) = self.checks.pop_front_if(|check| check.time + self.margin <= now) {
            self.carried.0.store(old.batches, Ordering::Relaxed);
        }
    }

    /// A check has found a link that is dead, or has missed packets.
    pub(super) fn doubt(&mut self) {
        self.checks.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_counts_only_after_a_whole_margin_of_good_checks() {
        let second = Duration::from_secs;
        let mut counter = CarriedCounter::new(second(2), CarriedBatches::default());
        counter.confirm(second(0), 5);
        counter.confirm(second(1), 9);
        assert_eq!(counter.carried(), 0);
        counter.confirm(second(2), 9);
        assert_eq!(counter.carried(), 5);
        counter.doubt();
        counter.confirm(second(4), 9);
        assert_eq!(counter.carried(), 5);
        counter.confirm(second(6), 9);
        assert_eq!(counter.carried(), 9);
    }
}
