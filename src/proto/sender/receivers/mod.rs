//! The receiver set: who has reported, how each host stands, and whether any is still waited for.
//!
//! The [`registry`] tells the receivers apart, the [`planner`] chooses the rate for them, and
//! [`notices`] tells the user.

mod audience;
mod incoming;
mod notices;
mod planner;
mod progress_clock;
mod receiver;
mod registry;
mod sharing;
mod slowness;

use std::time::Duration;

pub(crate) use incoming::IncomingReport;
use notices::{Notices, label, overview};
use planner::{ChannelRates, Planner};
use receiver::{ABSENCE_TIME, RemoteReceiver};
pub(crate) use receiver::{OfferState, ReceiverId};
use registry::{Host, Registry};

use super::channel::Channels;
use super::destination::{ChannelId, ChannelKind};
use super::outbox::Outbox;
use super::schedule::RepairRequest;
use super::settings::{Policy, RatePolicy, Settings};
use crate::base::text;
use crate::base::units::Rate;
use crate::event::{HostState, HostStatus, ReceiverProgress, ReportSummary, SendEvent, SendStatus};
use crate::wire::packet::Reply;
use crate::wire::report::{Reason, report_spread};
use crate::wire::{Toi, Tsi};

/// The plan is made anew at most this often, which is well within the time between two reports. That
/// means looking at every receiver, so each lengthens the interval a little.
const PLAN_INTERVAL: Duration = Duration::from_millis(5);
const PLAN_INTERVAL_PER_RECEIVER: Duration = Duration::from_micros(10);
/// Without a report, only time can change the plan, and it is made this much later.
const QUIET_PLAN_DELAY: Duration = Duration::from_millis(250);
/// When all is sent, confirmations are awaited for this long, plus so many times their spread. That
/// is time for a receiver to decode and verify, and to repeat its confirmation a few times.
const CONFIRMATION_WAIT: Duration = Duration::from_secs(5);
const CONFIRMATION_WAIT_SPREADS: u32 = 4;

/// How far one receiver has come in a stream.
pub(super) struct StreamPosition {
    pub(super) id: ReceiverId,
    pub(super) position: u64,
    pub(super) has_all: bool,
    pub(super) is_present: bool,
}

/// What the hosts have said to be in place.
pub(super) struct Placements<'a> {
    hosts: Vec<&'a RemoteReceiver>,
    expected: Option<u32>,
}

impl Placements<'_> {
    /// Whether all these objects are in place on as many hosts as are expected.
    pub(super) fn have_enough(&self, tois: &[Toi]) -> bool {
        let spare_hosts =
            self.expected.and_then(|expected| self.hosts.len().checked_sub(expected as usize));
        let mut lacking =
            self.hosts.iter().filter(|host| !tois.iter().all(|&toi| host.has_placed(toi)));
        !tois.is_empty() && spare_hosts.is_some_and(|spare| lacking.nth(spare).is_none())
    }
}

/// The hosts that count, as they stood when the plan was last made.
#[derive(Clone, Copy, Default)]
struct Tally {
    revision: u64,
    confirmed: u32,
    /// Whether some host needs data.
    has_needs: bool,
    /// Whether each has succeeded, has failed or has been given up.
    are_all_settled: bool,
}

pub(super) struct ReceiverSet {
    tsi: Tsi,
    policy: Policy,
    rate_policy: RatePolicy,
    registry: Registry,
    planner: Planner,
    notices: Notices,
    /// The carousel may idle once so many hosts are served.
    quorum: Option<u32>,
    tally: Tally,
    /// When something was first on offer.
    start: Option<Duration>,
    /// The time of the last call that gave one.
    now: Duration,
    next_plan: Duration,
    has_news: bool,
}

impl ReceiverSet {
    pub(super) fn new(settings: &Settings) -> Self {
        let expected = settings.policy.until.expected;
        Self {
            tsi: settings.tsi,
            policy: settings.policy,
            rate_policy: settings.rate_policy(),
            registry: Registry::new(settings.hosts.clone(), expected),
            planner: Planner::new(settings),
            notices: Notices::new(report_spread(expected)),
            quorum: expected,
            tally: Tally::default(),
            start: None,
            now: Duration::ZERO,
            next_plan: Duration::ZERO,
            has_news: true,
        }
    }

    pub(super) fn follow(&mut self, settings: &Settings) {
        let expected = settings.policy.until.expected;
        if expected != self.policy.until.expected {
            self.quorum = expected;
        }
        self.policy = settings.policy;
        self.rate_policy = settings.rate_policy();
        self.registry.set_list(settings.hosts.clone(), expected);
        self.planner.follow(settings);
        // The tally may count hosts that no longer do.
        self.tally = Tally::default();
        self.next_plan = self.now;
        self.has_news = true;
    }

    pub(super) fn placements(&self, offer: OfferState) -> Placements<'_> {
        let hosts =
            self.registry.hosts(self.now, offer).into_iter().filter_map(|host| host.receiver);
        Placements { hosts: hosts.collect(), expected: self.policy.until.expected }
    }

    /// How many hosts have everything.
    fn confirmed(&self, offer: OfferState) -> u32 {
        if offer.is_whole && offer.revision == self.tally.revision {
            self.tally.confirmed
        } else {
            0
        }
    }

    /// Whether all the hosts that are expected have everything.
    pub(super) fn are_satisfied(&self, offer: OfferState) -> bool {
        self.policy.until.expected.is_some_and(|expected| self.confirmed(offer) >= expected)
    }

    /// Whether no host is waited for any more, though some may lack something.
    pub(super) fn are_settled(&self, offer: OfferState) -> bool {
        self.tally.are_all_settled && offer.revision == self.tally.revision
    }

    /// How long confirmations are awaited once all is sent, if any are expected.
    pub(super) fn time_for_confirmations(&self) -> Option<Duration> {
        let spread = report_spread(Some(self.policy.until.expected?));
        Some(CONFIRMATION_WAIT + CONFIRMATION_WAIT_SPREADS * spread)
    }

    /// Whether some host needs no more packets, and is still at work.
    pub(super) fn is_any_finishing(&self) -> bool {
        self.registry.counted().any(|receiver| receiver.is_finishing(self.now))
    }

    /// Takes a report, and has its channel reply to it. Returns what that channel is to send for it.
    pub(super) fn handle_report(
        &mut self,
        now: Duration,
        link_time: Duration,
        incoming: IncomingReport,
        offer: OfferState,
        channels: &mut Channels,
        outbox: &mut Outbox,
    ) -> Option<RepairRequest> {
        let id = incoming.receiver_id();
        let IncomingReport { channel: channel_id, is_local, .. } = incoming;
        let channel = channels.get_mut(channel_id).filter(|_| incoming.report.tsi == self.tsi)?;
        let mut heard = incoming.into_heard(now, link_time, channel, self.planner.report_rate());
        // A revision that we have not reached must not come true later.
        if heard.report.revision > offer.revision {
            heard.report.revision = 0;
        }
        if !self.registry.admit(id, &heard, is_local) {
            return None;
        }
        // Other FLUTE software may not take the packets that carry replies.
        let standing = heard
            .report
            .standing()
            .filter(|_| heard.channel.is_some() && !self.policy.coding.is_compat());
        if let Some(standing) = standing.filter(|standing| standing.condition.is_final()) {
            channel.reply(Reply::Ack, standing.id);
        }
        let earlier_channel = self
            .registry
            .get(id)
            .filter(|receiver| !receiver.is_outdated(&heard, offer))?
            .channel();
        self.has_news = true;
        let request = self.registry.handle_report(id, heard, offer);
        // A host that is not listed must not hold up those that are.
        let is_served = self.registry.counts(id) || !self.tally.has_needs;
        let receiver = self.registry.get_mut(id)?;
        if let (ChannelKind::Group, RatePolicy::Auto { min, .. }) =
            (channel.kind(), self.rate_policy)
            && receiver.judge_slowness(now, min)
        {
            channel.schedule_mut().cancel_requests(receiver.serial());
            outbox.emit(SendEvent::LeftGroup {
                address: receiver.address(),
                host: receiver.name().into(),
            });
        }
        if let Some(standing) = standing.filter(|_| receiver.is_dismissed()) {
            channel.reply(Reply::LeaveGroup, standing.id);
        }
        if earlier_channel != receiver.channel()
            && let Some(earlier) = earlier_channel.and_then(|id| channels.get_mut(id))
        {
            earlier.schedule_mut().cancel_requests(receiver.serial());
        }
        request.filter(|_| is_served && !receiver.is_dismissed())
    }

    /// The rate of the sender as a whole.
    pub(super) fn rate(&self) -> Rate {
        self.planner.rate()
    }

    pub(super) fn report_rate(&self) -> u64 {
        self.planner.report_rate()
    }

    /// Whether receivers have reported through this channel, and each has everything.
    pub(super) fn are_done_on(&self, channel: ChannelId, offer: OfferState) -> bool {
        let mut receivers =
            self.registry.all().filter(|receiver| receiver.channel() == Some(channel)).peekable();
        receivers.peek().is_some() && receivers.all(|receiver| receiver.has_all(offer))
    }

    /// Has the plan made anew soon, since the offer has changed.
    pub(super) fn handle_change(&mut self) {
        self.has_news = true;
    }

    pub(super) fn deadline(&self) -> Option<Duration> {
        let delay = if self.has_news { Duration::ZERO } else { QUIET_PLAN_DELAY };
        self.policy.has_feedback().then_some(self.next_plan + delay)
    }

    /// Decides anew how to go on, if that is due.
    pub(super) fn handle_timeout(
        &mut self,
        now: Duration,
        offer: OfferState,
        channels: &Channels,
        outbox: &mut Outbox,
    ) -> Option<Vec<ChannelRates>> {
        if now < self.next_plan || !self.policy.has_feedback() {
            return None;
        }
        let hosts = self.registry.len().max(self.policy.until.expected.unwrap_or(0) as usize);
        self.next_plan = now + PLAN_INTERVAL + PLAN_INTERVAL_PER_RECEIVER * hosts as u32;
        self.has_news = false;
        if !offer.is_empty {
            self.start.get_or_insert(now);
        }
        self.registry.forget_the_absent(now, offer);
        let served = self.count(now, offer, outbox);
        let are_expected_served =
            self.policy.is_on_demand || self.quorum.is_some_and(|quorum| served >= quorum);
        let plans = self.planner.update(
            now,
            offer,
            self.age(now),
            are_expected_served,
            &self.registry,
            channels,
        );
        if self.policy.listens && self.planner.freed_share() > 0.0 {
            for receiver in self.registry.all_mut() {
                receiver.controller_mut().expect_room(self.planner.freed_share());
            }
        }
        self.give_notices(now, offer, outbox);
        Some(plans)
    }

    fn age(&self, now: Duration) -> Duration {
        self.start.map_or(Duration::ZERO, |start| now.saturating_sub(start))
    }

    /// Brings the tally up to date, and tells of new confirmations and failures. Returns how many hosts
    /// can do without the carousel.
    pub(super) fn count(&mut self, now: Duration, offer: OfferState, outbox: &mut Outbox) -> u32 {
        self.now = now;
        let hosts = self.registry.hosts(now, offer);
        let heard = || hosts.iter().filter_map(|host| host.receiver);
        let unheard =
            self.policy.until.expected.unwrap_or(0).saturating_sub(heard().count() as u32);
        let patience = self.policy.until.patience;
        let is_wait_over = patience.is_some_and(|patience| self.age(now) >= patience.wait);
        let is_settled = |receiver: &RemoteReceiver| {
            patience.is_some_and(|patience| receiver.is_settled(now, offer, patience.drop_after))
        };
        let served = heard()
            .filter(|receiver| receiver.is_served(now, offer) || is_settled(receiver))
            .count() as u32;
        self.tally = Tally {
            revision: offer.revision,
            confirmed: heard().filter(|receiver| receiver.has_all(offer)).count() as u32,
            has_needs: heard().any(|receiver| receiver.needs_data(now)),
            are_all_settled: patience.is_some()
                && (unheard == 0 || is_wait_over)
                && heard().all(is_settled),
        };
        let ids: Vec<ReceiverId> = heard().map(RemoteReceiver::id).collect();
        self.announce_news(&ids, offer, outbox);
        let are_unheard_absent = self.policy.stays_when_done() && now >= ABSENCE_TIME;
        if is_wait_over || are_unheard_absent { served + unheard } else { served }
    }

    fn announce_news(&mut self, ids: &[ReceiverId], offer: OfferState, outbox: &mut Outbox) {
        let has_list = self.registry.has_list();
        let mut confirming = Vec::new();
        for &id in ids {
            let Some(receiver) = self.registry.get_mut(id) else { continue };
            if receiver.take_new_confirmation(offer) {
                confirming.push(id);
            }
            // A receiver that listens for another file is of no concern, unless the user has listed it.
            if let Some(reason) = receiver
                .take_new_failure()
                .filter(|&reason| has_list || reason != Reason::OtherFile)
            {
                outbox.emit(SendEvent::HostFailed {
                    address: receiver.address(),
                    host: receiver.name().into(),
                    reason: reason.to_string(),
                });
            }
        }
        let first = self.tally.confirmed + 1 - confirming.len() as u32;
        for (receiver, confirmed) in
            confirming.into_iter().filter_map(|id| self.registry.get(id)).zip(first..)
        {
            outbox.emit(SendEvent::Confirmed {
                address: receiver.address(),
                host: receiver.name().into(),
                this_host: receiver.is_local(),
                omitted: offer.omitted,
                confirmed,
                expected: self.policy.until.expected,
            });
        }
    }

    /// Has the receivers that take the stream from its start, and have neither failed nor left.
    pub(super) fn stream_positions(
        &self,
        now: Duration,
        offer: OfferState,
    ) -> impl Iterator<Item = StreamPosition> {
        let is_able = move |receiver: &&RemoteReceiver| {
            receiver.has_all(offer) || !receiver.has_left() && !receiver.has_failed(offer)
        };
        self.registry.counted().filter(is_able).filter_map(move |receiver| {
            let position = receiver.stream_position()?;
            Some(StreamPosition {
                id: receiver.id(),
                position,
                has_all: receiver.has_all(offer),
                is_present: receiver.is_present(now),
            })
        })
    }

    /// Whether all the hosts are there that a stream waits for before it starts.
    pub(super) fn are_ready_for_stream(&self, now: Duration, offer: OfferState) -> bool {
        let is_ready = |receiver: &RemoteReceiver| {
            let cannot_come =
                self.registry.has_list() && receiver.is_settled(now, offer, Duration::MAX / 2);
            cannot_come
                || receiver.is_present(now)
                    && receiver.stream_position().is_some()
                    && !receiver.has_failed(offer)
        };
        let ready = self
            .registry
            .hosts(now, offer)
            .iter()
            .filter(|host| host.receiver.is_some_and(is_ready))
            .count();
        ready >= self.policy.until.expected.unwrap_or(0) as usize
    }

    /// Says how many receivers a stream is for, which may be fewer than were expected.
    pub(super) fn set_quorum(&mut self, receivers: u32) {
        self.quorum = Some(receivers);
    }

    /// Sends nothing more for a receiver.
    pub(super) fn drop_from_stream(&mut self, id: ReceiverId, outbox: &mut Outbox) {
        if let Some(receiver) = self.registry.get_mut(id) {
            receiver.drop_from_stream();
            outbox.emit(SendEvent::Dropped {
                address: receiver.address(),
                host: receiver.name().into(),
            });
        }
    }

    fn summaries(&self, offer: OfferState) -> impl Iterator<Item = ReceiverProgress> {
        self.registry.counted().map(move |receiver| receiver.summary(self.now, offer))
    }

    fn limiting(&self, offer: OfferState) -> Option<ReceiverProgress> {
        Some(self.registry.get(self.planner.limiting()?)?.summary(self.now, offer))
    }

    fn overview(&self, offer: OfferState) -> ReportSummary {
        overview(self.summaries(offer).collect(), offer, self.planner.rate(), self.limiting(offer))
    }

    fn give_notices(&mut self, now: Duration, offer: OfferState, outbox: &mut Outbox) {
        if self.registry.len() == 0 && !self.policy.is_on_demand {
            return self.notices.warn_of_silence(now, offer, outbox);
        }
        if !self.notices.is_overview_due(now) {
            return;
        }
        if let Some(limiting) = self.limiting(offer) {
            self.notices.name_limiting(now, limiting, self.planner.rate(), outbox);
        }
        let is_at_work =
            |receiver: &RemoteReceiver| receiver.is_present(now) && !receiver.has_all(offer);
        if !offer.is_empty && self.registry.counted().any(is_at_work) {
            outbox.emit(SendEvent::Reports(self.overview(offer)));
        }
    }

    /// Names those that lack something, at the end of a run for which too few have confirmed.
    pub(super) fn announce_shortfall(&self, offer: OfferState, outbox: &mut Outbox) {
        for lacking in self.summaries(offer).filter(|summary| !summary.has_all) {
            let ReceiverProgress { address, host, have, total, .. } = lacking;
            outbox.emit(SendEvent::Unconfirmed { address, host, have, total });
        }
        let expected = self.policy.until.expected.unwrap_or(0);
        let confirmed = self.confirmed(offer);
        let heard = self
            .registry
            .hosts(self.now, offer)
            .iter()
            .filter(|host| host.receiver.is_some())
            .count();
        let unheard = (expected as usize).saturating_sub(heard);
        outbox.warn(format!(
            "{confirmed} of {expected} receivers have confirmed; {unheard} never reported"
        ));
        if unheard > 0 {
            let hosts = text::count(unheard as u64, "host");
            let message = format!("{hosts} stayed unheard; {}", notices::CAUSES_OF_SILENCE);
            outbox.emit(SendEvent::Hint { message });
        }
    }

    fn host_status(&self, host: &Host<'_>, offer: OfferState) -> HostStatus {
        let mut status = match host.receiver {
            Some(receiver) => receiver.status(self.now, offer, self.start.unwrap_or_default()),
            None => HostStatus {
                host: String::new(),
                address: None,
                state: HostState::Unheard,
                reason: None,
                progress: 0.0,
                bits_per_second: 0,
                seconds: None,
            },
        };
        if let Some(entry) = host.entry {
            status.host = entry.into();
        }
        status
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
        // A host that is not listed may have missed what an empty hot folder has held.
        let hosts = self
            .registry
            .hosts(self.now, offer)
            .into_iter()
            .filter(|host| host.entry.is_some() || !offer.is_empty);
        status.hosts = hosts.map(|host| self.host_status(&host, offer)).collect();
        let others = self.registry.all().filter(|receiver| !self.registry.counts(receiver.id()));
        status.other_hosts = others
            .map(|receiver| {
                self.host_status(&Host { entry: None, receiver: Some(receiver) }, offer)
            })
            .collect();
    }
}
