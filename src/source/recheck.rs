//! The pace at which files on offer are read again.
//!
//! A write through a shared mapping, or to a block device, need not change any time. Only the
//! digest shows it. The hasher rechecks the files that travel alone, and the scan those in bundles.

use std::time::{Duration, Instant};

/// A recheck rests for this many times as long as it has worked, which keeps it to about 3% of a
/// core and of the disk's time.
pub(crate) const REST_RATIO: u32 = 30;
/// A file is left alone for at least this long between two rechecks, however small the offer is.
pub(super) const INTERVAL: Duration = Duration::from_secs(2);
/// However long the recheck has rested, it makes one scan longer by no more than this.
const MAX_CREDIT: Duration = Duration::from_secs(1);

/// Shares out the time for the members of bundles. Each is read once in a round, which may take
/// many scans.
pub(crate) struct RecheckPacer {
    round: u32,
    round_start: Instant,
    /// When all the work so far has been rested for.
    rested: Instant,
    /// Whether this scan has had to pass over a member.
    is_behind: bool,
    /// The time that this scan has given to the recheck.
    spent: Duration,
}

impl RecheckPacer {
    pub(crate) fn new(now: Instant) -> Self {
        Self { round: 0, round_start: now, rested: now, is_behind: false, spent: Duration::ZERO }
    }

    pub(crate) fn round(&self) -> u32 {
        self.round
    }

    pub(crate) fn start_scan(&mut self, now: Instant) {
        self.spent = Duration::ZERO;
        let is_round_done = !self.is_behind;
        self.is_behind = false;
        if is_round_done && now >= self.round_start + INTERVAL {
            self.round = self.round.wrapping_add(1);
            self.round_start = now;
        }
        if let Some(earliest) = now.checked_sub(MAX_CREDIT * REST_RATIO) {
            self.rested = self.rested.max(earliest);
        }
    }

    /// Whether a member that was last read in the round `last_recheck` is to be read now.
    pub(crate) fn admits(&mut self, last_recheck: u32, now: Instant) -> bool {
        if last_recheck == self.round {
            return false;
        }
        if now < self.rested {
            self.is_behind = true;
        }
        !self.is_behind
    }

    pub(crate) fn spend(&mut self, time: Duration) {
        self.rested += time * REST_RATIO;
        self.spent += time;
    }

    pub(crate) fn spent(&self) -> Duration {
        self.spent
    }
}
