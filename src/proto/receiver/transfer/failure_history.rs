//! What has gone wrong with one transfer, and so when to try again and whether to say so.

use std::time::Duration;

use crate::proto::receiver::messages::{Failure, FailureKind};

/// The pause before the next attempt starts at this, and doubles up to about a minute.
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const MAX_DOUBLINGS: u32 = 6;
/// A failure that recurs within this time is not reported again. It is above the longest pause.
const SAME_FAILURE: Duration = Duration::from_secs(120);
/// After more mismatches than this, a file is fetched whole.
const MAX_MISMATCHES_WITH_BASIS: u32 = 2;

#[derive(Default)]
pub(crate) struct FailureHistory {
    /// This counts the attempts that got under way and then failed.
    failed_attempts: u32,
    mismatches: u32,
    last: Option<Box<Failure>>,
    /// The user has heard of the last failure, and need not hear of a like one before this time.
    quiet_until: Duration,
}

impl FailureHistory {
    pub(crate) fn last(&self) -> Option<&Failure> {
        self.last.as_deref()
    }

    pub(crate) fn has_failed_attempts(&self) -> bool {
        self.failed_attempts > 0
    }

    /// Whether the file may still be put together from what is held. An index that is wrong would
    /// spoil every attempt that used it.
    pub(crate) fn allows_matching(&self) -> bool {
        self.mismatches <= MAX_MISMATCHES_WITH_BASIS
    }

    /// Whether the user has lately been told of a failure like this one.
    pub(crate) fn is_repeat(&self, now: Duration, failure: &Failure) -> bool {
        let is_alike = |last: &Failure| {
            last.kind == failure.kind || last.is_no_space() && failure.is_no_space()
        };
        self.last().is_some_and(is_alike) && now < self.quiet_until
    }

    /// The download has really gone on, so the next failure is news again.
    pub(crate) fn note_recovery(&mut self) {
        self.quiet_until = Duration::ZERO;
    }

    /// Returns the pause before the next attempt.
    pub(crate) fn add_failure(&mut self, now: Duration, failure: Failure) -> Duration {
        // Looking for room again costs little, and every second without it loses packets.
        let pause = if failure.is_no_space() { FIRST_PAUSE } else { self.backoff() };
        if failure.kind != FailureKind::Unavailable {
            self.failed_attempts += 1;
        }
        self.last = Some(Box::new(failure));
        self.quiet_until = now + SAME_FAILURE;
        pause
    }

    /// Returns the pause before the next attempt, which after the first mismatch is none.
    pub(crate) fn add_mismatch(&mut self) -> Duration {
        let pause = self.backoff() - FIRST_PAUSE;
        self.mismatches += 1;
        self.failed_attempts += 1;
        pause
    }

    fn backoff(&self) -> Duration {
        FIRST_PAUSE * (1 << self.failed_attempts.min(MAX_DOUBLINGS))
    }
}
