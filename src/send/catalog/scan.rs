//! One scan: what is new, what has changed, and what is gone.

use std::io;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::entry::{Entry, State};
use super::troubles::{Fate, Findings};
use super::walk::{Found, Sighting};
use super::{Catalog, Change, ItemId, Roots, SETTLE};
use crate::base::text::Printable;
use crate::send::Event;
use crate::send::source::{self, Identity, ReadError, Spoiled};
use crate::wire::Name;

/// In a bounded run, a file may be found changed this often.
const MAX_CHANGES: u8 = 20;
const RETRY: Duration = Duration::from_secs(30);
/// A writer on another host cannot be seen, so there a file has to stay the same for longer.
const REMOTE_SETTLE: Duration = Duration::from_millis(2500);

const VANISHED: &str = "it has vanished";
const LEASED: &str = "another program, such as a file server, holds a lease on it";
const OWN_COPY: &str = "a receiver on this host puts its copies of what we send there, \
                        and they are not sent again; give that receiver another --out";

/// What a scan could not offer yet.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Backlog {
    None,
    /// Only files that writers have open, which the offer does not wait for.
    Open,
    Settling,
}

pub(super) struct Outcome {
    pub(super) backlog: Backlog,
    pub(super) findings: Findings,
    /// Whether every path that was given is missing.
    pub(super) is_all_missing: bool,
}

impl Catalog {
    /// Nothing if the catalog was stopped meanwhile.
    pub(super) fn scan(&mut self, roots: &Roots) -> Option<Outcome> {
        self.scans += 1;
        self.audit.start_scan(Instant::now());
        self.withdraw_spoiled();
        self.regroup();
        let mut findings = Findings::default();
        let mut is_all_missing = true;
        let flow = roots.walk(&mut |sighting| {
            is_all_missing &= matches!(sighting, Sighting::Missing(..));
            self.handle_sighting(roots, sighting, &mut findings);
            if self.is_stopped() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
        });
        if flow.is_break() {
            return None;
        }
        self.take_the_rest();
        self.forget_unseen();
        let backlog = self.take_stock(&mut findings);
        self.own_copies.finish_scan();
        self.reporter.finish_scan();
        // An empty hot folder has no sightings, and is not missing.
        is_all_missing &= findings.omitted > 0 || !self.is_watching();
        Some(Outcome { backlog, findings, is_all_missing })
    }

    fn handle_sighting(&mut self, roots: &Roots, sighting: Sighting, findings: &mut Findings) {
        match sighting {
            Sighting::Found(found) if self.own_copies.contains(roots, &found) => {
                // It is not a file that has vanished, even if it was sent before.
                let item = self.entries.remove(&found.name).and_then(|entry| entry.item());
                if let Some(item) = item {
                    self.withdraw(item);
                }
                if !found.metadata.is_dir() {
                    let name = Printable::path(&found.path).to_string();
                    self.reporter.report_once(Fate::Skipped, name, OWN_COPY);
                }
            }
            Sighting::Found(found) => self.consider(*found),
            Sighting::Skipped(path) => {
                let reason = "sockets, FIFOs and devices in a tree are not sent";
                self.reporter.report_once(
                    Fate::Skipped,
                    Printable::path(&path).to_string(),
                    reason,
                );
            }
            Sighting::Missing(path, name) => {
                let path = Printable::path(&path).to_string();
                let Some(name) = name else {
                    let reason = "the hot folder does not exist";
                    findings.add_failure(&path, reason);
                    findings.add_wait(&path, reason);
                    return self.reporter.report_once(Fate::HeldBack, path, reason);
                };
                let reason = "it does not exist";
                if self.is_service {
                    findings.add_wait(&path, reason);
                }
                // What was there before is reported as gone, and once is enough.
                let was_there = self.entries.contains_key(&name) || self.vanished.contains(&name);
                if self.is_service || !was_there {
                    findings.add_failure(&path, reason);
                }
                if !was_there {
                    self.reporter.report_once(Fate::Failed, path, reason);
                }
            }
            Sighting::Failed(path, reason) => {
                let path = Printable::path(&path).to_string();
                findings.add_failure(&path, &reason);
                self.reporter.report_once(Fate::Failed, path, &reason);
            }
        }
    }

    fn consider(&mut self, found: Found) {
        let identity = Identity::of(&found.metadata);
        let now = Instant::now();
        // What was named on the command line goes at once; all else may still be being written.
        let is_first_scan = self.scans == 1 && !self.is_watching();
        let is_remote = self.is_watching()
            && !found.metadata.is_symlink()
            && self.mounts.is_remote(&found.path, &found.metadata);
        let entry = self.entries.entry(found.name.clone()).or_insert_with(|| {
            let state = if is_first_scan { State::Due } else { State::Settling(now) };
            Entry::new(identity, state, self.absent.recall(&found.name, identity))
        });
        entry.seen = self.scans;
        if entry.identity != identity {
            let before = std::mem::replace(&mut entry.identity, identity);
            return self.handle_change(&found, before);
        }
        let settle = if is_remote { REMOTE_SETTLE } else { SETTLE };
        match entry.state.clone() {
            State::Settling(since) if now < since + settle => {}
            State::Settling(_) | State::Open | State::Leased => match self.obstacle(&found) {
                Some(state) => self.set_state(&found.name, state),
                None => self.take(found),
            },
            State::Due => self.take(found),
            State::Failed { since, .. } if now >= since + RETRY && !self.is_bounded => {
                self.take(found);
            }
            State::Failed { .. } => {}
            State::Touched { since, .. } if now < since + SETTLE => {}
            State::Touched { item, .. } => self.check_touched(&found, item),
            State::Offered(item) => self.audit_member(&found, item),
        }
    }

    /// What keeps a file that has settled from being offered. Only a hot folder waits for
    /// writers: a file that was named may be held open for ever.
    fn obstacle(&mut self, found: &Found) -> Option<State> {
        if !self.is_watching() || !found.metadata.is_file() {
            return None;
        }
        let has_writer = match source::open(&found.path) {
            Ok(file) => self.mounts.has_writer(file, &found.path, &found.metadata),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Some(State::Leased),
            Err(_) => None,
        };
        let has_writer = has_writer.unwrap_or_else(|| {
            self.watch.as_ref().is_some_and(|watch| watch.saw_unclosed_write(&found.path))
        });
        has_writer.then_some(State::Open)
    }

    pub(super) fn set_state(&mut self, name: &Name, state: State) {
        if let Some(entry) = self.entries.get_mut(name) {
            entry.state = state;
        }
    }

    pub(super) fn unsettle(&mut self, name: &Name) {
        let Some(entry) = self.entries.get_mut(name) else { return };
        entry.changes = entry.changes.saturating_add(1);
        if self.is_bounded && entry.changes >= MAX_CHANGES {
            return self.fail(name, "it keeps changing; send a copy of it");
        }
        entry.state = State::Settling(Instant::now());
    }

    /// Leaves the entry out. That is reported unless it was left out for the same reason before.
    pub(super) fn fail(&mut self, name: &Name, reason: &str) {
        let Some(entry) = self.entries.get_mut(name) else { return };
        let failed = State::Failed { since: Instant::now(), reason: Arc::from(reason) };
        let before = std::mem::replace(&mut entry.state, failed);
        if !matches!(before, State::Failed { reason: known, .. } if *known == *reason) {
            self.reporter.report(Fate::Failed, name.to_string(), reason);
        }
    }

    /// The entry could not be read as it was found.
    pub(super) fn handle_read_error(&mut self, name: &Name, error: &ReadError) {
        match error {
            ReadError::Leased => self.set_state(name, State::Leased),
            ReadError::Spoiled(Spoiled::Failed(reason)) => self.fail(name, reason),
            // If it has vanished, the next scan will find that, and know whether it is a failure.
            ReadError::Touched | ReadError::Spoiled(_) => self.unsettle(name),
        }
    }

    /// Takes an item out of the air. Its members are then due again, as they were.
    pub(super) fn withdraw(&mut self, item: ItemId) {
        let Some(record) = self.items.remove(&item) else { return };
        record.source.spoil(Spoiled::Changed);
        self.send(Change::Withdraw(item));
        for name in &record.members {
            let Some(entry) = self.entries.get_mut(name) else { continue };
            if entry.item() != Some(item) {
                continue;
            }
            if let Some(version) = entry.version.as_mut().filter(|_| !record.is_bundle) {
                version.digest = record.source.digest();
            }
            if let State::Touched { check: Some(check), .. } = &entry.state {
                check.spoil(Spoiled::Changed);
            }
            entry.state = State::Due;
        }
    }

    fn withdraw_spoiled(&mut self) {
        let spoiled = self.items.iter().filter_map(|(&id, record)| {
            Some((id, record.source.spoiled()?.clone(), record.members.clone()))
        });
        for (item, why, members) in spoiled.collect::<Vec<_>>() {
            self.withdraw(item);
            for name in members {
                match &why {
                    Spoiled::Failed(reason) => self.fail(&name, reason),
                    Spoiled::Vanished => self.unsettle(&name),
                    Spoiled::Changed => self.send_anew(&name),
                    Spoiled::Rewritten => self.handle_rewritten(&name),
                }
            }
        }
    }

    fn forget_unseen(&mut self) {
        self.absent.expire(Instant::now());
        let gone: Vec<(Name, Entry)> =
            self.entries.extract_if(|_, entry| entry.seen != self.scans).collect();
        for (name, entry) in gone {
            if let Some(item) = entry.item() {
                self.withdraw(item);
            }
            if let Some(version) = entry.version {
                self.absent.remember(name.clone(), version);
            }
            let is_waiting = matches!(entry.state, State::Settling(_) | State::Open);
            if is_waiting && entry.changes == 0 {
                continue;
            }
            // In a hot folder, that is how sending is stopped.
            if self.is_watching() || self.is_service {
                (self.observer)(&Event::Removed { name });
                continue;
            }
            if !matches!(entry.state, State::Failed { .. }) {
                self.reporter.report(Fate::Failed, name.to_string(), VANISHED);
            }
            self.vanished.insert(name);
        }
        if self.entries.len() < self.entries.capacity() / 8 {
            self.entries.shrink_to_fit();
        }
    }

    /// Lists what is left out and what is held back, and names what has been for a while.
    fn take_stock(&mut self, findings: &mut Findings) -> Backlog {
        let now = Instant::now();
        let mut backlog = Backlog::None;
        for name in self.vanished.iter().filter(|name| !self.entries.contains_key(name)) {
            findings.add_failure(name, VANISHED);
        }
        for (name, entry) in &mut self.entries {
            let is_leased =
                |item| self.items.get(item).is_some_and(|record| record.source.is_leased());
            let (held, reason) = match &entry.state {
                State::Failed { reason, .. } => {
                    findings.add_failure(name, reason);
                    continue;
                }
                State::Open => (Backlog::Open, "a program still has it open for writing"),
                State::Leased => (Backlog::Settling, LEASED),
                State::Offered(item) if is_leased(item) => (Backlog::Settling, LEASED),
                State::Touched { check: Some(check), .. } if check.is_leased() => {
                    (Backlog::Settling, LEASED)
                }
                State::Touched { .. } => {
                    (Backlog::Settling, "its times have changed, so it is being hashed again")
                }
                State::Settling(_) if entry.changes > 0 => {
                    (Backlog::Settling, "it keeps changing, and is sent once it stays the same")
                }
                State::Settling(_) | State::Due => {
                    backlog = Backlog::Settling;
                    continue;
                }
                State::Offered(_) => {
                    entry.note_calm(now);
                    if entry.is_delayed() {
                        self.reporter.keep(Fate::HeldBack, name.to_string());
                    }
                    continue;
                }
            };
            backlog = backlog.max(held);
            if entry.note_delay(now) {
                findings.add_wait(name, reason);
                self.reporter.report_once(Fate::HeldBack, name.to_string(), reason);
            }
        }
        backlog
    }
}
