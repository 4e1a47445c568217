//! Telling a change of a file's bytes from a change of its metadata alone.
//!
//! `chmod`, `chown`, `link` and `touch` move a file's times just as a write does. So when only the
//! times have moved, the file is hashed again, and its digest decides. Meanwhile none of it is read
//! for sending. If it is the same, it keeps its TOI, its tag and its place in the schedule.
//!
//! Bytes can also change while the times do not, which the [recheck](crate::source::recheck) finds.

use std::time::{Duration, Instant};

use crate::proto::sender::ItemId;
use crate::source::content::{FileIdentity, ItemContent};
use crate::source::hasher::{BackgroundHasher, Purpose};
use crate::source::list::{FileList, Found};
use crate::source::pack::member;
use crate::source::recheck::RecheckPacer;
use crate::source::settings::Settings;

/// A file whose times move more often than this before it can be hashed is being written to.
const MAX_TOUCHES: u8 = 5;

pub(super) struct ChangeChecker {
    settings: Settings,
    hasher: BackgroundHasher,
    recheck: RecheckPacer,
}

impl ChangeChecker {
    pub(super) fn new(settings: Settings, hasher: BackgroundHasher) -> Self {
        Self { settings, hasher, recheck: RecheckPacer::new(Instant::now()) }
    }

    pub(super) fn start_scan(&mut self, now: Instant) {
        self.recheck.start_scan(now);
    }

    pub(super) fn recheck_round(&self) -> u32 {
        self.recheck.round()
    }

    /// Returns the time that this scan has spent on the recheck.
    pub(super) fn recheck_time(&self) -> Duration {
        self.recheck.spent()
    }

    /// Handles a path whose metadata is not what it was `before`.
    pub(super) fn handle_change(&self, list: &mut FileList, found: &Found, before: FileIdentity) {
        let name = &found.name;
        let Some(entry) = list.get(name) else { return };
        let identity = entry.identity();
        let item = entry.item();
        let keeps_mtime = identity.content() == before.content();
        // Where each file goes only once, `touch` is the way to have it go again.
        let asks_for_resend = self.settings.policy.sends_each_file_once() && !keeps_mtime;
        let may_be_same = identity.is_same_file(&before) && !asks_for_resend;

        if let Some(item) = item {
            // Without a digest nothing shows that what has been sent so far is what is there now.
            let is_in_doubt =
                self.settings.policy.removes_sources() && list.offer().lacks_digest(item);
            if may_be_same && !is_in_doubt && try_to_keep(list, found, item, before) {
                return;
            }
            list.withdraw(item);
        }
        if asks_for_resend && let Some(entry) = list.get_mut(name) {
            entry.forget_version();
        }

        if item.is_none() || keeps_mtime {
            list.unsettle(name);
        } else if found.metadata.is_file() && identity.is_truncation_of(&before) {
            list.handle_shrunk(name, before.size(), identity.size());
        } else {
            list.send_anew(name);
        }
    }

    /// Has a touched file hashed, now that its times have stopped moving.
    pub(super) fn start_check(&self, list: &mut FileList, found: &Found) {
        let Some(entry) = list.get_mut(&found.name) else { return };
        let identity = entry.identity();
        let check = ItemContent::path(found.path.clone(), identity);
        entry.start_check(check.clone());
        self.hasher.hash(check, identity.size(), Purpose::Check);
    }

    /// Acts on the digest of a touched file, if `check` has it by now.
    pub(super) fn poll_check(
        &self,
        list: &mut FileList,
        found: &Found,
        item: ItemId,
        check: &ItemContent,
    ) {
        let Some(offered) = list.offer().get(item) else { return };
        let digest = check.digest();
        if check.invalidated().is_some() {
            list.withdraw(item);
        } else if digest == offered.content.digest() {
            offered.content.accept(FileIdentity::of(&found.metadata));
            update_attributes(list, found, item);
        } else if digest.is_some() {
            list.withdraw(item);
            list.handle_rewritten(&found.name);
        }
    }

    /// Reads a member of a bundle again, if it is its turn.
    pub(super) fn recheck_member(&mut self, list: &mut FileList, found: &Found, item: ItemId) {
        let is_bundled = list.offer().get(item).is_some_and(|item| item.is_bundle);
        if !is_bundled || !found.metadata.is_file() {
            return;
        }
        let Some(entry) = list.get_mut(&found.name) else { return };
        let start = Instant::now();
        if !self.recheck.admits(entry.last_recheck(), start) {
            return;
        }
        entry.mark_rechecked(self.recheck.round());
        let bytes = compare_member(list, found);
        self.recheck.spend(start.elapsed());
        if bytes == Bytes::Different {
            list.withdraw(item);
            list.handle_rewritten(&found.name);
        }
    }
}

/// Returns whether the item can stay in the air, though the times of this file in it have moved.
fn try_to_keep(list: &mut FileList, found: &Found, item: ItemId, before: FileIdentity) -> bool {
    let Some(offered) = list.offer().get(item) else { return false };
    let identity = FileIdentity::of(&found.metadata);
    if offered.is_bundle {
        // A member's mode and mtime are among the bundle's bytes.
        let is_kept =
            identity.has_same_attributes(&before) && compare_member(list, found) == Bytes::Same;
        if is_kept {
            confirm(list, found, item);
        }
        return is_kept;
    }
    if offered.content.digest().is_none() {
        // There is nothing to compare with yet. The hashing starts again, so the digest that
        // receivers go by will be that of the file as it is now.
        if identity.content() != before.content() {
            return false;
        }
        if offered.content.accept_unhashed(identity) {
            update_attributes(list, found, item);
            return true;
        }
    }
    let Some(entry) = list.get_mut(&found.name) else { return false };
    let touches = entry.mark_touched(item);
    touches <= MAX_TOUCHES
}

/// Keeps a file that travels alone on offer, with its new mode and time.
fn update_attributes(list: &mut FileList, found: &Found, item: ItemId) {
    list.offer().set_attributes(item, found.attributes());
    confirm(list, found, item);
}

fn confirm(list: &mut FileList, found: &Found, item: ItemId) {
    if let Some(entry) = list.get_mut(&found.name) {
        entry.confirm(item);
    }
}

/// How a member's bytes on disk compare with those in its bundle.
#[derive(PartialEq, Eq)]
enum Bytes {
    Same,
    Different,
    /// It cannot be read, or there is no digest to compare with.
    Unknown,
}

fn compare_member(list: &FileList, found: &Found) -> Bytes {
    let version = list.get(&found.name).and_then(|entry| entry.version());
    let Some(offered) = version.and_then(|version| version.digest) else { return Bytes::Unknown };
    match member::read(found, &mut Vec::new()) {
        Ok(read) if read.digest == offered => Bytes::Same,
        Ok(_) => Bytes::Different,
        Err(_) => Bytes::Unknown,
    }
}
