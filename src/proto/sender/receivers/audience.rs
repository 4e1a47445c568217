//! The receivers of one channel, and the rates that they call for.
//!
//! Each receiver has a congestion controller. With `--rate auto`, and on every dialled channel, the
//! rate follows the slowest one that still needs data, which RFC 5740 calls the current limiting receiver.

use std::time::Duration;

use super::receiver::{OfferState, ReceiverId, RemoteReceiver};
use crate::base::units::Rate;
use crate::proto::sender::channel::{Background, Channel, OFFER_ONLY_RATE};
use crate::proto::sender::congestion::Controller;
use crate::proto::sender::destination::ChannelKind;
use crate::proto::sender::settings::{Policy, RatePolicy};

/// Unless the user gives an idle rate, it is one part in so many of the rate.
const RATE_PER_IDLE_RATE: u64 = 50;
/// While receivers find out what they hold, it is at most this. It would otherwise cost more than the update.
const MAX_IDLE_RATE_IN_UPDATE: u64 = 1_000_000;
/// A sender that stays goes through its offer no faster than in this time while it is idle.
const MIN_IDLE_ROUND_SECONDS: u64 = 60;

/// This many bits a second keep the FDT going. A sender on demand idles at no more.
const RESTING_RATE: u64 = 32_000;

/// A carousel of what receivers may hold already waits this long for their first reports.
const OPENING_TIME: Duration = Duration::from_secs(1);

/// `--min-rate` is for the groups. A dialled channel goes as low as this, which is a few packets for each report.
const MIN_DIALLED_RATE: u64 = 64_000;

/// What the plan depends on, besides the receivers.
pub(super) struct Situation {
    pub(super) now: Duration,
    pub(super) offer: OfferState,
    /// How long something has been on offer.
    pub(super) age: Duration,
    /// Whether all the hosts that are expected can do without the carousel.
    pub(super) are_expected_served: bool,
    pub(super) policy: Policy,
    pub(super) rate_policy: RatePolicy,
}

pub(super) struct AudienceEntry<'a> {
    pub(super) receiver: &'a RemoteReceiver,
    /// Whether it is on the list of hosts, if there is one.
    pub(super) is_counted: bool,
    /// Whether the rate is to suit it.
    pub(super) is_followed: bool,
}

pub(super) struct Audience<'a> {
    channel: &'a Channel,
    members: Vec<AudienceEntry<'a>>,
    situation: &'a Situation,
}

impl<'a> Audience<'a> {
    pub(super) fn new(
        channel: &'a Channel,
        members: Vec<AudienceEntry<'a>>,
        situation: &'a Situation,
    ) -> Self {
        Self { channel, members, situation }
    }

    fn all(&self) -> impl Iterator<Item = &'a RemoteReceiver> {
        self.members.iter().map(|member| member.receiver)
    }

    fn present(&self) -> impl Iterator<Item = &'a RemoteReceiver> {
        self.all().filter(|receiver| receiver.is_present(self.situation.now))
    }

    fn followed(&self) -> impl Iterator<Item = &'a RemoteReceiver> {
        self.members.iter().filter(|member| member.is_followed).map(|member| member.receiver)
    }

    fn needy(&self) -> impl Iterator<Item = &'a RemoteReceiver> {
        self.followed().filter(|receiver| receiver.needs_data(self.situation.now))
    }

    pub(super) fn needy_count(&self) -> u64 {
        self.needy().count() as u64
    }

    /// The bits a second that reach the best placed of the receivers that need data.
    pub(super) fn delivery_rate(&self) -> u64 {
        self.needy().map(|receiver| receiver.path().delivery_rate()).max().unwrap_or(0)
    }

    /// Returns the rate, and for a group the receiver that keeps it from being higher.
    pub(super) fn choose_rate(&self) -> (Rate, Option<ReceiverId>) {
        let (min, max) = match (self.channel.kind(), self.situation.rate_policy) {
            (ChannelKind::Dialled(_), _) => (MIN_DIALLED_RATE, Rate::Max.nominal()),
            (_, RatePolicy::Auto { min, max }) => (min, max),
            (_, RatePolicy::Fixed(rate)) => return (rate, None),
        };
        let mut slowest: Option<(ReceiverId, &Controller)> = None;
        let mut nonbinding_limits = Vec::new();
        for receiver in self.needy() {
            let controller = receiver.controller();
            if !controller.is_binding() {
                nonbinding_limits.push((!controller.has_sample(), controller.limit() as u64));
            } else if slowest.is_none_or(|(_, other)| controller.limit() < other.limit()) {
                slowest = Some((receiver.id(), controller));
            }
        }
        // Some of a crowd are always late to report, so the rate follows the median of those that have.
        nonbinding_limits.sort_unstable();
        let measured = nonbinding_limits.partition_point(|&(is_guess, _)| !is_guess);
        let count = if measured > 0 { measured } else { nonbinding_limits.len() };
        let median = nonbinding_limits.get(count.saturating_sub(1) / 2).map(|&(_, limit)| limit);
        let binding = slowest.map(|(_, controller)| controller.limit() as u64);
        let limit =
            median.into_iter().chain(binding).min().unwrap_or_else(|| self.rate_without_needs());
        let holds_back =
            binding == Some(limit) && limit < max && self.channel.kind() == ChannelKind::Group;
        let limiting = slowest.filter(|(_, controller)| holds_back && controller.has_found_limit());
        (Rate::Bits(limit.min(max).max(min)), limiting.map(|(id, _)| id))
    }

    /// The rate while no receiver needs data. The carousel is for those of which nothing is known, but
    /// it must not swamp the others.
    fn rate_without_needs(&self) -> u64 {
        let Situation { now, offer, policy, rate_policy, .. } = *self.situation;
        if self.channel.kind().is_dialled() {
            let limits = self.present().map(|receiver| receiver.controller().limit() as u64);
            return limits.min().unwrap_or(OFFER_ONLY_RATE.nominal());
        }
        let mut rate = rate_policy.initial_rate().nominal();
        for receiver in self.followed() {
            let limit = receiver.controller().limit() as u64;
            if receiver.is_overdue(now)
                && !(policy.stays_when_done() && receiver.is_served(now, offer))
            {
                // Its reports may have stopped because the path is full (RFC 8085 §3.1.10).
                rate = rate.min(limit).min(self.channel.rate().nominal());
            } else if receiver.is_present(now) && receiver.controller().has_found_limit() {
                rate = rate.min(limit);
            }
        }
        rate
    }

    /// What the channel sends beyond what is asked for, if it has this rate.
    pub(super) fn background(&self, rate: Rate) -> Background {
        let Situation { now, offer, .. } = *self.situation;
        let is_heard_and_served = |receiver: &RemoteReceiver| {
            receiver.has_all(offer) || receiver.is_present(now) && receiver.is_served(now, offer)
        };
        match self.channel.kind() {
            ChannelKind::Dialled(_) if self.present().next().is_none() => Background::OfferOnly,
            // There is no carousel, so all of this rate is for the pages of the FDT that they lack.
            ChannelKind::Dialled(_) if self.present().any(RemoteReceiver::lacks_fdt) => {
                Background::Idle(rate)
            }
            ChannelKind::Dialled(_) => Background::Idle(self.idle_rate_of_known_hosts(rate)),
            // Others can be behind an address that no report comes from, such as a broadcast address.
            ChannelKind::Address(address)
                if self.all().any(|receiver| receiver.address() == address)
                    && self.all().all(is_heard_and_served) =>
            {
                Background::Idle(
                    self.situation
                        .policy
                        .idle_rate
                        .unwrap_or_else(|| self.idle_rate_of_known_hosts(rate)),
                )
            }
            ChannelKind::Address(_) | ChannelKind::Group => {
                self.idle_rate_of_group(rate).map_or(Background::Full, Background::Idle)
            }
        }
    }

    /// The idle rate of a channel that has no other receivers than these.
    fn idle_rate_of_known_hosts(&self, rate: Rate) -> Rate {
        let offer = self.situation.offer;
        let are_done = self.present().all(|receiver| offer.is_empty || receiver.has_all(offer));
        let most = if are_done { RESTING_RATE } else { MAX_IDLE_RATE_IN_UPDATE };
        Rate::Bits((rate.nominal() / RATE_PER_IDLE_RATE).clamp(RESTING_RATE, most))
    }

    /// Returns nothing if the carousel is to go at the full rate.
    fn idle_rate_of_group(&self, rate: Rate) -> Option<Rate> {
        let Situation { now, offer, age, are_expected_served, policy, .. } = *self.situation;
        let present = || {
            let counted = self.members.iter().filter(|member| member.is_counted);
            counted.map(|member| member.receiver).filter(|receiver| receiver.is_present(now))
        };
        let is_opening = age < OPENING_TIME
            && (offer.may_be_held || offer.is_empty)
            && present().all(RemoteReceiver::gives_detail);
        let is_update = present().any(RemoteReceiver::is_updating);
        let are_all_heard = are_expected_served || policy.until.expected.is_none() && is_update;
        let are_all_served =
            are_all_heard && present().all(|receiver| receiver.is_served(now, offer));
        if policy.coding.is_compat() || !is_opening && !are_all_served {
            return None;
        }
        let most = if policy.is_on_demand {
            RESTING_RATE
        } else if is_opening || is_update {
            MAX_IDLE_RATE_IN_UPDATE
        } else if policy.stays_when_done() {
            (offer.bytes / MIN_IDLE_ROUND_SECONDS * 8).max(RESTING_RATE)
        } else {
            u64::MAX
        };
        Some(
            policy
                .idle_rate
                .unwrap_or(Rate::Bits(most.min(rate.nominal() / RATE_PER_IDLE_RATE).max(1))),
        )
    }
}
