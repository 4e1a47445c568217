//! A transfer's states, from its first description until it is forgotten.

use std::collections::HashMap;
use std::time::Duration;

use super::progress::Progress;
use super::transfer::{IDLE, State, Transfer};
use super::{Action, Outcome, Receiver, Ticket, limits};
use crate::base::digest::Tag;
use crate::base::time::Now;
use crate::base::time::Wall;
use crate::recv::event::{Event, Skip};
use crate::recv::status::FailedFile;
use crate::store::{Failure, FailureKind, Placement, Version};
use crate::wire::Name;
use crate::wire::fdt::FileInfo;

/// A download that has no room looks for it again after this long.
const ROOM_PAUSE: Duration = Duration::from_secs(1);
/// A failure that recurs within this time is not reported again. It is above the longest backoff.
const SAME_FAILURE: Duration = Duration::from_secs(120);

impl Receiver {
    /// A session has begun to offer this file.
    pub(super) fn offer(&mut self, key: Tag, file: FileInfo, version: Version) {
        let ticket = Ticket { key, serial: self.next_serial() };
        let Some(transfer) = self.transfers.get_mut(&key) else {
            let transfer = Transfer {
                ticket,
                file,
                version,
                state: State::Admitting,
                progress: Progress::default(),
                references: 0,
                parked: Vec::new(),
                jobs: 0,
                comparisons: 0,
                last_added: Duration::ZERO,
                best: 0,
                failures: 0,
                last_failure: None,
                failed_at: Duration::ZERO,
                offered_again: false,
            };
            self.transfers.insert(key, transfer);
            return self.judge(key);
        };
        let known = transfer.version;
        let is_older = if version.signed {
            version.offered < known.offered
        } else {
            version.local < known.local
        };
        let is_known = (version.run, version.offered) == (known.run, known.offered);
        let is_amended = is_known && file.attributes != transfer.file.attributes;
        if !is_amended && (is_known || is_older) {
            return self.learn(key, &file);
        }
        // The new run's word replaces the old: its digest may differ, if a device was written to.
        (transfer.file, transfer.version) = (file, version);
        match transfer.state {
            State::Finishing => transfer.offered_again = true,
            State::Opening | State::Collecting => self.judge(key),
            _ => {
                transfer.best = 0;
                self.reset(key, true, State::Admitting);
                self.judge(key);
            }
        }
    }

    fn judge(&mut self, key: Tag) {
        let transfer = &self.transfers[&key];
        self.actions.push_back(Action::Judge(
            transfer.ticket,
            Box::new(transfer.file.clone()),
            transfer.version,
        ));
    }

    /// Adds what a later description says, such as a digest that was to follow.
    pub(super) fn learn(&mut self, key: Tag, news: &FileInfo) {
        let Some(transfer) = self.transfers.get_mut(&key) else { return };
        let (before, file) = ((transfer.file.size, transfer.file.sha256), &mut transfer.file);
        let had_digest = can_compare(file);
        file.size = file.size.or(news.size);
        file.sha256 = file.sha256.or(news.sha256);
        file.md5 = file.md5.or(news.md5);
        file.decoded_size = file.decoded_size.or(news.decoded_size);
        if before == (file.size, file.sha256) && had_digest == can_compare(file) {
            return;
        }
        if !had_digest
            && matches!(transfer.state, State::Waiting | State::Opening | State::Collecting)
        {
            self.compare(key);
        }
        self.advance(key);
    }

    fn compare(&mut self, key: Tag) {
        if let Some(transfer) = self
            .transfers
            .get_mut(&key)
            .filter(|transfer| can_compare(&transfer.file) && transfer.comparisons < 4)
        {
            (transfer.jobs, transfer.comparisons) = (transfer.jobs + 1, transfer.comparisons + 1);
            let file = Box::new(transfer.file.clone());
            self.actions.push_back(Action::Compare(transfer.ticket, file, transfer.version));
        }
    }

    /// Gives a waiting transfer its place on disk, if there is room for one more.
    pub(super) fn open(&mut self, key: Tag) {
        if self.transfers[&key].state != State::Waiting
            || self.open_transfers >= limits::OPEN_TRANSFERS && !self.put_idlest_aside(key)
        {
            return;
        }
        if let Some(transfer) = self.transfers.get_mut(&key) {
            transfer.state = State::Opening;
            self.open_transfers += 1;
            self.actions.push_back(Action::Open(transfer.ticket, Box::new(transfer.file.clone())));
        }
    }

    pub(crate) fn handle_outcome(&mut self, now: Now, ticket: Ticket, outcome: Outcome) {
        self.now = now;
        let key = ticket.key;
        let Some(transfer) =
            self.transfers.get_mut(&key).filter(|transfer| transfer.ticket == ticket)
        else {
            return;
        };
        let name = transfer.file.title();
        match outcome {
            Outcome::Judged(_) if transfer.state == State::Finishing => {}
            Outcome::Judged(verdict) => match Placement::instead(verdict) {
                Some(placement) => self.skip(key, placement),
                None => {
                    if transfer.state == State::Admitting {
                        transfer.state = State::Waiting;
                    }
                    let is_empty = transfer.file.size == Some(0);
                    self.compare(key);
                    if is_empty {
                        self.open(key);
                    }
                    self.replay_parked(key);
                }
            },
            Outcome::Compared(true) => self.skip(key, Placement::Present),
            Outcome::Compared(false) => {
                transfer.jobs -= 1;
                self.advance(key);
            }
            Outcome::Opened => {
                transfer.state = State::Collecting;
                let (size, resumed) = (transfer.file.size, transfer.progress.received);
                if transfer.failures == 0 || transfer.last_failure == Some(FailureKind::TooLarge) {
                    self.tell(Event::Receiving { name, size, resumed });
                }
                self.try_all_blocks(key);
                self.replay_parked(key);
            }
            Outcome::Decoded { part, sbn, result } => self.handle_decoded(key, part, sbn, result),
            Outcome::Finished(placement) => {
                let again = std::mem::take(&mut transfer.offered_again);
                if again {
                    self.reset(key, false, State::Admitting);
                    self.judge(key);
                } else {
                    self.settle(key, placement);
                }
            }
            Outcome::Mismatch => {
                let pause = backoff(transfer.failures) - backoff(0);
                transfer.failures += 1;
                self.counters.mismatches += 1;
                self.tell(Event::Mismatch { name });
                self.reset(
                    key,
                    false,
                    if pause.is_zero() {
                        State::Waiting
                    } else {
                        State::Resting(now.elapsed + pause)
                    },
                );
            }
            Outcome::Failed(failure) => self.fail(key, failure),
        }
    }

    fn skip(&mut self, key: Tag, placement: Placement) {
        let name = self.transfers[&key].file.title();
        if let Some(reason) = Skip::of(placement) {
            self.tell(Event::Skipped { name, reason });
        }
        self.settle(key, placement);
    }

    fn settle(&mut self, key: Tag, placement: Placement) {
        let file = &self.transfers[&key].file;
        self.abandoned.remove(&file.name);
        self.failed_files.remove(&file.title().to_string());
        self.may_have_outdated |= file.marks.is_none();
        let is_superseded = placement == Placement::Superseded;
        if !is_superseded {
            self.last_progress = self.now.elapsed;
        }
        self.reset(key, false, if is_superseded { State::Superseded } else { State::InPlace });
    }

    pub(super) fn fail(&mut self, key: Tag, failure: Failure) {
        let Some(transfer) = self.transfers.get_mut(&key) else { return };
        let Failure { kind, reason } = failure;
        let now = self.now.elapsed;
        let is_no_space = |kind| matches!(kind, FailureKind::TooLarge | FailureKind::DiskFull);
        let is_repeat = transfer.last_failure.is_some_and(|last| {
            (last == kind || is_no_space(last) && is_no_space(kind))
                && now < transfer.failed_at + SAME_FAILURE
        });
        transfer.last_failure = Some(kind);
        transfer.failed_at = now;
        // Looking for room again costs little, and every second without it loses packets.
        let pause = if is_no_space(kind) { ROOM_PAUSE } else { backoff(transfer.failures) };
        transfer.failures += u32::from(kind != FailureKind::TooLarge);
        let name = transfer.file.title().to_string();
        let retrying = kind != FailureKind::Refused;
        self.failed_files.add(FailedFile { name: name.clone(), reason: reason.clone(), retrying });
        if !is_repeat {
            self.counters.failures += 1;
            self.tell(Event::Failed { name, reason, retrying });
        }
        if retrying {
            self.reset(key, true, State::Resting(now + pause));
        } else {
            self.reset(key, false, State::Refused);
        }
    }

    /// Ends the attempt, and with it all work under way. `keep` leaves its data for the next.
    pub(super) fn reset(&mut self, key: Tag, keep: bool, state: State) {
        let serial = self.next_serial();
        self.change_progress(key, |progress| *progress = Progress::default());
        let Some(transfer) = self.transfers.get_mut(&key) else { return };
        let (old, was_open, had_jobs) = (transfer.ticket, transfer.is_open(), transfer.jobs > 0);
        // A download with no digest can rest, but no later transfer may take it up.
        let can_resume = transfer.is_verifiable() || matches!(state, State::Resting(_));
        (transfer.ticket.serial, transfer.state, transfer.jobs) = (serial, state, 0);
        (transfer.last_added, transfer.comparisons) = (Duration::ZERO, 0);
        self.open_transfers -= usize::from(was_open);
        match keep && can_resume {
            true if was_open || had_jobs => self.actions.push_back(Action::PutAside(old)),
            true => {}
            false => self.actions.push_back(Action::Discard(old)),
        }
        if transfer.is_settled() {
            std::mem::take(&mut transfer.parked)
                .into_iter()
                .for_each(|route| drop(self.orphans.take(route)));
            self.next_tick = self.next_tick.min(self.now.elapsed + Duration::from_millis(20));
        }
    }

    /// Frees the memory of the transfers that have been idle longest. They resume from disk later.
    /// One run's files wait for each other instead, since in a large offer all are mostly idle.
    pub(super) fn put_idlest_aside(&mut self, spared: Tag) -> bool {
        // The search is long, so a flood must not cause one for each packet.
        if self.now.elapsed < self.next_search {
            return false;
        }
        let run = self.transfers[&spared].version.run;
        let is_another_runs = |other: &&Transfer| {
            other.ticket.key != spared && (run.is_none() || other.version.run != run)
        };
        let is_idle = |transfer: &&Transfer| {
            transfer.state == State::Collecting
                && transfer.jobs == 0
                && transfer.last_added + IDLE < self.now.elapsed
        };
        let idle = self.transfers.values().filter(is_idle).filter(is_another_runs);
        let mut idle: Vec<(Duration, Tag)> =
            idle.map(|transfer| (transfer.last_added, transfer.ticket.key)).collect();
        idle.sort_unstable();
        idle.truncate(idle.len().div_ceil(4));
        if idle.len() < 64 {
            self.next_search = self.now.elapsed + Duration::from_millis(20);
        }
        idle.iter().for_each(|&(_, key)| self.reset(key, true, State::Waiting));
        !idle.is_empty()
    }

    /// Before the end: keeps the downloads that can be resumed, and discards the others.
    pub(crate) fn put_all_aside(&mut self) {
        for transfer in self.transfers.values() {
            if transfer.is_verifiable() && transfer.is_open() {
                self.resumable_bytes += transfer.progress.received;
            }
        }
        let open = self.transfers.values().filter(|transfer| transfer.needs_closing());
        for key in open.map(|transfer| transfer.ticket.key).collect::<Vec<_>>() {
            self.reset(key, true, State::Waiting);
        }
    }

    /// One binding to the transfer is gone.
    pub(super) fn release(&mut self, key: Tag, withdrawn: bool) {
        let Some(transfer) = self.transfers.get_mut(&key) else { return };
        transfer.references -= 1;
        if transfer.references > 0 || transfer.state == State::Finishing {
            return;
        }
        if withdrawn && !transfer.is_settled() {
            let name = transfer.file.title();
            self.tell(Event::Withdrawn { name });
            self.forget(key, false);
        } else if transfer.jobs == 0 || !transfer.is_open() {
            self.forget(key, true);
        }
    }

    fn forget(&mut self, key: Tag, keep: bool) {
        let transfer = &self.transfers[&key];
        let is_unfinished = keep && !matches!(transfer.state, State::InPlace | State::Superseded);
        if is_unfinished && self.abandoned.len() < limits::ABANDONED_NAMES {
            self.abandoned.insert(transfer.file.name.clone());
        }
        if !keep {
            self.failed_files.remove(&transfer.file.title().to_string());
        }
        if !keep || transfer.needs_closing() || transfer.jobs > 0 {
            self.reset(key, keep, State::Waiting);
        }
        self.transfers.remove(&key);
    }

    /// Gives up on other senders' versions that are older than one which is in place. Those senders
    /// withdraw nothing, and have most likely stopped sending them.
    pub(super) fn drop_outdated(&mut self) {
        if !std::mem::take(&mut self.may_have_outdated) {
            return;
        }
        let foreign = || self.transfers.values().filter(|transfer| transfer.file.marks.is_none());
        let mut newest: HashMap<&Name, Wall> = HashMap::new();
        for transfer in foreign().filter(|transfer| transfer.state == State::InPlace) {
            let date = newest.entry(&transfer.file.name).or_default();
            *date = transfer.version.local.max(*date);
        }
        let is_outdated = |transfer: &&Transfer| {
            !transfer.is_settled()
                && transfer.state != State::Finishing
                && newest
                    .get(&transfer.file.name)
                    .is_some_and(|&date| transfer.version.local < date)
        };
        let outdated: Vec<Tag> =
            foreign().filter(is_outdated).map(|transfer| transfer.ticket.key).collect();
        for key in outdated {
            self.skip(key, Placement::Superseded);
        }
    }

    pub(super) fn tend_transfers(&mut self) {
        self.drop_outdated();
        let now = self.now.elapsed;
        let needs_care = |transfer: &&Transfer| match transfer.state {
            State::Finishing => false,
            _ if transfer.references == 0 => transfer.jobs == 0,
            State::Resting(until) => until <= now,
            State::Waiting => transfer.file.size == Some(0) || !transfer.parked.is_empty(),
            _ => false,
        };
        let keys: Vec<Tag> = self
            .transfers
            .values()
            .filter(needs_care)
            .map(|transfer| transfer.ticket.key)
            .collect();
        for key in keys {
            let Some(transfer) = self.transfers.get_mut(&key) else { continue };
            match transfer.state {
                _ if transfer.references == 0 => self.forget(key, true),
                State::Resting(_) => {
                    transfer.state = State::Admitting;
                    self.judge(key);
                }
                State::Waiting if transfer.file.size == Some(0) || self.openings.allows(now) => {
                    self.open(key)
                }
                _ => {}
            }
        }
    }
}

fn can_compare(file: &FileInfo) -> bool {
    file.has_digest() && !file.awaits_digest()
}

/// One second, doubled for each earlier failure up to about a minute.
fn backoff(failures: u32) -> Duration {
    Duration::from_secs(1 << failures.min(6))
}
