//! Carrying out what the [`Feedback`] finds: on the core's schedule, and on the rate.

use std::net::IpAddr;
use std::time::Duration;

use super::core::SenderCore;
use super::feedback::{Departures, Feedback, HostSummary, OfferState};
use super::rate::SharedRate;
use crate::base::units::Rate;

/// The plan is made anew this often, which is well within the time between two reports. That means
/// looking at every host, so each lengthens the interval a little.
const PLAN_INTERVAL: Duration = Duration::from_millis(5);
const PLAN_INTERVAL_PER_HOST: Duration = Duration::from_micros(10);
/// Without `--idle-rate`, a resting sender uses one part in so many of the rate.
const RATE_PER_IDLE_RATE: u64 = 50;

/// What a sender does with the needs that it is told of.
#[derive(Clone, Copy)]
pub(crate) enum NeedPolicy {
    /// It sends what is needed, and keeps the carousel to the idle rate while that serves everyone.
    Follow { idle_rate: Option<Rate> },
    /// Other FLUTE software sends no reports, so for that the carousel is all that is sent.
    Ignore,
}

/// A report as it has come, but for its seal.
pub(crate) struct ReportDatagram<'a> {
    pub(crate) from: IpAddr,
    pub(crate) bytes: &'a [u8],
}

pub(crate) struct Steering {
    feedback: Feedback,
    need_policy: NeedPolicy,
    rate: SharedRate,
    next_plan: Duration,
}

impl Steering {
    pub(crate) fn new(feedback: Feedback, need_policy: NeedPolicy, rate: SharedRate) -> Self {
        Self { feedback, need_policy, rate, next_plan: Duration::ZERO }
    }

    pub(crate) fn feedback(&self) -> &Feedback {
        &self.feedback
    }

    pub(super) fn feedback_mut(&mut self) -> &mut Feedback {
        &mut self.feedback
    }

    /// Takes a report, and returns its receiver if that has just come to have everything.
    pub(crate) fn hear(
        &mut self,
        now: Duration,
        datagram: ReportDatagram<'_>,
        departures: &Departures,
        offer: OfferState,
        core: &mut SenderCore,
    ) -> Option<HostSummary> {
        let news = self.feedback.hear(now, datagram.from, datagram.bytes, departures, offer);
        if let (Some(claim), NeedPolicy::Follow { .. }) = (news.claim, self.need_policy) {
            core.add_claim(now, &claim);
        }
        news.confirmed
    }

    /// Brings the rate and the core up to date, if that is due.
    pub(crate) fn tick(&mut self, now: Duration, offer: OfferState, core: &mut SenderCore) {
        if now < self.next_plan {
            return;
        }
        let hosts = self.feedback.host_count() as u32;
        self.next_plan = now + PLAN_INTERVAL + PLAN_INTERVAL_PER_HOST * hosts;
        let plan = self.feedback.plan(now, offer);
        self.rate.set(plan.rate);
        core.set_report_rate(plan.report_rate);
        if let NeedPolicy::Follow { idle_rate } = self.need_policy {
            let idle_rate =
                idle_rate.unwrap_or(Rate::Bits(plan.rate.nominal() / RATE_PER_IDLE_RATE));
            core.set_idle_rate(plan.are_all_served.then_some(idle_rate));
        }
    }
}
