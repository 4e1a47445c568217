//! Taking each packet of a file or an index to its transfer, or keeping it until that is ready.

mod packet;

use bytes::Bytes;
use packet::DataPacket;

use super::early_packets::EarlyPackets;
use super::ids::{ObjectId, SessionId};
use super::messages::Failure;
use super::outbox::Outbox;
use super::session::{Mapped, Session, Sessions};
use super::transfer::{Fingerprints, ObjectEntry, State, Transfer, Transfers};
use crate::base::digest::Tag;
use crate::base::time::Now;
use crate::fec::PayloadId;
use crate::wire::fdt::{IndexInfo, IndexOffer};
use crate::wire::packet::Packet;

/// It borrows the parts of the state machine that a packet can change, for one moment.
pub(crate) struct DataRouter<'a> {
    pub(crate) now: Now,
    pub(crate) sessions: &'a mut Sessions,
    pub(crate) transfers: &'a mut Transfers,
    pub(crate) early_packets: &'a mut EarlyPackets,
    pub(crate) fingerprints: &'a mut Fingerprints,
    pub(crate) out: &'a mut Outbox,
}

/// A packet of the index of the transfer `key`.
struct IndexPacket<'a> {
    object: ObjectId,
    key: Tag,
    info: IndexInfo,
    id: PayloadId,
    payload: &'a [u8],
}

impl DataRouter<'_> {
    pub(crate) fn handle_packet(
        &mut self,
        object: ObjectId,
        packet: &Packet<'_>,
        datagram: &Bytes,
    ) {
        if let Some((key, info)) = self.index_in(object) {
            let Some((id, payload)) = packet.payload(info.oti.scheme()) else { return };
            let packet = IndexPacket { object, key, info, id, payload };
            return self.handle_index_packet(packet, datagram);
        }
        let Some(object_entry) = self.entry_of(object, datagram) else { return };
        let Some(transfer) = self.transfers.get(object_entry.key) else { return };
        let wants_symbols = transfer.wants_symbols();
        // Only its packets can show that a file with no digest has changed.
        let is_watched = !transfer.file().is_verifiable()
            && matches!(transfer.state(), State::Collecting(_) | State::InPlace);
        if !wants_symbols && !is_watched {
            return;
        }
        match DataPacket::check(packet, &object_entry, transfer) {
            Ok(data) if is_watched && data.shows_change(transfer, self.fingerprints) => {
                let Some(session) = self.sessions.get_mut(object.session) else { return };
                session.toi_map_mut().start_new_version(
                    self.now,
                    object.toi,
                    self.transfers,
                    self.out,
                );
                self.handle_packet(object, packet, datagram);
            }
            _ if !wants_symbols => {}
            Ok(data) => self.collect(object, &object_entry, &data, datagram),
            Err(packet::Error::Invalid) => self.out.counters.invalid += 1,
            Err(packet::Error::UnknownCoding) => self.hold_back(object, object_entry.key, datagram),
            Err(packet::Error::Unsupported(scheme)) => {
                let failure = Failure::refused(scheme.to_string());
                self.transfers.update(self.now.elapsed, object_entry.key, |transfer| {
                    transfer.fail(self.now.elapsed, failure, self.out);
                });
            }
        }
    }

    /// If the object is the index of a file, returns the key of that file's transfer too.
    fn index_in(&self, object: ObjectId) -> Option<(Tag, IndexInfo)> {
        let indexed = object.toi.indexed_object()?;
        let object_entry = self.sessions.get(object.session)?.toi_map().object_entry(indexed)?;
        let IndexOffer::Ready(info) = object_entry.index else { return None };
        Some((object_entry.key, info))
    }

    fn handle_index_packet(&mut self, packet: IndexPacket<'_>, datagram: &Bytes) {
        let IndexPacket { object, key, info, id, payload } = packet;
        let state = self.transfers.get(key).map(Transfer::state);
        if state.is_some_and(State::awaits_download) {
            self.hold_back(object, key, datagram);
            return self.open(object.session, key);
        }
        if !self.transfers.add_index_packet(self.now.elapsed, key, info, id, payload) {
            return;
        }
        let Some(session) = self.sessions.get(object.session) else { return };
        for object_entry in session.toi_map().feeds().filter(|object_entry| object_entry.key == key)
        {
            self.transfers.add_object_for_matching(self.now.elapsed, object_entry, self.out);
        }
    }

    /// Finds the transfer that the object feeds. If the object has no description yet, its datagram
    /// is kept for when it has.
    fn entry_of(&mut self, object: ObjectId, datagram: &Bytes) -> Option<ObjectEntry> {
        let session = self.sessions.get_mut(object.session)?;
        match session.toi_map().target(self.now.elapsed, object.toi) {
            Some(Mapped::Transfer(object_entry)) => return Some(*object_entry),
            Some(Mapped::Delivered { .. } | Mapped::Refused(_) | Mapped::PassedOver(_)) => {}
            None if session.has_withdrawn(object.toi) => {}
            None => {
                session.note_unknown_object(self.now.elapsed, object.toi);
                self.early_packets.keep(self.now.elapsed, object, datagram);
            }
        }
        None
    }

    /// Gives the packet's symbols to a transfer that wants them, or holds them back until it opens.
    fn collect(
        &mut self,
        object: ObjectId,
        object_entry: &ObjectEntry,
        data: &DataPacket<'_>,
        datagram: &Bytes,
    ) {
        let key = object_entry.key;
        let has_object = |transfer: &Transfer| {
            transfer.progress().and_then(|progress| progress.layout(data.layout.part.index))
                == Some(data.layout)
        };
        if !self.transfers.get(key).is_some_and(has_object) {
            if object_entry.part.is_none() {
                self.transfers.update(self.now.elapsed, key, |transfer| {
                    transfer.learn_size(data.layout.end())
                });
            }
            self.transfers.add_object(self.now.elapsed, key, data.layout, self.out);
            let Some(transfer) = self.transfers.get(key) else { return };
            if transfer.state().awaits_download() {
                self.hold_back(object, key, datagram);
                return self.open(object.session, key);
            }
            if !has_object(transfer) {
                return;
            }
            // The object's coding is known now, if earlier packets were waiting for that.
            self.handle_waiting_objects(key);
        }
        let Some(session) = self.sessions.get_mut(object.session) else { return };
        data.for_each_symbol(datagram, |symbol| {
            session.note_symbol(self.transfers.add_symbol(self.now.elapsed, key, symbol, self.out));
        });
    }

    fn open(&mut self, session: SessionId, key: Tag) {
        if self.sessions.get(session).is_some_and(Session::is_validated) {
            self.transfers.open(self.now.elapsed, key, self.out);
        } else {
            self.transfers.open_in_turn(self.now.elapsed, key, self.out);
        }
    }

    /// Keeps a datagram until the transfer is ready for it.
    fn hold_back(&mut self, object: ObjectId, key: Tag, datagram: &Bytes) {
        self.transfers.add_waiting_object(key, object);
        self.early_packets.keep(self.now.elapsed, object, datagram);
    }

    /// Handles the early packets that wait for the transfer `key`.
    pub(crate) fn handle_waiting_objects(&mut self, key: Tag) {
        for object in self.transfers.take_waiting_objects(key) {
            self.handle_early_packets(object);
        }
    }

    /// Handles the object's early packets again.
    pub(crate) fn handle_early_packets(&mut self, object: ObjectId) {
        for datagram in self.early_packets.take(object) {
            if let Ok(packet) = Packet::parse(&datagram) {
                self.handle_packet(object, &packet, &datagram);
            }
        }
    }
}
