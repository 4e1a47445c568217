//! Who has reported what, for `--expect`.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use super::Event;
use crate::base::text::Printable;
use crate::wire::{Report, Tsi};

/// Receivers are remembered up to this many beyond those that are expected.
const MAX_EXTRA: usize = 10_000;

/// The time over which so many receivers are to spread their reports.
pub(crate) fn spread(expected: u32) -> Duration {
    Duration::from_millis(u64::from(expected).clamp(100, 10_000))
}

/// What reports are measured against.
#[derive(Clone, Copy)]
pub(crate) struct OfferState {
    /// The offer's revision, while it is whole.
    pub(crate) whole_revision: Option<u64>,
    /// How many files are left out. With any, no receiver has everything.
    pub(crate) omitted: u64,
    pub(crate) is_empty: bool,
}

pub(crate) struct Roster {
    tsi: Tsi,
    expected: u32,
    /// Cloned hosts share an identifier, and receivers behind one address share that.
    receivers: BTreeMap<(IpAddr, u64), Report>,
    /// A revision, and how many have all of it.
    confirmed: (Option<u64>, u32),
    /// A report from one of these comes from the sender's own host.
    own_addresses: Vec<IpAddr>,
}

impl Roster {
    pub(crate) fn new(tsi: Tsi, expected: u32) -> Self {
        Self {
            tsi,
            expected,
            receivers: BTreeMap::new(),
            confirmed: (None, 0),
            own_addresses: Vec::new(),
        }
    }

    pub(super) fn set_own_addresses(&mut self, addresses: Vec<IpAddr>) {
        self.own_addresses = addresses;
    }

    /// Whether no receiver has reported yet.
    pub(super) fn is_empty(&self) -> bool {
        self.receivers.is_empty()
    }

    fn is_this_host(&self, address: IpAddr) -> bool {
        address.is_loopback() || self.own_addresses.contains(&address)
    }

    /// Returns the news, if there is any.
    pub(crate) fn hear(
        &mut self,
        address: IpAddr,
        report: Report,
        offer: OfferState,
    ) -> Option<Event> {
        let revision = offer.whole_revision;
        let key = (address, report.receiver);
        let is_full = self.receivers.len() >= (self.expected as usize).min(100_000) + MAX_EXTRA;
        let known = self.receivers.get(&key);
        // A late report must not take back a later one.
        if report.tsi != self.tsi || known.map_or(is_full, |known| has_all(known, revision)) {
            return None;
        }
        if self.confirmed.0 != revision {
            self.confirmed = (revision, 0);
        }
        let host = Printable(&report.host).to_string();
        let is_confirmed = has_all(&report, revision);
        self.receivers.insert(key, report);
        self.confirmed.1 += u32::from(is_confirmed);
        is_confirmed.then_some(Event::Confirmed {
            address,
            host,
            this_host: self.is_this_host(address),
            omitted: offer.omitted,
            confirmed: self.confirmed.1,
            expected: self.expected,
        })
    }

    /// How many more receivers must confirm.
    pub(crate) fn outstanding(&self, offer: OfferState) -> u32 {
        let revision = offer.whole_revision;
        self.expected.saturating_sub(if self.confirmed.0 == revision {
            self.confirmed.1
        } else {
            0
        })
    }

    /// Those that have everything, or those that do not.
    pub(super) fn names(&self, offer: OfferState, confirmed: bool) -> Vec<String> {
        let revision = offer.whole_revision;
        let mut names = Vec::new();
        for (&(address, _), report) in &self.receivers {
            let has_everything = has_all(report, revision) && offer.omitted == 0;
            if has_everything == confirmed {
                let place = if self.is_this_host(address) { ", this host" } else { "" };
                names.push(format!("{address} ({}{place})", Printable(&report.host)));
            }
        }
        names
    }

    /// What to say at the end if too few have confirmed.
    pub(super) fn shortfall(&self, offer: OfferState) -> Vec<Event> {
        let revision = offer.whole_revision;
        let lacking = self.receivers.iter().filter(|(_, report)| !has_all(report, revision));
        let unconfirmed = |(&(address, _), report): (&(IpAddr, u64), &Report)| Event::Unconfirmed {
            address,
            host: Printable(&report.host).to_string(),
            have: report.have,
            total: report.total,
        };
        let mut events: Vec<Event> = lacking.map(unconfirmed).collect();
        let silent = (self.expected as usize).saturating_sub(self.receivers.len());
        let (confirmed, expected) = (self.expected - self.outstanding(offer), self.expected);
        events.push(Event::Warning {
            message: format!(
                "{confirmed} of {expected} receivers have confirmed; {silent} never reported"
            ),
        });
        events
    }
}

fn has_all(report: &Report, revision: Option<u64>) -> bool {
    Some(report.revision) == revision && report.total > 0 && report.have == report.total
}
