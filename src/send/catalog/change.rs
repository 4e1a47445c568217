//! Telling a change of a file's bytes from a change of its metadata alone.
//!
//! `chmod`, `chown`, `link` and `touch` move a file's times just as a write does. So when only the
//! times have moved, the file is hashed again, and its digest decides. Meanwhile none of it is read
//! for sending. If it is the same, it keeps its TOI, its tag and its place in the schedule.

use std::time::Instant;

use super::entry::State;
use super::hasher::{Purpose, Task};
use super::pack::{attributes, read_member};
use super::troubles::Fate;
use super::walk::Found;
use super::{Catalog, Change, ItemId};
use crate::send::Event;
use crate::send::source::{self, Identity, Source, Spoiled};
use crate::wire::Name;

/// A file whose times move more often than this before it can be hashed is being written to.
const MAX_TOUCHES: u8 = 5;

impl Catalog {
    /// The entry has its new identity already.
    pub(super) fn handle_change(&mut self, found: &Found, before: Identity) {
        let Some(entry) = self.entries.get_mut(&found.name) else { return };
        let identity = entry.identity;
        let keeps_mtime = identity.content() == before.content();
        entry.hides_changes &= keeps_mtime;
        // Where each file goes only once, `touch` is the way to have it go again.
        let asks_for_resend = self.sends_once && !keeps_mtime;
        let item = entry.item();
        let may_be_same = identity.is_same_file(&before) && !asks_for_resend;
        if may_be_same && item.is_some_and(|item| self.try_to_keep(found, item, before)) {
            return;
        }
        if let Some(item) = item {
            self.withdraw(item);
        }
        if asks_for_resend && let Some(entry) = self.entries.get_mut(&found.name) {
            entry.version = None;
        }
        if item.is_none() || keeps_mtime {
            return self.unsettle(&found.name);
        }
        if found.metadata.is_file() && identity.size() < before.size() {
            let reason = source::shrank(before.size(), identity.size());
            self.reporter.report(Fate::Failed, found.name.to_string(), &reason);
            return self.unsettle(&found.name);
        }
        self.send_anew(&found.name);
    }

    /// Whether the item can stay in the air, though the times of this file in it have moved.
    fn try_to_keep(&mut self, found: &Found, item: ItemId, before: Identity) -> bool {
        let Some(record) = self.items.get(&item) else { return false };
        let identity = Identity::of(&found.metadata);
        if record.is_bundle {
            // A member's mode and mtime are among the bundle's bytes.
            let is_kept = identity.has_same_attributes(&before)
                && self.has_offered_bytes(found) == Some(true);
            if is_kept {
                self.confirm(found, item);
            }
            return is_kept;
        }
        if record.source.digest().is_none() {
            // There is nothing to compare with yet. The hashing starts again, so the digest that
            // receivers go by will be that of the file as it is now.
            if identity.content() != before.content() {
                return false;
            }
            if record.source.accept_unhashed(identity) {
                self.amend(found, item);
                return true;
            }
        }
        let Some(entry) = self.entries.get_mut(&found.name) else { return false };
        let mut times = 1;
        if let State::Touched { times: earlier, check, .. } = &entry.state {
            times += earlier;
            if let Some(check) = check {
                check.spoil(Spoiled::Changed);
            }
        }
        entry.state = State::Touched { item, since: Instant::now(), times, check: None };
        times <= MAX_TOUCHES
    }

    /// Has a touched file hashed, or acts on its digest if that has come.
    pub(super) fn check_touched(&mut self, found: &Found, item: ItemId) {
        let Some(entry) = self.entries.get_mut(&found.name) else { return };
        let Some(record) = self.items.get(&item) else { return };
        let State::Touched { check, .. } = &mut entry.state else { return };
        let Some(check) = check else {
            let size = entry.identity.size();
            let source = Source::path(found.path.clone(), entry.identity);
            *check = Some(source.clone());
            let _ = self.hasher.send(Task { source, size, purpose: Purpose::Check });
            return;
        };
        if check.spoiled().is_some() {
            self.withdraw(item);
        } else if check.digest() == record.source.digest() {
            record.source.accept(entry.identity);
            self.amend(found, item);
        } else if check.digest().is_some() {
            self.withdraw(item);
            self.handle_rewritten(&found.name);
        }
    }

    /// Gives receivers the new mode and time of a file that travels alone.
    fn amend(&mut self, found: &Found, item: ItemId) {
        self.send(Change::Attributes { item, attributes: attributes(&found.metadata) });
        self.confirm(found, item);
    }

    /// Notes that the version on offer is the file as it is now.
    fn confirm(&mut self, found: &Found, item: ItemId) {
        let Some(entry) = self.entries.get_mut(&found.name) else { return };
        entry.state = State::Offered(item);
        if let Some(version) = &mut entry.version {
            version.identity = entry.identity;
        }
    }

    /// Reads a member of a bundle again, if it is its turn.
    pub(super) fn audit_member(&mut self, found: &Found, item: ItemId) {
        let is_bundled = self.items.get(&item).is_some_and(|record| record.is_bundle);
        let Some(entry) = self.entries.get_mut(&found.name) else { return };
        let start = Instant::now();
        if !is_bundled || !found.metadata.is_file() || !self.audit.admits(entry.audited, start) {
            return;
        }
        entry.audited = self.audit.round();
        let is_same = self.has_offered_bytes(found);
        self.audit.spend(start.elapsed());
        if is_same == Some(false) {
            self.withdraw(item);
            self.handle_rewritten(&found.name);
        }
    }

    /// Whether a member has the bytes that are in its bundle. Nothing if it cannot be read.
    fn has_offered_bytes(&self, found: &Found) -> Option<bool> {
        let offered = self.entries.get(&found.name)?.version?.digest?;
        let mut content = Vec::new();
        let (_, digest) = read_member(found, &mut content).ok()?;
        Some(digest == offered)
    }

    /// A digest has shown that the file's bytes are not those that were offered.
    pub(super) fn handle_rewritten(&mut self, name: &Name) {
        if let Some(entry) = self.entries.get_mut(name) {
            let offered = entry.version.take().map(|version| version.identity.content());
            entry.hides_changes |= offered == Some(entry.identity.content());
        }
        self.send_anew(name);
    }

    pub(super) fn send_anew(&mut self, name: &Name) {
        (self.observer)(&Event::Withdrawn { name: name.clone() });
        self.unsettle(name);
    }
}
