//! The receiver without I/O: datagrams, outcomes and the time go in, and actions come out.
//!
//! A *session* is one sender's run. It binds each of its objects to a *transfer*, which is one
//! version of one file. Several sessions can feed a transfer, which is how a restarted sender adds
//! to what an earlier run left.

mod assembly;
mod describe;
mod failed_files;
mod fingerprints;
mod instances;
mod lifecycle;
mod limits;
mod messages;
mod orphans;
mod outlook;
mod progress;
mod reporter;
mod session;
mod sparse_set;
mod stall;
mod transfer;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;

use super::event::Event;
use super::status::Counters;
use crate::auth::Trust;
use crate::base::digest::Tag;
use crate::base::time::{Now, Throttle};
use crate::fec::Scheme;
use crate::store::{Failure, Layout};
use crate::wire::packet::Packet;
use crate::wire::{Name, Toi};
use failed_files::FailedFiles;
use fingerprints::Fingerprints;
pub(crate) use messages::{Action, Forecast, Outcome, Ticket};
use orphans::Orphans;
pub(crate) use outlook::Outlook;
use session::{Route, Session, SessionId, Target};
use transfer::{State, Transfer};

const TICK: Duration = Duration::from_millis(250);

pub(crate) struct Policy {
    /// With keys, only what they signed is acted on.
    pub(crate) trust: Option<Trust>,
    pub(crate) max_size: u64,
    /// The identifier and host name to report with; nothing to stay silent.
    pub(crate) identity: Option<(u64, Vec<u8>)>,
    /// How long a silent session is remembered.
    pub(crate) session_timeout: Duration,
}

impl Policy {
    /// Whether the packets come from a capture, whose sessions are never forgotten.
    fn is_replay(&self) -> bool {
        self.session_timeout == Duration::MAX
    }
}

pub(crate) struct Receiver {
    policy: Policy,
    rng: fastrand::Rng,
    now: Now,
    /// Every packet is looked up in these. Mostly they have an entry or two, which a tree finds in
    /// less time than a safe hash takes.
    sessions: BTreeMap<SessionId, Session>,
    transfers: BTreeMap<Tag, Transfer>,
    orphans: Orphans,
    actions: VecDeque<Action>,
    /// The memory that sessions and that progress take, as estimated.
    session_bytes: usize,
    progress_bytes: usize,
    open_transfers: usize,
    serial: u64,
    next_tick: Duration,
    next_search: Duration,
    last_packet: Duration,
    last_progress: Duration,
    notices: Throttle,
    complaints: Throttle,
    report_limit: Throttle,
    openings: Throttle,
    abandoned: BTreeSet<Name>,
    failed_files: FailedFiles,
    fingerprints: Fingerprints,
    /// Whether another sender's file has been put in place since the older versions were last
    /// looked for.
    may_have_outdated: bool,
    /// What was put aside at the end, and a later run can resume from.
    resumable_bytes: u64,
    pub(crate) counters: Counters,
}

impl Receiver {
    pub(crate) fn new(policy: Policy, now: Now, seed: u64) -> Self {
        Self {
            policy,
            rng: fastrand::Rng::with_seed(seed),
            now,
            sessions: BTreeMap::new(),
            transfers: BTreeMap::new(),
            orphans: Orphans::default(),
            actions: VecDeque::new(),
            session_bytes: 0,
            progress_bytes: 0,
            open_transfers: 0,
            serial: 0,
            next_tick: now.elapsed,
            next_search: now.elapsed,
            last_packet: now.elapsed,
            last_progress: now.elapsed,
            notices: Throttle::new(50, Duration::from_millis(500)),
            complaints: Throttle::new(200, Duration::from_millis(500)),
            report_limit: Throttle::new(20, Duration::from_millis(20)),
            openings: Throttle::new(100, Duration::from_millis(20)),
            abandoned: BTreeSet::new(),
            failed_files: FailedFiles::default(),
            fingerprints: Fingerprints::default(),
            may_have_outdated: false,
            resumable_bytes: 0,
            counters: Counters::default(),
        }
    }

    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// When to call [`handle_timeout`](Self::handle_timeout). Never, while it knows of nothing.
    pub(crate) fn deadline(&self) -> Option<Duration> {
        (!self.sessions.is_empty() || !self.transfers.is_empty()).then_some(self.next_tick)
    }

    pub(crate) fn handle_timeout(&mut self, now: Now) {
        self.now = now;
        if now.elapsed < self.next_tick {
            return;
        }
        let is_quiet = now.elapsed > self.last_packet + 20 * TICK;
        self.next_tick = now.elapsed + if is_quiet { 8 * TICK } else { TICK };
        self.orphans.expire(now.elapsed);
        self.expire_sessions();
        self.tend_transfers();
        self.send_reports();
        self.explain_stalls();
    }

    pub(crate) fn handle_datagram(&mut self, now: Now, from: SocketAddr, datagram: Bytes) {
        self.now = now;
        self.counters.packets += 1;
        self.counters.bytes += datagram.len() as u64;
        let Ok(packet) = Packet::parse(&datagram) else {
            self.counters.malformed += 1;
            return;
        };
        self.last_packet = now.elapsed;
        self.next_tick = self.next_tick.min(now.elapsed + TICK);
        let id = SessionId { source: from.ip(), tsi: packet.tsi };
        match packet.toi.filter(|_| !packet.is_bare()) {
            Some(Toi::FDT) => self.handle_fdt_packet(id, from, &packet, datagram.len()),
            Some(toi) => {
                self.touch_session(id, from, datagram.len(), true);
                self.handle_data((id, toi), &packet, &datagram);
            }
            None => {}
        }
        if packet.closes_session {
            self.close_session(id);
        }
    }

    fn handle_data(&mut self, route: Route, packet: &Packet<'_>, datagram: &Bytes) {
        let (id, toi) = route;
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let Some(binding) =
            session.bindings.get(&toi).filter(|binding| binding.is_valid(self.now.elapsed))
        else {
            if !session.offer.as_ref().is_some_and(|offer| offer.has_withdrawn(toi)) {
                session.last_news = self.now.elapsed;
                self.orphans.keep(route, datagram, self.now.elapsed);
            }
            return;
        };
        let Target::Transfer { key, part, coding } = binding.target else { return };
        let Some(transfer) = self.transfers.get_mut(&key) else { return };
        let is_wanted = matches!(
            transfer.state,
            State::Admitting | State::Waiting | State::Opening | State::Collecting
        );
        // Only its packets can show that a file with no digest has changed.
        let is_watched = !transfer.is_verifiable()
            && matches!(transfer.state, State::Collecting | State::InPlace);
        if !is_wanted && !is_watched {
            return;
        }
        let Some(scheme) = Scheme::from_encoding_id(packet.codepoint) else {
            // Where the FDT names a scheme, it was one of ours, and this packet is at fault.
            return match coding.encoding_id {
                None if is_wanted => {
                    self.fail(key, Failure::refused(describe::unsupported(packet.codepoint)))
                }
                _ => self.counters.invalid += 1,
            };
        };
        // Our own FDTs may be signed, which EXT_FTI never is.
        let in_packet = packet.oti(scheme).filter(|_| transfer.file.marks.is_none());
        let oti = in_packet.or_else(|| coding.oti(scheme));
        let is_consistent = |length| {
            coding.length.is_none_or(|stated| stated == length)
                && coding.encoding_id.is_none_or(|stated| stated == packet.codepoint)
        };
        let layout = match oti {
            Some(Ok(oti)) if is_consistent(oti.transfer_length()) => {
                Layout { part: part.unwrap_or_default(), oti }
            }
            // Only some packets need have EXT_FTI.
            None => match transfer.progress.layout(0) {
                Some(layout) if layout.oti.scheme() == scheme => layout,
                _ if !is_wanted => return,
                _ => {
                    transfer.park(route);
                    return self.orphans.keep(route, datagram, self.now.elapsed);
                }
            },
            Some(_) => return self.counters.invalid += 1,
        };
        let symbols =
            packet.payload(scheme).map(|(id, payload)| (id, layout.oti.split_payload(id, payload)));
        let is_empty = layout.oti.blocks() == 0;
        if !is_empty && !matches!(symbols, Some((_, Ok(_)))) {
            return self.counters.invalid += 1;
        }
        if is_watched {
            let is_recoded = transfer.progress.layout(0).is_some_and(|known| known != layout);
            let is_resized = transfer.file.size.is_some_and(|size| size != layout.end());
            let has_other_bytes = packet.payload(scheme).is_some_and(|(id, payload)| {
                let first = &payload[..payload.len().min(layout.oti.symbol_size())];
                self.fingerprints.has_changed(key, &layout.oti, id, first)
            });
            if is_recoded || is_resized || has_other_bytes {
                self.start_new_version(route);
                return self.handle_data(route, packet, datagram);
            }
        }
        if !is_wanted {
            return;
        }
        if part.is_none() {
            transfer.file.size.get_or_insert(layout.oti.transfer_length());
        }
        if transfer.state == State::Collecting && !transfer.progress.has(&layout) {
            if self.add_object(key, layout) {
                self.replay_parked(key);
            } else if self.transfers[&key].state != State::Waiting {
                return;
            }
        }
        if let Some(transfer) =
            self.transfers.get_mut(&key).filter(|one| one.state != State::Collecting)
        {
            transfer.park(route);
            self.orphans.keep(route, datagram, self.now.elapsed);
            let is_proven = self.sessions[&id].packets >= limits::PROVING_PACKETS;
            if transfer.state == State::Waiting
                && (is_proven || self.openings.allows(self.now.elapsed))
            {
                self.open(key);
            }
            return;
        }
        if let Some((id, Ok((block, symbols)))) = symbols {
            for (esi, symbol) in symbols {
                self.add_symbol(key, (layout, block), (id.sbn, esi), datagram.slice_ref(symbol));
            }
        }
    }

    /// Handles again the packets that had to wait for this transfer.
    fn replay_parked(&mut self, key: Tag) {
        let parked =
            self.transfers.get_mut(&key).map(|transfer| std::mem::take(&mut transfer.parked));
        for route in parked.unwrap_or_default() {
            for datagram in self.orphans.take(route) {
                if let Ok(packet) = Packet::parse(&datagram) {
                    self.handle_data(route, &packet, &datagram);
                }
            }
        }
    }

    /// Passes on an event that packets can cause, unless there have been too many.
    fn tell(&mut self, event: Event) {
        let throttle = if event.is_trouble() { &mut self.complaints } else { &mut self.notices };
        if throttle.allows(self.now.elapsed) {
            self.actions.push_back(Action::Event(event));
        } else {
            self.counters.unlogged += 1;
        }
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }
}
