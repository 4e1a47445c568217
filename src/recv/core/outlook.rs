//! How things stand: what is still missing, and whether all that is on offer is in place.

use std::collections::{BTreeMap, HashSet};
use std::time::Duration;

use super::Receiver;
use super::session::{Session, SessionId, Target};
use super::stall::Stall;
use super::transfer::State;
use crate::recv::Event;
use crate::recv::status::{SenderStatus, Status, Total, TransferStatus};
use crate::store::FailureKind;
use crate::wire::Name;

/// A sender that has been silent this long no longer counts as offering anything.
pub(super) const LIVE: Duration = Duration::from_secs(2);
/// Other senders do not say when their list is whole, so it is once it stops growing.
const SETTLE: Duration = Duration::from_millis(1500);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outlook {
    Waiting,
    Complete,
    /// Nothing more can be done, and something failed.
    Failed,
}

/// A session's objects, counted by how they stand.
#[derive(Default)]
pub(super) struct Standing {
    pub(super) in_place: u64,
    pub(super) failed: u64,
    /// All that are not settled, and those of them that still need packets.
    pub(super) pending: u64,
    pub(super) lacking: u64,
}

impl Receiver {
    pub(super) fn standing(&self, session: &Session) -> Standing {
        let (mut standing, mut known) = (Standing::default(), 0);
        for (&toi, binding) in &session.bindings {
            if session.offer.as_ref().is_some_and(|offer| !offer.contains(toi)) {
                continue;
            }
            known += 1;
            let Some(transfer) = binding.key().map(|key| &self.transfers[&key]) else {
                let is_delivered = binding.target == Target::Delivered;
                *(if is_delivered { &mut standing.in_place } else { &mut standing.failed }) += 1;
                continue;
            };
            match transfer.state {
                State::InPlace => standing.in_place += 1,
                State::Superseded => {}
                State::Refused => standing.failed += 1,
                State::Resting(_) if transfer.last_failure == Some(FailureKind::Io) => {
                    standing.failed += 1
                }
                _ => {
                    standing.pending += 1;
                    standing.lacking += u64::from(
                        transfer.file.size.is_none_or(|size| transfer.progress.received < size),
                    );
                }
            }
        }
        let unknown = session.offer.as_ref().map_or(0, |offer| offer.len() - known);
        Standing {
            pending: standing.pending + unknown,
            lacking: standing.lacking + unknown,
            ..standing
        }
    }

    /// Complete once some sender's whole offer is in place, and no other that is still heard has
    /// anything that is not.
    pub(crate) fn outlook(&self) -> Outlook {
        let (now, mut outlook) = (self.now.elapsed, Outlook::Waiting);
        if self.is_busy() {
            return outlook;
        }
        for session in self.sessions.values() {
            let is_live = !session.is_closed && now < session.last_heard + LIVE;
            if session.newest.is_none() {
                // Its FDT may be about to come.
                if is_live
                    && session.complaints.is_empty()
                    && now < session.started + Duration::from_millis(300)
                {
                    return Outlook::Waiting;
                }
                continue;
            }
            let is_whole = match &session.offer {
                Some(offer) => offer.whole,
                None => {
                    !session.is_ours
                        && (session.is_complete
                            || session.is_closed
                            || now >= session.last_news + SETTLE)
                }
            };
            let standing = self.standing(session);
            if !is_whole || standing.pending > 0 {
                if is_live {
                    return Outlook::Waiting;
                }
            } else if standing.failed > 0 || session.omitted() > 0 {
                outlook = Outlook::Failed;
            } else if standing.in_place > 0 && outlook == Outlook::Waiting {
                outlook = Outlook::Complete;
            }
        }
        // A sender that has left files out still waits to hear who has the rest.
        if outlook == Outlook::Failed && self.owes_reports() { Outlook::Waiting } else { outlook }
    }

    /// Tells the user what each session is waited for, once nothing has moved for a while.
    pub(super) fn explain_stalls(&mut self) {
        if self.policy.is_replay() {
            return;
        }
        let ids: Vec<SessionId> = self.sessions.keys().copied().collect();
        for id in ids {
            let stall = self.stall(&self.sessions[&id]);
            let news =
                self.sessions.get_mut(&id).and_then(|session| session.stall_watch.news(stall));
            if let Some(stall) = news {
                self.tell(Event::Warning { message: format!("{} {stall}", id.source) });
            }
        }
    }

    fn stall(&self, session: &Session) -> Option<Stall> {
        let now = self.now.elapsed;
        let watch = &session.stall_watch;
        if session.is_closed || !watch.is_overdue(self.last_progress.max(session.started), now) {
            return None;
        }
        let standing = self.standing(session);
        if watch.is_silent(now) {
            return (standing.lacking > 0)
                .then_some(Stall::Silence { unfinished: standing.lacking });
        }
        for binding in session.bindings.values() {
            let Target::Transfer { key, coding, .. } = binding.target else { continue };
            let transfer = &self.transfers[&key];
            if !matches!(transfer.state, State::Waiting | State::Collecting) || transfer.jobs > 0 {
                continue;
            }
            if transfer.file.size.is_none_or(|size| transfer.progress.received < size) {
                return watch.lacks_symbols(now, coding.symbol_size().unwrap_or(0));
            }
            if transfer.file.awaits_digest() {
                return Some(Stall::NoDigest(transfer.file.title()));
            }
        }
        if now < session.last_news + LIVE && session.complaints.is_empty() {
            return Some(Stall::NoDescription);
        }
        let is_whole = session.offer.as_ref().is_none_or(|offer| offer.whole);
        (!is_whole && standing.pending == 0).then_some(Stall::MoreToCome)
    }

    /// Whether a decode, a comparison or a delivery is under way.
    fn is_busy(&self) -> bool {
        self.transfers
            .values()
            .any(|transfer| transfer.jobs > 0 || transfer.state == State::Finishing)
    }

    /// How long it is since any file came nearer to being in place.
    pub(crate) fn stalled_for(&self, now: Duration) -> Duration {
        let stalled = now.saturating_sub(self.last_progress);
        if !stalled.is_zero() && self.is_busy() { Duration::ZERO } else { stalled }
    }

    /// Whether it holds nothing, and counts nothing as held.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn is_empty(&self) -> bool {
        let counted = self.session_bytes + self.progress_bytes + self.open_transfers;
        self.deadline().is_none() && self.orphans.routes().next().is_none() && counted == 0
    }

    pub(crate) fn has_heard_of_a_file(&self) -> bool {
        !self.transfers.is_empty() || self.counters.delivered > 0
    }

    /// What was offered and is not in place, one line each.
    pub(crate) fn incomplete(&self) -> Vec<String> {
        let unsettled = self
            .transfers
            .values()
            .filter(|one| !matches!(one.state, State::InPlace | State::Superseded));
        let mut lines: Vec<String> = unsettled
            .map(|transfer| {
                let (name, received) = (transfer.file.title(), transfer.progress.received);
                match transfer.file.size {
                    _ if transfer.state == State::Refused
                        || transfer.failures > 0 && received == 0 =>
                    {
                        format!("{name}: failed")
                    }
                    Some(size) if received >= size && transfer.file.awaits_digest() => {
                        format!("{name}: its digest never came")
                    }
                    Some(size) => format!("{name}: {received} of {size} bytes"),
                    None => format!("{name}: {received} bytes of an unknown number"),
                }
            })
            .collect();
        for (id, session) in self.sessions.iter().filter(|(_, session)| session.newest.is_some()) {
            let refused = session
                .bindings
                .iter()
                .filter(|(_, binding)| matches!(binding.target, Target::Refused(_)));
            lines.extend(
                refused.map(|(toi, _)| format!("object {} from {}: refused", toi.0, id.source)),
            );
            let described = |offer: &crate::wire::fdt::Offer| {
                session.bindings.keys().filter(|toi| offer.contains(**toi)).count()
            };
            let unknown = match &session.offer {
                Some(offer) => offer.len() - described(offer) as u64,
                None => self
                    .orphans
                    .routes()
                    .filter(|(from, toi)| from == id && !session.bindings.contains_key(toi))
                    .count() as u64,
            };
            if session.omitted() > 0 {
                let files = crate::base::text::count(session.omitted(), "file");
                lines.push(format!("{files} from {}: left out by the sender", id.source));
            }
            if unknown > 0 {
                lines.push(format!(
                    "{} from {}: never described",
                    crate::base::text::count(unknown, "object"),
                    id.source
                ));
            }
        }
        let is_offered: HashSet<&Name> =
            self.transfers.values().map(|transfer| &transfer.file.name).collect();
        let abandoned = self.abandoned.iter().filter(|name| !is_offered.contains(name));
        lines.extend(
            abandoned.map(|name| format!("{name}: its sender went on without finishing it")),
        );
        lines.sort();
        lines
    }

    /// The figures that the core knows. The driver adds those of the sockets and the rates.
    pub(crate) fn status(&self) -> Status {
        let (transfers, transfer_count) = self.transfers(20);
        Status {
            senders: self.senders(20),
            transfers,
            transfer_count,
            totals: self.totals(20),
            failed: self.failed_files.list(),
            omitted: self.sessions.values().map(Session::omitted).max().unwrap_or(0),
            resumable_bytes: self.resumable_bytes,
            counters: self.counters,
            ..Status::default()
        }
    }

    /// How far each file and tree that has a download under way has come, largest first.
    fn totals(&self, limit: usize) -> Vec<Total> {
        let mut totals: BTreeMap<&[u8], Total> = BTreeMap::new();
        for transfer in self.transfers.values().filter(|transfer| transfer.is_open()) {
            totals.entry(transfer.file.top()).or_insert_with(|| Total {
                name: transfer.file.title().top(),
                size: Some(0),
                received: 0,
            });
        }
        for transfer in self.transfers.values() {
            let Some(total) = totals.get_mut(transfer.file.top()) else { continue };
            let size = transfer.file.size;
            let received = match transfer.state {
                State::Superseded | State::Refused => continue,
                State::InPlace => size.unwrap_or(0),
                _ => transfer.progress.received,
            };
            total.size = total.size.zip(size).map(|(sum, size)| sum.saturating_add(size));
            total.received = total.received.saturating_add(received);
        }
        let mut totals: Vec<Total> = totals.into_values().collect();
        totals.sort_by_key(|total| std::cmp::Reverse(total.size));
        totals.truncate(limit);
        totals
    }

    /// The downloads under way, largest first and at most `limit`, and how many there are.
    pub(crate) fn transfers(&self, limit: usize) -> (Vec<TransferStatus>, u64) {
        let mut open: Vec<_> =
            self.transfers.values().filter(|transfer| transfer.is_open()).collect();
        let count = open.len() as u64;
        open.sort_unstable_by_key(|transfer| {
            (std::cmp::Reverse(transfer.file.size), transfer.ticket)
        });
        let status = |transfer: &&super::Transfer| TransferStatus {
            name: transfer.file.title(),
            size: transfer.file.size,
            received: transfer.progress.received,
        };
        (open.iter().take(limit).map(status).collect(), count)
    }

    /// The bytes that the downloads under way still need.
    pub(crate) fn bytes_lacking(&self) -> u64 {
        let open = self.transfers.values().filter(|transfer| transfer.is_open());
        let lacking =
            open.map(|one| one.file.size.unwrap_or(0).saturating_sub(one.progress.received));
        lacking.fold(0, u64::saturating_add)
    }

    pub(crate) fn senders(&self, limit: usize) -> Vec<SenderStatus> {
        let is_heard = |session: &Session| {
            !session.is_closed && self.now.elapsed < session.last_heard + 5 * LIVE
        };
        let mut heard: Vec<_> =
            self.sessions.iter().filter(|(_, one)| one.newest.is_some() && is_heard(one)).collect();
        heard.sort_unstable_by_key(|(_, session)| session.serial);
        let status = |(id, session): (&super::SessionId, &Session)| SenderStatus {
            address: id.source,
            tsi: id.tsi.0,
            objects: session.bindings.len() as u64,
        };
        heard.into_iter().take(limit).map(status).collect()
    }
}
