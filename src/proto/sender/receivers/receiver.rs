//! What a sender knows of one run of one receiver.

use std::net::IpAddr;
use std::time::Duration;

use super::progress_clock::{ProgressClock, ProgressSample};
use super::slowness::Slowness;
use crate::base::text::{self, Printable};
use crate::event::{HostState, HostStatus, ReceiverProgress};
use crate::proto::sender::congestion::{Controller, Path};
use crate::proto::sender::destination::ChannelId;
use crate::proto::sender::schedule::{Departure, RepairRequest};
use crate::wire::report::{Condition, HostActivity, Placed, Reason, ReportId, RunId};
use crate::wire::{Report, Toi};

/// A receiver's request holds for this many of its intervals, so that it outlasts a few lost reports,
/// and for at least this long, so that it outlasts a hiccup.
const LIFETIME_INTERVALS: u32 = 5;
const MIN_LIFETIME: Duration = Duration::from_millis(400);
/// A gap between two reports counts for at most this, and each later report leaves this share of it.
const MAX_GAP: Duration = Duration::from_secs(3);
const GAP_KEPT: f64 = 0.8;
/// A receiver counts as present for this many of its intervals, and for at least this long. One
/// that has nothing to say reports only every second or two.
const PRESENT_INTERVALS: u32 = 10;
const MIN_PRESENT: Duration = Duration::from_secs(5);
/// A host that has been silent for this long is served at the idle rate until it reports again.
pub(super) const ABSENCE_TIME: Duration = Duration::from_secs(60);

/// A receiver that was stopped is waited for this long, in case it is only being restarted.
const RESTART_TIME: Duration = Duration::from_secs(3);
/// Less loss than this is not worth naming as a reason.
const NOTABLE_LOSS: f64 = 0.01;

/// The receivers with one number sort together, since they may be runs of one receiver.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ReceiverId {
    pub(super) number: u64,
    pub(super) run: RunId,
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
    /// Whether receivers may find that they hold much of it already.
    pub(crate) may_be_held: bool,
}

/// A report, and what the sender knows about it.
pub(super) struct Heard {
    pub(super) now: Duration,
    /// The same moment by the clock of departures, which goes on while the links are down.
    pub(super) link_time: Duration,
    pub(super) address: IpAddr,
    pub(super) report: Report,
    /// The channel that it has come through. A dialled one counts only if the report names a recent packet of it.
    pub(super) channel: Option<ChannelId>,
    /// If the receiver is new to that channel, it is taken to manage this many bits a second.
    pub(super) initial_limit: f64,
    /// The departure of the packet that it names, if it names one that we know of.
    pub(super) departure: Option<Departure>,
    /// The number of the channel's last packet that has left.
    pub(super) last_number: u64,
    /// The next report is due in about this time.
    pub(super) interval: Duration,
}

/// A receiver's word that it has all of one revision of the offer.
#[derive(Clone, Copy)]
pub(super) struct Confirmation {
    revision: u64,
    time: Duration,
    /// Whether the user has been told of it.
    is_announced: bool,
    /// Whether an earlier run of the receiver gave it.
    is_inherited: bool,
}

pub(super) struct RemoteReceiver {
    id: ReceiverId,
    /// Receivers are numbered in the order in which they first reported.
    serial: u64,
    address: IpAddr,
    /// Whether it runs on the sender's own host.
    is_local: bool,
    /// The name is printable.
    name: String,
    last_report: Option<ReportId>,
    revision: u64,
    have: u32,
    total: u32,
    held_bytes: Option<u64>,
    /// Receivers of version 0.1.0 give none.
    condition: Option<Condition>,
    confirmation: Option<Confirmation>,
    placed: Placed,
    /// Whether it has compared something since it last had everything.
    is_updating: bool,
    is_failure_announced: bool,
    follows_stream: bool,
    /// A stream has gone on without it, so nothing more is sent for it.
    is_dropped: bool,
    /// Its reports come through this, and its needs are served there.
    channel: Option<ChannelId>,
    /// The last packet that a report has taken into account.
    last_packet: Departure,
    /// Whether it could leave the group for a channel of its own.
    can_dial: bool,
    slowness: Slowness,
    /// Whether its needs say all that it lacks. A report without detail lists none.
    lists_needs: bool,
    lacks_fdt: bool,
    /// Whether it lacked data by its last report, and when that report's request lapses.
    lacks_data: bool,
    request_expiry: Duration,
    /// The longest time lately from such a report to the next.
    longest_gap: Duration,
    last_heard: Duration,
    progress_clock: ProgressClock,
    needs_data_until: Duration,
    present_until: Duration,
    path: Path,
    controller: Controller,
}

impl RemoteReceiver {
    pub(super) fn new(id: ReceiverId, serial: u64, heard: &Heard, is_local: bool) -> Self {
        Self {
            id,
            serial,
            address: heard.address,
            is_local,
            name: String::new(),
            last_report: None,
            revision: 0,
            have: 0,
            total: 0,
            held_bytes: None,
            condition: None,
            confirmation: None,
            placed: Placed::default(),
            is_updating: false,
            is_failure_announced: false,
            follows_stream: false,
            is_dropped: false,
            channel: None,
            last_packet: Departure::default(),
            can_dial: false,
            slowness: Slowness::default(),
            lists_needs: false,
            lacks_fdt: false,
            lacks_data: false,
            request_expiry: Duration::ZERO,
            longest_gap: Duration::ZERO,
            last_heard: heard.now,
            progress_clock: ProgressClock::new(heard.now),
            needs_data_until: Duration::ZERO,
            present_until: Duration::ZERO,
            path: Path::default(),
            controller: Controller::new(heard.initial_limit),
        }
    }

    /// Whether a later report has overtaken this one, or it is a copy.
    pub(super) fn is_outdated(&self, heard: &Heard, offer: OfferState) -> bool {
        match (heard.report.standing(), heard.departure) {
            (Some(standing), _) => {
                self.last_report.is_some_and(|last| last.is_at_least(standing.id))
            }
            (None, Some(departure)) => departure.order() < self.last_packet.order(),
            // Nothing orders such reports, so none may take back a confirmation.
            (None, None) => self.has_all(offer),
        }
    }

    /// Takes a report that is not outdated, and returns what it asks for.
    pub(super) fn handle_report(
        &mut self,
        heard: Heard,
        offer: OfferState,
    ) -> Option<RepairRequest> {
        if self.lacks_data {
            let gap = heard.now.saturating_sub(self.last_heard).min(MAX_GAP);
            self.longest_gap = gap.max(self.longest_gap.mul_f64(GAP_KEPT));
        }
        self.note_standing(&heard, offer);
        if heard.channel.is_some() && heard.channel != self.channel {
            self.channel = heard.channel;
            self.path = Path::default();
            self.controller = Controller::new(heard.initial_limit);
            self.slowness = Slowness::default();
        }
        let Heard { now, report, departure, last_number, interval, .. } = heard;
        self.lists_needs = false;
        self.lacks_data = false;
        self.needs_data_until = now;
        // Reports that are lost make those that come seem further apart.
        let interval = interval.max(self.longest_gap / 2);
        let detail = report.detail?;
        self.held_bytes = Some(detail.held_bytes);
        self.follows_stream = detail.follows_stream;
        self.can_dial = detail.can_dial;
        self.lacks_fdt = detail.wants_carousel;
        self.placed = detail.placed.clone();
        let departure = departure.filter(|_| !self.is_dropped)?;
        self.last_packet = departure;
        // One that compares has no use for the carousel yet, even if some objects are unknown to it.
        self.lists_needs =
            !detail.wants_carousel || self.activity() == Some(HostActivity::Comparing);
        let lifetime = (interval * LIFETIME_INTERVALS).max(MIN_LIFETIME);
        self.lacks_data =
            !detail.needs.is_empty() || self.activity() == Some(HostActivity::Collecting);
        self.request_expiry = now + lifetime;
        if !detail.needs.is_empty() {
            self.needs_data_until = now + lifetime;
        }
        if let Some(sample) = self.path.measure(departure, &detail) {
            self.controller.update(now, &sample, last_number);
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

    fn note_standing(&mut self, heard: &Heard, offer: OfferState) {
        let Heard { now, ref report, .. } = *heard;
        if let Some(standing) = report.standing() {
            self.address = heard.address;
            self.last_report = Some(standing.id);
            self.condition = Some(standing.condition);
        }
        let is_excused = match self.activity() {
            Some(activity) => !matches!(activity, HostActivity::Collecting | HostActivity::Failed),
            None => !offer.is_whole,
        };
        let progress = ProgressSample {
            has_more_objects: report.have > self.have,
            held_bytes: report.detail.as_ref().map(|detail| detail.held_bytes),
            is_excused,
            has_trouble: self.reason().is_some(),
        };
        self.progress_clock.update(now, progress);
        self.name = Printable(&report.host).to_string();
        self.revision = report.revision;
        self.have = report.have;
        self.total = report.total;
        self.last_heard = now;
        self.present_until = if self.has_left() {
            now
        } else {
            now + (heard.interval * PRESENT_INTERVALS).max(MIN_PRESENT)
        };
        let is_confirming = report.total > 0 && report.have == report.total;
        self.confirmation.take_if(|known| {
            known.revision != report.revision || !is_confirming && !known.is_inherited
        });
        if is_confirming {
            let new = Confirmation {
                revision: report.revision,
                time: now,
                is_announced: false,
                is_inherited: false,
            };
            self.confirmation.get_or_insert(new).is_inherited = false;
        }
        self.is_updating = !is_confirming
            && (self.is_updating || self.activity() == Some(HostActivity::Comparing));
        self.is_failure_announced &= !is_confirming;
    }

    /// Goes on from an earlier run of the same receiver.
    pub(super) fn inherit(&mut self, confirmation: Option<Confirmation>) {
        self.confirmation = confirmation.map(|given| Confirmation { is_inherited: true, ..given });
    }

    /// The earlier run has turned out to be another receiver.
    pub(super) fn disinherit(&mut self) {
        self.confirmation.take_if(|confirmation| confirmation.is_inherited);
    }

    pub(super) fn confirmation(&self) -> Option<Confirmation> {
        self.confirmation
    }

    /// Returns true once for each confirmation.
    pub(super) fn take_new_confirmation(&mut self, offer: OfferState) -> bool {
        self.has_all(offer)
            && self.confirmation.as_mut().is_some_and(|confirmation| {
                !std::mem::replace(&mut confirmation.is_announced, true)
            })
    }

    /// Returns the reason for a failure once, and then not again until it has had everything.
    pub(super) fn take_new_failure(&mut self) -> Option<Reason> {
        self.reason().filter(|_| !std::mem::replace(&mut self.is_failure_announced, true))
    }

    fn activity(&self) -> Option<HostActivity> {
        self.condition.map(|condition| condition.state)
    }

    pub(super) fn reason(&self) -> Option<Reason> {
        self.condition?.reason
    }

    pub(super) fn has_left(&self) -> bool {
        self.condition.is_some_and(|condition| condition.is_leaving)
    }

    /// Whether it has said that it cannot take this offer.
    pub(super) fn has_failed(&self, offer: OfferState) -> bool {
        self.activity() == Some(HostActivity::Failed)
            && (self.revision == offer.revision || self.has_left())
    }

    /// Whether it is of no use to wait for it any longer.
    pub(super) fn is_settled(
        &self,
        now: Duration,
        offer: OfferState,
        drop_after: Duration,
    ) -> bool {
        if self.has_all(offer) {
            true
        } else if self.has_left() {
            self.reason() != Some(Reason::Stopped) || now >= self.last_heard + RESTART_TIME
        } else {
            self.is_dropped
                || self.has_failed(offer)
                || now >= self.progress_clock.last_progress() + drop_after
        }
    }

    /// How far it has all of a stream, if it has taken one from its start.
    pub(super) fn stream_position(&self) -> Option<u64> {
        self.held_bytes.filter(|_| self.follows_stream && !self.is_dropped)
    }

    pub(super) fn drop_from_stream(&mut self) {
        self.is_dropped = true;
        self.needs_data_until = Duration::ZERO;
    }

    pub(super) fn summary(&self, now: Duration, offer: OfferState) -> ReceiverProgress {
        ReceiverProgress {
            address: self.address,
            host: self.name.clone(),
            id: format!("{:016x}", self.id.number),
            this_host: self.is_local,
            has_all: self.has_all(offer),
            have: self.have,
            total: self.total,
            progress: self.progress(offer),
            bits_per_second: self.delivery_rate(now),
            loss: self.path.loss(),
        }
    }

    /// `start` is when the files began to be sent.
    pub(super) fn status(&self, now: Duration, offer: OfferState, start: Duration) -> HostStatus {
        let percent = (100.0 * self.progress(offer)).floor();
        let has_nothing_to_get = offer.is_empty && offer.omitted == 0 && self.is_present(now);
        let (state, reason) = if self.has_all(offer) && offer.omitted > 0 {
            (
                HostState::Incomplete,
                Some(format!("the sender left out {}", text::count(offer.omitted, "file"))),
            )
        } else if self.has_all(offer) || has_nothing_to_get {
            (HostState::Ok, None)
        } else if let Some(reason) = self.reason() {
            (HostState::Failed, Some(reason.to_string()))
        } else if !self.is_present(now) {
            let silence = text::duration(now.saturating_sub(self.last_heard));
            (HostState::Silent, Some(format!("{percent}%, last heard {silence} ago")))
        } else {
            (HostState::Incomplete, Some(format!("{percent}%{}", self.describe_work())))
        };
        let confirmation = self.confirmation.filter(|_| self.has_all(offer));
        HostStatus {
            host: self.name.clone(),
            address: Some(self.address),
            state,
            reason,
            progress: self.progress(offer),
            bits_per_second: self.delivery_rate(now),
            seconds: confirmation
                .map(|confirmation| confirmation.time.saturating_sub(start).as_secs_f64()),
        }
    }

    fn describe_work(&self) -> String {
        match self.activity() {
            _ if self.is_dropped => ", given up".into(),
            Some(HostActivity::Comparing) => ", comparing with what it has".into(),
            Some(HostActivity::Verifying) => ", verifying".into(),
            Some(HostActivity::RunningCommand) => ", running its command".into(),
            _ if self.path.loss() >= NOTABLE_LOSS => {
                format!(", losing {:.0}% of packets", 100.0 * self.path.loss())
            }
            _ => String::new(),
        }
    }

    fn delivery_rate(&self, now: Duration) -> u64 {
        if self.is_present(now) { self.path.delivery_rate() } else { 0 }
    }

    pub(super) fn id(&self) -> ReceiverId {
        self.id
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn address(&self) -> IpAddr {
        self.address
    }

    pub(super) fn is_local(&self) -> bool {
        self.is_local
    }

    pub(super) fn serial(&self) -> u64 {
        self.serial
    }

    pub(super) fn channel(&self) -> Option<ChannelId> {
        self.channel
    }

    pub(super) fn last_packet(&self) -> Departure {
        self.last_packet
    }

    /// Weighs its last report against the group's least rate. Returns whether it has just been found too slow for that.
    pub(super) fn judge_slowness(&mut self, now: Duration, min_rate: u64) -> bool {
        if !self.can_dial {
            self.slowness = Slowness::default();
        }
        let was_dismissed = self.is_dismissed();
        if self.can_dial && self.needs_data(now) {
            self.slowness.update(now, &self.controller, &self.path, min_rate);
        }
        self.is_dismissed() && !was_dismissed
    }

    /// Whether it is to leave the group, which does nothing more for it.
    pub(super) fn is_dismissed(&self) -> bool {
        self.slowness.is_too_slow()
    }

    pub(super) fn last_heard(&self) -> Duration {
        self.last_heard
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn controller_mut(&mut self) -> &mut Controller {
        &mut self.controller
    }

    pub(super) fn controller(&self) -> &Controller {
        &self.controller
    }

    /// Whether all of the offer, which is whole, is in place.
    pub(super) fn has_all(&self, offer: OfferState) -> bool {
        offer.is_whole
            && self.confirmation.is_some_and(|confirmation| confirmation.revision == offer.revision)
    }

    pub(super) fn is_present(&self, now: Duration) -> bool {
        now < self.present_until
    }

    /// Whether it needs no more packets, and is still at work.
    pub(super) fn is_finishing(&self, now: Duration) -> bool {
        self.is_present(now)
            && matches!(
                self.activity(),
                Some(HostActivity::Verifying | HostActivity::RunningCommand)
            )
    }

    pub(super) fn is_updating(&self) -> bool {
        self.is_updating
    }

    /// Whether some object has not been described to it.
    pub(super) fn lacks_fdt(&self) -> bool {
        self.lacks_fdt
    }

    pub(super) fn gives_detail(&self) -> bool {
        self.held_bytes.is_some()
    }

    pub(super) fn needs_data(&self, now: Duration) -> bool {
        now < self.needs_data_until
    }

    /// Whether it has no use for the carousel: it has everything, says what it needs, or is gone.
    pub(super) fn is_served(&self, now: Duration, offer: OfferState) -> bool {
        self.has_all(offer)
            || self.is_present(now) && self.lists_needs && !self.is_overdue(now)
            || self.has_left()
            || self.is_dropped
            || now >= self.last_heard + ABSENCE_TIME
    }

    pub(super) fn has_placed(&self, toi: Toi) -> bool {
        self.placed.contains(toi)
    }

    /// Whether it needed data when it was last heard, and that request has lapsed.
    pub(super) fn is_overdue(&self, now: Duration) -> bool {
        self.lacks_data && !self.is_dropped && now >= self.request_expiry
    }

    /// The share of the offer that it has, from 0 to 1.
    fn progress(&self, offer: OfferState) -> f64 {
        match self.held_bytes {
            _ if self.has_all(offer) => 1.0,
            Some(bytes) => (bytes as f64 / offer.bytes.max(1) as f64).min(1.0),
            None => (f64::from(self.have) / f64::from(self.total.max(1))).min(1.0),
        }
    }
}
