//! The receiver set: who has reported, what each has, and how fast the sender may therefore go.
//!
//! Each [receiver] has a congestion controller. The sender follows the slowest one that still needs
//! data, which RFC 5740 calls the current limiting receiver.

mod notices;
mod receiver;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use notices::{Notices, label, overview};
use receiver::{Heard, RemoteReceiver};
pub(crate) use receiver::{OfferState, ReceiverId};

use super::congestion::Controller;
use super::outbox::Outbox;
use super::schedule::{RepairRequest, SentPackets};
use super::settings::{Policy, RatePolicy, Settings};
use crate::base::units::Rate;
use crate::event::{ReceiverSummary, Receivers, SendEvent, SendStatus};
use crate::wire::report::{report_interval, report_spread};
use crate::wire::{Report, Tsi};

/// This many receivers are remembered beyond those that are expected.
const MAX_EXTRA_RECEIVERS: usize = 10_000;
/// All reports together get this share of the link. That leaves room below 1% for confirmations,
/// and for the time that a new allowance takes to reach everyone.
const REPORT_SHARE: f64 = 0.008;
/// Every change of the allowance costs an FDT instance, so it stays while it is no less than this share
/// of what is due, and is then set halfway between.
const MIN_ALLOWANCE_SHARE: f64 = 0.7;
/// Where nothing says how many receivers there are, the allowance is for at least this many.
const ASSUMED_RECEIVERS: usize = 4;
/// No receiver has a use for more bits a second than this.
const MAX_REPORT_RATE: u64 = 1 << 19;
/// The plan is made anew at most this often, which is well within the time between two reports. That
/// means looking at every receiver, so each lengthens the interval a little.
const PLAN_INTERVAL: Duration = Duration::from_millis(5);
const PLAN_INTERVAL_PER_RECEIVER: Duration = Duration::from_micros(10);
/// Without a report, only time can change the plan, and it is made this much later.
const QUIET_PLAN_DELAY: Duration = Duration::from_millis(250);
/// Unless the user gives an idle rate, it is one part in so many of the rate.
const RATE_PER_IDLE_RATE: u64 = 50;
/// When all is sent, confirmations are awaited for this long, plus so many times their spread. That
/// is time for a receiver to decode and verify, and to repeat its confirmation a few times.
const CONFIRMATION_WAIT: Duration = Duration::from_secs(5);
const CONFIRMATION_WAIT_SPREADS: u32 = 4;
/// In a crowd, the allowance for reports spaces those repeats out. So the wait also covers so many
/// confirmations, of about this length.
const CONFIRMATION_WAIT_REPEATS: u32 = 8;
const CONFIRMATION_LENGTH: usize = 100;

/// A report that has been unsealed and parsed.
pub(crate) struct IncomingReport {
    pub(crate) from: IpAddr,
    /// Whether that is an address of the sender's own host.
    pub(crate) is_local: bool,
    pub(crate) report: Report,
    /// Its length in bytes, which tells when the next is due.
    pub(crate) length: usize,
}

/// How the sender is to go on, until reports say otherwise.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct RatePlan {
    pub(super) rate: Rate,
    /// There is an idle rate if every receiver that is expected or heard can do without the carousel.
    pub(super) idle_rate: Option<Rate>,
    /// Each receiver may use this many bits a second for its reports.
    pub(super) report_rate: u64,
}

/// How far one receiver has come in a stream.
pub(super) struct StreamPosition {
    pub(super) id: ReceiverId,
    pub(super) position: u64,
    pub(super) has_all: bool,
    pub(super) is_present: bool,
}

pub(super) struct ReceiverSet {
    tsi: Tsi,
    policy: Policy,
    rate_policy: RatePolicy,
    /// The carousel may idle once so many receivers are served.
    quorum: Option<u32>,
    receivers: BTreeMap<ReceiverId, RemoteReceiver>,
    next_serial: u64,
    /// How many receivers have all of the offer of this revision.
    confirmed: u32,
    confirmed_revision: u64,
    plan: RatePlan,
    next_plan: Duration,
    has_new_reports: bool,
    /// The link carries at least this, since some receiver has had it.
    peak_rate: u64,
    /// The receiver whose limit the rate was at when it was last planned.
    limiting: Option<ReceiverId>,
    notices: Notices,
}

impl ReceiverSet {
    pub(super) fn new(settings: &Settings) -> Self {
        let expected = settings.policy.until.expected;
        let rate = settings.rate_policy().initial_rate();
        let count = expected.map_or(ASSUMED_RECEIVERS, |expected| expected as usize);
        Self {
            tsi: settings.tsi,
            policy: settings.policy,
            rate_policy: settings.rate_policy(),
            quorum: expected,
            receivers: BTreeMap::new(),
            next_serial: 0,
            confirmed: 0,
            confirmed_revision: 0,
            plan: RatePlan {
                rate,
                idle_rate: None,
                report_rate: report_rate(rate.nominal(), count, None),
            },
            next_plan: Duration::ZERO,
            has_new_reports: true,
            peak_rate: 0,
            limiting: None,
            notices: Notices::new(report_spread(expected)),
        }
    }

    /// How many receivers have everything.
    fn confirmed(&self, offer: OfferState) -> u32 {
        if offer.is_whole && offer.revision == self.confirmed_revision { self.confirmed } else { 0 }
    }

    /// Whether as many receivers as are expected have everything.
    pub(super) fn are_satisfied(&self, offer: OfferState) -> bool {
        self.policy.until.expected.is_some_and(|expected| self.confirmed(offer) >= expected)
    }

    /// How long confirmations are awaited once all is sent, if any are expected.
    pub(super) fn time_for_confirmations(&self) -> Option<Duration> {
        let spread = report_spread(Some(self.policy.until.expected?));
        let interval = report_interval(CONFIRMATION_LENGTH, self.plan.report_rate);
        Some(
            CONFIRMATION_WAIT
                + CONFIRMATION_WAIT_SPREADS * spread
                + CONFIRMATION_WAIT_REPEATS * interval,
        )
    }

    /// Takes a report, and returns what it asks for. One for another session is ignored.
    pub(super) fn handle_report(
        &mut self,
        now: Duration,
        incoming: IncomingReport,
        sent_packets: &SentPackets,
        offer: OfferState,
        outbox: &mut Outbox,
    ) -> Option<RepairRequest> {
        let IncomingReport { from, is_local, mut report, length } = incoming;
        let id = ReceiverId { address: from, number: report.receiver };
        if report.tsi != self.tsi || self.is_full() && !self.receivers.contains_key(&id) {
            return None;
        }
        self.has_new_reports = true;
        if offer.revision != self.confirmed_revision {
            self.confirmed_revision = offer.revision;
            self.confirmed = 0;
        }
        // A revision that we have not reached must not come true later.
        if report.revision > offer.revision {
            report.revision = 0;
        }
        let receiver = self.receivers.entry(id).or_insert_with(|| {
            self.next_serial += 1;
            RemoteReceiver::new(self.next_serial, is_local, self.plan.rate.nominal() as f64)
        });
        let heard = Heard {
            now,
            departure: report
                .detail
                .as_ref()
                .and_then(|detail| sent_packets.find_departure(detail.sequence)),
            last_number: sent_packets.last_departure().number,
            interval: report_interval(length, self.plan.report_rate),
            report,
        };
        let had_all = receiver.has_all(offer);
        let request = receiver.handle_report(heard, offer);
        let has_all = receiver.has_all(offer);
        self.confirmed = self.confirmed + u32::from(has_all) - u32::from(had_all);
        if has_all && !had_all {
            outbox.emit(SendEvent::Confirmed {
                address: from,
                host: receiver.name().into(),
                this_host: is_local,
                omitted: offer.omitted,
                confirmed: self.confirmed,
                expected: self.policy.until.expected,
            });
        }
        request
    }

    fn is_full(&self) -> bool {
        self.receivers.len()
            >= self.policy.until.expected.unwrap_or(0) as usize + MAX_EXTRA_RECEIVERS
    }

    pub(super) fn deadline(&self) -> Option<Duration> {
        let delay = if self.has_new_reports { Duration::ZERO } else { QUIET_PLAN_DELAY };
        self.policy.has_feedback().then_some(self.next_plan + delay)
    }

    /// Decides anew how to go on, if that is due.
    pub(super) fn handle_timeout(
        &mut self,
        now: Duration,
        offer: OfferState,
        outbox: &mut Outbox,
    ) -> Option<RatePlan> {
        if now < self.next_plan || !self.policy.has_feedback() {
            return None;
        }
        self.next_plan =
            now + PLAN_INTERVAL + PLAN_INTERVAL_PER_RECEIVER * self.receivers.len() as u32;
        self.has_new_reports = false;
        if self.is_full() {
            self.receivers
                .retain(|_, receiver| receiver.is_present(now) || receiver.has_all(offer));
        }
        self.plan = self.make_plan(now, offer);
        self.give_notices(now, offer, outbox);
        Some(self.plan)
    }

    fn make_plan(&mut self, now: Duration, offer: OfferState) -> RatePlan {
        let mut present = 0;
        let mut served = 0;
        let mut is_anyone_unserved = false;
        for receiver in self.receivers.values() {
            self.peak_rate = self.peak_rate.max(receiver.path().delivery_rate());
            present += usize::from(receiver.is_present(now));
            served += u32::from(receiver.is_served(now, offer));
            is_anyone_unserved |= receiver.is_present(now) && !receiver.is_served(now, offer);
        }
        let rate = self.choose_rate(now);
        let may_idle = !is_anyone_unserved
            && self.quorum.is_some_and(|quorum| served >= quorum)
            && !self.policy.coding.is_compat();
        let idle_rate =
            self.policy.idle_rate.unwrap_or(Rate::Bits(rate.nominal() / RATE_PER_IDLE_RATE));
        let count = present.max(
            self.policy.until.expected.map_or(ASSUMED_RECEIVERS, |expected| expected as usize),
        );
        let report_rate =
            report_rate(self.peak_rate.max(rate.nominal()), count, Some(self.plan.report_rate));
        RatePlan { rate, idle_rate: may_idle.then_some(idle_rate), report_rate }
    }

    fn choose_rate(&mut self, now: Duration) -> Rate {
        let RatePolicy::Auto { min, max } = self.rate_policy else {
            return self.rate_policy.initial_rate();
        };
        let mut slowest: Option<(ReceiverId, &Controller)> = None;
        let mut nonbinding_limits = Vec::new();
        for (&id, receiver) in
            self.receivers.iter().filter(|(_, receiver)| receiver.needs_data(now))
        {
            let controller = receiver.controller();
            if !controller.is_binding() {
                nonbinding_limits.push(controller.limit() as u64);
            } else if slowest.is_none_or(|(_, other)| controller.limit() < other.limit()) {
                slowest = Some((id, controller));
            }
        }
        // Some of a crowd are always late to report, so the rate grows when half of it has.
        nonbinding_limits.sort_unstable();
        let median = nonbinding_limits.get(nonbinding_limits.len().saturating_sub(1) / 2).copied();
        let binding = slowest.map(|(_, controller)| controller.limit() as u64);
        let limit =
            median.into_iter().chain(binding).min().unwrap_or_else(|| self.rate_without_needs(now));
        let holds_back = binding == Some(limit) && limit < max;
        self.limiting = slowest
            .filter(|(_, controller)| holds_back && controller.has_found_limit())
            .map(|(id, _)| id);
        Rate::Bits(limit.min(max).max(min))
    }

    /// The rate while no receiver needs data. The carousel is for those of which nothing is known, but
    /// it must not swamp the others.
    fn rate_without_needs(&self, now: Duration) -> u64 {
        let present = self.receivers.values().filter(|receiver| receiver.is_present(now));
        let limited = present
            .map(RemoteReceiver::controller)
            .filter(|controller| controller.has_found_limit());
        let initial = self.rate_policy.initial_rate().nominal();
        limited.map(|controller| controller.limit() as u64).fold(initial, u64::min)
    }

    pub(super) fn stream_positions(
        &self,
        now: Duration,
        offer: OfferState,
    ) -> impl Iterator<Item = StreamPosition> {
        self.receivers.iter().filter_map(move |(&id, receiver)| {
            let position = receiver.stream_position()?;
            Some(StreamPosition {
                id,
                position,
                has_all: receiver.has_all(offer),
                is_present: receiver.is_present(now),
            })
        })
    }

    /// Says how many receivers a stream is for, which may be fewer than were expected.
    pub(super) fn set_quorum(&mut self, receivers: u32) {
        self.quorum = Some(receivers);
    }

    /// Stops listening to a receiver.
    pub(super) fn drop_from_stream(&mut self, id: ReceiverId, outbox: &mut Outbox) {
        if let Some(receiver) = self.receivers.get_mut(&id) {
            receiver.drop_from_stream();
            outbox.emit(SendEvent::Dropped { address: id.address, host: receiver.name().into() });
        }
    }

    fn summaries(&self, offer: OfferState) -> impl Iterator<Item = ReceiverSummary> {
        self.receivers.iter().map(move |(&id, receiver)| receiver.summary(id, offer))
    }

    fn limiting(&self, offer: OfferState) -> Option<ReceiverSummary> {
        let id = self.limiting?;
        Some(self.receivers.get(&id)?.summary(id, offer))
    }

    fn overview(&self, offer: OfferState) -> Receivers {
        overview(self.summaries(offer).collect(), offer, self.plan.rate, self.limiting(offer))
    }

    fn give_notices(&mut self, now: Duration, offer: OfferState, outbox: &mut Outbox) {
        if self.receivers.is_empty() {
            return self.notices.warn_of_silence(now, offer, outbox);
        }
        if !self.notices.is_overview_due(now) {
            return;
        }
        if let Some(limiting) = self.limiting(offer) {
            self.notices.name_limiting(now, limiting, self.plan.rate, outbox);
        }
        let is_at_work =
            |receiver: &RemoteReceiver| receiver.is_present(now) && !receiver.has_all(offer);
        if !offer.is_empty && self.receivers.values().any(is_at_work) {
            outbox.emit(SendEvent::Receivers(self.overview(offer)));
        }
    }

    /// Names those that lack something, at the end of a run for which too few have confirmed.
    pub(super) fn announce_shortfall(&self, offer: OfferState, outbox: &mut Outbox) {
        for lacking in self.summaries(offer).filter(|summary| !summary.has_all) {
            let ReceiverSummary { address, host, have, total, .. } = lacking;
            outbox.emit(SendEvent::Unconfirmed { address, host, have, total });
        }
        let expected = self.policy.until.expected.unwrap_or(0);
        let confirmed = self.confirmed(offer);
        let silent = (expected as usize).saturating_sub(self.receivers.len());
        outbox.warn(format!(
            "{confirmed} of {expected} receivers have confirmed; {silent} never reported"
        ));
    }

    pub(super) fn write_status(&self, offer: OfferState, status: &mut SendStatus) {
        status.expected = self.policy.until.expected;
        status.receivers = self.policy.has_feedback().then(|| self.overview(offer));
        status.confirmed.clear();
        status.unconfirmed.clear();
        for summary in self.summaries(offer).filter(|_| !offer.is_empty) {
            let has_everything = summary.has_all && offer.omitted == 0;
            let list = if has_everything { &mut status.confirmed } else { &mut status.unconfirmed };
            list.push(label(&summary));
        }
    }
}

/// The bits a second that each of so many receivers may use for reports, on a link of `link_rate`.
fn report_rate(link_rate: u64, receivers: usize, current: Option<u64>) -> u64 {
    let due = (link_rate as f64 * REPORT_SHARE / receivers as f64).min(MAX_REPORT_RATE as f64);
    let is_near = |rate: &u64| (MIN_ALLOWANCE_SHARE * due..=due).contains(&(*rate as f64));
    current.filter(is_near).unwrap_or((due * (1.0 + MIN_ALLOWANCE_SHARE) / 2.0) as u64).max(1)
}
