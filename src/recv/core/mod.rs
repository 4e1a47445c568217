//! The receiver without I/O: datagrams, outcomes and the time go in, and actions come out.
//!
//! Each [session] reads its FDT and [binds](bindings) its objects to [transfers], each of which is
//! one version of one file. Several sessions can feed one [transfer], which is how a restarted
//! sender adds to what its earlier session left. An open transfer has a [collector], which tracks
//! the symbols of the file, its objects and their blocks.
//!
//! This file only routes each packet and outcome to the part that it concerns.

mod assembly;
mod bindings;
mod block_progress;
mod choice;
mod collector;
mod copies;
mod data_packet;
mod description;
mod early_packets;
mod entry_reader;
mod failure_history;
mod fdt_reader;
mod file_progress;
mod fingerprints;
mod holdings;
mod ids;
mod index_download;
mod limits;
mod messages;
mod need_list;
mod object_progress;
mod outbox;
mod policy;
mod presence;
mod reception;
mod refusal;
mod reporter;
mod resumption;
mod reuse;
mod segments;
mod session;
mod sessions;
mod size_limits;
mod sparse_set;
mod stall;
mod summary;
mod transfer;
mod transfers;

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;

use super::status::Counters;
use crate::base::digest::Tag;
use crate::base::time::{Now, Throttle};
use crate::fec::PayloadId;
use crate::store::Failure;
use crate::store::pipe::StreamProgress;
use crate::wire::Toi;
use crate::wire::fdt::{IndexInfo, IndexOffer};
use crate::wire::packet::Packet;
use bindings::{Feed, Target};
pub(crate) use choice::Choice;
use data_packet::DataPacket;
use early_packets::EarlyPackets;
use entry_reader::EntryReader;
use fdt_reader::{Instance, Novelty};
use fingerprints::Fingerprints;
pub(crate) use ids::AttemptId;
use ids::{ObjectId, SessionId};
pub(crate) use messages::{Action, Outcome, Request, ReuseRequest, ReuseStart};
use outbox::Outbox;
pub(crate) use policy::{Identity, Mode, Policy};
use presence::Presence;
use session::Session;
use sessions::Sessions;
pub(crate) use summary::{Completion, Summary};
use transfer::{State, Transfer};
use transfers::Transfers;

/// The timers run this often while packets come.
const TICK: Duration = Duration::from_millis(250);
/// When none has come for `QUIET`, they run this often, so that an idle receiver costs nothing.
const QUIET_TICK: Duration = Duration::from_secs(2);
const QUIET: Duration = Duration::from_secs(5);
/// After a change that a sender should hear of, they run this soon. Changes come in bunches.
const PROMPT_TICK: Duration = Duration::from_millis(20);
/// However many sessions ask, a receiver sends this many reports at once, and then one in every
/// interval.
const REPORT_BURST: u32 = 20;
const REPORT_INTERVAL: Duration = Duration::from_millis(10);

/// A packet of the index of the transfer `key`.
struct IndexPacket<'a> {
    object: ObjectId,
    key: Tag,
    info: IndexInfo,
    id: PayloadId,
    payload: &'a [u8],
}

pub(crate) struct ReceiverCore {
    policy: Policy,
    sessions: Sessions,
    transfers: Transfers,
    early_packets: EarlyPackets,
    fingerprints: Fingerprints,
    presence: Presence,
    out: Outbox,
    report_throttle: Throttle,
    last_packet: Duration,
    next_tick: Duration,
    next_report: Duration,
    /// The datagrams that are being handled have waited on this host for so long.
    waiting_time: Duration,
}

impl ReceiverCore {
    pub(crate) fn new(policy: Policy, now: Now, seed: u64) -> Self {
        Self {
            sessions: Sessions::new(policy.trust.is_some(), seed),
            transfers: Transfers::new(now.elapsed, &policy),
            policy,
            early_packets: EarlyPackets::default(),
            fingerprints: Fingerprints::default(),
            presence: Presence::default(),
            out: Outbox::new(),
            report_throttle: Throttle::new(REPORT_BURST, REPORT_INTERVAL),
            last_packet: now.elapsed,
            next_tick: now.elapsed,
            next_report: Duration::MAX,
            waiting_time: Duration::ZERO,
        }
    }

    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        self.out.pop()
    }

    pub(crate) fn summary(&self, now: Now) -> Summary<'_> {
        Summary {
            now: now.elapsed,
            policy: &self.policy,
            sessions: &self.sessions,
            transfers: &self.transfers,
            early_packets: &self.early_packets,
            presence: &self.presence,
        }
    }

    pub(crate) fn counters(&self) -> Counters {
        self.out.counters
    }

    /// The driver counts here what the core never sees.
    pub(crate) fn counters_mut(&mut self) -> &mut Counters {
        &mut self.out.counters
    }

    /// Whether the core holds nothing, and counts nothing as held.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn is_empty(&self) -> bool {
        self.deadline().is_none()
            && self.early_packets.is_empty()
            && self.sessions.counts_nothing()
            && self.transfers.counts_nothing()
    }

    /// When to call [`handle_timeout`](Self::handle_timeout), which is never while the core knows
    /// of nothing.
    pub(crate) fn deadline(&self) -> Option<Duration> {
        let knows_nothing = self.sessions.is_empty() && self.transfers.is_empty();
        (!knows_nothing).then_some(self.next_tick.min(self.next_report))
    }

    pub(crate) fn handle_timeout(&mut self, now: Now) {
        let now = now.elapsed;
        if now < self.next_tick {
            if now >= self.next_report {
                self.send_reports(now);
            }
            return;
        }
        self.next_tick = now + if now > self.last_packet + QUIET { QUIET_TICK } else { TICK };
        let is_capture = self.policy.mode == Mode::Capture;
        let session_timeout = if is_capture { Duration::MAX } else { limits::SESSION_TIMEOUT };
        self.early_packets.expire(now);
        self.sessions.expire(now, session_timeout, &mut self.transfers, &mut self.out);
        self.choose(now);
        copies::join(now, &mut self.sessions, &mut self.transfers, &mut self.out);
        self.transfers.tick(now, &mut self.out);
        self.send_reports(now);
        if !is_capture {
            self.presence.update(now, self.sessions.iter(), &mut self.out);
            for session in self.sessions.iter_mut() {
                session.explain_stall(now, &self.transfers, &mut self.out);
            }
        }
    }

    /// Settles on the only file, once it is known that there is no other.
    fn choose(&mut self, now: Duration) {
        if self.policy.choice != Choice::OnlyFile {
            return;
        }
        let survey = choice::Survey::take(now, &self.sessions, &self.transfers);
        let name = self.transfers.iter().next().map(|transfer| transfer.file().name.clone());
        if let Some(name) = name.filter(|_| survey.is_exhaustive && survey.titles.len() == 1) {
            self.policy.choice = Choice::Named(name);
            self.transfers.end_choosing();
        }
    }

    fn tick_by(&mut self, time: Duration) {
        self.next_tick = self.next_tick.min(time);
    }

    fn send_reports(&mut self, now: Duration) {
        self.next_report = Duration::MAX;
        let Some(identity) = &self.policy.identity else { return };
        let asking: Vec<SessionId> =
            self.sessions.asking_for_reports(now).into_iter().map(Session::id).collect();
        for id in asking {
            let Some(session) = self.sessions.get_mut(id) else { continue };
            let next = session.report(
                now,
                identity,
                &self.transfers,
                &mut self.report_throttle,
                &mut self.out,
            );
            self.next_report = self.next_report.min(next.unwrap_or(Duration::MAX));
        }
    }

    pub(crate) fn handle_outcome(&mut self, now: Now, attempt: AttemptId, outcome: Outcome) {
        self.transfers.handle_outcome(now.elapsed, attempt, outcome, &mut self.out);
        let Some(transfer) = self.transfers.get(attempt.key) else { return };
        let is_ready = matches!(transfer.state(), State::Wanted | State::Collecting(_));
        let is_settled = transfer.is_settled();
        if is_settled {
            self.tick_by(now.elapsed + PROMPT_TICK);
        }
        if is_ready || is_settled {
            self.handle_waiting_objects(now, attempt.key);
        }
    }

    /// Closes every download before the end. Returns the bytes that a later run can resume from.
    pub(crate) fn close_downloads(&mut self, now: Now) -> u64 {
        self.transfers.close_all(now.elapsed, &mut self.out)
    }

    /// Says how far the stream has been written out, which is what its sender is told.
    pub(crate) fn set_stream_progress(&mut self, progress: StreamProgress) {
        self.transfers.set_stream_progress(progress);
    }

    /// The offset before which no segment of the stream can come any more, as far as is known.
    pub(crate) fn oldest_segment(&self, stream: Tag) -> u64 {
        segments::oldest(stream, self.sessions.iter(), &self.transfers)
    }

    /// Says how long the datagrams that follow have waited since they reached this host.
    pub(crate) fn set_waiting_time(&mut self, time: Duration) {
        self.waiting_time = time;
    }

    pub(crate) fn handle_datagram(&mut self, now: Now, from: SocketAddr, datagram: Bytes) {
        self.out.counters.packets += 1;
        self.out.counters.bytes += datagram.len() as u64;
        let Ok(packet) = Packet::parse(&datagram) else {
            self.out.counters.malformed += 1;
            return;
        };
        self.last_packet = now.elapsed;
        self.tick_by(now.elapsed + TICK);
        let id = SessionId { source: from.ip(), tsi: packet.tsi };
        if let Some(toi) = packet.toi.filter(|_| !packet.is_bare()) {
            if toi == Toi::FDT && packet.instance.is_none() {
                self.out.counters.malformed += 1;
                return;
            }
            let session = self.sessions.find_or_add(
                now.elapsed,
                id,
                from,
                &mut self.transfers,
                &mut self.out,
            );
            session.hear(now.elapsed, &packet, datagram.len(), self.waiting_time);
            if toi == Toi::FDT {
                self.handle_fdt_packet(now, id, from, &packet);
            } else {
                self.handle_data_packet(now, ObjectId { session: id, toi }, &packet, &datagram);
            }
        }
        if packet.closes_session
            && let Some(session) = self.sessions.get_mut(id)
            && !session.is_closed()
        {
            session.close(now.elapsed, &self.transfers, &mut self.out);
            self.tick_by(now.elapsed);
        }
    }

    fn handle_fdt_packet(
        &mut self,
        now: Now,
        id: SessionId,
        from: SocketAddr,
        packet: &Packet<'_>,
    ) {
        let Some(instance_id) = packet.instance else { return };
        let Some(session) = self.sessions.get_mut(id) else { return };
        if session.detect_restart(
            now.elapsed,
            from.port(),
            packet,
            &mut self.transfers,
            &mut self.out,
        ) {
            self.early_packets.discard_session(id);
        }
        let trust = self.policy.trust.as_ref();
        if let Some(instance) =
            session.read_fdt_packet(now, instance_id, packet, trust, &mut self.out)
        {
            session.accept(now.elapsed, from, &instance, &mut self.transfers, &mut self.out);
            // It may have a new offer to report on, or a digest by which copies are joined.
            if instance.origin.novelty != Novelty::Repeated {
                self.tick_by(now.elapsed + PROMPT_TICK);
            }
            self.handle_entries(now, id, instance);
        }
        let is_within_limit =
            self.sessions.recount_memory(now.elapsed, id, &mut self.transfers, &mut self.out);
        if !is_within_limit && let Some(session) = self.sessions.get_mut(id) {
            session.shed_instances();
        }
    }

    fn handle_entries(&mut self, now: Now, session: SessionId, instance: Instance) {
        let reader = EntryReader {
            now,
            session,
            policy: &self.policy,
            sessions: &mut self.sessions,
            transfers: &mut self.transfers,
            early_packets: &mut self.early_packets,
            out: &mut self.out,
        };
        for toi in reader.read(instance) {
            self.handle_early_packets(now, ObjectId { session, toi });
        }
    }

    fn handle_data_packet(
        &mut self,
        now: Now,
        object: ObjectId,
        packet: &Packet<'_>,
        datagram: &Bytes,
    ) {
        if let Some((key, info)) = self.index_in(object) {
            let Some((id, payload)) = packet.payload(info.oti.scheme()) else { return };
            let packet = IndexPacket { object, key, info, id, payload };
            return self.handle_index_packet(now.elapsed, packet, datagram);
        }
        let Some(feed) = self.feed_of(now.elapsed, object, datagram) else { return };
        let Some(transfer) = self.transfers.get(feed.key) else { return };
        let wants_symbols = transfer.wants_symbols();
        // Only its packets can show that a file with no digest has changed.
        let is_watched = !transfer.file().is_verifiable()
            && matches!(transfer.state(), State::Collecting(_) | State::InPlace);
        if !wants_symbols && !is_watched {
            return;
        }
        match DataPacket::check(packet, &feed, transfer) {
            Ok(data) if is_watched && data.shows_change(transfer, &mut self.fingerprints) => {
                let Some(session) = self.sessions.get_mut(object.session) else { return };
                session.bindings_mut().start_new_version(
                    now,
                    object.toi,
                    &mut self.transfers,
                    &mut self.out,
                );
                self.handle_data_packet(now, object, packet, datagram);
            }
            _ if !wants_symbols => {}
            Ok(data) => self.collect(now, object, &feed, &data, datagram),
            Err(data_packet::Error::Invalid) => self.out.counters.invalid += 1,
            Err(data_packet::Error::UnknownCoding) => {
                self.hold_back(now.elapsed, object, feed.key, datagram)
            }
            Err(data_packet::Error::Unsupported(scheme)) => {
                let failure = Failure::refused(scheme.to_string());
                self.transfers.update(now.elapsed, feed.key, |transfer| {
                    transfer.fail(now.elapsed, failure, &mut self.out);
                });
            }
        }
    }

    /// If the object is the index of a file, returns the key of that file's transfer too.
    fn index_in(&self, object: ObjectId) -> Option<(Tag, IndexInfo)> {
        let indexed = object.toi.indexed_object()?;
        let feed = self.sessions.get(object.session)?.bindings().feed(indexed)?;
        let IndexOffer::Ready(info) = feed.index else { return None };
        Some((feed.key, info))
    }

    fn handle_index_packet(&mut self, now: Duration, packet: IndexPacket<'_>, datagram: &Bytes) {
        let IndexPacket { object, key, info, id, payload } = packet;
        let state = self.transfers.get(key).map(Transfer::state);
        if matches!(state, Some(State::Judging | State::Wanted | State::Opening)) {
            self.hold_back(now, object, key, datagram);
            return self.open(now, object.session, key);
        }
        if !self.transfers.add_index_packet(now, key, info, id, payload) {
            return;
        }
        let Some(session) = self.sessions.get(object.session) else { return };
        for feed in session.bindings().feeds().filter(|feed| feed.key == key) {
            self.transfers.add_object_for_scan(now, feed, &mut self.out);
        }
    }

    /// Finds the transfer that the object feeds. If the object has no description yet, its datagram
    /// is kept for when it has.
    fn feed_of(&mut self, now: Duration, object: ObjectId, datagram: &Bytes) -> Option<Feed> {
        let session = self.sessions.get_mut(object.session)?;
        match session.bindings().target(now, object.toi) {
            Some(Target::Transfer(feed)) => return Some(*feed),
            Some(Target::Delivered | Target::Refused(_) | Target::PassedOver(_)) => {}
            None if session.has_withdrawn(object.toi) => {}
            None => {
                session.note_news(now);
                self.early_packets.keep(now, object, datagram);
            }
        }
        None
    }

    /// Gives the packet's symbols to a transfer that wants them, or holds them back until it opens.
    fn collect(
        &mut self,
        now: Now,
        object: ObjectId,
        feed: &Feed,
        data: &DataPacket<'_>,
        datagram: &Bytes,
    ) {
        let key = feed.key;
        let has_object = |transfer: &Transfer| {
            transfer.progress().and_then(|progress| progress.layout(data.layout.part.index))
                == Some(data.layout)
        };
        if !self.transfers.get(key).is_some_and(has_object) {
            if feed.part.is_none() {
                self.transfers
                    .update(now.elapsed, key, |transfer| transfer.learn_size(data.layout.end()));
            }
            self.transfers.add_object(now.elapsed, key, data.layout, &mut self.out);
            let Some(transfer) = self.transfers.get(key) else { return };
            if matches!(transfer.state(), State::Judging | State::Wanted | State::Opening) {
                self.hold_back(now.elapsed, object, key, datagram);
                return self.open(now.elapsed, object.session, key);
            }
            if !has_object(transfer) {
                return;
            }
            // The object's coding is known now, if earlier packets were waiting for that.
            self.handle_waiting_objects(now, key);
        }
        data.for_each_symbol(datagram, |symbol| {
            self.transfers.add_symbol(now.elapsed, key, symbol, &mut self.out);
        });
    }

    fn open(&mut self, now: Duration, session: SessionId, key: Tag) {
        if self.sessions.get(session).is_some_and(Session::is_proven) {
            self.transfers.open(now, key, &mut self.out);
        } else {
            self.transfers.open_in_turn(now, key, &mut self.out);
        }
    }

    /// Keeps a datagram until the transfer is ready for it.
    fn hold_back(&mut self, now: Duration, object: ObjectId, key: Tag, datagram: &Bytes) {
        self.transfers.add_waiting_object(key, object);
        self.early_packets.keep(now, object, datagram);
    }

    fn handle_waiting_objects(&mut self, now: Now, key: Tag) {
        for object in self.transfers.take_waiting_objects(key) {
            self.handle_early_packets(now, object);
        }
    }

    /// Handles the object's early packets again.
    fn handle_early_packets(&mut self, now: Now, object: ObjectId) {
        for datagram in self.early_packets.take(object) {
            if let Ok(packet) = Packet::parse(&datagram) {
                self.handle_data_packet(now, object, &packet, &datagram);
            }
        }
    }
}
