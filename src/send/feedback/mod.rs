//! Listening to receivers, without I/O: reports go in, and what to send and how fast comes out.
//!
//! Each [host] has a [path] that is measured from its reports, and a [controller] that finds its
//! rate. The sender follows the slowest host that still needs data.

mod controller;
mod departures;
mod host;
mod path;
mod random_loss;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::core::Claim;
use crate::base::units::Rate;
use crate::wire::report::report_interval;
use crate::wire::{Report, Tsi};
use controller::Controller;
pub(crate) use departures::Departures;
use host::{Heard, Host};
pub(crate) use host::{HostId, OfferState};

/// With no report to go by, `--rate auto` sends no faster than this. Any wired LAN carries it.
const BLIND_RATE: u64 = 50_000_000;
/// This many receivers are remembered beyond those that are expected.
const MAX_EXTRA_HOSTS: usize = 10_000;
/// All reports together get this share of the link. That leaves room below 1% for confirmations,
/// and for the time that a new allowance takes to reach everyone.
const REPORT_SHARE: f64 = 0.008;
/// Every change of the allowance costs an FDT instance, so it stays while it is no less than this share
/// of what is due, and is then set halfway between.
const MIN_ALLOWANCE_SHARE: f64 = 0.7;
/// Where nothing says how many receivers there are, the allowance is for at least this many.
const ASSUMED_HOSTS: usize = 4;
/// No receiver has a use for more bits a second than this.
const MAX_REPORT_RATE: u64 = 1 << 19;
/// Each expected receiver adds this to the time over which reports are spread, within these bounds.
const SPREAD_PER_HOST: Duration = Duration::from_millis(1);
const MIN_SPREAD: Duration = Duration::from_millis(100);
const MAX_SPREAD: Duration = Duration::from_secs(10);

/// The time over which so many receivers are to spread their confirmations.
pub(crate) fn spread(expected: Option<u32>) -> Duration {
    (SPREAD_PER_HOST * expected.unwrap_or(0)).clamp(MIN_SPREAD, MAX_SPREAD)
}

#[derive(Debug, Clone, Copy)]
pub(crate) enum RatePolicy {
    Fixed(Rate),
    /// The rate follows the receivers, between these numbers of bits a second.
    Auto {
        min: u64,
        max: u64,
    },
}

impl RatePolicy {
    /// The rate while nothing is known of any receiver.
    pub(crate) fn blind_rate(self) -> Rate {
        match self {
            Self::Fixed(rate) => rate,
            Self::Auto { min, max } => Rate::Bits(BLIND_RATE.min(max).max(min)),
        }
    }
}

/// How the sender is to go on, until reports say otherwise.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Plan {
    pub(crate) rate: Rate,
    /// Whether every receiver that is expected or heard can do without the carousel.
    pub(crate) are_all_served: bool,
    /// Each receiver may use this many bits a second for its reports.
    pub(crate) report_rate: u64,
}

/// What one report has brought.
#[derive(Default)]
pub(crate) struct News {
    pub(crate) claim: Option<Claim>,
    /// The receiver, if it has just come to have everything.
    pub(crate) confirmed: Option<HostSummary>,
}

/// How one receiver stands. The field names are those of `--json` and of the status.
#[derive(Debug, Clone, serde::Serialize)]
pub(crate) struct HostSummary {
    pub(crate) address: IpAddr,
    /// Its host's name, made printable.
    pub(crate) host: String,
    /// This tells apart the receivers at one address.
    pub(crate) id: String,
    pub(crate) has_all: bool,
    /// It has so many of so many objects in place.
    pub(crate) have: u32,
    pub(crate) total: u32,
    /// The share of the offer that has come, from 0 to 1.
    pub(crate) progress: f64,
    pub(crate) bits_per_second: u64,
    pub(crate) loss: f64,
}

/// How far one receiver has come in a stream.
pub(crate) struct StreamStanding {
    pub(crate) id: HostId,
    pub(crate) position: u64,
    pub(crate) has_all: bool,
    pub(crate) is_present: bool,
}

pub(crate) struct Feedback {
    tsi: Tsi,
    /// The carousel may rest once so many receivers are served.
    quorum: Option<u32>,
    expected: Option<u32>,
    rate_policy: RatePolicy,
    hosts: BTreeMap<HostId, Host>,
    next_serial: u64,
    /// How many hosts have all of the offer of this revision.
    confirmed: u32,
    confirmed_revision: u64,
    plan: Plan,
    /// The link carries at least this, since some host has received it.
    peak_rate: u64,
    /// The host whose limit the rate was at when it was last planned.
    bottleneck: Option<HostId>,
}

impl Feedback {
    pub(crate) fn new(tsi: Tsi, expected: Option<u32>, rate_policy: RatePolicy) -> Self {
        let rate = rate_policy.blind_rate();
        let hosts = expected.map_or(ASSUMED_HOSTS, |expected| expected as usize);
        Self {
            tsi,
            quorum: expected,
            expected,
            rate_policy,
            hosts: BTreeMap::new(),
            next_serial: 0,
            confirmed: 0,
            confirmed_revision: 0,
            plan: Plan {
                rate,
                are_all_served: false,
                report_rate: report_rate(rate.nominal(), hosts, None),
            },
            peak_rate: 0,
            bottleneck: None,
        }
    }

    pub(crate) fn expected(&self) -> Option<u32> {
        self.expected
    }

    pub(crate) fn rate(&self) -> Rate {
        self.plan.rate
    }

    /// Whether some receiver that still reports lacks something.
    pub(crate) fn has_host_at_work(&self, now: Duration, offer: OfferState) -> bool {
        !offer.is_empty
            && self.hosts.values().any(|host| host.is_present(now) && !host.has_all(offer))
    }

    pub(crate) fn host_count(&self) -> usize {
        self.hosts.len()
    }

    /// How many receivers have everything.
    pub(crate) fn confirmed(&self, offer: OfferState) -> u32 {
        if offer.is_whole && offer.revision == self.confirmed_revision { self.confirmed } else { 0 }
    }

    /// Whether as many receivers as are expected have everything.
    pub(crate) fn is_satisfied(&self, offer: OfferState) -> bool {
        self.expected.is_some_and(|expected| self.confirmed(offer) >= expected)
    }

    /// Takes a datagram, which is ignored unless it is a report for this session.
    pub(crate) fn hear(
        &mut self,
        now: Duration,
        address: IpAddr,
        datagram: &[u8],
        departures: &Departures,
        offer: OfferState,
    ) -> News {
        let Some(report) = Report::parse(datagram) else { return News::default() };
        let id = HostId { address, number: report.receiver };
        if report.tsi != self.tsi || self.is_full() && !self.hosts.contains_key(&id) {
            return News::default();
        }
        if offer.revision != self.confirmed_revision {
            self.confirmed_revision = offer.revision;
            self.confirmed = 0;
        }
        let host = self.hosts.entry(id).or_insert_with(|| {
            self.next_serial += 1;
            Host::new(self.next_serial, self.plan.rate.nominal() as f64)
        });
        let heard = Heard {
            now,
            departure: report.detail.as_ref().and_then(|detail| departures.find(detail.sequence)),
            last_sequence: departures.last().sequence,
            interval: report_interval(datagram.len(), self.plan.report_rate),
            // A revision that we have not reached must not come true later.
            report: Report {
                revision: if report.revision > offer.revision { 0 } else { report.revision },
                ..report
            },
        };
        let had_all = host.has_all(offer);
        let claim = host.hear(heard, offer);
        let has_all = host.has_all(offer);
        self.confirmed = self.confirmed + u32::from(has_all) - u32::from(had_all);
        News { claim, confirmed: (has_all && !had_all).then(|| summary(id, host, offer)) }
    }

    fn is_full(&self) -> bool {
        let expected = self.expected.map_or(0, |expected| expected as usize);
        self.hosts.len() >= expected + MAX_EXTRA_HOSTS
    }

    /// Decides anew how to go on, which means looking at every host.
    pub(crate) fn plan(&mut self, now: Duration, offer: OfferState) -> Plan {
        if self.is_full() {
            self.hosts.retain(|_, host| host.is_present(now) || host.has_all(offer));
        }
        let mut present = 0;
        let mut served = 0;
        let mut is_anyone_unserved = false;
        for host in self.hosts.values() {
            self.peak_rate = self.peak_rate.max(host.path().delivery_rate());
            present += usize::from(host.is_present(now));
            served += u32::from(host.is_served(now, offer));
            is_anyone_unserved |= host.is_present(now) && !host.is_served(now, offer);
        }
        let rate = self.choose_rate(now);
        let hosts = present.max(self.expected.map_or(ASSUMED_HOSTS, |expected| expected as usize));
        self.plan = Plan {
            rate,
            are_all_served: !is_anyone_unserved
                && self.quorum.is_some_and(|quorum| served >= quorum),
            report_rate: report_rate(
                self.peak_rate.max(rate.nominal()),
                hosts,
                Some(self.plan.report_rate),
            ),
        };
        self.plan
    }

    fn choose_rate(&mut self, now: Duration) -> Rate {
        let RatePolicy::Auto { min, max } = self.rate_policy else {
            return self.rate_policy.blind_rate();
        };
        let mut slowest: Option<(HostId, &Controller)> = None;
        let mut untried_limits = Vec::new();
        for (&id, host) in self.hosts.iter().filter(|(_, host)| host.needs_data(now)) {
            let controller = host.controller();
            if !controller.is_binding() {
                untried_limits.push(controller.limit() as u64);
            } else if slowest.is_none_or(|(_, other)| controller.limit() < other.limit()) {
                slowest = Some((id, controller));
            }
        }
        // Some of a crowd are always late to report, so the rate grows when half of it has.
        untried_limits.sort_unstable();
        let median = untried_limits.get(untried_limits.len().saturating_sub(1) / 2).copied();
        let binding = slowest.map(|(_, controller)| controller.limit() as u64);
        let limit =
            median.into_iter().chain(binding).min().unwrap_or_else(|| self.carousel_rate(now));
        let holds_back = binding == Some(limit) && limit < max;
        self.bottleneck = slowest
            .filter(|(_, controller)| holds_back && controller.has_found_limit())
            .map(|(id, _)| id);
        Rate::Bits(limit.min(max).max(min))
    }

    /// The rate while no host needs data. The carousel is for hosts of which nothing is known, but it
    /// must not swamp the others.
    fn carousel_rate(&self, now: Duration) -> u64 {
        let present = self.hosts.values().filter(|host| host.is_present(now));
        let limited =
            present.map(Host::controller).filter(|controller| controller.has_found_limit());
        let blind = self.rate_policy.blind_rate().nominal();
        limited.map(|controller| controller.limit() as u64).fold(blind, u64::min)
    }

    /// The host that keeps the rate from being higher, if one does.
    pub(crate) fn bottleneck(&self, offer: OfferState) -> Option<HostSummary> {
        let id = self.bottleneck?;
        Some(summary(id, self.hosts.get(&id)?, offer))
    }

    pub(crate) fn stream_standings(
        &self,
        now: Duration,
        offer: OfferState,
    ) -> impl Iterator<Item = StreamStanding> {
        self.hosts.iter().filter_map(move |(&id, host)| {
            let position = host.stream_position()?;
            Some(StreamStanding {
                id,
                position,
                has_all: host.has_all(offer),
                is_present: host.is_present(now),
            })
        })
    }

    /// Says how many receivers a stream is for, which may be fewer than were expected.
    pub(crate) fn set_quorum(&mut self, receivers: u32) {
        self.quorum = Some(receivers);
    }

    /// Stops listening to a receiver, and returns how it last stood.
    pub(crate) fn drop_from_stream(
        &mut self,
        id: HostId,
        offer: OfferState,
    ) -> Option<HostSummary> {
        let host = self.hosts.get_mut(&id)?;
        host.drop_from_stream();
        Some(summary(id, host, offer))
    }

    pub(crate) fn summaries(&self, offer: OfferState) -> impl Iterator<Item = HostSummary> {
        self.hosts.iter().map(move |(&id, host)| summary(id, host, offer))
    }
}

fn summary(id: HostId, host: &Host, offer: OfferState) -> HostSummary {
    HostSummary {
        address: id.address,
        host: host.name().into(),
        id: format!("{:016x}", id.number),
        has_all: host.has_all(offer),
        have: host.have(),
        total: host.total(),
        progress: host.progress(offer),
        bits_per_second: host.path().delivery_rate(),
        loss: host.path().loss(),
    }
}

/// The bits a second that each of so many hosts may use for reports, on a link of `link_rate`.
fn report_rate(link_rate: u64, hosts: usize, current: Option<u64>) -> u64 {
    let due = (link_rate as f64 * REPORT_SHARE / hosts as f64).min(MAX_REPORT_RATE as f64);
    let is_near = |rate: &u64| (MIN_ALLOWANCE_SHARE * due..=due).contains(&(*rate as f64));
    current.filter(is_near).unwrap_or((due * (1.0 + MIN_ALLOWANCE_SHARE) / 2.0) as u64).max(1)
}
