//! From FDT packets to the transfers that they describe.

use std::net::SocketAddr;
use std::time::Duration;

use super::assembly::{self, Assembly, Step};
use super::session::{BINDING_BYTES, Binding, SessionId, TRANSFER_BYTES, Target, Unbind};
use super::{Receiver, limits};
use crate::base::digest::Tag;
use crate::base::text;
use crate::base::time::Wall;
use crate::fec::Scheme;
use crate::recv::event::Event;
use crate::store::Version;
use crate::wire::fdt::{self, Entry, Fdt, FileInfo, Refused};
use crate::wire::packet::Packet;
use crate::wire::{Encoding, InstanceId};

/// An instance that has not changed is read again this seldom. That mends whatever was dropped
/// for want of room.
const REREAD: Duration = Duration::from_secs(5);

/// How one FDT instance came.
#[derive(Clone, Copy)]
struct Heard {
    id: SessionId,
    instance: InstanceId,
    /// The sender's clock.
    time: Option<u64>,
    expires: Option<Duration>,
    /// Whether this ID had other content before, or none.
    is_new: bool,
}

pub(super) fn unsupported(encoding_id: u8) -> String {
    let name = match encoding_id {
        2 => "Reed-Solomon over GF(2^m)",
        3 => "LDPC-Staircase",
        4 => "LDPC-Triangle",
        128 => "Small Block, Large Block and Expandable",
        129 => "Small Block Systematic",
        130 => "Compact",
        _ => "an unassigned scheme",
    };
    format!(
        "FEC Encoding ID {encoding_id} ({name}) is not supported; have the sender use ID 0, 1, 5 or 6"
    )
}

impl Receiver {
    pub(super) fn handle_fdt_packet(
        &mut self,
        id: SessionId,
        from: SocketAddr,
        packet: &Packet<'_>,
    ) {
        let Some(instance) = packet.instance else { return self.counters.malformed += 1 };
        self.touch_session(id, from);
        self.notice_restart(id, from, packet.closes_session);
        let Some(bytes) = self.assemble(id, instance, packet) else { return };
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let (tag, now) = (Tag::of(&[&bytes]), self.now.elapsed);
        let before = session.instances.get(&instance).filter(|before| before.0 == tag).copied();
        if before.is_some_and(|(_, read)| now < read + REREAD) {
            return;
        }
        if session.instances.len() >= 32_768 {
            session.instances.retain(|_, (_, read)| now < *read + REREAD);
        }
        session.instances.insert(instance, (tag, now));

        match self.read(id, packet, bytes) {
            Ok(fdt) => {
                let lifetime = packet.time.and_then(|time| fdt.lifetime(time));
                let expires =
                    lifetime.map(|seconds| now + Duration::from_secs(seconds.max(0) as u64 + 1));
                let heard =
                    Heard { id, instance, time: packet.time, expires, is_new: before.is_none() };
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
        let restarted = session.is_closed && !closing || is_new_port && !session.ports.is_empty();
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
    fn refuse_session(&mut self, id: SessionId, reason: String) {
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
        session.is_complete |= fdt.complete;
        session.is_ours |= fdt.offer.is_some()
            || fdt.entries.iter().flatten().any(|entry| entry.file.marks.is_some());
        let offer = fdt
            .offer
            .filter(|new| session.offer.as_ref().is_none_or(|old| new.revision > old.revision));
        if let Some(offer) = offer {
            session.offer = Some(offer.clone());
            self.unbind(id, Unbind::Withdrawn, |toi, _| offer.has_withdrawn(toi));
            self.next_tick = self.next_tick.min(self.now.elapsed + Duration::from_millis(20));
        }
        if is_first {
            self.tell(Event::Sender { sender: id.source, tsi: id.tsi.0 });
        }
        for entry in fdt.entries {
            match entry.and_then(|entry| self.screen(entry)) {
                Ok(entry) => self.describe(heard, entry),
                Err(refused) => self.refuse_entry(heard, refused),
            }
        }
    }

    fn screen(&self, entry: Entry) -> Result<Entry, Refused> {
        let Entry { file, coding, .. } = &entry;
        let end = entry.part.map(|part| part.offset.saturating_add(coding.length.unwrap_or(0)));
        let size = [file.size, file.decoded_size, end].into_iter().flatten().max().unwrap_or(0);
        let scheme = coding.encoding_id.map(|id| Scheme::from_encoding_id(id).ok_or(id));
        let reason = match scheme.map(|scheme| scheme.map(|scheme| coding.oti(scheme))) {
            _ if size > self.policy.max_size
                && !(file.is_bundle() && size <= crate::wire::bundle::MAX_UNPACKED) =>
            {
                format!("at {} it is over --max-size", text::size(size))
            }
            Some(Err(id)) => unsupported(id),
            Some(Ok(Some(Err(error)))) if file.marks.is_some() => {
                format!("its coding is not valid: {error}")
            }
            _ => return Ok(entry),
        };
        Err(Refused { toi: Some(entry.toi), reason: format!("{}: {reason}", file.name) })
    }

    fn refuse_entry(&mut self, heard: Heard, Refused { toi, reason }: Refused) {
        let Some(toi) = toi else { return self.refuse_session(heard.id, reason) };
        let target = Target::Refused(Tag::of(&[reason.as_bytes()]));
        let Some(session) = self.sessions.get_mut(&heard.id) else { return };
        match session.bindings.get_mut(&toi) {
            Some(known) if known.target == target => known.expires = heard.expires,
            _ => {
                if self.has_room(heard.id) {
                    self.bind(
                        (heard.id, toi),
                        Binding {
                            target,
                            instance: heard.instance,
                            expires: heard.expires,
                            bytes: BINDING_BYTES,
                        },
                    );
                    self.orphans.take((heard.id, toi));
                    self.counters.refused += 1;
                    self.tell(Event::Refused { sender: heard.id.source, reason });
                }
            }
        }
    }

    fn has_room(&mut self, id: SessionId) -> bool {
        if self.account(id) {
            return true;
        }
        // The search is long, so it is not made for every file that does not fit.
        if self.now.elapsed >= self.next_search {
            self.next_search = self.now.elapsed + Duration::from_millis(200);
            match self.sessions.get(&id).is_some_and(|session| session.is_ours) {
                true => self.condense(id),
                // Other senders never withdraw a file, so their finished ones have to go.
                false => self.unbind(id, Unbind::Settled, |_, _| true),
            }
        }
        let fits = self.account(id);
        if !fits {
            self.refuse_session(
                id,
                "it offers more files than can be collected at once; the rest wait their turn"
                    .into(),
            );
        }
        fits
    }

    fn describe(&mut self, heard: Heard, Entry { toi, file, part, coding }: Entry) {
        let route = (heard.id, toi);
        let Some(session) = self.sessions.get_mut(&heard.id) else { return };
        if session.offer.as_ref().is_some_and(|offer| offer.has_withdrawn(toi)) {
            return;
        }
        if let Some(binding) =
            session.bindings.get_mut(&toi).filter(|binding| binding.target == Target::Delivered)
        {
            binding.expires = heard.expires;
            return;
        }
        if let Some(binding) = session.bindings.get_mut(&toi)
            && let Target::Transfer { key, part: known_part, coding: known_coding } =
                &mut binding.target
            && let (key, known) = (*key, &self.transfers[key].file)
            && *known_part == part
            && is_same(known, &file, heard.is_new && heard.instance.after(binding.instance) <= 0)
        {
            if known_coding.length.is_none() {
                *known_coding = coding;
            }
            binding.expires = binding.expires.zip(heard.expires).map(|(old, new)| old.max(new));
            if heard.instance.after(binding.instance) > 0 {
                binding.instance = heard.instance;
            }
            self.learn(key, &file);
            return self.adopt_orphans(key, route);
        }
        if !self.has_room(heard.id) {
            return;
        }
        let (key, version) = (self.key(&file), self.version(heard, &file));
        let (target, bytes) = (
            Target::Transfer { key, part, coding },
            BINDING_BYTES + TRANSFER_BYTES + file.name.as_bytes().len(),
        );
        self.offer(key, file, version);
        self.bind(
            route,
            Binding { target, instance: heard.instance, expires: heard.expires, bytes },
        );
        self.adopt_orphans(key, route);
    }

    fn adopt_orphans(&mut self, key: Tag, route: super::Route) {
        if let Some(transfer) = self.transfers.get_mut(&key).filter(|_| self.orphans.has(route)) {
            transfer.park(route);
            self.replay_parked(key);
        }
    }

    /// Downloads with the same key hold the same symbols, and so can be joined.
    fn key(&mut self, file: &FileInfo) -> Tag {
        let name = file.name.as_bytes();
        let shape = [file.size.unwrap_or(u64::MAX), file.encoding as u64].map(u64::to_be_bytes);
        match (file.marks, file.sha256, file.md5) {
            (Some(marks), ..) => Tag::of(&[b"tag", name, &marks.tag.0]),
            (None, Some(sha256), _) => Tag::of(&[b"sha256", name, &sha256.0, shape.as_flattened()]),
            (None, None, Some(md5)) => Tag::of(&[b"md5", name, &md5, shape.as_flattened()]),
            // Nothing would show that two downloads were mixed up, so this one is joined to none.
            (None, None, None) => Tag(self.rng.u128(..).to_be_bytes()),
        }
    }

    fn version(&self, heard: Heard, file: &FileInfo) -> Version {
        let (session, now) = (&self.sessions[&heard.id], self.now.wall);
        let signed = self.policy.trust.is_some();
        if let Some(marks) = file.marks {
            let age = heard.time.map_or(0, |time| marks.offered.micros_until(time).max(0));
            let local = Wall(now.0.saturating_sub(age as u64));
            return Version { run: Some(heard.id.tsi), offered: marks.offered, local, signed };
        }
        // RFC 6726 §3.4.2: of two files with one name, that in the later instance is the newer.
        let behind = session.newest.map_or(0, |newest| newest.after(heard.instance));
        let local =
            if behind > 0 { Wall(session.started.1.0.saturating_sub(behind as u64)) } else { now };
        Version { run: None, offered: local, local, signed }
    }
}

/// Whether a TOI still means the same file. `went_back` says that the instance IDs suggest a
/// restart, which decides it where no digest can.
fn is_same(known: &FileInfo, new: &FileInfo, went_back: bool) -> bool {
    fn agree<T: PartialEq>(a: Option<T>, b: Option<T>) -> bool {
        a.zip(b).is_none_or(|(a, b)| a == b)
    }
    known.name == new.name
        && match (known.marks, new.marks) {
            (None, None) => {
                let shares_digest =
                    known.sha256.and(new.sha256).is_some() || known.md5.and(new.md5).is_some();
                agree(known.size, new.size)
                    && agree(known.sha256, new.sha256)
                    && agree(known.md5, new.md5)
                    && known.encoding == new.encoding
                    && (shares_digest || !went_back)
            }
            (known, new) => known.map(|marks| marks.tag) == new.map(|marks| marks.tag),
        }
}
