//! A transfer's states, from its first description until it is forgotten.

use std::time::Duration;

use super::progress::Progress;
use super::transfer::{IDLE, State, Transfer};
use super::{Action, Outcome, Receiver, Ticket, limits};
use crate::base::digest::Tag;
use crate::base::time::Now;
use crate::recv::event::{Event, Skip};
use crate::store::{Failure, FailureKind, Placement, Version};
use crate::wire::fdt::FileInfo;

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
        if (version.run, version.offered) == (known.run, known.offered) || is_older {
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
        self.abandoned.remove(&self.transfers[&key].file.name);
        let is_superseded = placement == Placement::Superseded;
        if !is_superseded {
            self.last_progress = self.now.elapsed;
        }
        self.reset(key, false, if is_superseded { State::Superseded } else { State::InPlace });
    }

    pub(super) fn fail(&mut self, key: Tag, failure: Failure) {
        let Some(transfer) = self.transfers.get_mut(&key) else { return };
        let Failure { kind, reason } = failure;
        let is_news = transfer.last_failure.replace(kind) != Some(kind);
        // Looking at the free space again costs nothing, while filling the disk again does.
        let pause =
            if kind == FailureKind::TooLarge { backoff(0) } else { backoff(transfer.failures) };
        transfer.failures += u32::from(kind != FailureKind::TooLarge);
        let name = transfer.file.title().to_string();
        if is_news {
            self.counters.failures += 1;
            self.tell(Event::Failed { name, reason, retrying: kind != FailureKind::Refused });
        }
        match kind {
            FailureKind::Refused => self.reset(key, false, State::Refused),
            // What filled the disk must go, or it would keep every other file from finishing.
            _ => self.reset(
                key,
                kind != FailureKind::DiskFull,
                State::Resting(self.now.elapsed + pause),
            ),
        }
    }

    /// Ends the attempt, and with it all work under way. `keep` leaves its data for the next.
    pub(super) fn reset(&mut self, key: Tag, keep: bool, state: State) {
        let serial = self.next_serial();
        self.change_progress(key, |progress| *progress = Progress::default());
        let Some(transfer) = self.transfers.get_mut(&key) else { return };
        let (old, was_open, had_jobs) = (transfer.ticket, transfer.is_open(), transfer.jobs > 0);
        let can_resume = transfer.file.marks.is_some() || transfer.file.has_digest();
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
        let open = self.transfers.values().filter(|transfer| transfer.is_open());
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
        if !keep || transfer.is_open() || transfer.jobs > 0 {
            self.reset(key, keep, State::Waiting);
        }
        self.transfers.remove(&key);
    }

    pub(super) fn tend_transfers(&mut self) {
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
