//! Choosing the rate of every channel, and the receivers' allowance for reports.
//!
//! Each channel's [`Audience`] says what it could use. A sender that listens then [shares](super::sharing)
//! its total rate among them.

use std::collections::BTreeMap;
use std::time::Duration;

use super::audience::{Audience, AudienceEntry, Situation};
use super::receiver::{OfferState, ReceiverId};
use super::registry::Registry;
use super::sharing::{Demand, share};
use crate::base::units::Rate;
use crate::proto::sender::channel::{Background, Channels};
use crate::proto::sender::destination::ChannelId;
use crate::proto::sender::settings::{Policy, RatePolicy, Settings};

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
/// A carousel that no report asks for gives way to the channels that have needs, but keeps one part in
/// so many of its rate, for the receivers that cannot report.
const RATE_PER_LEAST_CAROUSEL: u64 = 10;
/// However many share the total rate, each channel gets this many bits a second.
const MIN_SHARE: u64 = 1000;

/// How one channel is to go on, until reports say otherwise.
pub(crate) struct ChannelRates {
    pub(crate) id: ChannelId,
    pub(crate) rate: Rate,
    pub(crate) background: Background,
    /// So many of its receivers need data.
    needy: u64,
}

pub(super) struct Planner {
    policy: Policy,
    rate_policy: RatePolicy,
    total_rate: Option<u64>,
    /// The rate of the sender as a whole.
    rate: Rate,
    /// Each receiver may use this many bits a second for its reports.
    report_rate: u64,
    /// The sender's link carries at least this, since receivers have had it.
    peak_rate: u64,
    /// The receiver whose limit a group's rate was at when it was last planned.
    limiting: Option<ReceiverId>,
    /// What was reaching each channel that had needs when it was last planned, in bits a second.
    delivery_rates: BTreeMap<ChannelId, u64>,
    freed_share: f64,
}

impl Planner {
    pub(super) fn new(settings: &Settings) -> Self {
        let rate = settings.rate_policy().initial_rate();
        Self {
            policy: settings.policy,
            rate_policy: settings.rate_policy(),
            total_rate: settings.total_rate(),
            rate,
            report_rate: report_rate(rate.nominal(), assumed_receivers(&settings.policy), None),
            peak_rate: 0,
            limiting: None,
            delivery_rates: BTreeMap::new(),
            freed_share: 0.0,
        }
    }

    pub(super) fn follow(&mut self, settings: &Settings) {
        self.policy = settings.policy;
        self.rate_policy = settings.rate_policy();
        self.total_rate = settings.total_rate();
        if let RatePolicy::Fixed(rate) = self.rate_policy {
            self.rate = rate;
        }
    }

    pub(super) fn rate(&self) -> Rate {
        self.rate
    }

    pub(super) fn report_rate(&self) -> u64 {
        self.report_rate
    }

    pub(super) fn limiting(&self) -> Option<ReceiverId> {
        self.limiting
    }

    /// The rate that was given up by the channels which have just finished, as a share of the others' rate.
    pub(super) fn freed_share(&self) -> f64 {
        self.freed_share
    }

    /// Something has been on offer for `age`. With `are_expected_served`, all the hosts that are expected can do without the carousel.
    pub(super) fn update(
        &mut self,
        now: Duration,
        offer: OfferState,
        age: Duration,
        are_expected_served: bool,
        registry: &Registry,
        channels: &Channels,
    ) -> Vec<ChannelRates> {
        let mut members = members_by_channel(now, registry);
        let situation = Situation {
            now,
            offer,
            age,
            are_expected_served,
            policy: self.policy,
            rate_policy: self.rate_policy,
        };
        self.limiting = None;
        let mut delivery_rates = BTreeMap::new();
        let mut plans = Vec::new();
        for (id, channel) in channels.iter() {
            let audience =
                Audience::new(channel, members.remove(&id).unwrap_or_default(), &situation);
            let (rate, limiting) = audience.choose_rate();
            self.limiting = self.limiting.or(limiting);
            if audience.needy_count() > 0 {
                delivery_rates.insert(id, audience.delivery_rate());
            }
            plans.push(ChannelRates {
                id,
                rate,
                background: audience.background(rate),
                needy: audience.needy_count(),
            });
        }
        if let Some(total) = self.total_rate {
            keep_within(total, &mut plans);
        }
        let of_groups =
            plans.iter().take(channels.of_groups().count()).map(|plan| plan.rate.nominal()).max();
        self.rate = match self.rate_policy {
            RatePolicy::Fixed(rate) => rate,
            RatePolicy::Auto { .. } => Rate::Bits(
                of_groups
                    .unwrap_or(self.rate_policy.initial_rate().nominal())
                    .max(needed_rate(&plans)),
            ),
        };
        let delivery_rate: u64 = delivery_rates.values().sum();
        let finished =
            self.delivery_rates.iter().filter(|(id, _)| !delivery_rates.contains_key(id));
        let freed_rate: u64 = finished.map(|(_, rate)| rate).sum();
        self.freed_share = freed_rate as f64 / delivery_rate.max(1) as f64;
        self.delivery_rates = delivery_rates;
        self.peak_rate = self.peak_rate.max(delivery_rate);
        let present = registry.all().filter(|receiver| receiver.is_present(now)).count();
        // The limits of many channels can add up to far more than the link carries.
        let link_rate =
            if self.policy.listens { self.rate_policy.initial_rate() } else { self.rate };
        self.report_rate = report_rate(
            self.peak_rate.max(link_rate.nominal()),
            present.max(assumed_receivers(&self.policy)),
            Some(self.report_rate),
        );
        plans
    }
}

fn members_by_channel(
    now: Duration,
    registry: &Registry,
) -> BTreeMap<ChannelId, Vec<AudienceEntry<'_>>> {
    // Hosts that are not listed are followed only while no listed one needs data.
    let follows_all = !registry.counted().any(|receiver| receiver.needs_data(now));
    let mut members: BTreeMap<ChannelId, Vec<AudienceEntry<'_>>> = BTreeMap::new();
    for receiver in registry.all().filter(|receiver| !receiver.is_dismissed()) {
        let Some(channel) = receiver.channel() else { continue };
        let is_counted = registry.counts(receiver.id());
        members.entry(channel).or_default().push(AudienceEntry {
            receiver,
            is_counted,
            is_followed: is_counted || follows_all,
        });
    }
    members
}

/// The sum of the rates of the channels that have needs.
fn needed_rate(plans: &[ChannelRates]) -> u64 {
    plans
        .iter()
        .filter(|plan| plan.needy > 0)
        .map(|plan| plan.rate.nominal())
        .fold(0, u64::saturating_add)
}

/// Lowers the rates so that the sum of those in use is within `total`.
fn keep_within(total: u64, plans: &mut [ChannelRates]) {
    let is_unasked = |plan: &ChannelRates| plan.needy == 0 && plan.background == Background::Full;
    let least_carousels: u64 = plans
        .iter()
        .filter(|plan| is_unasked(plan))
        .map(|plan| plan.rate.nominal() / RATE_PER_LEAST_CAROUSEL)
        .sum();
    let mut rates: Vec<u64> = plans.iter().map(|plan| plan.rate.nominal()).collect();
    let needy = rates.iter_mut().zip(&*plans).filter(|(_, plan)| plan.needy > 0);
    let demands =
        needy.map(|(bits_per_second, plan)| Demand { bits_per_second, receivers: plan.needy });
    share(total.saturating_sub(least_carousels), demands.collect());
    for (plan, rate) in plans.iter_mut().zip(rates) {
        plan.rate = Rate::Bits(rate.min(total).max(MIN_SHARE));
    }
    let needed = needed_rate(plans);
    for plan in plans.iter_mut().filter(|plan| is_unasked(plan)) {
        let own = plan.rate.nominal();
        plan.rate = Rate::Bits(own.saturating_sub(needed).max(own / RATE_PER_LEAST_CAROUSEL));
    }
}

fn assumed_receivers(policy: &Policy) -> usize {
    policy.until.expected.map_or(ASSUMED_RECEIVERS, |expected| expected as usize)
}

/// The bits a second that each of so many receivers may use for reports, on a link of `link_rate`.
fn report_rate(link_rate: u64, receivers: usize, current: Option<u64>) -> u64 {
    let due = (link_rate as f64 * REPORT_SHARE / receivers as f64).min(MAX_REPORT_RATE as f64);
    let is_near = |rate: &u64| (MIN_ALLOWANCE_SHARE * due..=due).contains(&(*rate as f64));
    current.filter(is_near).unwrap_or((due * (1.0 + MIN_ALLOWANCE_SHARE) / 2.0) as u64).max(1)
}
