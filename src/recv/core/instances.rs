//! From FDT packets to instances that are whole, trusted and current.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::time::Duration;

use super::assembly::{self, Assembly, Step};
use super::describe::{Heard, Novelty, unsupported};
use super::session::{Instance, SessionId, Unbind};
use super::{Receiver, limits};
use crate::base::digest::Tag;
use crate::base::text;
use crate::base::time::Wall;
use crate::fec::Scheme;
use crate::recv::event::Event;
use crate::wire::fdt::{self, Fdt};
use crate::wire::packet::Packet;
use crate::wire::{Encoding, InstanceId, Name, Toi};

/// An instance that has not changed is read again this seldom. That mends whatever was dropped
/// for want of room.
const REREAD: Duration = Duration::from_secs(5);

impl Receiver {
    pub(super) fn handle_fdt_packet(
        &mut self,
        id: SessionId,
        from: SocketAddr,
        packet: &Packet<'_>,
        length: usize,
    ) {
        let Some(instance) = packet.instance else { return self.counters.malformed += 1 };
        self.touch_session(id, from, length, false);
        self.notice_restart(id, from, packet.closes_session);
        let Some(bytes) = self.assemble(id, instance, packet) else { return };
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let (tag, now) = (Tag::of(&[&bytes]), self.now.elapsed);
        let known = session.instances.get(&instance).copied();
        let before = known.filter(|known| known.content == tag);
        let novelty = match (known, before) {
            (None, _) => Novelty::FirstHeard,
            (Some(_), Some(_)) => Novelty::Repeated,
            (Some(_), None) => Novelty::ReusedId,
        };
        if before.is_some_and(|before| now < before.last_read + REREAD) {
            return;
        }
        if session.instances.len() >= 32_768 {
            session.instances.retain(|_, known| now < known.last_read + REREAD);
        }
        // RFC 6726 §3.4.2: of two files with one name, that in the later instance is the newer. So
        // an instance that is heard late is dated just before those that follow it.
        let is_late =
            !session.is_ours && session.newest.is_some_and(|newest| newest.after(instance) > 0);
        let later = session
            .instances
            .iter()
            .take_while(|_| is_late)
            .filter(|(other, _)| other.after(instance) > 0);
        let next = later.map(|(_, known)| Wall(known.date.0.saturating_sub(1))).min();
        let date = before.map(|before| before.date).or(next).unwrap_or(self.now.wall);
        session.instances.insert(instance, Instance { content: tag, last_read: now, date });

        match self.read(id, packet, bytes) {
            Ok(mut fdt) => {
                // Only in version 2 does a complete instance list every file (RFC 6726 §3.4.2). In
                // version 1, earlier instances that we have missed may list others.
                fdt.complete &= packet.flute_version == Some(2);
                let lifetime = packet.time.and_then(|time| fdt.lifetime(time));
                let expires =
                    lifetime.map(|seconds| now + Duration::from_secs(seconds.max(0) as u64 + 1));
                let heard = Heard { id, instance, time: packet.time, expires, date, novelty };
                self.accept(heard, from, fdt);
            }
            Err(reason) => self.refuse_session(id, format!("its file table is refused: {reason}")),
        }
        if !self.account(id) {
            self.sessions.entry(id).and_modify(|session| session.instances.clear());
        }
    }

    /// Other senders restart with the same TSI and TOIs. Files with digests tell themselves apart;
    /// for the rest, an FDT after the close flag or from a new port is taken as a new run.
    fn notice_restart(&mut self, id: SessionId, from: SocketAddr, closing: bool) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let is_new_port = !session.ports.contains(&from.port());
        let restarted = session.is_closed && !closing || is_new_port;
        if is_new_port {
            session.ports.truncate(7);
            session.ports.push_front(from.port());
        }
        if restarted {
            session.is_closed = false;
            session.instances.clear();
        }
        if restarted && !session.is_ours {
            (session.is_complete, session.newest) = (false, None);
            session.assemblies.clear();
            self.unbind(id, Unbind::Restarted, |_, _| true);
            let stale: Vec<_> = self.orphans.routes().filter(|route| route.0 == id).collect();
            stale.into_iter().for_each(|route| drop(self.orphans.take(route)));
        }
    }

    fn assemble(
        &mut self,
        id: SessionId,
        instance: InstanceId,
        packet: &Packet<'_>,
    ) -> Option<Vec<u8>> {
        let Some(scheme) = Scheme::from_encoding_id(packet.codepoint) else {
            self.refuse_session(id, unsupported(packet.codepoint));
            return None;
        };
        let assemblies = &mut self.sessions.get_mut(&id)?.assemblies;
        let stated = packet.oti(scheme);
        let fits = |one: &Assembly| {
            one.instance == instance && stated.as_ref().is_none_or(|oti| *oti == Ok(one.oti))
        };
        let found = assemblies.iter().position(fits).and_then(|index| assemblies.remove(index));
        let assembly = found.or_else(|| Some(Assembly::new(instance, stated.clone()?.ok()?)));
        let (Some(mut assembly), Some((payload_id, payload))) = (assembly, packet.payload(scheme))
        else {
            self.counters.invalid += 1;
            return None;
        };
        if !assembly::is_modest(&assembly.oti) {
            self.refuse_session(
                id,
                format!("its file table is over the limit of {} MiB", fdt::MAX_LENGTH >> 20),
            );
            return None;
        }
        match assembly.add(payload_id, payload) {
            Step::Complete(bytes) => return Some(bytes),
            Step::Abandoned => return None,
            Step::Invalid => self.counters.invalid += 1,
            Step::Waiting => {}
        }
        assemblies.truncate(limits::ASSEMBLIES - 1);
        assemblies.push_front(assembly);
        if !self.account(id) {
            self.sessions.get_mut(&id)?.assemblies.clear();
        }
        None
    }

    fn read(&self, id: SessionId, packet: &Packet<'_>, bytes: Vec<u8>) -> Result<Fdt, String> {
        // Ours are never compressed, so with `--trust` nothing is done before the check.
        let bytes = match &self.policy.trust {
            Some(trust) => {
                trust.verify(id.tsi, &bytes).map(|()| bytes).map_err(|error| error.to_string())?
            }
            None => {
                let encoding = packet.encoding.unwrap_or(Some(Encoding::Identity));
                assembly::expand(encoding.ok_or("its content encoding is not supported")?, bytes)?
            }
        };
        let fdt = fdt::parse(&bytes).map_err(|error| error.to_string())?;
        // Without EXT_TIME the sender's clock is unknown, and ours must not stand in for it.
        match packet.time.and_then(|time| fdt.lifetime(time)) {
            Some(..0) => Err("by the sender's own clock it has expired".into()),
            _ => Ok(fdt),
        }
    }

    /// Says why, once for each session and reason.
    pub(super) fn refuse_session(&mut self, id: SessionId, reason: String) {
        self.counters.refused += 1;
        let (Some(session), tag) = (self.sessions.get_mut(&id), Tag::of(&[reason.as_bytes()]))
        else {
            return;
        };
        if session.complaints.len() < 8 && !session.complaints.contains(&tag) {
            session.complaints.push(tag);
            self.tell(Event::Refused { sender: id.source, reason });
        }
    }

    fn accept(&mut self, heard: Heard, from: SocketAddr, fdt: Fdt) {
        let id = heard.id;
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let is_first = session.newest.is_none();
        if session.newest.is_none_or(|newest| heard.instance.after(newest) > 0) {
            session.newest = Some(heard.instance);
        }
        session.address = from;
        session.is_complete =
            fdt.complete || session.is_complete && heard.novelty != Novelty::ReusedId;
        session.is_ours |= fdt.offer.is_some()
            || fdt.entries.iter().flatten().any(|entry| entry.file.marks.is_some());
        let offer = fdt
            .offer
            .filter(|new| session.offer.as_ref().is_none_or(|old| new.revision > old.revision));
        if let Some(offer) = offer {
            let omitted_before = session.offer.replace(offer.clone()).map_or(0, |old| old.omitted);
            if offer.omitted > omitted_before {
                let files = text::count(offer.omitted, "file");
                let message =
                    format!("{} has left out {files}; its log says which, and why", id.source);
                self.tell(Event::Warning { message });
            }
            self.unbind(id, Unbind::Withdrawn, |toi, _| offer.has_withdrawn(toi));
            self.next_tick = self.next_tick.min(self.now.elapsed + Duration::from_millis(20));
        }
        if is_first {
            self.tell(Event::Sender { sender: id.source, tsi: id.tsi.0 });
        }
        // Where one instance has a name twice, the higher TOI is taken to be the newer version.
        let mut newest: HashMap<Name, Toi> = HashMap::new();
        for entry in fdt.entries.iter().flatten() {
            let toi = newest.entry(entry.file.name.clone()).or_insert(entry.toi);
            *toi = entry.toi.max(*toi);
        }
        for entry in fdt.entries {
            let is_older = entry.as_ref().is_ok_and(|entry| entry.toi < newest[&entry.file.name]);
            let date = Wall(heard.date.0.saturating_sub(is_older.into()));
            self.take_entry(Heard { date, ..heard }, entry);
        }
    }
}
