//! When a receiver last made progress, which is what `--drop-after` counts from.

use std::time::Duration;

/// A receiver counts as trying again for this long after it has given a reason for a failure. One
/// that lacks room tries every second.
const RETRY_TIME: Duration = Duration::from_secs(5);

/// What one report says of a receiver's progress.
#[derive(Clone, Copy, Default)]
pub(super) struct ProgressSample {
    pub(super) has_more_objects: bool,
    pub(super) held_bytes: Option<u64>,
    /// A receiver that is busy, or waits for the sender, is not to blame for the time that takes.
    pub(super) is_excused: bool,
    pub(super) has_trouble: bool,
}

pub(super) struct ProgressClock {
    last_progress: Duration,
    /// To hold more bytes than these is progress.
    bytes: Option<u64>,
    retries_until: Duration,
}

impl ProgressClock {
    pub(super) fn new(now: Duration) -> Self {
        Self { last_progress: now, bytes: None, retries_until: Duration::ZERO }
    }

    pub(super) fn last_progress(&self) -> Duration {
        self.last_progress
    }

    pub(super) fn update(&mut self, now: Duration, progress: ProgressSample) {
        if progress.has_trouble {
            self.retries_until = now + RETRY_TIME;
        }
        // A receiver that fails again and again seems to lose its bytes each time, and then to get them back.
        let is_retrying = now < self.retries_until;
        let has_more = progress.has_more_objects || progress.held_bytes > self.bytes;
        if has_more || progress.is_excused && !is_retrying {
            self.last_progress = now;
        }
        self.bytes =
            if is_retrying { self.bytes.max(progress.held_bytes) } else { progress.held_bytes };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trying_again_is_progress_only_once_it_gets_further() {
        let at = Duration::from_secs;
        let holding =
            |bytes| ProgressSample { held_bytes: Some(bytes), ..ProgressSample::default() };
        let mut clock = ProgressClock::new(at(0));
        clock.update(at(1), holding(700));
        for second in (2..60).step_by(2) {
            clock.update(at(second), ProgressSample { has_trouble: true, ..holding(0) });
            clock.update(at(second + 1), ProgressSample { is_excused: true, ..holding(700) });
        }
        assert_eq!(clock.last_progress(), at(1));
        clock.update(at(60), holding(701));
        assert_eq!(clock.last_progress(), at(60));

        // One that has had to start anew makes progress from there.
        clock.update(at(70), holding(10));
        clock.update(at(71), holding(20));
        assert_eq!(clock.last_progress(), at(71));
    }
}
