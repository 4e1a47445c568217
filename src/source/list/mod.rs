//! Every path that the scans have found, kept in step with the items that carry them.

mod absent;
mod entry;
mod offer;
mod problems;
pub(crate) mod walk;

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::time::Instant;

use absent::AbsentFiles;
use entry::Entry;
pub(crate) use entry::{SETTLE, State};
pub(crate) use offer::{NewItem, OfferedItem, OfferedItems};
pub(crate) use problems::Consequence;
use problems::Problems;
pub(crate) use walk::Found;

use super::content::{FileIdentity, Invalid, ReadError};
use super::findings::Findings;
use super::outbox::Outbox;
use super::record::{NewFile, Record};
use super::settings::Settings;
use crate::base::digest::Digest;
use crate::base::text;
use crate::base::time::Wall;
use crate::event::SendEvent;
use crate::proto::sender::ItemId;
use crate::wire::fdt::Recording;
use crate::wire::{FileName, Name};

/// In a run that must end, a file is given up when it has been found changed this often.
const MAX_CHANGES: u8 = 20;
/// The map of paths gives its memory back when it has room for this many times what it holds.
const MAX_SLACK: usize = 8;

const VANISHED: &str = "it has vanished";
const LEASED: &str = "another program, such as a file server, holds a lease on it";
const OPEN: &str = "a program still has it open for writing";
const TOUCHED: &str = "its times have changed, so it is being hashed again";
const CHANGING: &str = "it keeps changing, and is sent once it stays the same";

/// What a scan could not offer yet, from the least pressing to the most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Pending {
    Nothing,
    /// There are only files that writers have open, which the offer does not wait for.
    OpenFiles,
    /// Some files will be offered in a moment, so the offer is not whole.
    SettlingFiles,
}

/// How a path that a scan has found compares with what was known of it.
pub(crate) enum Comparison {
    /// It is new or as it was, and in this state.
    Unchanged(State),
    Changed {
        before: FileIdentity,
    },
}

pub(super) struct FileList {
    settings: Settings,
    paths: HashMap<Name, Entry>,
    absent: AbsentFiles,
    /// What was offered and is gone, which counts as a failure until it is back.
    vanished: HashSet<Name>,
    offer: OfferedItems,
    problems: Problems,
    outbox: Outbox,
    /// Only a hot folder has one.
    record: Option<Record>,
    /// The number of the current scan. The first is 1.
    scan: u64,
    recheck_round: u32,
}

impl FileList {
    pub(super) fn new(settings: Settings, outbox: Outbox) -> Self {
        Self {
            settings,
            paths: HashMap::new(),
            absent: AbsentFiles::default(),
            vanished: HashSet::new(),
            offer: OfferedItems::new(outbox.clone()),
            problems: Problems::new(outbox.clone()),
            outbox,
            record: None,
            scan: 0,
            recheck_round: 0,
        }
    }

    pub(super) fn keep_record(&mut self, record: Record) {
        self.record = Some(record);
    }

    /// Numbers the files of an item that is about to be offered. A version that is only packed anew
    /// keeps the number that it has had.
    pub(super) fn number(
        &mut self,
        files: impl Iterator<Item = (Name, Option<Digest>, Wall)>,
    ) -> Recording {
        let Some(record) = &mut self.record else { return Recording::None };
        for (name, sha256, offered) in files {
            let Some(entry) = self.paths.get(&name) else { continue };
            if record.is_open(&name)
                || entry.version().is_none_or(|version| version.offered != offered)
            {
                record.number(NewFile { name, identity: entry.identity(), sha256, offered });
            }
        }
        record.save();
        if self.settings.policy.sends_each_file_once() {
            Recording::SentOnce
        } else {
            Recording::Standing
        }
    }

    /// Records the files of these items as sent. If one of an item's files has changed, that item
    /// is withdrawn already, and they will all be sent again.
    pub(super) fn record_as_sent(&mut self, items: &[ItemId]) {
        let Some(record) = &mut self.record else { return };
        for item in items.iter().filter_map(|&item| self.offer.get(item)) {
            // A bundle's content has no digest, and its members have had theirs from the start.
            item.members.iter().for_each(|name| record.end(name, item.content.digest()));
        }
        record.save();
    }

    fn update_record(&mut self) {
        let Some(record) = &mut self.record else { return };
        for (_, item) in self.offer.items() {
            if let Some(sha256) = item.content.digest() {
                record.set_digest(&item.members[0], sha256);
            }
        }
        record.end_if(|name| {
            self.paths.get(name).is_none_or(|entry| {
                entry.identity().is_directory()
                    || matches!(entry.state(), State::Failed { .. } | State::Sent { .. })
            })
        });
        record.save();
    }

    pub(super) fn offer(&self) -> &OfferedItems {
        &self.offer
    }

    pub(super) fn offer_mut(&mut self) -> &mut OfferedItems {
        &mut self.offer
    }

    /// Returns a number that changes with whatever a manifest would say, but for the times of
    /// directories.
    pub(super) fn fingerprint(&self) -> u64 {
        let hash = |(name, entry): (&Name, &Entry)| {
            let offered = entry
                .item()
                .map(|item| (item, entry.identity(), matches!(entry.state(), State::Offered(_))));
            BuildHasherDefault::<DefaultHasher>::new().hash_one((name, offered))
        };
        self.paths.iter().map(hash).fold(0, u64::wrapping_add)
    }

    pub(super) fn problems(&mut self) -> &mut Problems {
        &mut self.problems
    }

    pub(super) fn get(&self, name: &Name) -> Option<&Entry> {
        self.paths.get(name)
    }

    pub(super) fn get_mut(&mut self, name: &Name) -> Option<&mut Entry> {
        self.paths.get_mut(name)
    }

    /// Whether the path is in the list, or has been reported as gone.
    pub(super) fn knows(&self, name: &Name) -> bool {
        self.paths.contains_key(name) || self.vanished.contains(name)
    }

    /// Returns when the path was first offered, if it has been and has the same bytes now.
    pub(super) fn first_offered(&self, name: &Name, digest: Option<Digest>) -> Option<Wall> {
        self.get(name)?.first_offered(digest)
    }

    /// Begins a scan. What it offers has just been read, and needs no recheck in this round.
    pub(super) fn start_scan(&mut self, recheck_round: u32) {
        self.scan += 1;
        self.recheck_round = recheck_round;
        self.withdraw_invalidated();
    }

    /// Notes that this scan has found a path.
    pub(super) fn observe(
        &mut self,
        name: &Name,
        identity: FileIdentity,
        now: Instant,
    ) -> Comparison {
        // What was named on the command line goes at once; all else may still be being written.
        let goes_at_once = self.scan == 1 && !self.settings.policy.is_hot_folder();
        let entry = self.paths.entry(name.clone()).or_insert_with(|| {
            let state = if goes_at_once { State::Due } else { State::Settling(now) };
            Entry::new(identity, state, self.absent.recall(name, identity))
        });
        match entry.observe(identity, self.scan) {
            Some(before) => Comparison::Changed { before },
            None => Comparison::Unchanged(entry.state().clone()),
        }
    }

    /// Ends a scan: forgets what it has not seen, and lists what is left out or held back.
    pub(super) fn finish_scan(&mut self, findings: &mut Findings) -> Pending {
        self.forget_unseen();
        self.update_record();
        for name in &self.vanished {
            if !self.paths.contains_key(name) {
                findings.add_failure(name, VANISHED);
            }
        }
        let pending = self.list_unsent(findings);
        self.problems.finish_scan();
        pending
    }

    /// Puts an item in the air. Each of its members is then to be [marked](Self::mark_offered).
    pub(super) fn add_item(&mut self, item: NewItem) -> ItemId {
        self.offer.add(item, self.scan)
    }

    pub(super) fn mark_offered(
        &mut self,
        name: &Name,
        item: ItemId,
        digest: Option<Digest>,
        offered: Wall,
    ) {
        if let Some(entry) = self.paths.get_mut(name) {
            entry.mark_offered(item, digest, offered);
            entry.mark_rechecked(self.recheck_round);
        }
        self.vanished.remove(name);
    }

    /// Takes an item out of the air. Its members are then due again, as they were.
    pub(super) fn withdraw(&mut self, id: ItemId) {
        let Some(item) = self.offer.withdraw(id) else { return };
        for name in &item.members {
            if let Some(entry) = self.paths.get_mut(name)
                && entry.item() == Some(id)
            {
                entry.mark_withdrawn(&item);
            }
        }
    }

    /// Stops tracking and sending a path, which does not count as one that has vanished.
    pub(super) fn remove(&mut self, name: &Name) {
        if let Some(entry) = self.paths.remove(name)
            && let Some(item) = entry.item()
        {
            self.withdraw(item);
        }
    }

    pub(super) fn set_state(&mut self, name: &Name, state: State) {
        if let Some(entry) = self.paths.get_mut(name) {
            entry.set_state(state);
        }
    }

    /// Has a path that has changed wait until it stays the same.
    pub(super) fn unsettle(&mut self, name: &Name) {
        let Some(entry) = self.paths.get_mut(name) else { return };
        entry.count_change();
        if self.settings.policy.ends_with_repair() && entry.changes() >= MAX_CHANGES {
            self.fail(name, "it keeps changing; send a copy of it");
        } else {
            entry.set_state(State::Settling(Instant::now()));
        }
    }

    /// Tells the user that a withdrawn file has changed, and has it offered again once it settles.
    pub(super) fn send_anew(&mut self, name: &Name) {
        self.outbox.emit(SendEvent::Withdrawn { file: FileName::file(name.clone()) });
        self.unsettle(name);
    }

    /// Handles a withdrawn file that has been cut short. Where files are meant to come and go, that
    /// is a change like any other.
    pub(super) fn handle_shrunk(&mut self, name: &Name, from: u64, to: u64) {
        if self.settings.policy.is_hot_folder() || self.settings.is_service() {
            return self.send_anew(name);
        }
        let reason =
            format!("it shrank from {} to {} while it was sent", text::size(from), text::size(to));
        self.problems.report(Consequence::Failed, name.to_string(), &reason);
        self.unsettle(name);
    }

    /// Handles a withdrawn file whose digest has shown that it has other bytes than were offered.
    pub(super) fn handle_rewritten(&mut self, name: &Name) {
        if let Some(entry) = self.paths.get_mut(name) {
            entry.mark_rewritten();
        }
        self.send_anew(name);
    }

    /// Handles a path that could not be read as it was found.
    pub(super) fn handle_read_error(&mut self, name: &Name, error: &ReadError) {
        match error {
            ReadError::Leased => self.set_state(name, State::Leased),
            ReadError::Invalid(Invalid::Failed(reason)) => self.fail(name, reason),
            // If it has vanished, the next scan will find that, and know whether it is a failure.
            ReadError::Touched | ReadError::Invalid(_) => self.unsettle(name),
        }
    }

    /// Leaves the path out. That is reported unless it was left out for the same reason before.
    pub(super) fn fail(&mut self, name: &Name, reason: &str) {
        let Some(entry) = self.paths.get_mut(name) else { return };
        let is_known =
            matches!(entry.state(), State::Failed { reason: known, .. } if **known == *reason);
        entry.set_state(State::Failed { since: Instant::now(), reason: Arc::from(reason) });
        if !is_known {
            self.problems.report(Consequence::Failed, name.to_string(), reason);
        }
    }

    /// Withdraws the items that another thread has found it can no longer read.
    fn withdraw_invalidated(&mut self) {
        let mut invalidated = Vec::new();
        for (id, item) in self.offer.items() {
            if let Some(why) = item.content.invalidated() {
                invalidated.push(InvalidatedItem {
                    id,
                    why: why.clone(),
                    members: item.members.clone(),
                });
            }
        }
        for InvalidatedItem { id, why, members } in invalidated {
            self.withdraw(id);
            for name in &members {
                match &why {
                    // A file from memory is not tracked, so nothing will offer it again.
                    Invalid::Failed(reason) if !self.paths.contains_key(name) => {
                        self.problems.report(Consequence::Failed, name.to_string(), reason);
                        self.vanished.insert(name.clone());
                    }
                    Invalid::Failed(reason) => self.fail(name, reason),
                    Invalid::Vanished => self.unsettle(name),
                    Invalid::Shrunk { from, to } => self.handle_shrunk(name, *from, *to),
                    Invalid::Changed => self.send_anew(name),
                    Invalid::Rewritten => self.handle_rewritten(name),
                }
            }
        }
    }

    fn forget_unseen(&mut self) {
        self.absent.expire(Instant::now(), self.paths.len());
        let unseen: Vec<(Name, Entry)> =
            self.paths.extract_if(|_, entry| entry.last_scan() != self.scan).collect();
        for (name, entry) in unseen {
            self.handle_gone(name, &entry);
        }
        if self.paths.len() < self.paths.capacity() / MAX_SLACK {
            self.paths.shrink_to_fit();
        }
    }

    fn handle_gone(&mut self, name: Name, entry: &Entry) {
        if let Some(item) = entry.item() {
            self.withdraw(item);
        }
        if let Some(version) = entry.version() {
            self.absent.remember(name.clone(), version);
        }
        if matches!(entry.state(), State::Sent { .. }) {
            return;
        }
        // Nobody misses a file that came and went before it was ready, such as a temporary one.
        let was_waiting = matches!(entry.state(), State::Settling(_) | State::Open);
        if was_waiting && entry.changes() == 0 {
            return;
        }
        // For a hot folder or a service, removing a file is the way to stop sending it.
        if self.settings.policy.is_hot_folder() || self.settings.is_service() {
            self.outbox.emit(SendEvent::Removed { file: FileName::file(name) });
            return;
        }
        if !matches!(entry.state(), State::Failed { .. }) {
            self.problems.report(Consequence::Failed, name.to_string(), VANISHED);
        }
        self.vanished.insert(name);
    }

    /// Lists the paths that have failed, and those that have been held back for a while.
    fn list_unsent(&mut self, findings: &mut Findings) -> Pending {
        let now = Instant::now();
        let mut pending = Pending::Nothing;
        for (name, entry) in &mut self.paths {
            let reason = match entry.state() {
                State::Failed { reason, .. } => {
                    findings.add_failure(name, reason);
                    continue;
                }
                State::Sent { obstacle } => {
                    if let Some(obstacle) = obstacle {
                        findings.add_wait(name, &format!("it is sent, but {obstacle}"));
                        self.problems.report_once(
                            Consequence::NotRemoved,
                            name.to_string(),
                            obstacle,
                        );
                    }
                    continue;
                }
                State::Open => OPEN,
                State::Leased => LEASED,
                State::Offered(item) if self.offer.is_leased(*item) => LEASED,
                State::Touched { check: Some(check), .. } if check.is_leased() => LEASED,
                State::Touched { .. } => TOUCHED,
                State::Settling(_) if entry.changes() > 0 => CHANGING,
                State::Settling(_) | State::Due => {
                    pending = Pending::SettlingFiles;
                    continue;
                }
                State::Offered(_) => {
                    // A file that is on offer between two changes is not to be named again.
                    entry.note_calm(now);
                    if entry.is_delayed() {
                        self.problems.keep(Consequence::HeldBack, name.to_string());
                    }
                    continue;
                }
            };
            pending = pending.max(match entry.state() {
                State::Open => Pending::OpenFiles,
                _ => Pending::SettlingFiles,
            });
            entry.note_delay(now);
            if entry.is_overdue() {
                findings.add_wait(name, reason);
                self.problems.report_once(Consequence::HeldBack, name.to_string(), reason);
            }
        }
        pending
    }
}

struct InvalidatedItem {
    id: ItemId,
    why: Invalid,
    members: Vec<Name>,
}
