//! Listening to the receivers' reports, for `--expect`.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::link::Reply;
use super::roster::{self, Roster};
use super::{Event, Observer, Sender, Status};
use crate::auth::Opener;
use crate::base::lock;
use crate::net::interface;
use crate::wire::{Report, Tsi};

/// How often the status gets the lists of receivers. A change of the offer outdates them without
/// any report.
const LISTING_INTERVAL: Duration = Duration::from_millis(500);

/// How long after the time over which reports are spread it is strange to have had none. It is
/// less than a sender with `--repair` waits for them.
const REPORT_TIME: Duration = Duration::from_secs(3);

pub(super) struct Audience<'a> {
    roster: Roster,
    opener: Option<Opener>,
    /// Whether the run is over when enough receivers have confirmed.
    ends_run: bool,
    /// How long to wait for a first report. Nothing once the warning has been given.
    patience: Option<Duration>,
    /// Since when everything has been on offer, on a link that works.
    offered_at: Option<Instant>,
    observer: &'a Observer,
    status: &'a Mutex<Status>,
}

impl<'a> Audience<'a> {
    /// Nothing unless the job asks for reports.
    pub(super) fn new(
        job: &Sender,
        tsi: Tsi,
        observer: &'a Observer,
        status: &'a Mutex<Status>,
    ) -> Option<Self> {
        let expected = job.options.expect?.get();
        let mut audience = Self {
            roster: Roster::new(tsi, expected),
            opener: job.secret.clone().map(Opener::new),
            ends_run: job.options.watch.is_none(),
            patience: Some(roster::spread(expected) + REPORT_TIME),
            offered_at: None,
            observer,
            status,
        };
        audience.learn_own_addresses();
        Some(audience)
    }

    /// Returns when enough have confirmed, if that is to end the run.
    pub(super) async fn listen(&mut self, replies: &mut mpsc::Receiver<Reply>) {
        let mut listings = tokio::time::interval(LISTING_INTERVAL);
        loop {
            tokio::select! {
                _ = listings.tick() => {
                    self.learn_own_addresses();
                    self.publish();
                    self.warn_of_silence();
                }
                Some(reply) = replies.recv() => {
                    self.hear(reply);
                    if self.ends_run && self.is_satisfied() {
                        return;
                    }
                }
            }
        }
    }

    /// Says who lacks something, if too few have confirmed. Returns whether enough have.
    pub(super) fn conclude(&mut self) -> bool {
        self.publish();
        let is_satisfied = self.is_satisfied();
        if !is_satisfied {
            let revision = lock(self.status).whole_revision;
            for event in self.roster.shortfall(revision) {
                (self.observer)(&event);
            }
        }
        is_satisfied
    }

    fn is_satisfied(&self) -> bool {
        self.roster.outstanding(lock(self.status).whole_revision) == 0
    }

    fn hear(&mut self, Reply { from, mut datagram }: Reply) {
        let plain = match &mut self.opener {
            Some(opener) => opener.open(&mut datagram),
            None => Some(0..datagram.len()),
        };
        let Some(report) = plain.and_then(|range| Report::parse(&datagram[range])) else { return };
        let Status { whole_revision, failures, .. } = *lock(self.status);
        self.roster.set_omitted(failures);
        if let Some(event) = self.roster.hear(from.ip(), report, whole_revision) {
            (self.observer)(&event);
        }
    }

    fn learn_own_addresses(&mut self) {
        if let Ok(interfaces) = interface::list() {
            let addresses = interfaces.into_iter().flat_map(|interface| interface.addresses);
            self.roster.set_own_addresses(addresses.collect());
        }
    }

    fn publish(&mut self) {
        let mut status = lock(self.status);
        self.roster.set_omitted(status.failures);
        status.confirmed = self.roster.names(status.whole_revision, true);
        status.unconfirmed = self.roster.names(status.whole_revision, false);
    }

    fn warn_of_silence(&mut self) {
        let Some(patience) = self.patience.filter(|_| self.roster.is_empty()) else { return };
        let is_on_offer = {
            let status = lock(self.status);
            status.whole_revision.is_some()
                && status.transfer_count > 0
                && !status.sending.is_empty()
        };
        if !is_on_offer {
            self.offered_at = None;
            return;
        }
        if self.offered_at.get_or_insert_with(Instant::now).elapsed() < patience {
            return;
        }
        self.patience = None;
        let message = "no report has come from any receiver; check that one is running with this \
                       --group and the same keys, that it is not --silent, and that no firewall \
                       drops its UDP replies to this host";
        (self.observer)(&Event::Warning { message: message.into() });
    }
}
