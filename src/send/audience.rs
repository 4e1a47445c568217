//! Listening to the receivers' reports, for `--expect`.

use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::Duration;

pub(super) use super::roster::OfferState;
use super::roster::{self, Roster};
use super::{Event, Observer, Sender, Status};
use crate::auth::Opener;
use crate::base::lock;
use crate::net::interface;
use crate::wire::{Report, Tsi};

/// The status gets the lists of receivers this often. A change of the offer outdates them without
/// any report.
const LISTING_INTERVAL: Duration = Duration::from_millis(500);
/// This long after the time over which reports are spread, it is strange to have had none. It is
/// less than a sender with `--repair` waits for them.
const REPORT_TIME: Duration = Duration::from_secs(3);

/// A datagram that has come to one of the sender's sockets.
pub(super) struct Reply {
    pub(super) from: SocketAddr,
    pub(super) datagram: Vec<u8>,
}

pub(super) struct Audience {
    roster: Roster,
    opener: Option<Opener>,
    /// Whether the run is meant to end when enough receivers have confirmed.
    ends_run: bool,
    /// A first report is awaited for this long. There is none once the warning has been given.
    patience: Option<Duration>,
    /// Everything has been on offer since this time.
    whole_since: Option<Duration>,
    next_listing: Duration,
    observer: Observer,
}

impl Audience {
    /// Returns nothing unless the sender asks for reports.
    pub(super) fn new(sender: &Sender, tsi: Tsi, observer: Observer) -> Option<Self> {
        let expected = sender.options.expect?.get();
        Some(Self {
            roster: Roster::new(tsi, expected),
            opener: sender.secret.clone().map(Opener::new),
            ends_run: sender.options.watch.is_none(),
            patience: Some(roster::spread(expected) + REPORT_TIME),
            whole_since: None,
            next_listing: Duration::ZERO,
            observer,
        })
    }

    pub(super) fn is_satisfied(&self, offer: OfferState) -> bool {
        self.roster.outstanding(offer) == 0
    }

    pub(super) fn hear(&mut self, reply: Reply, offer: OfferState) {
        let Reply { from, mut datagram } = reply;
        let plain = match &mut self.opener {
            Some(opener) => opener.open(&mut datagram),
            None => Some(0..datagram.len()),
        };
        let Some(report) = plain.and_then(|range| Report::parse(&datagram[range])) else { return };
        if let Some(event) = self.roster.hear(from.ip(), report, offer) {
            (self.observer)(&event);
        }
    }

    pub(super) fn tick(&mut self, now: Duration, offer: OfferState, status: &Mutex<Status>) {
        if now < self.next_listing {
            return;
        }
        self.next_listing = now + LISTING_INTERVAL;
        if let Ok(interfaces) = interface::list() {
            let addresses = interfaces.into_iter().flat_map(|interface| interface.addresses);
            self.roster.set_own_addresses(addresses.collect());
        }
        self.publish(offer, status);
        self.warn_of_silence(now, offer);
    }

    /// Says who lacks something, if the run was meant to end with more confirmations.
    pub(super) fn conclude(&self, offer: OfferState, status: &Mutex<Status>) {
        self.publish(offer, status);
        if self.ends_run && !self.is_satisfied(offer) {
            for event in self.roster.shortfall(offer) {
                (self.observer)(&event);
            }
        }
    }

    fn publish(&self, offer: OfferState, status: &Mutex<Status>) {
        let mut status = lock(status);
        status.confirmed = self.roster.names(offer, true);
        status.unconfirmed = self.roster.names(offer, false);
    }

    fn warn_of_silence(&mut self, now: Duration, offer: OfferState) {
        let Some(patience) = self.patience.filter(|_| self.roster.is_empty()) else { return };
        if offer.whole_revision.is_none() || offer.is_empty {
            self.whole_since = None;
            return;
        }
        if now < *self.whole_since.get_or_insert(now) + patience {
            return;
        }
        self.patience = None;
        let message = "no report has come from any receiver; check that one is running with this \
                       --group and the same keys, that it is not --silent, and that no firewall \
                       drops its UDP replies to this host";
        (self.observer)(&Event::Warning { message: message.into() });
    }
}
