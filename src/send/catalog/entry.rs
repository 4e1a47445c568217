//! What the catalog remembers of one file, directory or link from scan to scan.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::ItemId;
use crate::base::digest::Digest;
use crate::base::time::Wall;
use crate::send::source::{Identity, Source};
use crate::wire::Name;

/// How long a file may be held back before the user is told. Most writers are done sooner.
const PATIENCE: Duration = Duration::from_secs(3);
/// A file that has been on offer for this long without a change is no longer held back.
const CALM: Duration = Duration::from_secs(5);
/// How long a file that is out of sight is remembered, and how many are.
const ABSENCE: Duration = Duration::from_secs(3600);
const MAX_ABSENT: usize = 100_000;

pub(super) struct Entry {
    pub(super) identity: Identity,
    pub(super) state: State,
    /// What it was last offered as. It outlasts every state, so that bytes that have not changed
    /// are never offered as new, whatever has happened to their item.
    pub(super) version: Option<Version>,
    /// The last scan that saw it.
    pub(super) seen: u64,
    /// The last round of the audit that read it.
    pub(super) audited: u32,
    /// How often it has been found changed.
    pub(super) changes: u8,
    /// Whether its bytes have changed while its size and its mtime have not, so that those cannot
    /// give its tag.
    pub(super) hides_changes: bool,
    delay: Option<Delay>,
}

#[derive(Clone)]
pub(super) enum State {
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
        /// How often they have moved since it was last found to be the same.
        times: u8,
        /// The file as it is now, once that is being hashed.
        check: Option<Arc<Source>>,
    },
    /// It is left alone until it changes, or for a while.
    Failed {
        since: Instant,
        reason: Arc<str>,
    },
}

#[derive(Clone, Copy)]
pub(super) struct Version {
    pub(super) identity: Identity,
    /// Of a file's bytes or a link's target, if it is known.
    pub(super) digest: Option<Digest>,
    /// When it was first offered. By this a receiver knows a file that it has delivered before.
    pub(super) offered: Wall,
}

/// A stretch of time in which a file has not stayed on offer.
#[derive(Clone, Copy)]
struct Delay {
    first: Instant,
    last: Instant,
}

impl Entry {
    pub(super) fn new(identity: Identity, state: State, version: Option<Version>) -> Self {
        Self {
            identity,
            state,
            version,
            seen: 0,
            audited: 0,
            changes: 0,
            hides_changes: false,
            delay: None,
        }
    }

    pub(super) fn item(&self) -> Option<ItemId> {
        match self.state {
            State::Offered(item) | State::Touched { item, .. } => Some(item),
            _ => None,
        }
    }

    /// When the file was first offered, if it has been and has the same bytes now.
    pub(super) fn first_offered(&self, digest: Option<Digest>) -> Option<Wall> {
        let version = self.version?;
        let is_same = match (version.digest, digest) {
            (Some(old), Some(new)) => old == new && version.identity.is_same_file(&self.identity),
            _ => version.identity == self.identity,
        };
        is_same.then_some(version.offered)
    }

    /// Notes that it is held back at this moment, and says whether that has gone on for long.
    pub(super) fn note_delay(&mut self, now: Instant) -> bool {
        let first = self.delay.map_or(now, |delay| delay.first);
        self.delay = Some(Delay { first, last: now });
        now >= first + PATIENCE
    }

    /// Notes that nothing holds it back at this moment.
    pub(super) fn note_calm(&mut self, now: Instant) {
        self.delay.take_if(|delay| now >= delay.last + CALM);
    }

    pub(super) fn is_delayed(&self) -> bool {
        self.delay.is_some()
    }
}

/// The versions of files that a scan did not see, as when a share is unmounted for a moment.
#[derive(Default)]
pub(super) struct Absent {
    versions: HashMap<Name, (Version, Instant)>,
}

impl Absent {
    pub(super) fn remember(&mut self, name: Name, version: Version) {
        if self.versions.len() < MAX_ABSENT {
            self.versions.insert(name, (version, Instant::now()));
        }
    }

    /// A file that was moved out and in again has a new ctime, and counts as new.
    pub(super) fn recall(&mut self, name: &Name, identity: Identity) -> Option<Version> {
        let (version, _) = self.versions.remove(name)?;
        (version.identity == identity).then_some(version)
    }

    pub(super) fn expire(&mut self, now: Instant) {
        self.versions.retain(|_, (_, since)| now < *since + ABSENCE);
        if self.versions.is_empty() {
            self.versions.shrink_to_fit();
        }
    }
}
