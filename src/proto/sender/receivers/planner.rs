//! Choosing the sender's rate, its idle rate and the receivers' allowance for reports.
//!
//! Each receiver has a congestion controller. With `--rate auto` the sender follows the slowest one
//! that still needs data, which RFC 5740 calls the current limiting receiver.

use std::time::Duration;

use super::receiver::{OfferState, ReceiverId, RemoteReceiver};
use super::registry::Registry;
use crate::base::units::Rate;
use crate::proto::sender::congestion::Controller;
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

/// How the sender is to go on, until reports say otherwise.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct RatePlan {
    pub(crate) rate: Rate,
    /// There is an idle rate if every receiver that is expected or heard can do without the carousel.
    pub(crate) idle_rate: Option<Rate>,
    /// Each receiver may use this many bits a second for its reports.
    pub(crate) report_rate: u64,
}

pub(super) struct Planner {
    policy: Policy,
    rate_policy: RatePolicy,
    plan: RatePlan,
    /// The link carries at least this, since some receiver has had it.
    peak_rate: u64,
    /// The receiver whose limit the rate was at when it was last planned.
    limiting: Option<ReceiverId>,
}

/// What the plan depends on, besides the receivers.
pub(super) struct Situation {
    pub(super) now: Duration,
    pub(super) offer: OfferState,
    /// How long something has been on offer.
    pub(super) age: Duration,
    /// Whether all the hosts that are expected can do without the carousel.
    pub(super) are_expected_served: bool,
}

impl Planner {
    pub(super) fn new(settings: &Settings) -> Self {
        let rate = settings.rate_policy().initial_rate();
        let report_rate = report_rate(rate.nominal(), assumed_receivers(&settings.policy), None);
        Self {
            policy: settings.policy,
            rate_policy: settings.rate_policy(),
            plan: RatePlan { rate, idle_rate: None, report_rate },
            peak_rate: 0,
            limiting: None,
        }
    }

    pub(super) fn follow(&mut self, settings: &Settings) {
        self.policy = settings.policy;
        self.rate_policy = settings.rate_policy();
    }

    pub(super) fn plan(&self) -> RatePlan {
        self.plan
    }

    pub(super) fn limiting(&self) -> Option<ReceiverId> {
        self.limiting
    }

    pub(super) fn update(&mut self, registry: &Registry, situation: &Situation) -> RatePlan {
        let now = situation.now;
        let delivery_rates = registry.all().map(|receiver| receiver.path().delivery_rate());
        self.peak_rate = delivery_rates.fold(self.peak_rate, u64::max);
        // Hosts that are not listed are followed only while no listed one needs data.
        let rate = if registry.counted().any(|receiver| receiver.needs_data(now)) {
            self.choose_rate(situation, registry.counted())
        } else {
            self.choose_rate(situation, registry.all())
        };
        let present = registry.all().filter(|receiver| receiver.is_present(now)).count();
        let count = present.max(assumed_receivers(&self.policy));
        let report_rate =
            report_rate(self.peak_rate.max(rate.nominal()), count, Some(self.plan.report_rate));
        self.plan =
            RatePlan { rate, idle_rate: self.idle_rate(rate, registry, situation), report_rate };
        self.plan
    }

    /// Returns nothing if the carousel is to go at the full rate.
    fn idle_rate(&self, rate: Rate, registry: &Registry, situation: &Situation) -> Option<Rate> {
        let Situation { now, offer, .. } = *situation;
        let present = || registry.counted().filter(|receiver| receiver.is_present(now));
        let is_opening = situation.age < OPENING_TIME
            && (offer.may_be_held || offer.is_empty)
            && present().all(RemoteReceiver::gives_detail);
        let is_update = present().any(RemoteReceiver::is_updating);
        let are_all_heard =
            situation.are_expected_served || self.policy.until.expected.is_none() && is_update;
        let are_all_served =
            are_all_heard && present().all(|receiver| receiver.is_served(now, offer));
        if self.policy.coding.is_compat() || !is_opening && !are_all_served {
            return None;
        }
        let most = if self.policy.is_on_demand {
            RESTING_RATE
        } else if is_opening || is_update {
            MAX_IDLE_RATE_IN_UPDATE
        } else if self.policy.is_standing() {
            (offer.bytes / MIN_IDLE_ROUND_SECONDS * 8).max(RESTING_RATE)
        } else {
            u64::MAX
        };
        Some(
            self.policy
                .idle_rate
                .unwrap_or(Rate::Bits(most.min(rate.nominal() / RATE_PER_IDLE_RATE))),
        )
    }

    fn choose_rate<'a>(
        &mut self,
        situation: &Situation,
        receivers: impl Iterator<Item = &'a RemoteReceiver> + Clone,
    ) -> Rate {
        let RatePolicy::Auto { min, max } = self.rate_policy else {
            return self.rate_policy.initial_rate();
        };
        let Situation { now, offer, .. } = *situation;
        let mut slowest: Option<(ReceiverId, &Controller)> = None;
        let mut nonbinding_limits = Vec::new();
        for receiver in receivers.clone().filter(|receiver| receiver.needs_data(now)) {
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
        let limit = median
            .into_iter()
            .chain(binding)
            .min()
            .unwrap_or_else(|| self.rate_without_needs(now, offer, receivers));
        let holds_back = binding == Some(limit) && limit < max;
        self.limiting = slowest
            .filter(|(_, controller)| holds_back && controller.has_found_limit())
            .map(|(id, _)| id);
        Rate::Bits(limit.min(max).max(min))
    }

    /// The rate while no receiver needs data. The carousel is for those of which nothing is known, but
    /// it must not swamp the others.
    fn rate_without_needs<'a>(
        &self,
        now: Duration,
        offer: OfferState,
        receivers: impl Iterator<Item = &'a RemoteReceiver>,
    ) -> u64 {
        let mut rate = self.rate_policy.initial_rate().nominal();
        for receiver in receivers {
            let limit = receiver.controller().limit() as u64;
            if receiver.is_overdue(now)
                && !(self.policy.is_standing() && receiver.is_served(now, offer))
            {
                // Its reports may have stopped because the path is full (RFC 8085 §3.1.10).
                rate = rate.min(limit).min(self.plan.rate.nominal());
            } else if receiver.is_present(now) && receiver.controller().has_found_limit() {
                rate = rate.min(limit);
            }
        }
        rate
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
