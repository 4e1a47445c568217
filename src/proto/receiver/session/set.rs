//! All the sessions that have been heard, within the memory that they share.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::refusal::FdtRefusal;
use super::{Session, limits};
use crate::proto::receiver::ids::SessionId;
use crate::proto::receiver::outbox::Outbox;
use crate::proto::receiver::transfer::{Transfers, Unmapping};
use crate::wire::Tsi;

/// Looking through a full session for settled files is slow, so it is done only this often.
const SHEDDING_PAUSE: Duration = Duration::from_millis(200);

pub(crate) struct Sessions {
    /// Every packet is looked up here. There are mostly one or two, which a tree finds in less time
    /// than a safe hash takes.
    slots: BTreeMap<SessionId, Slot>,
    /// The sum of the slots' counted bytes.
    bytes: usize,
    /// Whether a session is accepted only with a trusted signature.
    checks_signatures: bool,
    next_serial: u64,
    next_shedding: Duration,
    rng: fastrand::Rng,
}

struct Slot {
    session: Session,
    /// The session's memory when it was last counted.
    counted_bytes: usize,
}

impl Sessions {
    pub(crate) fn new(checks_signatures: bool, seed: u64) -> Self {
        Self {
            slots: BTreeMap::new(),
            bytes: 0,
            checks_signatures,
            next_serial: 0,
            next_shedding: Duration::ZERO,
            rng: fastrand::Rng::with_seed(seed),
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    #[cfg(any(test, fuzzing))]
    pub(crate) fn counts_nothing(&self) -> bool {
        self.bytes == 0
    }

    pub(crate) fn get(&self, id: SessionId) -> Option<&Session> {
        self.slots.get(&id).map(|slot| &slot.session)
    }

    pub(crate) fn get_mut(&mut self, id: SessionId) -> Option<&mut Session> {
        self.slots.get_mut(&id).map(|slot| &mut slot.session)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Session> {
        self.slots.values().map(|slot| &slot.session)
    }

    /// The address from which this TSI was heard first.
    pub(crate) fn first_source(&self, tsi: Tsi) -> Option<IpAddr> {
        let sessions = self.iter().filter(|session| session.id().tsi == tsi);
        sessions.min_by_key(|session| session.serial()).map(|session| session.id().source)
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Session> {
        self.slots.values_mut().map(|slot| &mut slot.session)
    }

    /// Returns the session, which is added if it is new.
    pub(crate) fn find_or_add(
        &mut self,
        now: Duration,
        id: SessionId,
        from: SocketAddr,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) -> &mut Session {
        if self.slots.len() >= limits::SESSIONS && !self.slots.contains_key(&id) {
            self.evict_one(now, id, transfers, out);
        }
        let slot = self.slots.entry(id).or_insert_with(|| {
            self.next_serial += 1;
            let session = Session::new(now, id, from, self.next_serial, self.rng.u64(..));
            Slot { session, counted_bytes: 0 }
        });
        &mut slot.session
    }

    /// Counts the session's memory again, and makes room for it at the cost of the others. Returns
    /// whether it is within the limit for one session.
    pub(crate) fn recount_memory(
        &mut self,
        now: Duration,
        id: SessionId,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) -> bool {
        let Some(slot) = self.slots.get_mut(&id) else { return false };
        let bytes = slot.session.bytes();
        self.bytes = self.bytes - slot.counted_bytes + bytes;
        slot.counted_bytes = bytes;
        while self.bytes > limits::ALL_SESSIONS_BYTES && self.evict_one(now, id, transfers, out) {}
        bytes <= limits::ONE_SESSION_BYTES
    }

    /// Returns the session if it has room to describe one more object.
    pub(crate) fn with_room(
        &mut self,
        now: Duration,
        id: SessionId,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) -> Option<&mut Session> {
        let mut has_room = self.recount_memory(now, id, transfers, out);
        if !has_room && now >= self.next_shedding {
            self.next_shedding = now + SHEDDING_PAUSE;
            self.get_mut(id)?.shed_settled_files(now, transfers, out);
            has_room = self.recount_memory(now, id, transfers, out);
        }
        let session = self.get_mut(id)?;
        if !has_room {
            session.refuse(now, FdtRefusal::TooManyFiles.to_string(), out);
        }
        has_room.then_some(session)
    }

    /// Forgets the session that was heard longest ago, and returns whether there was one. With
    /// `--trust`, a trusted session goes only when no stranger's is left.
    fn evict_one(
        &mut self,
        now: Duration,
        spared: SessionId,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) -> bool {
        let worth = |session: &&Session| {
            let is_trusted = self.checks_signatures && session.is_accepted();
            (is_trusted, session.last_heard(), session.serial())
        };
        let others = self.iter().filter(|session| session.id() != spared);
        let Some(victim) = others.min_by_key(worth).map(Session::id) else { return false };
        self.forget(now, victim, transfers, out);
        true
    }

    /// Forgets the sessions that have been silent for `timeout`, and the expired descriptions of
    /// the others.
    pub(crate) fn expire(
        &mut self,
        now: Duration,
        timeout: Duration,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        let ids: Vec<SessionId> = self.slots.keys().copied().collect();
        for id in ids {
            let Some(session) = self.get_mut(id) else { continue };
            if now.saturating_sub(session.last_heard()) > timeout {
                self.forget(now, id, transfers, out);
            } else {
                session.toi_map_mut().remove_settled(now, true, transfers, out);
                self.recount_memory(now, id, transfers, out);
            }
        }
    }

    pub(crate) fn set_checks_signatures(&mut self, checks_signatures: bool) {
        self.checks_signatures = checks_signatures;
    }

    pub(crate) fn forget_if(
        &mut self,
        now: Duration,
        picks: impl Fn(&Session) -> bool,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        let ids: Vec<SessionId> =
            self.iter().filter(|session| picks(session)).map(Session::id).collect();
        for id in ids {
            self.forget(now, id, transfers, out);
        }
    }

    fn forget(
        &mut self,
        now: Duration,
        id: SessionId,
        transfers: &mut Transfers,
        out: &mut Outbox,
    ) {
        if let Some(mut slot) = self.slots.remove(&id) {
            self.bytes -= slot.counted_bytes;
            slot.session.toi_map_mut().remove(now, Unmapping::Forgotten, |_| true, transfers, out);
        }
    }

    /// The sessions to report to. A sender on several groups or interfaces has a session for each
    /// of its addresses, and is answered in the first.
    pub(crate) fn asking_for_reports(&self, now: Duration) -> Vec<&Session> {
        let mut asking: Vec<&Session> =
            self.iter().filter(|session| session.asks_for_reports(now)).collect();
        asking.sort_unstable_by_key(|session| (session.id().tsi, session.serial()));
        asking.dedup_by_key(|session| session.id().tsi);
        asking
    }
}
