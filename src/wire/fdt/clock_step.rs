//! `rq:Clock-Step`, which says that the sender's clock has been set forward while it ran.
//!
//! A receiver learns how long a file has been on offer from two times by that clock. A step between
//! the two would make the file look older than it is.

use std::fmt;

use crate::base::time::Wall;

/// The times up to `until` were taken from a clock that has since gained `micros`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct ClockStep {
    pub(crate) until: Wall,
    pub(crate) micros: u64,
}

impl ClockStep {
    /// Returns what the clock would have shown, had it been set then as it is now.
    pub(crate) fn correct(self, time: Wall) -> Wall {
        if time <= self.until { Wall(time.0.saturating_add(self.micros)) } else { time }
    }

    pub(super) fn parse(text: &str) -> Option<Self> {
        let (until, micros) = text.split_once(' ')?;
        Some(Self { until: Wall(until.parse().ok()?), micros: micros.parse().ok()? })
    }
}

impl fmt::Display for ClockStep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.until.0, self.micros)
    }
}
