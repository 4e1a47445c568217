//! What a sender knows of one receiver.

use std::net::IpAddr;
use std::time::Duration;

use crate::base::text::Printable;
use crate::event::ReceiverSummary;
use crate::proto::sender::congestion::{Controller, Path};
use crate::proto::sender::schedule::{Departure, RepairRequest};
use crate::wire::Report;

/// A receiver's request holds for this many of its intervals, so that it outlasts a few lost reports,
/// and for at least this long, so that it outlasts a hiccup.
const LIFETIME_INTERVALS: u32 = 5;
const MIN_LIFETIME: Duration = Duration::from_millis(400);
/// A receiver counts as present for this many of its intervals, and for at least this long. One
/// that has nothing to say reports only every second or two.
const PRESENT_INTERVALS: u32 = 10;
const MIN_PRESENT: Duration = Duration::from_secs(5);

/// Cloned hosts share a number, and receivers behind one address share that.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ReceiverId {
    pub(super) address: IpAddr,
    pub(super) number: u64,
}

/// What reports are measured against.
#[derive(Clone, Copy)]
pub(crate) struct OfferState {
    pub(crate) revision: u64,
    pub(crate) is_whole: bool,
    /// How many files are left out. With any, no receiver has everything.
    pub(crate) omitted: u64,
    pub(crate) bytes: u64,
    pub(crate) is_empty: bool,
}

/// A report, and what the sender knows about it.
pub(super) struct Heard {
    pub(super) now: Duration,
    pub(super) report: Report,
    /// The departure of the packet that it names, if it names one that we know of.
    pub(super) departure: Option<Departure>,
    /// The number of the last packet that has left.
    pub(super) last_number: u64,
    /// The next report is due in about this time.
    pub(super) interval: Duration,
}

pub(super) struct RemoteReceiver {
    /// Hosts are numbered in the order in which they first reported.
    serial: u64,
    /// Whether it runs on the sender's own host.
    is_local: bool,
    /// The name is printable.
    name: String,
    revision: u64,
    have: u32,
    total: u32,
    held_bytes: Option<u64>,
    follows_stream: bool,
    /// A stream has gone on without it, so what it reports no longer counts.
    is_dropped: bool,
    /// The last packet that a report has taken into account.
    sequence: u64,
    /// Whether its needs say all that it lacks. Those of the earliest receivers say nothing.
    lists_needs: bool,
    needs_data_until: Duration,
    present_until: Duration,
    path: Path,
    controller: Controller,
}

impl RemoteReceiver {
    /// Until more is known, the host is taken to manage `rate` bits a second.
    pub(super) fn new(serial: u64, is_local: bool, rate: f64) -> Self {
        Self {
            serial,
            is_local,
            name: String::new(),
            revision: 0,
            have: 0,
            total: 0,
            held_bytes: None,
            follows_stream: false,
            is_dropped: false,
            sequence: 0,
            lists_needs: false,
            needs_data_until: Duration::ZERO,
            present_until: Duration::ZERO,
            path: Path::default(),
            controller: Controller::new(rate),
        }
    }

    /// Takes a report, unless a later one has overtaken it, and returns what it asks for.
    pub(super) fn handle_report(
        &mut self,
        heard: Heard,
        offer: OfferState,
    ) -> Option<RepairRequest> {
        let Heard { now, report, departure, last_number, interval } = heard;
        let is_outdated = match departure {
            Some(departure) => departure.number < self.sequence,
            // Nothing orders such reports, so none may take back a confirmation.
            None => self.has_all(offer),
        };
        if is_outdated || self.is_dropped {
            return None;
        }
        self.name = Printable(&report.host).to_string();
        self.revision = report.revision;
        self.have = report.have;
        self.total = report.total;
        self.present_until = now + (interval * PRESENT_INTERVALS).max(MIN_PRESENT);
        self.lists_needs = false;

        let detail = report.detail?;
        let departure = departure?;
        self.held_bytes = Some(detail.held_bytes);
        self.follows_stream = detail.follows_stream;
        self.sequence = departure.number;
        self.lists_needs = !detail.wants_carousel;
        let lifetime = (interval * LIFETIME_INTERVALS).max(MIN_LIFETIME);
        let needs_data = !detail.needs.is_empty();
        self.needs_data_until = if needs_data { now + lifetime } else { now };
        if let Some(sample) = self.path.measure(departure, &detail) {
            self.controller.update(&sample, last_number);
        }
        Some(RepairRequest {
            receiver: self.serial,
            packet_number: departure.number,
            needs: detail.needs,
            loss: self.path.loss(),
            interval,
            lifetime,
        })
    }

    /// How far it has all of a stream, if it has taken one from its start.
    pub(super) fn stream_position(&self) -> Option<u64> {
        self.held_bytes.filter(|_| self.follows_stream && !self.is_dropped)
    }

    pub(super) fn drop_from_stream(&mut self) {
        self.is_dropped = true;
        self.needs_data_until = Duration::ZERO;
        self.present_until = Duration::ZERO;
    }

    pub(super) fn summary(&self, id: ReceiverId, offer: OfferState) -> ReceiverSummary {
        ReceiverSummary {
            address: id.address,
            host: self.name.clone(),
            id: format!("{:016x}", id.number),
            this_host: self.is_local,
            has_all: self.has_all(offer),
            have: self.have,
            total: self.total,
            progress: self.progress(offer),
            bits_per_second: self.path.delivery_rate(),
            loss: self.path.loss(),
        }
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn controller(&self) -> &Controller {
        &self.controller
    }

    /// Whether all of the offer, which is whole, is in place.
    pub(super) fn has_all(&self, offer: OfferState) -> bool {
        offer.is_whole
            && self.revision == offer.revision
            && self.total > 0
            && self.have == self.total
    }

    pub(super) fn is_present(&self, now: Duration) -> bool {
        now < self.present_until
    }

    pub(super) fn needs_data(&self, now: Duration) -> bool {
        now < self.needs_data_until
    }

    /// Whether it has no use for the carousel: it has everything, or says what it needs.
    pub(super) fn is_served(&self, now: Duration, offer: OfferState) -> bool {
        self.has_all(offer) || self.is_present(now) && self.lists_needs
    }

    /// The share of the offer that it has, from 0 to 1.
    pub(super) fn progress(&self, offer: OfferState) -> f64 {
        match self.held_bytes {
            _ if self.has_all(offer) => 1.0,
            Some(bytes) => (bytes as f64 / offer.bytes.max(1) as f64).min(1.0),
            None => (f64::from(self.have) / f64::from(self.total.max(1))).min(1.0),
        }
    }
}
