//! Noticing that the wall clock has been set forward, which receivers have to be told.

use std::time::Duration;

use crate::base::time::{Now, Wall};
use crate::wire::fdt::ClockStep;

/// Less than this may be a pause between the readings of the two clocks.
const MIN_STEP: Duration = Duration::from_millis(100);

pub(super) struct ClockWatch {
    /// The wall time of the start of `elapsed`, as the last reading implied it.
    start: Wall,
    /// All the steps so far, taken as one. That can make a version look newer, but never older.
    steps: ClockStep,
}

impl ClockWatch {
    pub(super) fn new(now: Now) -> Self {
        Self { start: now.wall.minus(now.elapsed), steps: ClockStep::default() }
    }

    /// Takes a reading, and returns all the steps so far if there has been another.
    pub(super) fn read(&mut self, now: Now) -> Option<ClockStep> {
        let expected = self.start.plus(now.elapsed);
        self.start = now.wall.minus(now.elapsed);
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
        let mut watch = ClockWatch::new(at(0, 1000));
        assert_eq!(watch.read(at(10, 1010)), None);
        assert_eq!(
            watch.read(at(20, 1520)),
            Some(ClockStep { until: Wall(1_020_000_000), micros: 500_000_000 })
        );
        assert_eq!(watch.read(at(30, 900)), None);
        assert_eq!(
            watch.read(at(40, 1010)),
            Some(ClockStep { until: Wall(1_020_000_000), micros: 600_000_000 })
        );
    }
}
