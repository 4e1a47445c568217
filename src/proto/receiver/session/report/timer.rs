//! When the next report to one sender is due.
//!
//! A sender allows each receiver so many bits a second for reports, and hears from one that is at work
//! as often as that allows. A *final* report says that the receiver is done, has failed or is leaving.
//! It is outside the allowance, and is repeated until the sender acknowledges it, as with NORM's ACK
//! (RFC 5740 §5.5.3). Every pause is partly random, so that a thousand reports do not come at once.

use std::time::Duration;

use crate::wire::fdt::OfferInfo;
use crate::wire::report::{
    Condition, HostActivity, MIN_REPORT_INTERVAL, ReportId, report_interval,
};

/// A final report is first repeated after about this long. The pause doubles each time, up to the routine one.
const FIRST_REPEAT: Duration = Duration::from_millis(60);
/// An acknowledgement is waited for until this long after the first final report.
const PATIENCE: Duration = Duration::from_secs(4);
/// A sender that acknowledges nothing gets a confirmation this often. At 20% loss, all of them are
/// lost once in 400,000 times.
const BLIND_REPEATS: u32 = 8;
/// The sender's spread is kept within these, since it could be forged.
const MIN_SPREAD: Duration = Duration::from_millis(100);
const MAX_SPREAD: Duration = Duration::from_secs(10);
/// Reports that have nothing new to say are this far apart, plus up to so many times the spread.
const ROUTINE_PAUSE: Duration = Duration::from_secs(1);
const ROUTINE_SPREADS: u32 = 2;
/// A pause is lengthened by a random part of up to this share.
const MAX_STRETCH: f64 = 0.25;
/// A sender can measure a path only from two reports, so the second comes this many times as soon.
const SECOND_REPORT_DIVISOR: u32 = 4;
/// Making a report means looking at every object, so each object lengthens the pause by this. That
/// keeps reporting to a few percent of a core, however large the offer.
const PAUSE_PER_OBJECT: Duration = Duration::from_micros(4);
/// Until it has sent a report, a receiver reckons with one of this length.
const TYPICAL_LENGTH: usize = 130;

pub(crate) struct ReportTimer {
    rng: fastrand::Rng,
    due: Option<Duration>,
    /// What the next report was planned to say.
    news: Option<News>,
    /// The first report that has said so, and how many have.
    first_report: Option<(Duration, ReportId)>,
    repeats: u32,
    is_acknowledged: bool,
    last_report: Option<SentReport>,
    /// How many reports have been sent in all.
    sent: u64,
}

/// A change in any of these is told soon.
#[derive(Clone, Copy, PartialEq, Eq)]
struct News {
    revision: u64,
    condition: Condition,
}

#[derive(Clone, Copy)]
struct SentReport {
    time: Duration,
    length: usize,
}

impl News {
    fn of(offer: &OfferInfo, condition: Condition) -> Self {
        // The numbers in a reason, such as the free space, change all the time.
        Self { revision: offer.revision, condition: Condition { reason: None, ..condition } }
    }
}

impl ReportTimer {
    pub(crate) fn new(seed: u64) -> Self {
        Self {
            rng: fastrand::Rng::with_seed(seed),
            due: None,
            news: None,
            first_report: None,
            repeats: 0,
            is_acknowledged: false,
            last_report: None,
            sent: 0,
        }
    }

    /// Has the next report go as a first one does.
    pub(crate) fn restart(&mut self) {
        *self = Self::new(self.rng.u64(..));
    }

    /// Whether this condition is final, and the sender may not have heard of it yet.
    pub(crate) fn is_owed(&self, now: Duration, offer: &OfferInfo, condition: Condition) -> bool {
        let is_done = condition.state == HostActivity::Done;
        // Nothing depends on hearing that a receiver which has confirmed is gone.
        let needs_one_only = if is_done { condition.is_leaving } else { !offer.has_acks };
        match self.first_report.filter(|_| self.news == Some(News::of(offer, condition))) {
            _ if !condition.is_final() => false,
            None => true,
            Some((time, _)) if needs_one_only || now >= time + PATIENCE => false,
            Some(_) if offer.has_acks => !self.is_acknowledged,
            Some(_) => self.repeats < BLIND_REPEATS,
        }
    }

    pub(crate) fn handle_ack(&mut self, now: Duration, offer: &OfferInfo, ack: ReportId) {
        if !self.is_acknowledged
            && self.first_report.is_some_and(|(_, first)| ack.is_at_least(first))
        {
            self.is_acknowledged = true;
            self.due = Some(now + self.routine_pause(offer));
        }
    }

    /// Returns when the next report is due. News brings it forward.
    pub(crate) fn due(
        &mut self,
        now: Duration,
        offer: &OfferInfo,
        condition: Condition,
        last_heard: Duration,
    ) -> Duration {
        let news = News::of(offer, condition);
        let is_news = self.news.replace(news) != Some(news);
        if is_news {
            self.first_report = None;
            self.repeats = 0;
            self.is_acknowledged = false;
        }
        let is_urgent = is_news && (condition.is_final() || offer.report_rate.is_some());
        let due = match self.due {
            Some(due) if !is_urgent => due,
            planned => self.soonest(now, offer, condition).min(planned.unwrap_or(Duration::MAX)),
        };
        self.due = Some(due);
        match self.last_report {
            // The sender may be held up. Repeats would then fill its socket, and crowd out what is new.
            Some(last) if self.repeats > 0 && last_heard < last.time && due <= now => {
                (last.time + ROUTINE_PAUSE).min(now + MIN_REPORT_INTERVAL)
            }
            _ => due,
        }
    }

    /// The time for a report that has news.
    fn soonest(&mut self, now: Duration, offer: &OfferInfo, condition: Condition) -> Duration {
        if condition.is_leaving {
            return now;
        }
        let Some(rate) = offer.report_rate else { return now + self.random_part(spread(offer)) };
        if condition.is_final() {
            // Only in a crowd is it worth spreading them out.
            return now + self.random_part((spread(offer) - MIN_SPREAD) / 2);
        }
        match self.last_report {
            Some(last) => now.max(last.time + report_interval(last.length, rate)),
            None => {
                now + self.random_part(report_interval(TYPICAL_LENGTH, rate) - MIN_REPORT_INTERVAL)
            }
        }
    }

    /// Notes a report of this length that has just been sent.
    pub(crate) fn handle_sent(&mut self, now: Duration, id: ReportId, length: usize) {
        self.first_report.get_or_insert((now, id));
        self.repeats = self.repeats.saturating_add(1);
        self.sent += 1;
        self.last_report = Some(SentReport { time: now, length });
    }

    /// Plans the next report after one that was due, and returns when that is.
    pub(crate) fn plan_next(
        &mut self,
        now: Duration,
        offer: &OfferInfo,
        condition: Condition,
    ) -> Duration {
        let stretch = 1.0 + MAX_STRETCH * self.rng.f64();
        let length = self.last_report.map_or(TYPICAL_LENGTH, |last| last.length);
        let allowed = offer.report_rate.map(|rate| {
            let interval = report_interval(length, rate).mul_f64(stretch);
            if self.sent == 1 {
                (interval / SECOND_REPORT_DIVISOR).max(MIN_REPORT_INTERVAL)
            } else {
                interval
            }
        });
        let is_working = matches!(
            condition.state,
            HostActivity::Collecting | HostActivity::Comparing | HostActivity::Verifying
        );
        let pause = match allowed {
            _ if self.is_owed(now, offer, condition) && offer.has_acks => {
                let doubled = FIRST_REPEAT * 2u32.saturating_pow(self.repeats.saturating_sub(1));
                doubled.min(ROUTINE_PAUSE).mul_f64(stretch)
            }
            _ if self.is_owed(now, offer, condition) => {
                spread(offer) / 4 + self.random_part(spread(offer))
            }
            Some(allowed) if is_working && !offer.is_paused => {
                allowed.max(PAUSE_PER_OBJECT * offer.len().min(u16::MAX.into()) as u32)
            }
            _ => self.routine_pause(offer).max(allowed.unwrap_or_default()),
        };
        self.due = Some(now + pause);
        now + pause
    }

    fn routine_pause(&mut self, offer: &OfferInfo) -> Duration {
        ROUTINE_PAUSE + ROUTINE_SPREADS * self.random_part(spread(offer))
    }

    fn random_part(&mut self, time: Duration) -> Duration {
        time.mul_f64(self.rng.f64())
    }
}

fn spread(offer: &OfferInfo) -> Duration {
    offer.reports.unwrap_or_default().clamp(MIN_SPREAD, MAX_SPREAD)
}
