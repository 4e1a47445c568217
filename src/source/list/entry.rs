//! What the source remembers of one file, directory or link from scan to scan.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::offer::OfferedItem;
use crate::base::digest::Digest;
use crate::base::time::Wall;
use crate::proto::sender::ItemId;
use crate::source::content::{FileIdentity, Invalid, ItemContent};

/// A file that has changed must then stay the same for this long, since its writer may only have
/// paused.
pub(crate) const SETTLE: Duration = Duration::from_millis(300);
/// A file may be held back for this long before the user is told. Most writers are done sooner.
const PATIENCE: Duration = Duration::from_secs(3);
/// A file that has been on offer for this long without a change is no longer held back.
const CALM: Duration = Duration::from_secs(5);

/// Where a path stands on its way into the offer.
#[derive(Clone)]
pub(crate) enum State {
    /// It has been as it is since this time.
    Settling(Instant),
    /// A writer has it, for as long as it likes.
    Open,
    /// Another program has a lease on it, which the kernel is taking back.
    Leased,
    /// It is to be offered now.
    Due,
    Offered(ItemId),
    /// It is on offer alone, and its times have moved. Its digest will show whether its bytes have.
    Touched {
        item: ItemId,
        since: Instant,
        /// How often the times have moved since it was last found to be the same.
        touches: u8,
        /// The file as it is now, once that is being hashed.
        check: Option<Arc<ItemContent>>,
    },
    /// It is sent and no longer on offer. A directory stays so, and all else is being removed.
    Sent {
        /// Why the last try to clear it has failed.
        obstacle: Option<Arc<str>>,
    },
    /// It is left alone until it changes, or for a while.
    Failed {
        since: Instant,
        reason: Arc<str>,
    },
}

/// What a path was offered as.
#[derive(Clone, Copy)]
pub(crate) struct OfferedVersion {
    pub(crate) identity: FileIdentity,
    /// The digest of a file's bytes or of a link's target, if it is known.
    pub(crate) digest: Option<Digest>,
    /// When it was first offered. By this a receiver knows a file that it has delivered before.
    pub(crate) offered: Wall,
}

/// A stretch of time in which a file has not stayed on offer.
#[derive(Clone, Copy)]
struct Delay {
    first: Instant,
    last: Instant,
}

pub(crate) struct Entry {
    identity: FileIdentity,
    state: State,
    /// What it was last offered as. It outlasts every state, so that bytes that have not changed
    /// are never offered as new, whatever has happened to their item.
    version: Option<OfferedVersion>,
    /// The last scan that saw it.
    last_scan: u64,
    /// The last round of the recheck that read it.
    last_recheck: u32,
    /// How often it has been found changed.
    changes: u8,
    hides_changes: bool,
    delay: Option<Delay>,
}

impl Entry {
    pub(super) fn new(
        identity: FileIdentity,
        state: State,
        version: Option<OfferedVersion>,
    ) -> Self {
        Self {
            identity,
            state,
            version,
            last_scan: 0,
            last_recheck: 0,
            changes: 0,
            hides_changes: false,
            delay: None,
        }
    }

    pub(crate) fn identity(&self) -> FileIdentity {
        self.identity
    }

    pub(crate) fn state(&self) -> &State {
        &self.state
    }

    pub(crate) fn version(&self) -> Option<OfferedVersion> {
        self.version
    }

    pub(super) fn last_scan(&self) -> u64 {
        self.last_scan
    }

    pub(crate) fn last_recheck(&self) -> u32 {
        self.last_recheck
    }

    pub(super) fn changes(&self) -> u8 {
        self.changes
    }

    /// Whether its bytes have changed while its size and its mtime have not, so that those cannot
    /// give its tag.
    pub(crate) fn hides_changes(&self) -> bool {
        self.hides_changes
    }

    /// Returns the item that carries it, while it is on offer.
    pub(crate) fn item(&self) -> Option<ItemId> {
        match self.state {
            State::Offered(item) | State::Touched { item, .. } => Some(item),
            _ => None,
        }
    }

    /// Returns when the file was first offered, if it has been and has the same bytes now.
    pub(super) fn first_offered(&self, digest: Option<Digest>) -> Option<Wall> {
        let version = self.version?;
        let is_same = match (version.digest, digest) {
            (Some(old), Some(new)) => old == new && version.identity.is_same_file(&self.identity),
            _ => version.identity == self.identity,
        };
        is_same.then_some(version.offered)
    }

    /// Notes how a scan has found it. If that is a change, this returns what it was before.
    pub(super) fn observe(&mut self, identity: FileIdentity, scan: u64) -> Option<FileIdentity> {
        self.last_scan = scan;
        let before = self.identity;
        if identity == before {
            return None;
        }
        self.identity = identity;
        if identity.content() != before.content() {
            self.hides_changes = false;
        }
        Some(before)
    }

    /// Counts a change, after which it has to stay the same for a while.
    pub(super) fn count_change(&mut self) {
        self.changes = self.changes.saturating_add(1);
    }

    pub(super) fn set_state(&mut self, state: State) {
        self.state = state;
    }

    pub(super) fn mark_offered(&mut self, item: ItemId, digest: Option<Digest>, offered: Wall) {
        self.state = State::Offered(item);
        self.version = Some(OfferedVersion { identity: self.identity, digest, offered });
    }

    pub(crate) fn mark_rechecked(&mut self, round: u32) {
        self.last_recheck = round;
    }

    /// Notes that its times have moved while it is on offer. Returns how often they now have.
    pub(crate) fn mark_touched(&mut self, item: ItemId) -> u8 {
        self.cancel_check();
        let touches = match self.state {
            State::Touched { touches, .. } => touches + 1,
            _ => 1,
        };
        self.state = State::Touched { item, since: Instant::now(), touches, check: None };
        touches
    }

    /// Keeps the content through which a touched file is being hashed.
    pub(crate) fn start_check(&mut self, content: Arc<ItemContent>) {
        if let State::Touched { check, .. } = &mut self.state {
            *check = Some(content);
        }
    }

    /// Notes that the version on offer is the file as it is now.
    pub(crate) fn confirm(&mut self, item: ItemId) {
        self.state = State::Offered(item);
        if let Some(version) = &mut self.version {
            version.identity = self.identity;
        }
    }

    /// Makes it due again, since the item that carried it has been withdrawn.
    pub(super) fn mark_withdrawn(&mut self, item: &OfferedItem) {
        // A large file gets its digest only after it is offered.
        if !item.is_bundle
            && let Some(version) = &mut self.version
        {
            version.digest = item.content.digest();
        }
        self.cancel_check();
        self.state = State::Due;
    }

    /// Notes that a digest has shown its bytes not to be those that were offered.
    pub(super) fn mark_rewritten(&mut self) {
        if let Some(version) = self.version.take()
            && version.identity.content() == self.identity.content()
        {
            self.hides_changes = true;
        }
    }

    /// Notes that it is sent, and returns as what. Whatever has its name later is new.
    pub(crate) fn mark_sent(&mut self) -> Option<OfferedVersion> {
        self.state = State::Sent { obstacle: None };
        self.version.take()
    }

    /// Notes that it may have other bytes than were sent, whatever its size and its mtime say.
    pub(crate) fn distrust_metadata(&mut self) {
        self.hides_changes = true;
    }

    /// Has it offered as new the next time, even with the same bytes.
    pub(crate) fn forget_version(&mut self) {
        self.version = None;
    }

    /// Notes that it is held back at this moment.
    pub(super) fn note_delay(&mut self, now: Instant) {
        let first = self.delay.map_or(now, |delay| delay.first);
        self.delay = Some(Delay { first, last: now });
    }

    /// Notes that nothing holds it back at this moment.
    pub(super) fn note_calm(&mut self, now: Instant) {
        if self.delay.is_some_and(|delay| now >= delay.last + CALM) {
            self.delay = None;
        }
    }

    /// Whether it is held back, or was a moment ago.
    pub(super) fn is_delayed(&self) -> bool {
        self.delay.is_some()
    }

    /// Whether it has been held back for so long that the user should know.
    pub(super) fn is_overdue(&self) -> bool {
        self.delay.is_some_and(|delay| delay.last >= delay.first + PATIENCE)
    }

    fn cancel_check(&self) {
        if let State::Touched { check: Some(check), .. } = &self.state {
            check.invalidate(Invalid::Changed);
        }
    }
}
