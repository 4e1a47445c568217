//! When to tell a sender that asks what we have.
//!
//! Nothing acknowledges a report, so the one that says "all" is repeated until it has almost
//! surely arrived, and every report waits a random time so that a thousand do not come at once.

use std::time::Duration;

use crate::wire::fdt::Offer;

/// At 20% loss, this many reports are all lost once in 400,000 times.
const REPEATS: u32 = 8;
/// The sender's spread is kept within these, since it could be forged.
const MIN_SPREAD: Duration = Duration::from_millis(100);
const MAX_SPREAD: Duration = Duration::from_secs(10);
/// Reports that have nothing new to say are this far apart, plus up to so many times the spread.
const ROUTINE_PAUSE: Duration = Duration::from_secs(1);
const ROUTINE_SPREADS: u32 = 4;

pub(super) struct Reporter {
    rng: fastrand::Rng,
    due: Option<Duration>,
    /// The last revision of the offer of which we have had all.
    completed_revision: Option<u64>,
    /// How often that has yet to be said.
    repeats_left: u32,
}

impl Reporter {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            rng: fastrand::Rng::with_seed(seed),
            due: None,
            completed_revision: None,
            repeats_left: 0,
        }
    }

    /// Whether the sender has been told often enough that we have all of this offer.
    pub(super) fn has_confirmed(&self, offer: &Offer) -> bool {
        self.completed_revision == Some(offer.revision) && self.repeats_left == 0
    }

    /// Returns when the next report is due.
    pub(super) fn due(&mut self, now: Duration, offer: &Offer, has_all: bool) -> Duration {
        if has_all && self.completed_revision != Some(offer.revision) {
            self.completed_revision = Some(offer.revision);
            self.repeats_left = REPEATS;
            self.due = None;
        }
        let due = self.due.unwrap_or_else(|| now + self.jitter(offer));
        self.due = Some(due);
        due
    }

    /// Plans the next report after one that was due, and returns when that is.
    pub(super) fn plan_next(&mut self, now: Duration, offer: &Offer, was_sent: bool) -> Duration {
        if was_sent {
            self.repeats_left = self.repeats_left.saturating_sub(1);
        }
        let pause = if self.repeats_left > 0 {
            spread(offer) / 4 + self.jitter(offer)
        } else {
            ROUTINE_PAUSE + ROUTINE_SPREADS * self.jitter(offer)
        };
        self.due = Some(now + pause);
        now + pause
    }

    fn jitter(&mut self, offer: &Offer) -> Duration {
        spread(offer).mul_f64(self.rng.f64())
    }
}

fn spread(offer: &Offer) -> Duration {
    offer.reports.unwrap_or_default().clamp(MIN_SPREAD, MAX_SPREAD)
}
