//! The versions of files that a scan did not see, as when a share is unmounted for a moment.
//!
//! A file that comes back just as it was is then not new to the receivers that have it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use super::entry::OfferedVersion;
use crate::source::content::FileIdentity;
use crate::wire::Name;

/// A file is remembered for this long, which outlasts the restart of a file server.
const REMEMBERED_FOR: Duration = Duration::from_secs(3600);
/// No more are remembered, or the files that pass through a busy hot folder would fill the memory.
const MAX_ABSENT: usize = 100_000;

#[derive(Default)]
pub(super) struct AbsentFiles {
    files: HashMap<Name, Absence>,
}

struct Absence {
    version: OfferedVersion,
    since: Instant,
}

impl AbsentFiles {
    pub(super) fn remember(&mut self, name: Name, version: OfferedVersion) {
        if self.files.len() < MAX_ABSENT {
            self.files.insert(name, Absence { version, since: Instant::now() });
        }
    }

    /// Returns what a file that is back was offered as. One that was moved out and in again has a
    /// new ctime, and counts as new.
    pub(super) fn recall(&mut self, name: &Name, identity: FileIdentity) -> Option<OfferedVersion> {
        let version = self.files.remove(name)?.version;
        (version.identity == identity).then_some(version)
    }

    pub(super) fn expire(&mut self, now: Instant) {
        self.files.retain(|_, absence| now < absence.since + REMEMBERED_FOR);
        if self.files.is_empty() {
            self.files.shrink_to_fit();
        }
    }
}
