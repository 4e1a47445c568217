//! What is known of one sender's run, and the table of those.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::assembly::Assembly;
use super::reporter::Reporter;
use super::stall::StallWatch;
use super::transfer::State;
use super::{Receiver, limits};
use crate::base::digest::Tag;
use crate::base::time::Wall;
use crate::recv::event::Event;
use crate::wire::fdt::{Coding, Offer, Part};
use crate::wire::{InstanceId, Toi, Tsi};

/// RFC 5651 §4.1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct SessionId {
    pub(super) source: IpAddr,
    pub(super) tsi: Tsi,
}

/// An object of a session.
pub(super) type Route = (SessionId, Toi);

pub(super) struct Session {
    pub(super) serial: u64,
    /// Where its last accepted FDT came from, which is where reports go.
    pub(super) address: SocketAddr,
    /// The source ports of its first packet and of its FDTs.
    pub(super) ports: VecDeque<u16>,
    pub(super) started: Duration,
    pub(super) last_heard: Duration,
    pub(super) packets: u64,
    /// When it last described a new object, or sent one that it had not described.
    pub(super) last_news: Duration,
    pub(super) bindings: BTreeMap<Toi, Binding>,
    pub(super) assemblies: VecDeque<Assembly>,
    pub(super) instances: HashMap<InstanceId, Instance>,
    /// Nothing until an FDT has been accepted.
    pub(super) newest: Option<InstanceId>,
    pub(super) offer: Option<Offer>,
    pub(super) is_ours: bool,
    pub(super) is_complete: bool,
    pub(super) is_closed: bool,
    /// The refusals that have been reported.
    pub(super) complaints: Vec<Tag>,
    pub(super) reporter: Reporter,
    pub(super) stall_watch: StallWatch,
    /// Its share of the session memory, as last counted, and the bindings' part of it now.
    counted: usize,
    binding_bytes: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Instance {
    pub(super) content: Tag,
    pub(super) last_read: Duration,
    /// About when it was issued, by our clock.
    pub(super) date: Wall,
}

/// The memory that a binding takes, and a transfer without its name and progress.
pub(super) const BINDING_BYTES: usize = 200;
pub(super) const TRANSFER_BYTES: usize = 800;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Unbind {
    Withdrawn,
    Restarted,
    /// Only where nothing more is to be done for the file.
    Settled,
}

pub(super) struct Binding {
    pub(super) target: Target,
    pub(super) instance: InstanceId,
    pub(super) expires: Option<Duration>,
    /// The memory that it and its transfer take.
    pub(super) bytes: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Target {
    Transfer {
        key: Tag,
        part: Option<Part>,
        coding: Coding,
    },
    /// It is in place, and its transfer has been forgotten to make room.
    Delivered,
    /// For the reason with this tag.
    Refused(Tag),
}

impl Binding {
    /// RFC 6726 §3.3: an expired instance does not describe packets.
    pub(super) fn is_valid(&self, now: Duration) -> bool {
        self.expires.is_none_or(|expires| now <= expires)
    }

    pub(super) fn key(&self) -> Option<Tag> {
        match self.target {
            Target::Transfer { key, .. } => Some(key),
            Target::Delivered | Target::Refused(_) => None,
        }
    }
}

impl Session {
    /// How many files the sender says that it has left out.
    pub(super) fn omitted(&self) -> u64 {
        self.offer.as_ref().map_or(0, |offer| offer.omitted)
    }

    fn bytes(&self) -> usize {
        let ranges = self.offer.as_ref().map_or(0, |offer| offer.tois.capacity());
        let assemblies: usize = self.assemblies.iter().map(Assembly::bytes).sum();
        2048 + self.binding_bytes + assemblies + 96 * self.instances.len() + 12 * ranges
    }
}

impl Receiver {
    pub(super) fn touch_session(
        &mut self,
        id: SessionId,
        from: SocketAddr,
        length: usize,
        has_symbols: bool,
    ) {
        let now = self.now;
        if let Some(session) = self.sessions.get_mut(&id) {
            (session.last_heard, session.packets) = (now.elapsed, session.packets + 1);
            session.stall_watch.hear(now.elapsed, length, has_symbols);
            return;
        }
        if self.sessions.len() >= limits::SESSIONS {
            self.evict_session(id);
        }
        let mut stall_watch = StallWatch::new(now.elapsed);
        stall_watch.hear(now.elapsed, length, has_symbols);
        let session = Session {
            serial: self.next_serial(),
            address: from,
            ports: VecDeque::from([from.port()]),
            started: now.elapsed,
            last_heard: now.elapsed,
            packets: 1,
            last_news: now.elapsed,
            bindings: BTreeMap::new(),
            assemblies: VecDeque::new(),
            instances: HashMap::new(),
            newest: None,
            offer: None,
            is_ours: false,
            is_complete: false,
            is_closed: false,
            complaints: Vec::new(),
            reporter: Reporter::default(),
            stall_watch,
            counted: 0,
            binding_bytes: 0,
        };
        self.sessions.insert(id, session);
    }

    /// Counts the session's memory again, and makes room for it at the cost of the others. False
    /// if it is over the limit all by itself.
    pub(super) fn account(&mut self, id: SessionId) -> bool {
        let Some(session) = self.sessions.get_mut(&id) else { return false };
        let bytes = session.bytes();
        self.session_bytes = self.session_bytes - session.counted + bytes;
        session.counted = bytes;
        // No session may take so much that a second one of the same size could only evict it.
        let fits = bytes <= limits::SESSION_BYTES / 4 * 3;
        while self.session_bytes > limits::SESSION_BYTES && self.evict_session(id) {}
        fits
    }

    /// Forgets the session heard longest ago. With `--trust`, strangers' sessions go first, and a
    /// stranger never displaces a trusted one while there is another to displace.
    fn evict_session(&mut self, spared: SessionId) -> bool {
        let is_trusted =
            |session: &Session| self.policy.trust.is_some() && session.newest.is_some();
        let others = self.sessions.iter().filter(|(id, _)| **id != spared);
        let victim = others
            .min_by_key(|(_, session)| (is_trusted(session), session.last_heard, session.serial));
        victim.map(|(id, _)| *id).map(|id| self.forget_session(id)).is_some()
    }

    pub(super) fn expire_sessions(&mut self) {
        let now = self.now.elapsed;
        for id in self.sessions.keys().copied().collect::<Vec<_>>() {
            if now.saturating_sub(self.sessions[&id].last_heard) > self.policy.session_timeout {
                self.forget_session(id);
            } else {
                self.unbind(id, Unbind::Settled, |_, binding| !binding.is_valid(now));
                self.account(id);
            }
        }
    }

    fn forget_session(&mut self, id: SessionId) {
        let Some(session) = self.sessions.remove(&id) else { return };
        self.session_bytes -= session.counted;
        session.bindings.values().filter_map(Binding::key).for_each(|key| self.release(key, false));
    }

    /// The flag is only a hint: what was collected stays, for a sender that comes back.
    pub(super) fn close_session(&mut self, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id).filter(|session| !session.is_closed) else {
            return;
        };
        session.is_closed = true;
        self.next_tick = self.now.elapsed;
        let session = &self.sessions[&id];
        if session.newest.is_some() {
            let unfinished = self.standing(session).lacking;
            self.tell(Event::Closed { sender: id.source, unfinished });
        }
    }

    pub(super) fn bind(&mut self, (id, toi): Route, binding: Binding) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        if let Some(transfer) = binding.key().and_then(|key| self.transfers.get_mut(&key)) {
            transfer.references += 1;
        }
        session.binding_bytes += binding.bytes;
        session.last_news = self.now.elapsed;
        if let Some(old) = session.bindings.insert(toi, binding) {
            session.binding_bytes -= old.bytes;
            old.key().into_iter().for_each(|key| self.release(key, false));
        }
    }

    /// Drops those of the bindings that `pick` chooses which the reason applies to.
    pub(super) fn unbind(
        &mut self,
        id: SessionId,
        why: Unbind,
        pick: impl Fn(Toi, &Binding) -> bool,
    ) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let applies = |key: Tag| why != Unbind::Settled || self.transfers[&key].is_settled();
        let picked = |toi: &Toi, binding: &mut Binding| {
            pick(*toi, binding) && binding.key().is_none_or(applies)
        };
        let gone: Vec<Binding> =
            session.bindings.extract_if(.., picked).map(|(_, binding)| binding).collect();
        session.binding_bytes -= gone.iter().map(|binding| binding.bytes).sum::<usize>();
        gone.iter()
            .filter_map(Binding::key)
            .for_each(|key| self.release(key, why == Unbind::Withdrawn));
    }

    /// Keeps of the objects that are in place only that they are.
    pub(super) fn condense(&mut self, id: SessionId) {
        let Some(session) = self.sessions.get(&id) else { return };
        let in_place = |binding: &Binding| {
            binding.key().is_some_and(|key| self.transfers[&key].state == State::InPlace)
        };
        let done = session.bindings.iter().filter(|(_, binding)| in_place(binding));
        let done = done.map(|(&toi, binding)| {
            (toi, Binding { target: Target::Delivered, bytes: BINDING_BYTES, ..*binding })
        });
        done.collect::<Vec<_>>()
            .into_iter()
            .for_each(|(toi, binding)| self.bind((id, toi), binding));
    }
}
