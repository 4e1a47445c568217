//! The sender's state machine.
//!
//! Changes of the source, reports, news of the [send queue](SendQueue), failed reads and the time go
//! in through the `handle_` methods of [`Sender`]. Spans of symbols, FDT packets, events, requests to
//! the source and the next deadline come out of the `poll_` methods. The driver reads, encodes and
//! seals.
//!
//! | Part | Knows |
//! |---|---|
//! | [`offer`] | the objects, and the [`fdt`] that describes them |
//! | [`channel`] | the rate, the [`schedule`] of symbols, and the sent packets |
//! | [`receivers`] | who has what, and through [`congestion`] how fast each can take it |
//! | [`stream`] | how far a stream may run ahead |
//! | [`removal`] | when a hot folder's file is sent |

mod acks;
mod change;
mod channel;
mod clock;
mod congestion;
mod fdt;
mod hosts;
mod offer;
mod outbox;
mod pause;
mod profile;
mod receivers;
mod removal;
mod schedule;
mod send_queue;
mod settings;
mod stream;

use std::sync::Arc;
use std::time::Duration;

pub(crate) use change::{
    Change, Content, Delta, Hashed, IndexOutcome, IndexTask, Item, ItemId, ItemObject, Members,
    RecordUpdate, SourceRequest, StoredIndex, Unreadable,
};
use channel::Channel;
pub(crate) use channel::Transmit;
use clock::SessionClock;
pub(crate) use fdt::{FdtPacket, SignatureRequest};
pub(crate) use hosts::HostList;
use offer::{Object, Offer, Totals};
pub(crate) use offer::{ObjectChange, SourceObject};
use outbox::Outbox;
pub use profile::BlockOrder;
pub(crate) use profile::{CodingChoice, MAX_BLOCK_BYTES, Profile};
pub(crate) use receivers::IncomingReport;
use receivers::{OfferState, ReceiverSet};
use removal::Removals;
#[cfg(any(test, fuzzing))]
pub(crate) use schedule::LINK_HEADERS;
pub(crate) use schedule::{BlockInSession, INTERLEAVED_BLOCKS, SPARE_SYMBOLS, Span, SymbolLimit};
#[cfg(any(test, fuzzing))]
pub(crate) use send_queue::Outgoing;
pub(crate) use send_queue::{Batch, Burst, LinkCheck, SendQueue, SentTotals};
pub(crate) use settings::{
    Patience, Policy, RateChoice, RatePolicy, Repair, RunKind, Settings, Until,
};
use stream::Stream;
pub(crate) use stream::StreamLimits;

use self::pause::Pause;
use crate::auth::{Signature, SigningKey};
use crate::base::time::Now;
use crate::base::units::Rate;
use crate::base::{Role, text};
use crate::event::{SendEvent, SendStatus};
use crate::wire::packet::DATA_HEADER;
use crate::wire::report::Need;
use crate::wire::{InstanceId, Toi};

/// The packet that closes a session is only a hint, so it is sent just a few times.
const CLOSE_PACKETS: u32 = 3;
/// A delta leaves long before receivers have read, copied and hashed their basis files. One with a
/// slow disk does all that at this rate.
const SLOW_UPDATE: Rate = Rate::Bits(160_000_000);
/// `--rate auto` is suggested if the default rate would take this long, and the interface is this
/// many times as fast.
const HINT_TIME: Duration = Duration::from_secs(10);
const HINT_SPEEDUP: u64 = 4;

pub(crate) struct Sender {
    settings: Settings,
    clock: SessionClock,
    phase: Phase,
    stage: Stage,
    offer: Offer,
    channel: Channel,
    receivers: ReceiverSet,
    stream: Option<Stream>,
    removals: Option<Removals>,
    /// Every link has carried the packets up to the first of these as far as can be told yet, and up
    /// to the second for certain.
    carried: u64,
    certain: u64,
    /// Once no host is waited for, this says whether all that were expected have everything.
    verdict: Option<bool>,
    has_hinted: bool,
    is_out_of_tois: bool,
    pause: Option<Pause>,
    /// The driver has yet to take these.
    object_changes: Vec<ObjectChange>,
    outbox: Outbox,
}

/// How near the session is to its end.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Sending,
    /// All is sent, and the FDT goes on while reports come in.
    Flushing {
        until: Duration,
    },
    /// Nothing could be sent, and the FDT says so a few times before the session is closed.
    Abandoning,
    Closing {
        packets_left: u32,
    },
}

/// How far the offer, as it is now, has come.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// It is growing, and the user has yet to be told its size.
    Growing,
    Announced,
    /// All of it has been sent once when the packet with this number has left.
    Sent {
        number: u64,
    },
}

/// What has brought a run to its end.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Cause {
    /// There was no more to send, or no link left to wait for.
    RanOut,
    /// Every host that was waited for has succeeded, has failed or has been given up.
    Settled,
    TimeUp,
    Stopped,
}

/// How a run has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Conclusion {
    /// Whether it has done all that the policy asks for, but for the files that were left out.
    pub(crate) is_complete: bool,
    pub(crate) omitted: u64,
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
            phase: Phase::Sending,
            stage: Stage::Growing,
            offer: Offer::new(&settings),
            channel: Channel::new(&settings),
            receivers: ReceiverSet::new(&settings),
            stream,
            removals: (policy.removes_sources() || policy.sends_each_file_once())
                .then(|| Removals::new(policy.resend_time)),
            carried: 0,
            certain: 0,
            verdict: None,
            has_hinted: false,
            is_out_of_tois: false,
            pause: None,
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
                self.stage = Stage::Growing;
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
                if self.is_whole() && self.stage == Stage::Growing {
                    self.stage = Stage::Announced;
                    self.announce_offer();
                }
            }
            Change::OneFile(is_one_file) => self.offer.fdt_mut().set_one_file(is_one_file),
            Change::Abandon => self.abandon(),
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
        self.channel.follow(&self.settings);
    }

    /// In a pause, only the offer goes, and no time passes for hosts or repair.
    pub(crate) fn set_paused(&mut self, now: Now, is_paused: bool) {
        if is_paused != self.pause.is_some() {
            self.pause = is_paused.then(|| Pause::new(now.elapsed));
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

    /// Takes a report. What it says of the path goes to the receiver's congestion controller, and
    /// [`Self::handle_timeout`] then sets the rate.
    pub(crate) fn handle_report(&mut self, now: Now, report: IncomingReport) {
        if !self.has_feedback() {
            return;
        }
        let link_time = now.elapsed;
        let now = self.clock.read(now).elapsed;
        let state = self.offer_state();
        let sent_packets = self.channel.sent_packets();
        let answer = self.receivers.handle_report(now, link_time, report, sent_packets, state);
        // Other FLUTE software sends no reports, so for that the carousel is all that is sent.
        if self.settings.policy.coding.is_compat() {
            return;
        }
        if let Some(report) = answer.ack {
            self.channel.acknowledge(report);
        }
        let Some(request) = answer.request else { return };
        for need in &request.needs {
            if let Need::Index { toi } = *need
                && let Some(item) = self.offer.item_of(toi)
            {
                self.request_index(item);
            }
        }
        self.offer.add_members(&request.needs);
        self.follow_offer();
        self.channel.handle_request(now, &request);
    }

    /// Learns from the queue which packets have left, and gives it the rate. It may take back
    /// packets that have not left, or start the schedule again for a link that has missed some.
    pub(crate) fn handle_queue(&mut self, now: Now, queue: &mut SendQueue) {
        self.clock.set_halted(now.elapsed, queue.is_halted() || self.pause.is_some());
        queue.follow(&self.settings);
        for departure in queue.take_departures() {
            self.channel.add_departure(departure);
        }
        self.carried = queue.carried();
        self.certain = queue.certain();
        queue.set_rate(now.elapsed, self.channel.rate());
        // Endless repair makes up for whatever is taken back.
        if self.settings.policy.repair == Repair::Endless
            && !self.is_ending()
            && queue.is_too_long()
        {
            self.take_back_unsent(queue);
        }
        // The other links get everything first, so that one which keeps failing cannot keep a large
        // file from them.
        let is_all_sent = !self.channel.schedule().has_work();
        if self.settings.policy.sends_each_file_once()
            && is_all_sent
            && queue.take_gaps_of_working_links()
        {
            self.send_anew();
        }
    }

    /// Takes back the span that was polled last, whose bytes could not be read.
    pub(crate) fn handle_read_failure(&mut self, span: Span, error: Unreadable) {
        self.channel.pause(span);
        self.offer.handle_unreadable(span.block.toi, error);
        self.outbox.request(SourceRequest::Rescan);
        self.follow_offer();
    }

    /// Does what is due. To call it early does no harm.
    pub(crate) fn handle_timeout(&mut self, now: Now) {
        if let Some(step) = self.clock.detect_step(now) {
            self.offer.fdt_mut().set_clock_step(step);
        }
        let now = self.clock.read(now).elapsed;
        let state = self.offer_state();
        if let Some(plan) = self.receivers.handle_timeout(now, state, &mut self.outbox) {
            self.channel.set_rates(plan.rate, plan.idle_rate);
            self.offer.fdt_mut().set_report_rate(plan.report_rate);
        }
        if let Some(stream) = &mut self.stream {
            let schedule = self.channel.schedule();
            stream.handle_timeout(
                now,
                state,
                &mut self.offer,
                schedule,
                &mut self.receivers,
                &mut self.outbox,
            );
            if stream.is_over() {
                self.receivers.count(now, state, &mut self.outbox);
                self.close();
            }
            self.follow_offer();
        }
        let is_confirmed = self.is_confirmed();
        let is_settled = self.stream.is_none() && self.receivers.are_settled(state);
        if self.settings.policy.ends_with_confirmations() && (is_confirmed || is_settled) {
            self.verdict.get_or_insert(is_confirmed);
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
                removals.advance(
                    now,
                    &self.offer,
                    &mut self.channel,
                    self.certain,
                    &mut self.outbox,
                );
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

    /// Returns what to send next. A span of the carousel has at most `max_bytes`, or one symbol.
    pub(crate) fn poll_transmit(&mut self, now: Now, max_bytes: usize) -> Transmit {
        if let Phase::Closing { packets_left } = &mut self.phase {
            if *packets_left == 0 {
                return Transmit::Done;
            }
            *packets_left -= 1;
            return self.channel.close_packet(self.settings.tsi);
        }
        if let Some(pause) = &mut self.pause {
            let is_due = pause.take_heartbeat(now.elapsed);
            return match self.offer.fdt_mut().poll_in_pause(self.clock.read(now), is_due) {
                Some(packet) => self.channel.record_fdt_packet(packet),
                None => Transmit::Wait(pause.wait(now.elapsed)),
            };
        }
        let now = self.clock.read(now);
        let transmit = self.channel.poll_transmit(now, self.offer.fdt_mut(), max_bytes);
        self.note_if_all_is_sent();
        let has_nothing =
            matches!(transmit, Transmit::Wait(_)) && !self.channel.schedule().has_work();
        if has_nothing && self.move_towards_end(now.elapsed) {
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
    pub(crate) fn paused_items(&self) -> impl Iterator<Item = (ItemId, &dyn Content)> {
        self.offer.paused()
    }

    pub(crate) fn rate(&self) -> Rate {
        self.channel.rate()
    }

    pub(crate) fn last_packet_number(&self) -> u64 {
        self.channel.sent_packets().last_number()
    }

    /// Says how fast packets really go, and what share of every block's K the driver can send as
    /// repair without encoding it again.
    pub(crate) fn set_encoder_state(&mut self, real_rate: Rate, ready_repair: f64) {
        self.channel.schedule_mut().set_encoder_state(real_rate, ready_repair);
    }

    /// Has the block of the span that was polled last go on, alone, for up to `symbols` more than
    /// its round allows. Returns how many it will still send before another block's turn.
    pub(crate) fn lengthen_visit(&mut self, symbols: u32) -> u64 {
        self.channel.schedule_mut().lengthen_visit(symbols)
    }

    /// Whether the source has nothing more to add for now.
    pub(crate) fn is_whole(&self) -> bool {
        self.offer.fdt().is_whole()
    }

    /// Whether the session has been closed or abandoned.
    pub(crate) fn is_ending(&self) -> bool {
        matches!(self.phase, Phase::Abandoning | Phase::Closing { .. })
    }

    /// Whether all that can be sent from now on is further repair, of which there is no end.
    pub(crate) fn has_only_endless_repair(&self) -> bool {
        self.settings.policy.repair == Repair::Endless && matches!(self.stage, Stage::Sent { .. })
    }

    /// Whether nothing more can be offered in this session.
    pub(crate) fn is_out_of_tois(&self) -> bool {
        self.is_out_of_tois
    }

    /// Whether the run is to end now, because no host is waited for any more.
    pub(crate) fn is_finished(&self) -> bool {
        self.verdict.is_some()
    }

    /// Ends the run. What has not left yet is taken back, and only the close packets remain to be
    /// polled.
    pub(crate) fn conclude(&mut self, now: Now, cause: Cause, queue: &mut SendQueue) -> Conclusion {
        self.handle_queue(now, queue);
        let state = self.offer_state();
        self.receivers.count(self.clock.read(now).elapsed, state, &mut self.outbox);
        let is_complete = self.is_complete(cause);
        if self.settings.policy.ends_with_confirmations() && !self.receivers.are_satisfied(state) {
            self.receivers.announce_shortfall(state, &mut self.outbox);
        }
        let has_closed = self.carried == self.last_packet_number()
            && self.phase == Phase::Closing { packets_left: 0 };
        if !has_closed {
            self.channel.take_back_after(queue.take_back_unsent());
            self.phase = Phase::Closing { packets_left: CLOSE_PACKETS };
        }
        Conclusion { is_complete, omitted: self.offer.omitted() }
    }

    pub(crate) fn write_status(&self, status: &mut SendStatus) {
        let state = self.offer_state();
        self.offer.write_status(status);
        status.is_paused = self.pause.is_some();
        // The user is shown plain bytes. A stream counts in those anyway.
        let Totals { bytes, plain_bytes, .. } = self.offer.totals();
        status.offered_bytes = if self.stream.is_some() { state.bytes } else { plain_bytes };
        let unsent = u128::from(self.channel.schedule().unsent_bytes());
        status.unsent_bytes =
            (unsent * u128::from(plain_bytes.max(1)) / u128::from(bytes.max(1))) as u64;
        self.receivers.write_status(state, status);
    }

    fn add_item(&mut self, item: Item) {
        self.stage = Stage::Growing;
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
            self.channel.schedule_mut().handle_object_change(&change);
            self.object_changes.push(change);
        }
        if matches!(self.phase, Phase::Flushing { .. }) && !self.is_whole() {
            self.phase = Phase::Sending;
        }
    }

    fn request_index(&mut self, item: ItemId) {
        if let Some(task) = self.offer.take_index_task(item) {
            self.outbox.request(SourceRequest::MakeIndex(task));
        }
    }

    fn take_back_unsent(&mut self, queue: &mut SendQueue) {
        let last = queue.take_back_unsent();
        self.channel.take_back_after(last);
        if matches!(self.stage, Stage::Sent { number } if number > last) {
            self.stage = Stage::Announced;
        }
    }

    /// Sends all that is on offer again, since a link is back that has missed some of it.
    fn send_anew(&mut self) {
        let message = "sending everything anew, for the link that has missed some of it".into();
        self.outbox.emit(SendEvent::Notice { message });
        self.channel.schedule_mut().restart();
        self.offer.fdt_mut().send_anew();
        if let Some(removals) = &mut self.removals {
            removals.restart();
        }
        if matches!(self.stage, Stage::Sent { .. }) {
            self.stage = Stage::Announced;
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

    fn is_complete(&self, cause: Cause) -> bool {
        let policy = &self.settings.policy;
        let has_sent_once = matches!(self.stage, Stage::Sent { number } if self.carried >= number);
        let has_nothing_left =
            self.channel.schedule().unsent_bytes() == 0 && self.carried >= self.channel.last_news();
        let has_sent_repair = has_nothing_left && matches!(self.phase, Phase::Closing { .. });
        match cause {
            Cause::Settled => self.verdict == Some(true),
            _ if policy.is_hot_folder() => has_sent_once || has_nothing_left || self.is_confirmed(),
            _ if policy.until.expected.is_some() => self.is_confirmed(),
            Cause::Stopped if policy.ends_with_repair() => has_sent_repair,
            Cause::RanOut => has_sent_once && has_sent_repair,
            Cause::Stopped | Cause::TimeUp => has_sent_once,
        }
    }

    /// Says what is on offer, and how long a receiver that joins at the worst moment needs for it:
    /// one cycle of the FDT to hear of every object, and then the time of their symbols.
    fn announce_offer(&mut self) {
        if self.offer.is_empty() || self.stream.is_some() {
            return;
        }
        let Totals { entries, bytes, symbols, .. } = self.offer.totals();
        let symbol_size = usize::from(self.settings.profile().symbol_size);
        let packet_bytes = (self.settings.packet_overhead + DATA_HEADER + symbol_size) as u64;
        let symbols_time = self.rate().time(symbols * packet_bytes);
        let time = symbols_time + self.offer.fdt().cycle_time(self.rate());
        self.outbox.emit(SendEvent::Ready { entries, bytes, time });
        if symbols_time >= HINT_TIME {
            self.suggest_auto_rate(symbols_time);
        }
    }

    /// Says once what `--rate auto` would do for an offer that takes `time` at the default rate.
    fn suggest_auto_rate(&mut self, time: Duration) {
        let policy = &self.settings.policy;
        let rate = self.rate().nominal();
        let Some(speed) = self.settings.link_speed.filter(|&speed| speed >= HINT_SPEEDUP * rate)
        else {
            return;
        };
        if policy.rate != RateChoice::Default || policy.coding.is_compat() || self.has_hinted {
            return;
        }
        self.has_hinted = true;
        let best = text::duration(time.mul_f64(rate as f64 / speed as f64));
        let message = format!(
            "the interface carries {}; with --rate auto this would go as fast as the slowest receiver takes it, in {best} at best",
            text::rate(speed)
        );
        self.outbox.emit(SendEvent::Hint { message });
    }

    fn note_if_all_is_sent(&mut self) {
        let is_all_sent =
            self.channel.schedule().unsent_bytes() == 0 && self.offer.fdt().is_final();
        if !is_all_sent || matches!(self.stage, Stage::Sent { .. }) {
            return;
        }
        self.stage = Stage::Sent { number: self.last_packet_number() };
        let policy = &self.settings.policy;
        // A delta is all sent only with its repair, and a mirror has sent nothing else.
        let is_plain =
            policy.kind == RunKind::Files { is_update: false } && !policy.coding.is_repair_only;
        if is_plain
            && !policy.is_on_demand
            && policy.repair.is_any()
            && policy.role == Role::Command
            && !self.offer.is_empty()
        {
            self.outbox.emit(SendEvent::RepairOnly { endless: policy.is_endless() });
        }
    }

    /// Ends a session that has nothing to send. If files were left out, receivers are told first.
    fn abandon(&mut self) {
        if !self.offer.fdt().has_only_omissions() {
            self.close();
        } else if !self.is_ending() {
            self.offer.fdt_mut().set_whole(true);
            self.offer.fdt_mut().start_final_repeats();
            self.phase = Phase::Abandoning;
        }
    }

    fn close(&mut self) {
        if !matches!(self.phase, Phase::Closing { .. }) {
            self.phase = Phase::Closing { packets_left: CLOSE_PACKETS };
        }
    }

    /// With nothing to send, enters the next phase if its time has come. Returns whether it has.
    fn move_towards_end(&mut self, now: Duration) -> bool {
        let is_final = self.offer.fdt().is_final();
        match self.phase {
            Phase::Sending
                if self.settings.policy.ends_with_repair()
                    && is_final
                    && !self.channel.schedule().has_paused() =>
            {
                self.offer.fdt_mut().start_final_repeats();
                let updating_time = SLOW_UPDATE.time(self.channel.schedule().bytes_with_basis());
                let wait = self.receivers.time_for_confirmations().map(|time| time + updating_time);
                self.phase = Phase::Flushing { until: now + wait.unwrap_or_default() };
            }
            Phase::Flushing { until }
                if now >= until && is_final && !self.receivers.is_any_finishing() =>
            {
                self.close()
            }
            Phase::Abandoning if !self.offer.fdt().has_early_repeats() => self.close(),
            _ => return false,
        }
        true
    }
}
