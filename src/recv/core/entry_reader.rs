//! Making each entry of an FDT instance stand for a transfer, or for the reason why it has none.

use std::collections::HashMap;

use super::description;
use super::early_packets::EarlyPackets;
use super::fdt_reader::{Instance, Origin};
use super::ids::{ObjectId, SessionId};
use super::outbox::Outbox;
use super::policy::Policy;
use super::sessions::Sessions;
use super::transfers::Transfers;
use crate::base::time::{Now, Wall};
use crate::recv::event::Event;
use crate::wire::fdt::{FileEntry, IndexOffer, Refused};
use crate::wire::{Name, Toi};

/// Reads one instance of one session.
pub(super) struct EntryReader<'a> {
    pub(super) now: Now,
    pub(super) session: SessionId,
    pub(super) policy: &'a Policy,
    pub(super) sessions: &'a mut Sessions,
    pub(super) transfers: &'a mut Transfers,
    pub(super) early_packets: &'a mut EarlyPackets,
    pub(super) out: &'a mut Outbox,
}

impl EntryReader<'_> {
    /// Returns the objects that have been described, whose early packets can now be used.
    pub(super) fn read(mut self, instance: Instance) -> Vec<Toi> {
        // Where one instance has a name twice, the higher TOI is taken to be the newer version.
        let mut highest: HashMap<Name, Toi> = HashMap::new();
        for entry in instance.fdt.entries.iter().flatten() {
            let toi = highest.entry(entry.file.name.clone()).or_insert(entry.toi);
            *toi = entry.toi.max(*toi);
        }
        let mut described = Vec::new();
        for entry in instance.fdt.entries {
            let mut origin = instance.origin;
            if let Ok(entry) = &entry
                && self.passes_over(entry)
            {
                self.pass_over(entry, origin);
                continue;
            }
            match entry.and_then(|entry| description::screen(entry, self.policy)) {
                Ok(entry) => {
                    if entry.toi < highest[&entry.file.name] {
                        // Dating the lower TOI a microsecond earlier makes it the older version.
                        origin.date = Wall(origin.date.0.saturating_sub(1));
                    }
                    if !self.bind(&entry, origin) {
                        continue;
                    }
                    if matches!(entry.file.index, IndexOffer::Ready(_)) {
                        described.push(entry.toi.of_index());
                    }
                    described.push(entry.toi);
                }
                Err(refused) => self.refuse(refused, origin),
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
        let is_file_for_pipe = self.policy.takes_segments && entry.file.segment_sha256.is_none();
        if is_file_for_pipe && session.note_file_for_pipe() {
            let message = format!(
                "{} is passed over, as a pipe takes only a stream; if it is meant for this receiver, \
                 give its sender --stream",
                entry.file.title().top()
            );
            self.out.warn(self.now.elapsed, message);
        }
        is_file_for_pipe
    }

    /// Returns whether the entry now feeds a transfer.
    fn bind(&mut self, entry: &FileEntry, origin: Origin) -> bool {
        let now = self.now.elapsed;
        let Some(session) = self.sessions.get_mut(self.session) else { return false };
        if session.has_withdrawn(entry.toi) {
            return false;
        }
        let is_signed = self.policy.trust.is_some();
        let version =
            description::version(&entry.file, self.session.tsi, origin, self.now.wall, is_signed);
        let transfers = &mut *self.transfers;
        let out = &mut *self.out;
        if !session.bindings_mut().update(now, entry, origin, version, transfers, out) {
            let Some(session) = self.sessions.with_room(now, self.session, transfers, out) else {
                return false;
            };
            session.note_news(now);
            session.bindings_mut().bind(now, entry, origin, version, transfers, out);
        }
        let session = self.sessions.get(self.session);
        if let Some(feed) = session.and_then(|session| session.bindings().feed(entry.toi)) {
            transfers.add_object_for_scan(now, feed, out);
        }
        true
    }

    fn pass_over(&mut self, entry: &FileEntry, origin: Origin) {
        let now = self.now.elapsed;
        if let Some(session) = self.sessions.with_room(now, self.session, self.transfers, self.out)
            && !session.has_withdrawn(entry.toi)
        {
            session.bindings_mut().pass_over(now, entry, origin, self.transfers, self.out);
        }
        self.early_packets.take(ObjectId { session: self.session, toi: entry.toi });
    }

    fn refuse(&mut self, refused: Refused, origin: Origin) {
        let now = self.now.elapsed;
        let id = self.session;
        let reason = format!("{}: {}", refused.name, refused.reason);
        let Some(session) = self.sessions.get_mut(id) else { return };
        let Some(toi) = refused.toi else { return session.refuse(now, reason, self.out) };
        if session.bindings_mut().renew_refusal(toi, &refused, origin) {
            return;
        }
        let Some(session) = self.sessions.with_room(now, id, self.transfers, self.out) else {
            return;
        };
        session.note_news(now);
        session.bindings_mut().refuse(now, toi, refused, origin, self.transfers, self.out);
        self.early_packets.take(ObjectId { session: id, toi });
        self.out.counters.refused += 1;
        self.out.tell(now, Event::Refused { sender: id.source, reason });
    }
}
