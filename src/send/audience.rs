//! Unsealing the receivers' reports for the [`Steering`], which sets the symbols and the rate, and
//! having the [`RollCall`] tell the user who has what.

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::convoy::{Convoy, Stretch};
use super::core::SenderCore;
use super::feedback::{self, Departures, Feedback, OfferState, RatePolicy};
use super::rate::SharedRate;
use super::roll_call::RollCall;
use super::steering::{NeedPolicy, ReportDatagram, Steering};
use super::{Event, Observer, Sender, Status};
use crate::auth::Opener;
use crate::base::lock;
use crate::wire::Tsi;

/// The user is warned if no report has come this long after the time over which they are spread. A
/// sender with `--repair` waits for longer than this.
const SILENCE_GRACE: Duration = Duration::from_secs(3);

/// A datagram that has come to one of the sender's sockets.
pub(super) struct Reply {
    pub(super) from: SocketAddr,
    pub(super) datagram: Vec<u8>,
}

/// What an audience shares with the rest of the sender.
pub(super) struct Shared {
    pub(super) rate: SharedRate,
    pub(super) departures: Arc<Mutex<Departures>>,
    pub(super) observer: Observer,
    pub(super) status: Arc<Mutex<Status>>,
}

pub(super) struct Audience {
    steering: Steering,
    roll_call: RollCall,
    opener: Option<Opener>,
    /// Whether the run is meant to end when enough receivers have confirmed.
    ends_run: bool,
    /// A first report is awaited for this long. There is none once the warning has been given.
    patience: Option<Duration>,
    /// Everything has been on offer since this time.
    whole_since: Option<Duration>,
    departures: Arc<Mutex<Departures>>,
    observer: Observer,
}

impl Audience {
    pub(super) fn new(sender: &Sender, tsi: Tsi, rate_policy: RatePolicy, shared: Shared) -> Self {
        let options = &sender.options;
        let expected = options.expect.map(|expected| expected.get());
        let need_policy = if options.compat {
            NeedPolicy::Ignore
        } else {
            NeedPolicy::Follow { idle_rate: options.idle_rate }
        };
        Self {
            steering: Steering::new(
                Feedback::new(tsi, expected, rate_policy),
                need_policy,
                shared.rate,
            ),
            roll_call: RollCall::new(shared.observer.clone(), shared.status),
            opener: sender.secret.clone().map(Opener::new),
            ends_run: expected.is_some() && options.watch.is_none(),
            patience: Some(feedback::spread(expected) + SILENCE_GRACE),
            whole_since: None,
            departures: shared.departures,
            observer: shared.observer,
        }
    }

    pub(super) fn is_satisfied(&self, offer: OfferState) -> bool {
        self.steering.feedback().is_satisfied(offer)
    }

    pub(super) fn hear(
        &mut self,
        now: Duration,
        reply: Reply,
        offer: OfferState,
        core: &mut SenderCore,
    ) {
        let Reply { from, mut datagram } = reply;
        let plain = match &mut self.opener {
            Some(opener) => opener.open(&mut datagram),
            None => Some(0..datagram.len()),
        };
        let Some(plain) = plain else { return };
        let report = ReportDatagram { from: from.ip(), bytes: &datagram[plain] };
        let confirmed = self.steering.hear(now, report, &lock(&self.departures), offer, core);
        if let Some(host) = confirmed {
            self.roll_call.tell_of_confirmation(host, self.steering.feedback(), offer);
        }
    }

    /// Brings the rate, the core and the status up to date, if that is due.
    pub(super) fn tick(&mut self, now: Duration, offer: OfferState, core: &mut SenderCore) {
        self.steering.tick(now, offer, core);
        self.roll_call.tick(now, self.steering.feedback(), offer);
        self.warn_of_silence(now, offer);
    }

    /// Tells the convoy how its receivers stand, and the user of those that it drops.
    pub(super) fn update_convoy(
        &mut self,
        now: Duration,
        convoy: &mut Convoy,
        on_offer: &Stretch,
        offer: OfferState,
    ) {
        let feedback = self.steering.feedback_mut();
        let dropped = convoy.update(now, feedback.stream_standings(now, offer), on_offer);
        feedback.set_quorum(convoy.len());
        for host in dropped.into_iter().filter_map(|id| feedback.drop_from_stream(id, offer)) {
            (self.observer)(&Event::Dropped { address: host.address, host: host.host });
        }
    }

    /// Says who lacks something, if the run was meant to end with more confirmations.
    pub(super) fn conclude(&self, offer: OfferState) {
        self.roll_call.publish(self.steering.feedback(), offer);
        if self.ends_run && !self.is_satisfied(offer) {
            self.roll_call.tell_of_shortfall(self.steering.feedback(), offer);
        }
    }

    fn warn_of_silence(&mut self, now: Duration, offer: OfferState) {
        let Some(patience) = self.patience.filter(|_| self.steering.feedback().host_count() == 0)
        else {
            return;
        };
        if !offer.is_whole || offer.is_empty {
            self.whole_since = None;
            return;
        }
        let whole_since = *self.whole_since.get_or_insert(now);
        if now < whole_since + patience {
            return;
        }
        self.patience = None;
        let message = "no report has come from any receiver; check that one is running with this \
                       --group and the same keys, that it is not --silent, and that no firewall \
                       drops its UDP replies to this host";
        (self.observer)(&Event::Warning { message: message.into() });
    }
}
