//! From an instance's entries to the transfers that they describe.

use std::time::Duration;

use super::Receiver;
use super::session::{BINDING_BYTES, Binding, SessionId, TRANSFER_BYTES, Target, Unbind};
use crate::base::digest::Tag;
use crate::base::text;
use crate::base::time::Wall;
use crate::fec::Scheme;
use crate::recv::event::Event;
use crate::recv::status::FailedFile;
use crate::store::Version;
use crate::wire::InstanceId;
use crate::wire::fdt::{Entry, FileInfo, Refused};

/// How one FDT instance came.
#[derive(Clone, Copy)]
pub(super) struct Heard {
    pub(super) id: SessionId,
    pub(super) instance: InstanceId,
    /// The sender's clock.
    pub(super) time: Option<u64>,
    pub(super) expires: Option<Duration>,
    pub(super) date: Wall,
    pub(super) novelty: Novelty,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Novelty {
    /// The instance may still be an old one, since they can come in any order (RFC 6726 §3.2).
    FirstHeard,
    Repeated,
    /// Its ID had other content before, which only a sender that has restarted gives it.
    ReusedId,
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
    pub(super) fn take_entry(&mut self, heard: Heard, entry: Result<Entry, Refused>) {
        match entry.and_then(|entry| self.screen(entry)) {
            Ok(entry) => self.describe(heard, entry),
            Err(refused) => self.refuse_entry(heard, refused),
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
                    if let Some((name, why)) = reason.split_once(": ") {
                        let file =
                            FailedFile { name: name.into(), reason: why.into(), retrying: false };
                        self.failed_files.add(file);
                    }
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
        {
            let key = *key;
            let age = heard.instance.after(binding.instance);
            let merged = known_coding.merged(coding);
            let suggests_restart = heard.novelty == Novelty::ReusedId || merged.is_none();
            if *known_part == part && is_same(&self.transfers[&key].file, &file, suggests_restart) {
                *known_coding = merged.unwrap_or(coding);
                binding.expires = binding.expires.zip(heard.expires).map(|(old, new)| old.max(new));
                if age > 0 {
                    binding.instance = heard.instance;
                }
                if age > 0 && file.marks.is_some() {
                    let version = self.version(heard, &file);
                    self.offer(key, file, version);
                } else {
                    self.learn(key, &file);
                }
                return self.adopt_orphans(key, route);
            }
            // The repetition of an old instance does not take back what a later one has said.
            if heard.novelty == Novelty::Repeated && age < 0 {
                return;
            }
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

    /// Gives the object a new transfer, because its packets show that its content has changed.
    pub(super) fn start_new_version(&mut self, route: super::Route) {
        let (id, toi) = route;
        let Some(binding) = self.sessions.get(&id).and_then(|session| session.bindings.get(&toi))
        else {
            return;
        };
        let Target::Transfer { key, part, coding } = binding.target else { return };
        let old = &self.transfers[&key];
        let file = FileInfo { size: coding.length, ..old.file.clone() };
        let version = Version { offered: self.now.wall, local: self.now.wall, ..old.version };
        let key = Tag(self.rng.u128(..).to_be_bytes());
        let binding = Binding { target: Target::Transfer { key, part, coding }, ..*binding };
        let message = format!("{} has changed at its sender, and is collected anew", file.name);
        self.tell(Event::Warning { message });
        self.offer(key, file, version);
        self.bind(route, binding);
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
        let now = self.now.wall;
        let signed = self.policy.trust.is_some();
        if let Some(marks) = file.marks {
            let age = heard.time.map_or(0, |time| marks.offered.micros_until(time).max(0));
            let local = Wall(now.0.saturating_sub(age as u64));
            return Version { run: Some(heard.id.tsi), offered: marks.offered, local, signed };
        }
        Version { run: None, offered: heard.date, local: heard.date, signed }
    }
}

/// Whether a TOI still means the same file. A sign that the sender has restarted decides it
/// where no digest can.
fn is_same(known: &FileInfo, new: &FileInfo, suggests_restart: bool) -> bool {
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
                    && (shares_digest || !suggests_restart)
            }
            (known, new) => known.map(|marks| marks.tag) == new.map(|marks| marks.tag),
        }
}
