//! The pace at which files on offer are read again.
//!
//! A write through a shared mapping, or to a block device, need not change any time. Only the
//! digest shows it. The hasher audits the files that travel alone, and the scan those in bundles.

use std::time::{Duration, Instant};

/// An audit rests for this many times as long as it has worked, which keeps it to about 3% of a
/// core and of the disk's time.
pub(super) const REST_RATIO: u32 = 30;
/// The least time between two audits of one file.
pub(super) const INTERVAL: Duration = Duration::from_secs(2);
/// The most that one scan is lengthened by.
const MAX_CREDIT: Duration = Duration::from_secs(1);

/// Shares out the time for the members of bundles. Each is read once in a round, which may take
/// many scans.
pub(super) struct Audit {
    round: u32,
    round_start: Instant,
    /// When all the work so far has been rested for.
    rested: Instant,
    /// Whether this scan has had to pass over a member.
    is_behind: bool,
    /// The time that this scan has given to it.
    spent: Duration,
}

impl Audit {
    pub(super) fn new() -> Self {
        let now = Instant::now();
        Self { round: 0, round_start: now, rested: now, is_behind: false, spent: Duration::ZERO }
    }

    pub(super) fn round(&self) -> u32 {
        self.round
    }

    pub(super) fn start_scan(&mut self, now: Instant) {
        self.spent = Duration::ZERO;
        if !std::mem::take(&mut self.is_behind) && now >= self.round_start + INTERVAL {
            self.round = self.round.wrapping_add(1);
            self.round_start = now;
        }
        if let Some(earliest) = now.checked_sub(MAX_CREDIT * REST_RATIO) {
            self.rested = self.rested.max(earliest);
        }
    }

    /// Whether a member that was last read in this round is to be read now.
    pub(super) fn admits(&mut self, audited: u32, now: Instant) -> bool {
        if audited == self.round {
            return false;
        }
        self.is_behind |= now < self.rested;
        !self.is_behind
    }

    pub(super) fn spend(&mut self, time: Duration) {
        self.rested += time * REST_RATIO;
        self.spent += time;
    }

    pub(super) fn spent(&self) -> Duration {
        self.spent
    }
}
