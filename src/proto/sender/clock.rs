//! A session's own view of the time.

use std::time::Duration;

use crate::base::time::{Now, Wall};
use crate::wire::fdt::ClockStep;

/// Less than this may be a pause between the readings of the two clocks, and no step.
const MIN_STEP: Duration = Duration::from_millis(100);

/// It stands still while no link carries packets, so that the time for reports does not run out. It
/// also notices when the wall clock is set forward, which receivers have to be told.
pub(super) struct SessionClock {
    halted_since: Option<Duration>,
    time_halted: Duration,
    /// The wall time of the start of `elapsed`, as the last reading implied it.
    wall_start: Wall,
    /// All the steps so far, taken as one. That can make a version look newer, but never older.
    steps: ClockStep,
}

impl SessionClock {
    pub(super) fn new(now: Now) -> Self {
        let wall_start = now.wall.minus(now.elapsed);
        Self {
            halted_since: None,
            time_halted: Duration::ZERO,
            wall_start,
            steps: ClockStep::default(),
        }
    }

    pub(super) fn is_halted(&self) -> bool {
        self.halted_since.is_some()
    }

    pub(super) fn set_halted(&mut self, now: Duration, is_halted: bool) {
        if is_halted {
            self.halted_since.get_or_insert(now);
        } else if let Some(since) = self.halted_since.take() {
            self.time_halted += now.saturating_sub(since);
        }
    }

    pub(super) fn read(&self, now: Now) -> Now {
        let elapsed = self.halted_since.unwrap_or(now.elapsed).saturating_sub(self.time_halted);
        Now { elapsed, ..now }
    }

    /// Returns all the steps forward so far, if there has been another since the last call.
    pub(super) fn detect_step(&mut self, now: Now) -> Option<ClockStep> {
        let expected = self.wall_start.plus(now.elapsed);
        self.wall_start = now.wall.minus(now.elapsed);
        if now.wall < expected.plus(MIN_STEP) {
            return None;
        }
        self.steps.until = self.steps.until.max(expected);
        self.steps.micros += now.wall.0 - expected.0;
        Some(self.steps)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_steps_forward_count_and_they_add_up() {
        let at = |elapsed, wall: u64| Now {
            elapsed: Duration::from_secs(elapsed),
            wall: Wall(wall * 1_000_000),
        };
        let step = |micros| Some(ClockStep { until: Wall(1_020_000_000), micros });
        let mut clock = SessionClock::new(at(0, 1000));
        assert_eq!(clock.detect_step(at(10, 1010)), None);
        assert_eq!(clock.detect_step(at(20, 1520)), step(500_000_000));
        assert_eq!(clock.detect_step(at(30, 900)), None);
        assert_eq!(clock.detect_step(at(40, 1010)), step(600_000_000));
    }
}
