//! Making each entry of an FDT instance stand for a transfer, or for the reason why it has none.

use std::collections::HashMap;

use super::fdt_reader::Instance;
use super::set::Sessions;
use crate::base::time::{Now, Wall};
use crate::event::ReceiveEvent;
use crate::proto::receiver::early_packets::EarlyPackets;
use crate::proto::receiver::ids::{ObjectId, SessionId};
use crate::proto::receiver::outbox::Outbox;
use crate::proto::receiver::policy::Policy;
use crate::proto::receiver::transfer::description::Arrival;
use crate::proto::receiver::transfer::{Transfers, description};
use crate::wire::fdt::{FileEntry, IndexOffer, Refused};
use crate::wire::{Name, Toi};

/// Reads one instance of one session.
pub(crate) struct EntryReader<'a> {
    pub(crate) now: Now,
    pub(crate) session: SessionId,
    pub(crate) policy: &'a Policy,
    pub(crate) sessions: &'a mut Sessions,
    pub(crate) transfers: &'a mut Transfers,
    pub(crate) early_packets: &'a mut EarlyPackets,
    pub(crate) out: &'a mut Outbox,
}

impl EntryReader<'_> {
    /// Returns the objects that have been described, whose early packets can now be used.
    pub(crate) fn read(mut self, instance: Instance) -> Vec<Toi> {
        // Where one instance has a name twice, the higher TOI is taken to be the newer version.
        let mut highest: HashMap<Name, Toi> = HashMap::new();
        for entry in instance.fdt.entries.iter().flatten() {
            let toi = highest.entry(entry.file.name.clone()).or_insert(entry.toi);
            *toi = entry.toi.max(*toi);
        }
        let mut described = Vec::new();
        for entry in instance.fdt.entries {
            let mut arrival = instance.arrival;
            if let Ok(entry) = &entry
                && self.passes_over(entry)
            {
                self.pass_over(entry, arrival);
                continue;
            }
            match entry.and_then(|entry| description::screen(entry, self.policy)) {
                Ok(entry) => {
                    if entry.toi < highest[&entry.file.name] {
                        // Dating the lower TOI a microsecond earlier makes it the older version.
                        arrival.date = Wall(arrival.date.0.saturating_sub(1));
                    }
                    if !self.bind(&entry, arrival) {
                        continue;
                    }
                    if matches!(entry.file.index, IndexOffer::Ready(_)) {
                        described.push(entry.toi.of_index());
                    }
                    described.push(entry.toi);
                }
                Err(refused) => self.refuse(refused, arrival),
            }
        }
        described
    }

    /// Whether the entry is of a file that the user does not want.
    fn passes_over(&mut self, entry: &FileEntry) -> bool {
        let Some(session) = self.sessions.get_mut(self.session) else { return false };
        session.note_entry(entry);
        if self.policy.choice.passes_over(&entry.file) {
            return true;
        }
        let is_file_for_pipe = self.policy.takes_segments && !entry.file.is_stream();
        if is_file_for_pipe && session.note_file_for_pipe() {
            let message = format!(
                "{} is passed over, as a pipe takes only a stream; if it is meant for this receiver, \
                 give its sender --stream",
                entry.file.file_name().top()
            );
            self.out.warn(self.now.elapsed, message);
        }
        is_file_for_pipe
    }

    /// Returns whether the entry now feeds a transfer.
    fn bind(&mut self, entry: &FileEntry, arrival: Arrival) -> bool {
        let now = self.now.elapsed;
        let Some(session) = self.sessions.get_mut(self.session) else { return false };
        if session.has_withdrawn(entry.toi) {
            return false;
        }

        let version = description::version(&entry.file, self.session.tsi, arrival, self.now.wall);
        let transfers = &mut *self.transfers;
        let out = &mut *self.out;
        if !session.toi_map_mut().update(now, entry, arrival, version, transfers, out) {
            let Some(session) = self.sessions.with_room(now, self.session, transfers, out) else {
                return false;
            };
            session.note_news(now);
            session.toi_map_mut().bind(now, entry, Some(arrival), version, transfers, out);
        }
        let session = self.sessions.get(self.session);
        if let Some(object_entry) =
            session.and_then(|session| session.toi_map().object_entry(entry.toi))
        {
            transfers.add_object_for_matching(now, object_entry, out);
        }
        true
    }

    fn pass_over(&mut self, entry: &FileEntry, arrival: Arrival) {
        let now = self.now.elapsed;
        if let Some(session) = self.sessions.with_room(now, self.session, self.transfers, self.out)
            && !session.has_withdrawn(entry.toi)
        {
            session.toi_map_mut().pass_over(now, entry, arrival, self.transfers, self.out);
        }
        self.early_packets.take(ObjectId { session: self.session, toi: entry.toi });
    }

    fn refuse(&mut self, refused: Refused, arrival: Arrival) {
        let now = self.now.elapsed;
        let id = self.session;
        let reason = format!("{}: {}", refused.name, refused.reason);
        let Some(session) = self.sessions.get_mut(id) else { return };
        let Some(toi) = refused.toi else { return session.refuse(now, reason, self.out) };
        if session.toi_map_mut().renew_refusal(toi, &refused, arrival) {
            return;
        }
        let Some(session) = self.sessions.with_room(now, id, self.transfers, self.out) else {
            return;
        };
        session.note_news(now);
        session.toi_map_mut().refuse(now, toi, refused, arrival, self.transfers, self.out);
        self.early_packets.take(ObjectId { session: id, toi });
        self.out.counters.refused += 1;
        self.out.tell(now, ReceiveEvent::Refused { sender: id.source, reason });
    }
}
