//! What is known of one session: its sender, its FDT, and what its objects stand for.

mod assembly;
pub(crate) mod copies;
mod entry_reader;
mod fdt_reader;
mod growing_file;
mod refusal;
mod report;
mod set;
mod stall;
pub(crate) mod streams;
mod toi_map;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

pub(crate) use entry_reader::EntryReader;
use fdt_reader::FdtReader;
pub(crate) use fdt_reader::Instance;
use growing_file::GrowingFile;
pub(crate) use set::Sessions;
use stall::{Stall, StallWatch};
pub(crate) use toi_map::{Mapped, ToiMap};

pub(crate) use self::report::{CommandState, Reporter};
use self::report::{Feedback, Holdings, Subject};
use super::connection::Connection;
use super::ids::SessionId;
use super::limits;
use super::outbox::Outbox;
use super::progress::Order;
use super::transfer::description::Novelty;
use super::transfer::{State, Transfer, Transfers, Unmapping};
use crate::auth::{PublicKey, Trust};
use crate::base::digest::Tag;
use crate::base::text;
use crate::base::time::Now;
use crate::event::ReceiveEvent;
use crate::wire::fdt::{FileEntry, OfferInfo};
use crate::wire::packet::{Packet, Reply};
use crate::wire::{InstanceId, Toi};

/// A sender that has been silent for this long no longer counts as offering anything.
const LIVE: Duration = Duration::from_secs(2);
/// A sender that is silent may only be held up, so it gets reports for this long.
const REPORTING_TIME: Duration = Duration::from_secs(10);
/// Other senders seldom say when their list is whole, so it is taken to be when it has not grown
/// for this long.
const SETTLE: Duration = Duration::from_millis(1500);
/// A session that is younger than this may be about to send its first FDT.
const FIRST_FDT: Duration = Duration::from_millis(300);
/// A sender with several sockets uses this many source ports at the most.
const MAX_PORTS: usize = 8;
/// The user is told of this many different refusals of one session.
const MAX_REFUSALS: usize = 8;
/// A session takes this much memory by itself, and each range of TOIs in its offer this much.
const OWN_BYTES: usize = 2048;
const RANGE_BYTES: usize = 12;

pub(crate) struct Session {
    id: SessionId,
    /// Sessions are numbered in the order in which they were first heard.
    serial: u64,
    /// The source ports of its first packet and of its FDT packets, the latest first.
    ports: VecDeque<u16>,
    packets: StallWatch,
    /// When it last described a new object, or sent one that it had not described.
    last_news: Duration,
    fdt_reader: FdtReader,
    toi_map: ToiMap,
    offer: Option<OfferInfo>,
    /// The instance that the offer is from.
    offer_instance: InstanceId,
    /// The key that has signed its last accepted instance.
    signer: Option<PublicKey>,
    /// Whether its sender is rqcast.
    is_ours: bool,
    /// Whether an instance has listed every file that it will have.
    is_complete: bool,
    is_closed: bool,
    /// Whether the user has yet to be told that it is closed.
    is_close_untold: bool,
    /// The reasons for the refusals that the user has been told of.
    refusals: Vec<Tag>,
    growing_file: Option<GrowingFile>,
    has_offered_file_to_pipe: bool,
    feedback: Feedback,
}

impl Session {
    pub(crate) fn new(
        now: Duration,
        id: SessionId,
        from: SocketAddr,
        serial: u64,
        seed: u64,
    ) -> Self {
        Self {
            id,
            serial,

            ports: VecDeque::from([from.port()]),
            packets: StallWatch::new(now),
            last_news: now,
            fdt_reader: FdtReader::default(),
            toi_map: ToiMap::default(),
            offer: None,
            offer_instance: InstanceId::wrapping(0),
            signer: None,
            is_ours: false,
            is_complete: false,
            is_closed: false,
            is_close_untold: false,
            refusals: Vec::new(),
            growing_file: None,
            has_offered_file_to_pipe: false,
            feedback: Feedback::new(from, seed),
        }
    }

    pub(crate) fn id(&self) -> SessionId {
        self.id
    }

    pub(crate) fn serial(&self) -> u64 {
        self.serial
    }

    pub(crate) fn offer(&self) -> Option<&OfferInfo> {
        self.offer.as_ref()
    }

    pub(crate) fn signer(&self) -> Option<PublicKey> {
        self.signer
    }

    pub(crate) fn is_paused(&self) -> bool {
        self.offer().is_some_and(|offer| offer.is_paused)
    }

    /// Forgets the objects whose transfers `picks` chooses, until the FDT describes them again.
    pub(crate) fn read_anew(
        &mut self,
        now: Duration,
        picks: impl Fn(Option<&Transfer>) -> bool,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        let picked = self.toi_map.tois_of(picks, transfers);
        self.toi_map.remove(now, Unmapping::Forgotten, |toi| picked.contains(&toi), transfers, out);
        self.fdt_reader.forget_instances();
    }

    pub(crate) fn toi_map(&self) -> &ToiMap {
        &self.toi_map
    }

    pub(crate) fn toi_map_mut(&mut self) -> &mut ToiMap {
        &mut self.toi_map
    }

    pub(crate) fn first_heard(&self) -> Duration {
        self.packets.started()
    }

    pub(crate) fn last_heard(&self) -> Duration {
        self.packets.last_packet()
    }

    /// Whether one of its FDT instances has been accepted.
    pub(crate) fn is_accepted(&self) -> bool {
        self.fdt_reader.has_accepted_any()
    }

    pub(crate) fn is_ours(&self) -> bool {
        self.is_ours
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.is_closed
    }

    pub(crate) fn is_validated(&self) -> bool {
        self.packets.count() >= limits::PROVING_PACKETS
    }

    pub(crate) fn is_live(&self, now: Duration) -> bool {
        self.was_heard_within(now, LIVE)
    }

    pub(crate) fn was_heard_within(&self, now: Duration, time: Duration) -> bool {
        !self.is_closed && now < self.last_heard() + time
    }

    pub(crate) fn may_send_first_fdt(&self, now: Duration) -> bool {
        self.is_live(now) && self.refusals.is_empty() && now < self.packets.started() + FIRST_FDT
    }

    /// Whether its sender has nothing more to add for now.
    pub(crate) fn is_whole(&self, now: Duration) -> bool {
        match &self.offer {
            Some(offer) => offer.whole,
            None if self.is_ours => false,
            None => self.is_complete || self.is_closed || now >= self.last_news + SETTLE,
        }
    }

    pub(crate) fn has_withdrawn(&self, toi: Toi) -> bool {
        self.offer().is_some_and(|offer| offer.has_withdrawn(toi))
    }

    /// Notes a packet of an object that we do not know. One of the manifest's files may be meant for another host.
    pub(crate) fn note_unknown_object(&mut self, now: Duration, toi: Toi) {
        if !self.offer().is_some_and(|offer| offer.has_member(toi)) {
            self.note_news(now);
        }
    }

    /// How many files the sender says that it has left out.
    pub(crate) fn omitted(&self) -> u64 {
        self.offer().map_or(0, |offer| offer.omitted)
    }

    pub(crate) fn holdings(&self, transfers: &Transfers) -> Holdings {
        Holdings::count(&self.toi_map, self.offer(), transfers)
    }

    /// The memory that this takes, as estimated.
    pub(crate) fn bytes(&self) -> usize {
        let ranges = self.offer().map_or(0, |offer| offer.tois.capacity());
        let name = self.growing_file().map_or(0, |file| file.name.as_bytes().len());
        OWN_BYTES + name + self.toi_map.bytes() + self.fdt_reader.bytes() + RANGE_BYTES * ranges
    }

    /// Notes a packet of `length` bytes, whichever way it has come.
    pub(crate) fn hear(&mut self, now: Duration, packet: &Packet<'_>, length: usize) {
        let has_symbols = packet.toi.is_some_and(|toi| toi != Toi::FDT);
        self.packets.hear(now, length, has_symbols);
        if let Some(offer) = &self.offer {
            packet
                .replied_to(Reply::Ack)
                .for_each(|ack| self.feedback.timer.handle_ack(now, offer, ack));
        }
    }

    /// Counts a packet of the channel that reports are about. It has `waited` on this host.
    pub(crate) fn count_packet(&mut self, now: Duration, packet: &Packet<'_>, waited: Duration) {
        self.feedback.reception.hear(now, packet.sequence, waited);
    }

    pub(crate) fn use_way(&mut self, is_dialled: bool, from: SocketAddr) {
        self.feedback.use_way(is_dialled, from);
    }

    pub(crate) fn note_symbol(&mut self, order: Order) {
        self.feedback.reception.note_symbol(order);
    }

    /// Returns how many more symbols have turned out to be lost.
    pub(crate) fn count_losses(&mut self, now: Duration) -> u64 {
        self.feedback.reception.count_losses(now, self.has_feedback())
    }

    /// Does the same when nothing more will come.
    pub(crate) fn count_last_losses(&mut self) -> u64 {
        self.feedback.reception.count_last_losses(self.has_feedback())
    }

    pub(crate) fn has_feedback(&self) -> bool {
        self.offer().is_some_and(|offer| offer.report_rate.is_some())
    }

    pub(crate) fn growing_file(&self) -> Option<&GrowingFile> {
        self.growing_file.as_ref()
    }

    /// Notes what an entry shows of the session as a whole, whatever becomes of the entry.
    pub(crate) fn note_entry(&mut self, entry: &FileEntry) {
        if self.growing_file.is_none() {
            self.growing_file = GrowingFile::of(entry);
        }
    }

    /// Returns true the first time only.
    pub(crate) fn note_file_for_pipe(&mut self) -> bool {
        !std::mem::replace(&mut self.has_offered_file_to_pipe, true)
    }

    /// Notes that the session has shown an object which we did not know of.
    pub(crate) fn note_news(&mut self, now: Duration) {
        self.last_news = now;
    }

    /// Other senders restart with the same TSI and TOIs. Files with digests tell themselves apart.
    /// For the rest, an FDT packet after the close flag or from a new port starts a new session.
    /// Returns whether this one does.
    pub(crate) fn detect_restart(
        &mut self,
        now: Duration,
        port: u16,
        packet: &Packet<'_>,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) -> bool {
        let is_new_port = !self.ports.contains(&port);
        let is_reopened = self.is_closed && !packet.closes_session;
        if is_new_port {
            self.ports.truncate(MAX_PORTS - 1);
            self.ports.push_front(port);
        }
        if !is_new_port && !is_reopened {
            return false;
        }
        self.is_closed = false;
        self.is_close_untold = false;
        if self.is_ours {
            // It has only opened another socket, to which reports must go from now on.
            self.fdt_reader.forget_instances();
            return false;
        }
        self.is_complete = false;
        self.fdt_reader = FdtReader::default();
        self.toi_map.remove(now, Unmapping::Forgotten, |_| true, transfers, out);
        true
    }

    /// Returns the instance that this packet completes, if it is accepted and was not read lately.
    pub(crate) fn read_fdt_packet(
        &mut self,
        now: Now,
        id: InstanceId,
        packet: &Packet<'_>,
        trust: Option<&Trust>,
        out: &mut Outbox,
    ) -> Option<Instance> {
        let was_accepted = self.is_accepted();
        match self.fdt_reader.handle_packet(now, id, packet, trust, self.is_ours) {
            Ok(instance) => {
                if instance.is_some() && !was_accepted {
                    out.tell(
                        now.elapsed,
                        ReceiveEvent::Heard { sender: self.id.source, tsi: Some(self.id.tsi.0) },
                    );
                }
                return instance;
            }
            Err(fdt_reader::Error::Invalid) => out.counters.invalid += 1,
            Err(fdt_reader::Error::Refused(refusal)) => {
                self.refuse(now.elapsed, refusal.to_string(), out)
            }
        }
        None
    }

    /// Takes what an instance says of the session as a whole.
    pub(crate) fn accept(
        &mut self,
        now: Duration,
        from: SocketAddr,
        instance: &Instance,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        let fdt = &instance.fdt;
        self.feedback.set_address(from);
        self.signer = instance.arrival.signer;
        self.is_complete &= instance.arrival.novelty != Novelty::ReusedId;
        self.is_complete |= fdt.complete;
        self.is_ours |= fdt.offer.is_some();
        self.is_ours |= fdt.entries.iter().flatten().any(|entry| entry.file.origin.is_some());

        let Some(offer) = &fdt.offer else { return };
        let is_later = instance.arrival.instance.after(self.offer_instance) > 0;
        if self.offer().is_some_and(|known| {
            offer.revision < known.revision || offer.revision == known.revision && !is_later
        }) {
            return;
        }
        if offer.is_paused != self.is_paused() {
            let sender = self.id.source;
            out.tell(
                now,
                if offer.is_paused {
                    ReceiveEvent::Paused { sender }
                } else {
                    ReceiveEvent::Resumed { sender }
                },
            );
            self.packets.restart_patience(now);
        }
        self.offer_instance = instance.arrival.instance;
        if offer.omitted > self.omitted() {
            let files = text::count(offer.omitted, "file");
            out.warn(
                now,
                format!("{} has left out {files}; its log says which, and why", self.id.source),
            );
        }
        self.offer = Some(offer.clone());
        self.toi_map.remove(
            now,
            Unmapping::Withdrawn,
            |toi| offer.has_withdrawn(toi),
            transfers,
            out,
        );
    }

    /// Counts a refusal, and tells the user once for each reason.
    pub(crate) fn refuse(&mut self, now: Duration, reason: String, out: &mut Outbox) {
        out.counters.refused += 1;
        let tag = Tag::of(&[reason.as_bytes()]);
        if self.refusals.len() < MAX_REFUSALS && !self.refusals.contains(&tag) {
            self.refusals.push(tag);
            out.tell(now, ReceiveEvent::Refused { sender: self.id.source, reason });
        }
    }

    /// Frees the memory of FDT instances, which will come again.
    pub(crate) fn shed_instances(&mut self) {
        self.fdt_reader.forget_assemblies();
        self.fdt_reader.forget_instances();
    }

    /// Frees the memory of files that are settled.
    pub(crate) fn shed_settled_files(
        &mut self,
        now: Duration,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        if self.is_ours {
            self.toi_map.condense(now, transfers, out);
        } else {
            // Other senders never withdraw a file, so their finished ones have to go altogether.
            self.toi_map.remove_settled(now, false, transfers, out);
        }
    }

    /// The close flag is only a hint. What was collected stays, for a sender that comes back.
    pub(crate) fn close(&mut self, now: Duration, transfers: &Transfers, out: &mut Outbox) {
        self.is_closed = true;
        self.is_close_untold = self.is_accepted();
        self.tell_of_close_if_known(now, transfers, out);
    }

    /// Tells of the close once it is known what is unfinished. A short update can be over before
    /// the basis file has been read.
    pub(crate) fn tell_of_close_if_known(
        &mut self,
        now: Duration,
        transfers: &Transfers,
        out: &mut Outbox,
    ) {
        if self.is_close_untold && !self.holdings(transfers).may_find_more {
            self.tell_of_close(now, transfers, out);
        }
    }

    /// Tells of the close now, if that is still owed.
    pub(crate) fn tell_of_close(&mut self, now: Duration, transfers: &Transfers, out: &mut Outbox) {
        if std::mem::take(&mut self.is_close_untold) {
            let unfinished = self.holdings(transfers).lacking;
            out.tell(now, ReceiveEvent::Closed { sender: self.id.source, unfinished });
        }
    }

    pub(crate) fn asks_for_reports(&self, now: Duration) -> bool {
        self.was_heard_within(now, REPORTING_TIME)
            && self.offer().is_some_and(|offer| offer.reports.is_some())
    }

    /// Whether its sender may not have heard yet that we are done, have failed or are leaving.
    pub(crate) fn is_owed_final_report(
        &self,
        now: Duration,
        reporter: &Reporter,
        command: CommandState,
        transfers: &Transfers,
    ) -> bool {
        self.offer().is_some_and(|offer| {
            let condition = self.holdings(transfers).condition(offer, command, reporter.leaving);
            self.feedback.timer.is_owed(now, offer, condition)
        })
    }

    /// Sends a report if one is due. Returns when the next is due.
    pub(crate) fn report(
        &mut self,
        now: Duration,
        reporter: &mut Reporter,
        command: CommandState,
        connection: Option<&mut Connection>,
        transfers: &Transfers,
        out: &mut Outbox,
    ) -> Option<Duration> {
        let holdings = self.holdings(transfers);
        let mut connection = connection.filter(|connection| connection.can_dial(self.id.tsi));
        if let Some(connection) = connection.as_mut().filter(|_| holdings.lacking > 0) {
            connection.note_needs(now);
        }
        let subject = Subject {
            tsi: self.id.tsi,
            offer: self.offer.as_ref()?,
            toi_map: &self.toi_map,
            transfers,
            holdings,
            command,
            can_dial: connection.is_some(),
            last_heard: self.packets.last_packet(),
        };
        Some(self.feedback.report(now, &subject, reporter, out))
    }

    /// Tells the user what the session is waited for, once nothing has moved for a while.
    pub(crate) fn explain_stall(&mut self, now: Duration, transfers: &Transfers, out: &mut Outbox) {
        let stall = self.stall(now, transfers);
        if let Some(stall) = self.packets.news(stall) {
            out.warn(now, format!("{} {stall}", self.id.source));
        }
    }

    fn stall(&self, now: Duration, transfers: &Transfers) -> Option<Stall> {
        let last_progress = transfers.last_progress().max(self.packets.patient_since());
        if self.is_closed || !self.packets.is_overdue(last_progress, now) {
            return None;
        }
        let holdings = self.holdings(transfers);
        let has_more = self.offer().is_some_and(|offer| !offer.whole);
        if self.packets.is_silent(now) {
            let is_unfinished = holdings.lacking > 0 || (holdings.is_stream && has_more);
            return is_unfinished.then_some(Stall::Silence);
        }
        // A stream may pause for any time, and its sender goes on repeating the offer.
        if holdings.is_stream || self.is_paused() {
            return None;
        }
        for (_, target) in self.toi_map.iter() {
            let Mapped::Transfer(object_entry) = target else { continue };
            let transfer = transfers.get(object_entry.key)?;
            if !matches!(transfer.state(), State::Wanted | State::Collecting(_))
                || transfer.is_busy()
                || transfer.is_held()
            {
                continue;
            }
            if transfer.lacks_bytes() {
                return self
                    .packets
                    .lacks_symbols(now, object_entry.coding.symbol_size().unwrap_or(0));
            }
            if transfer.file().awaits_digest() {
                return Some(Stall::NoDigest(transfer.file().file_name()));
            }
        }
        if now < self.last_news + LIVE && self.refusals.is_empty() {
            return Some(Stall::NoDescription);
        }
        (has_more && holdings.pending == 0).then_some(Stall::MoreToCome)
    }
}
