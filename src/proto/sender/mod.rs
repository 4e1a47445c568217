//! The sender's state machine.
//!
//! Changes of the source, datagrams, news of the [send queues](SendQueues), failed reads and the time go
//! in through the `handle_` methods of [`Sender`]. Spans of symbols, FDT packets, events, requests to
//! the source and the next deadline come out of the `poll_` methods. The driver reads, encodes and
//! seals.
//!
//! | Part | Knows |
//! |---|---|
//! | [`offer`] | the objects, and the [`fdt`] that describes them |
//! | [`channel`] | for each way to some receivers: the rate, the [`schedule`] of symbols, and the sent packets |
//! | [`listener`] | who has dialled the listening port |
//! | [`receivers`] | who has what, and through [`congestion`] how fast each can take it |
//! | [`stream`] | how far a stream may run ahead |
//! | [`removal`] | when a hot folder's file is sent |
//! | [`announcer`] | what the user has been told of the offer |
//! | [`ending`] | how near the run is to its end |

mod announcer;
mod change;
mod channel;
mod clock;
mod congestion;
mod destination;
mod ending;
mod fdt;
mod hosts;
mod listener;
mod offer;
mod outbox;
mod profile;
mod receivers;
mod removal;
mod schedule;
mod send_queue;
mod settings;
mod stream;
mod stream_limits;

use std::sync::Arc;
use std::time::Duration;

use announcer::{Announcer, announce_repair};
pub(crate) use change::{
    Change, Content, Delta, Hashed, IndexOutcome, IndexTask, Item, ItemId, ItemObject, Members,
    RecordUpdate, SourceRequest, StoredIndex, Unreadable,
};
use channel::Channels;
pub(crate) use channel::{Channel, Transmit};
use clock::SessionClock;
pub(crate) use destination::{ChannelId, ChannelKind, Origin, Peer};
use ending::Ending;
pub(crate) use ending::{Cause, Conclusion};
pub(crate) use fdt::{FdtPacket, SignatureRequest};
pub(crate) use hosts::HostList;
use listener::Listener;
#[cfg(test)]
pub(crate) use listener::MAX_DIALLED_CHANNELS;
use offer::{Object, Offer, Totals};
pub(crate) use offer::{ObjectChange, SourceObject};
use outbox::Outbox;
pub use profile::BlockOrder;
#[cfg(any(test, fuzzing))]
pub(crate) use profile::LINK_HEADERS;
pub(crate) use profile::{CodingChoice, MAX_BLOCK_BYTES, Profile};
pub(crate) use receivers::IncomingReport;
use receivers::{OfferState, ReceiverSet};
use removal::Removals;
pub(crate) use schedule::{BlockInSession, INTERLEAVED_BLOCKS, SPARE_SYMBOLS, Span, SymbolLimit};
#[cfg(any(test, fuzzing))]
pub(crate) use send_queue::Outgoing;
pub(crate) use send_queue::{Batch, Burst, Hop, LinkCheck, SendQueues, SentTotals};
pub(crate) use settings::{
    Patience, Policy, RateChoice, RatePolicy, Repair, RunKind, Settings, Until,
};
use stream::Stream;
pub(crate) use stream_limits::StreamLimits;

use crate::auth::{Opener, Signature, SigningKey};
use crate::base::time::Now;
use crate::base::units::Rate;
use crate::event::{SendEvent, SendStatus};
use crate::wire::dial::{Answer, Message};
use crate::wire::report::Need;
use crate::wire::{InstanceId, Toi};

pub(crate) struct Sender {
    settings: Settings,
    clock: SessionClock,
    offer: Offer,
    channels: Channels,
    listener: Option<Listener>,
    receivers: ReceiverSet,
    stream: Option<Stream>,
    removals: Option<Removals>,
    announcer: Announcer,
    ending: Ending,
    is_out_of_tois: bool,
    is_paused: bool,
    /// The driver has yet to take these.
    object_changes: Vec<ObjectChange>,
    outbox: Outbox,
}

impl Sender {
    pub(crate) fn new(settings: Settings, now: Now) -> Self {
        let policy = &settings.policy;
        let mut outbox = Outbox::default();
        let stream = match policy.kind {
            RunKind::Stream(limits) => Some(Stream::new(limits, policy.until, &mut outbox)),
            RunKind::Files { .. } | RunKind::HotFolder { .. } => None,
        };
        Self {
            clock: SessionClock::new(now),

            offer: Offer::new(&settings),
            channels: Channels::new(&settings),
            listener: policy.listens.then(|| Listener::new(&settings)),
            receivers: ReceiverSet::new(&settings),
            stream,
            removals: (policy.removes_sources() || policy.sends_each_file_once())
                .then(|| Removals::new(policy.resend_time)),
            announcer: Announcer::default(),
            ending: Ending::default(),
            is_out_of_tois: false,
            is_paused: false,
            object_changes: Vec::new(),
            outbox,
            settings,
        }
    }

    pub(crate) fn handle_change(&mut self, change: Change) {
        match change {
            Change::Offer(item) => self.add_item(*item),
            Change::Part { item, content, object } => {
                self.is_out_of_tois |= self.offer.add_part(item, content, object).is_err();
            }
            Change::Manifest(item, members) => {
                self.note_growth();
                self.is_out_of_tois |= self.offer.add_manifest(*item, members).is_err();
            }
            Change::Digest { item, size, hashed } => {
                self.offer.amend(item, |file| {
                    file.size = Some(size);
                    file.sha256 = Some(hashed.sha256);
                    file.zero_bytes = file.zero_bytes.max(hashed.zero_bytes);
                });
                if let Some(removals) = &mut self.removals {
                    removals.handle_digest(item);
                }
            }
            Change::StreamEnd { size, sha256 } => {
                for segment in self.stream.iter().flat_map(Stream::segments) {
                    self.offer.amend(segment, |file| {
                        file.size = Some(size);
                        file.sha256 = Some(sha256);
                    });
                }
            }
            Change::HasZeros(item) => self.request_index(item),
            Change::Index { item, outcome } => self.offer.handle_index(item, outcome),
            Change::Attributes { item, attributes } => self.offer.set_attributes(item, attributes),
            Change::Record(update) => self.offer.fdt_mut().update_record(&update),
            Change::Omitted(files) => self.offer.set_omitted(files),
            Change::Readable(item) => self.offer.resume(item),
            Change::Withdraw(item) => {
                self.offer.withdraw(item);
                if let Some(removals) = &mut self.removals {
                    removals.forget(item);
                }
            }
            Change::Whole(is_whole) => {
                self.offer.set_whole(is_whole);
                self.announcer.announce_offer(
                    &self.offer,
                    self.receivers.rate(),
                    &self.settings,
                    &mut self.outbox,
                );
            }
            Change::OneFile(is_one_file) => self.offer.fdt_mut().set_one_file(is_one_file),
            Change::Abandon => {
                self.ending.abandon(&mut self.channels, &mut self.offer, &self.settings)
            }
        }
        self.receivers.handle_change();
        self.follow_offer();
    }

    /// Takes other rates, hosts or another key. Nothing that was sent is sent again for that.
    pub(crate) fn reconfigure(
        &mut self,
        policy: Policy,
        hosts: Option<Arc<HostList>>,
        key: Option<Arc<SigningKey>>,
    ) {
        let policy = Policy { had_feedback: self.has_feedback(), ..policy };
        // The key is kept if it is the same, since requests for signatures lapse with it.
        let key = if key == self.settings.key { self.settings.key.take() } else { key };
        self.settings = Settings { policy, hosts, key, ..self.settings.clone() };
        self.offer.fdt_mut().follow(&self.settings);
        self.receivers.follow(&self.settings);
        // A sender that asks for no reports makes no plans.
        if let RatePolicy::Fixed(rate) = self.settings.rate_policy()
            && !self.has_feedback()
        {
            self.channels.for_each(|channel| channel.set_rates(rate, channel.background()));
        }
    }

    /// In a pause, only the offer goes, and no time passes for hosts or repair.
    pub(crate) fn set_paused(&mut self, is_paused: bool) {
        if is_paused != self.is_paused {
            self.is_paused = is_paused;
            self.offer.fdt_mut().set_paused(is_paused);
            self.outbox.emit(if is_paused { SendEvent::Paused {} } else { SendEvent::Resumed {} });
        }
    }

    /// Takes the answer to [`Self::poll_signature_request`].
    pub(crate) fn handle_signature(&mut self, instance: InstanceId, signature: Signature) {
        self.offer.fdt_mut().handle_signature(instance, signature);
    }

    pub(crate) fn poll_signature_request(&mut self) -> Option<SignatureRequest> {
        self.offer.fdt_mut().poll_request()
    }

    pub(crate) fn awaits_signature(&self) -> bool {
        self.offer.fdt().awaits_signature()
    }

    pub(crate) fn has_feedback(&self) -> bool {
        self.settings.policy.has_feedback()
    }

    /// Takes a datagram that has come to one of the sender's sockets. With `is_local` it is from the
    /// sender's own host. Returns the answer that is to go back, if it is a hello.
    pub(crate) fn handle_datagram(
        &mut self,
        now: Now,
        origin: Origin,
        is_local: bool,
        datagram: &[u8],
        opener: Option<&mut Opener>,
    ) -> Option<Answer> {
        let report = match origin {
            Origin::Link { channel, from } => {
                IncomingReport::open(channel, from, is_local, datagram, opener)
            }
            Origin::Listener(peer) => {
                let listener = self.listener.as_mut().filter(|_| !self.ending.is_closing())?;
                match (Message::parse(datagram), listener.connection(peer.remote)) {
                    (Some(Message::Hello(hello)), _) => {
                        let Self { channels, settings, outbox, .. } = self;
                        return Some(listener.handle_hello(
                            now.elapsed,
                            peer,
                            hello,
                            channels,
                            settings,
                            outbox,
                        ));
                    }
                    (Some(Message::Relayed { from, datagram }), Some(connection))
                        if connection.is_relay =>
                    {
                        IncomingReport::open(connection.channel, from, false, datagram, opener)
                    }
                    (None, Some(connection)) => IncomingReport::open(
                        connection.channel,
                        origin.address(),
                        is_local,
                        datagram,
                        opener,
                    ),
                    _ => None,
                }
            }
        };
        self.handle_report(now, report?);
        None
    }

    /// Takes a report. What it says of the path goes to the receiver's congestion controller, and
    /// [`Self::handle_timeout`] then sets the rate.
    pub(crate) fn handle_report(&mut self, now: Now, report: IncomingReport) {
        if !self.has_feedback() {
            return;
        }
        let link_time = now.elapsed;
        let now = self.clock.read(now).elapsed;
        let state = self.offer_state();
        let channel = report.channel;
        let request = self.receivers.handle_report(
            now,
            link_time,
            report,
            state,
            &mut self.channels,
            &mut self.outbox,
        );
        // Other FLUTE software sends no reports, so for that the carousel is all that is sent.
        let Some(request) = request.filter(|_| !self.settings.policy.coding.is_compat()) else {
            return;
        };
        for need in &request.needs {
            if let Need::Index { toi } = *need
                && let Some(item) = self.offer.item_of(toi)
            {
                self.request_index(item);
            }
        }
        self.offer.add_members(&request.needs);
        self.follow_offer();
        if let Some(channel) = self.channels.get_mut(channel) {
            channel.handle_request(now, &request, &self.offer, &self.settings);
        }
    }

    /// Learns from the queues which packets have left, and gives them their rates. It may take back
    /// packets that have not left, or start the schedule again for a link that has missed some.
    pub(crate) fn handle_queues(&mut self, now: Now, queues: &mut SendQueues) {
        self.clock.set_halted(now.elapsed, queues.is_halted() || self.is_paused);
        let policy = self.settings.policy;
        // Endless repair makes up for whatever is taken back.
        let may_take_back = policy.repair == Repair::Endless && !self.is_ending();
        let mut has_gaps = false;
        for (id, channel) in self.channels.iter_mut() {
            if let ChannelKind::Dialled(peer) = channel.kind() {
                queues.add_dialled(now.elapsed, id, peer, &self.settings);
            }
            let Some(queue) = queues.get_mut(id) else { continue };
            channel.handle_queue(now.elapsed, queue);
            if may_take_back && queue.is_too_long() {
                channel.take_back_unsent(queue);
            }
            // The other links get everything first, so that one which keeps failing cannot keep a large
            // file from them.
            has_gaps |= policy.sends_each_file_once()
                && !channel.schedule().has_work()
                && queue.take_gaps_of_working_links();
        }
        queues
            .follow(&self.settings, self.ending.is_closing(), |id| self.channels.get(id).is_some());
        if has_gaps {
            self.send_anew();
        }
    }

    /// Takes back the span that was polled last, whose bytes could not be read.
    pub(crate) fn handle_read_failure(
        &mut self,
        channel: ChannelId,
        span: Span,
        error: Unreadable,
    ) {
        if let Some(channel) = self.channels.get_mut(channel) {
            channel.skip_unreadable(span);
        }
        self.offer.handle_unreadable(span.block.toi, error);
        self.outbox.request(SourceRequest::Rescan);
        self.follow_offer();
    }

    /// Does what is due. To call it early does no harm.
    pub(crate) fn handle_timeout(&mut self, now: Now) {
        if let Some(step) = self.clock.detect_step(now) {
            self.offer.fdt_mut().set_clock_step(step);
        }
        if let Some(listener) = &mut self.listener {
            listener.review(now.elapsed, &mut self.channels);
        }
        // A sender that listens may have no channel whose polling would take these.
        self.channels.follow_fdt(self.offer.fdt_mut());
        let now = self.clock.read(now).elapsed;
        let state = self.offer_state();
        if let Some(plans) =
            self.receivers.handle_timeout(now, state, &self.channels, &mut self.outbox)
        {
            for plan in plans {
                if let Some(channel) = self.channels.get_mut(plan.id) {
                    channel.set_rates(plan.rate, plan.background);
                }
            }
            self.offer.fdt_mut().set_report_rate(self.receivers.report_rate());
        }
        if let Some(stream) = &mut self.stream {
            stream.handle_timeout(
                now,
                state,
                &mut self.offer,
                &self.channels,
                &mut self.receivers,
                &mut self.outbox,
            );
            if stream.is_over() {
                self.receivers.count(now, state, &mut self.outbox);
                self.ending.close(&mut self.channels);
            }
            self.follow_offer();
        }
        let is_confirmed = self.is_confirmed();
        let is_settled = self.stream.is_none() && self.receivers.are_settled(state);
        if self.settings.policy.ends_with_confirmations() && (is_confirmed || is_settled) {
            self.ending.give_verdict(is_confirmed);
        }
        if let Some(removals) = &mut self.removals {
            if is_confirmed {
                removals.remove_all(&mut self.outbox);
            }
            if removals.is_due(now) {
                removals.remove_placed(
                    &self.offer,
                    &self.receivers.placements(state),
                    &mut self.outbox,
                );
                // Endless repair never counts a file as sent, not even an empty one.
                if self.settings.policy.repair != Repair::Endless
                    && let Some(channel) = self.channels.get_mut(ChannelId::FIRST)
                {
                    removals.advance(now, &self.offer, channel, &mut self.outbox);
                }
            }
        }
    }

    /// Returns how long it is until [`Self::handle_timeout`] has something to do.
    pub(crate) fn poll_timeout(&self, now: Now) -> Duration {
        let deadlines = [
            self.receivers.deadline(),
            self.stream.as_ref().map(Stream::deadline),
            self.removals.as_ref().and_then(Removals::deadline),
        ];
        let deadline = deadlines.into_iter().flatten().min().filter(|_| !self.clock.is_halted());
        deadline
            .map_or(Duration::MAX, |deadline| deadline.saturating_sub(self.clock.read(now).elapsed))
    }

    /// Returns what to send next on a channel. A span of the carousel has at most `max_bytes`, or one symbol.
    pub(crate) fn poll_transmit(&mut self, now: Now, id: ChannelId, max_bytes: usize) -> Transmit {
        let fdt = self.offer.fdt_mut();
        self.channels.follow_fdt(fdt);
        let Some(channel) = self.channels.get_mut(id) else { return Transmit::Done };
        if let Some(transmit) = channel.poll_close(self.settings.tsi) {
            return transmit;
        }
        let real_time = now.elapsed;
        let now = self.clock.read(now);
        if self.is_paused {
            return channel.poll_in_pause(now, real_time, fdt);
        }
        let transmit = channel.poll_transmit(now, fdt, &self.settings, max_bytes);
        let has_nothing = matches!(transmit, Transmit::Wait(_)) && !channel.schedule().has_work();
        if channel.note_if_all_is_sent(fdt) && channel.kind() == ChannelKind::Group {
            announce_repair(&self.offer, &self.settings.policy, &mut self.outbox);
        }
        let Self { ending, channels, offer, receivers, settings, .. } = self;
        if has_nothing
            && ending.advance(now.elapsed, id, channels, offer, receivers, &settings.policy)
        {
            Transmit::Wait(Duration::ZERO)
        } else {
            transmit
        }
    }

    pub(crate) fn poll_event(&mut self) -> Option<SendEvent> {
        self.outbox.events.pop_front()
    }

    pub(crate) fn poll_request(&mut self) -> Option<SourceRequest> {
        self.outbox.requests.pop_front()
    }

    /// Returns the changes of the object table since the last call, for the driver's encoders.
    pub(crate) fn poll_object_changes(&mut self) -> Vec<ObjectChange> {
        std::mem::take(&mut self.object_changes)
    }

    pub(crate) fn object(&self, toi: Toi) -> Option<&Object> {
        self.offer.object(toi)
    }

    /// The items that could not be read. Each waits for a [`Change::Readable`].
    pub(crate) fn unreadable_items(&self) -> impl Iterator<Item = (ItemId, &dyn Content)> {
        self.offer.unreadable()
    }

    /// The rate of the sender as a whole.
    pub(crate) fn rate(&self) -> Rate {
        self.receivers.rate()
    }

    pub(crate) fn channel_mut(&mut self, id: ChannelId) -> Option<&mut Channel> {
        self.channels.get_mut(id)
    }

    /// Whether the source has nothing more to add for now.
    pub(crate) fn is_whole(&self) -> bool {
        self.offer.fdt().is_whole()
    }

    /// Whether the session has been closed or abandoned.
    pub(crate) fn is_ending(&self) -> bool {
        self.ending.has_begun()
    }

    /// Whether nothing more can be offered in this session.
    pub(crate) fn is_out_of_tois(&self) -> bool {
        self.is_out_of_tois
    }

    /// Whether the run is to end now, because no host is waited for any more.
    pub(crate) fn is_finished(&self) -> bool {
        self.ending.has_verdict()
    }

    /// Ends the run. What has not left yet is taken back, and only the close packets remain to be
    /// polled.
    pub(crate) fn conclude(
        &mut self,
        now: Now,
        cause: Cause,
        queues: &mut SendQueues,
    ) -> Conclusion {
        self.handle_queues(now, queues);
        let state = self.offer_state();
        self.receivers.count(self.clock.read(now).elapsed, state, &mut self.outbox);
        let Self { ending, channels, receivers, settings, .. } = &*self;
        let is_complete = ending.is_complete(
            cause,
            self.is_confirmed(),
            channels,
            state,
            receivers,
            &settings.policy,
        );
        if self.settings.policy.ends_with_confirmations() && !self.receivers.are_satisfied(state) {
            self.receivers.announce_shortfall(state, &mut self.outbox);
        }
        self.ending.close_now(&mut self.channels, queues);
        Conclusion { is_complete, omitted: self.offer.omitted() }
    }

    pub(crate) fn write_status(&self, status: &mut SendStatus) {
        let state = self.offer_state();
        self.offer.write_status(status);
        status.is_paused = self.is_paused;
        // The user is shown plain bytes. A stream counts in those anyway.
        let Totals { bytes, plain_bytes, .. } = self.offer.totals();
        status.offered_bytes = if self.stream.is_some() { state.bytes } else { plain_bytes };
        let unsent =
            self.channels.of_groups().map(|(_, channel)| channel.schedule().unsent_bytes()).min();
        let unsent = u128::from(unsent.unwrap_or(0));
        status.unsent_bytes =
            (unsent * u128::from(plain_bytes.max(1)) / u128::from(bytes.max(1))) as u64;
        self.receivers.write_status(state, status);
    }

    fn add_item(&mut self, item: Item) {
        self.note_growth();
        if let Some(stream) = &mut self.stream {
            stream.add(&item);
        }
        if let Some(removals) = &mut self.removals {
            removals.add(&item);
        }
        self.is_out_of_tois |= self.offer.add(item).is_err();
    }

    /// Brings the schedule and the phase up to date with the object table.
    fn follow_offer(&mut self) {
        for change in self.offer.take_changes() {
            self.channels.for_each(|channel| channel.handle_object_change(&change));
            self.object_changes.push(change);
        }
        self.ending.follow_offer(&self.offer);
    }

    fn request_index(&mut self, item: ItemId) {
        if let Some(task) = self.offer.take_index_task(item) {
            self.outbox.request(SourceRequest::MakeIndex(task));
        }
    }

    fn note_growth(&mut self) {
        self.announcer.note_growth();
        self.channels.for_each(Channel::forget_sent_once);
    }

    /// Sends all that is on offer again, since a link is back that has missed some of it.
    fn send_anew(&mut self) {
        let message = "sending everything anew, for the link that has missed some of it".into();
        self.outbox.emit(SendEvent::Notice { message });
        self.channels.for_each(|channel| {
            channel.schedule_mut().restart();
            channel.forget_sent_once();
        });
        self.offer.fdt_mut().send_anew();
        if let Some(removals) = &mut self.removals {
            removals.restart();
        }
    }

    fn offer_state(&self) -> OfferState {
        OfferState {
            revision: self.offer.fdt().revision(),
            is_whole: self.is_whole(),
            bytes: self.stream.as_ref().map_or(self.offer.totals().bytes, Stream::offered_bytes),
            omitted: self.offer.omitted(),
            is_empty: self.offer.is_empty(),
            may_be_held: self.offer.may_be_held(),
        }
    }

    fn is_confirmed(&self) -> bool {
        self.receivers.are_satisfied(self.offer_state())
            && self.stream.as_ref().is_none_or(Stream::is_confirmed)
    }
}
