//! Telling the user how the receivers stand, in events and in the status.

use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::feedback::{Feedback, HostSummary, OfferState};
use super::status::{LISTED, Receivers};
use super::{Event, Observer, Status};
use crate::base::lock;
use crate::net::interface;

/// The status gets the lists of receivers this often. A change of the offer outdates them without
/// any report.
const LISTING_INTERVAL: Duration = Duration::from_millis(500);
/// While some receiver lacks something, an event says this often how they all stand.
const EVENT_INTERVAL: Duration = Duration::from_secs(1);
/// Receivers behind one bottleneck take turns at being the slowest, so the log names one this seldom.
const BOTTLENECK_INTERVAL: Duration = Duration::from_secs(30);

pub(super) struct RollCall {
    /// A report from one of these comes from the sender's own host.
    own_addresses: Vec<IpAddr>,
    next_listing: Duration,
    next_event: Duration,
    /// The receiver that was last said to hold the rate back, and when another may be named.
    named_bottleneck: Option<String>,
    next_bottleneck: Duration,
    observer: Observer,
    status: Arc<Mutex<Status>>,
}

impl RollCall {
    pub(super) fn new(observer: Observer, status: Arc<Mutex<Status>>) -> Self {
        Self {
            own_addresses: own_addresses().unwrap_or_default(),
            next_listing: Duration::ZERO,
            next_event: EVENT_INTERVAL,
            named_bottleneck: None,
            next_bottleneck: EVENT_INTERVAL,
            observer,
            status,
        }
    }

    pub(super) fn tick(&mut self, now: Duration, feedback: &Feedback, offer: OfferState) {
        if now < self.next_listing {
            return;
        }
        self.next_listing = now + LISTING_INTERVAL;
        if let Some(addresses) = own_addresses() {
            self.own_addresses = addresses;
        }
        let receivers = self.publish(feedback, offer);
        self.tell_of_bottleneck(now, feedback, offer);
        if now >= self.next_event && feedback.has_host_at_work(now, offer) {
            self.next_event = now + EVENT_INTERVAL;
            (self.observer)(&Event::Receivers(receivers));
        }
    }

    /// Writes how the receivers stand to the status, and returns it.
    pub(super) fn publish(&self, feedback: &Feedback, offer: OfferState) -> Receivers {
        let mut hosts: Vec<HostSummary> = feedback.summaries(offer).collect();
        let count = hosts.len() as u64;
        let worst_loss = hosts.iter().map(|host| host.loss).fold(0.0, f64::max);
        if offer.is_empty {
            // No host lacks anything of a hot folder that is empty. But it may have missed what was
            // there before, so neither is it said to have everything.
            hosts.clear();
        }
        let mut confirmed = Vec::new();
        let mut unconfirmed = Vec::new();
        for host in &hosts {
            let has_everything = host.has_all && offer.omitted == 0;
            let list = if has_everything { &mut confirmed } else { &mut unconfirmed };
            list.push(self.label(host));
        }
        hosts.sort_by(|a, b| a.progress.total_cmp(&b.progress));
        let median_progress = match hosts.get(hosts.len() / 2) {
            Some(host) => host.progress,
            None if offer.is_empty => 1.0,
            None => 0.0,
        };
        let receivers = Receivers {
            count,
            median_progress,
            worst_loss,
            rate: feedback.rate().bits(),
            limited_by: feedback.bottleneck(offer).map(|host| self.label(&host)),
            slowest: hosts.into_iter().take(LISTED).collect(),
        };
        let mut status = lock(&self.status);
        status.confirmed = confirmed;
        status.unconfirmed = unconfirmed;
        status.receivers = Some(receivers.clone());
        receivers
    }

    fn tell_of_bottleneck(&mut self, now: Duration, feedback: &Feedback, offer: OfferState) {
        let Some(host) = feedback.bottleneck(offer) else { return };
        let label = Some(self.label(&host));
        if now < self.next_bottleneck || label == self.named_bottleneck {
            return;
        }
        self.named_bottleneck = label;
        self.next_bottleneck = now + BOTTLENECK_INTERVAL;
        let bits_per_second = feedback.rate().nominal();
        (self.observer)(&Event::Limited {
            address: host.address,
            host: host.host,
            bits_per_second,
        });
    }

    pub(super) fn tell_of_confirmation(
        &self,
        host: HostSummary,
        feedback: &Feedback,
        offer: OfferState,
    ) {
        (self.observer)(&Event::Confirmed {
            address: host.address,
            this_host: self.is_this_host(host.address),
            host: host.host,
            omitted: offer.omitted,
            confirmed: feedback.confirmed(offer),
            expected: feedback.expected(),
        });
    }

    /// Names those that lack something, at the end of a run for which too few have confirmed.
    pub(super) fn tell_of_shortfall(&self, feedback: &Feedback, offer: OfferState) {
        for lacking in feedback.summaries(offer).filter(|host| !host.has_all) {
            let HostSummary { address, host, have, total, .. } = lacking;
            (self.observer)(&Event::Unconfirmed { address, host, have, total });
        }
        let expected = feedback.expected().unwrap_or(0);
        let confirmed = feedback.confirmed(offer);
        let silent = (expected as usize).saturating_sub(feedback.host_count());
        let message =
            format!("{confirmed} of {expected} receivers have confirmed; {silent} never reported");
        (self.observer)(&Event::Warning { message });
    }

    fn label(&self, host: &HostSummary) -> String {
        let place = if self.is_this_host(host.address) { ", this host" } else { "" };
        format!("{} ({}{place})", host.address, host.host)
    }

    fn is_this_host(&self, address: IpAddr) -> bool {
        address.is_loopback() || self.own_addresses.contains(&address)
    }
}

fn own_addresses() -> Option<Vec<IpAddr>> {
    let interfaces = interface::list().ok()?;
    Some(interfaces.into_iter().flat_map(|interface| interface.addresses).collect())
}
