//! When to tell a sender that asks how we stand.
//!
//! Nothing acknowledges a report, and each supersedes the last. So the one that says "all" is
//! repeated until it has almost surely arrived. Every pause is partly random, so that a thousand
//! reports do not come at once.
//!
//! A sender that is in feedback mode allows each receiver so many bits a second for them, and hears
//! from one that has work to do as often as that allows.

mod holdings;
mod need_list;
mod reception;

use std::time::Duration;

pub(crate) use holdings::Holdings;
pub(crate) use need_list::NeedList;
pub(crate) use reception::Reception;

use crate::wire::fdt::OfferInfo;
use crate::wire::report::report_interval;

/// At 20% loss, this many reports are all lost once in 400,000 times.
const REPEATS: u32 = 8;
/// The sender's spread is kept within these, since it could be forged.
const MIN_SPREAD: Duration = Duration::from_millis(100);
const MAX_SPREAD: Duration = Duration::from_secs(10);
/// Reports that have nothing new to say are this far apart, plus up to so many times the spread.
const ROUTINE_PAUSE: Duration = Duration::from_secs(1);
const ROUTINE_SPREADS: u32 = 4;
/// A pause that the sender's allowance sets is lengthened by a random part of up to this share.
const MAX_STRETCH: f64 = 0.25;
/// Making a report means looking at every object, so each object lengthens the pause by this. That
/// keeps reporting to a few percent of a core, however large the offer.
const PAUSE_PER_OBJECT: Duration = Duration::from_micros(4);
/// Until it has sent a report, a receiver reckons with one of this length.
const TYPICAL_LENGTH: usize = 100;

/// How a receiver stands towards one offer.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    /// Something may yet be put in place.
    Working,
    HasAll,
    /// Nothing more can be done for now.
    Stuck,
}

pub(crate) struct Reporter {
    rng: fastrand::Rng,
    due: Option<Duration>,
    /// The revision and the stage for which the next report was planned.
    planned_for: Option<(u64, Stage)>,
    /// How often it has yet to be said that we have all.
    repeats_left: u32,
    last_report: Option<SentReport>,
}

#[derive(Clone, Copy)]
struct SentReport {
    time: Duration,
    length: usize,
}

impl Reporter {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            rng: fastrand::Rng::with_seed(seed),
            due: None,
            planned_for: None,
            repeats_left: 0,
            last_report: None,
        }
    }

    /// Whether the sender has been told often enough that we have all of this offer.
    pub(crate) fn has_confirmed(&self, offer: &OfferInfo) -> bool {
        self.planned_for == Some((offer.revision, Stage::HasAll)) && self.repeats_left == 0
    }

    /// Returns when the next report is due. News brings it forward.
    pub(crate) fn due(&mut self, now: Duration, offer: &OfferInfo, stage: Stage) -> Duration {
        let is_news =
            self.planned_for.replace((offer.revision, stage)) != Some((offer.revision, stage));
        let has_all = stage == Stage::HasAll;
        if is_news {
            self.repeats_left = if has_all { REPEATS } else { 0 };
        }
        let is_urgent = is_news && (has_all || offer.report_rate.is_some());
        let due = match self.due {
            Some(due) if !is_urgent => due,
            planned => self.soonest(now, offer, has_all).min(planned.unwrap_or(Duration::MAX)),
        };
        self.due = Some(due);
        due
    }

    /// The time for a report that has news.
    fn soonest(&mut self, now: Duration, offer: &OfferInfo, has_all: bool) -> Duration {
        let spread_out = now + self.random_part(spread(offer));
        let Some(rate) = offer.report_rate else { return spread_out };
        let allowed = match self.last_report {
            Some(last) => now.max(last.time + report_interval(last.length, rate)),
            None => now + self.random_part(report_interval(TYPICAL_LENGTH, rate)),
        };
        // A sender waits only so long for a confirmation, however little it allows for reports.
        if has_all { allowed.min(spread_out) } else { allowed }
    }

    /// Plans the next report after one that was due, and returns when that is. `length` is that of
    /// the report, if it could be sent.
    pub(crate) fn plan_next(
        &mut self,
        now: Duration,
        offer: &OfferInfo,
        length: Option<usize>,
    ) -> Duration {
        if let Some(length) = length {
            self.repeats_left = self.repeats_left.saturating_sub(1);
            self.last_report = Some(SentReport { time: now, length });
        }
        let allowed = offer.report_rate.map(|rate| {
            let interval = report_interval(length.unwrap_or(TYPICAL_LENGTH), rate);
            interval.mul_f64(1.0 + MAX_STRETCH * self.rng.f64())
        });
        let is_working = matches!(self.planned_for, Some((_, Stage::Working)));
        let wanted = if is_working && allowed.is_some() {
            PAUSE_PER_OBJECT * offer.len().min(u16::MAX.into()) as u32
        } else if self.repeats_left > 0 {
            spread(offer) / 4 + self.random_part(spread(offer))
        } else {
            ROUTINE_PAUSE + ROUTINE_SPREADS * self.random_part(spread(offer))
        };
        let due = now + wanted.max(allowed.unwrap_or_default());
        self.due = Some(due);
        due
    }

    fn random_part(&mut self, time: Duration) -> Duration {
        time.mul_f64(self.rng.f64())
    }
}

fn spread(offer: &OfferInfo) -> Duration {
    offer.reports.unwrap_or_default().clamp(MIN_SPREAD, MAX_SPREAD)
}
