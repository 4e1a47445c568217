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
/// However few paths the scans have found, this many can be remembered.
const MIN_REMEMBERED: usize = 1024;

#[derive(Default)]
pub(super) struct AbsentFiles {
    files: HashMap<Name, Absence>,
    /// The most paths that a scan has had. With room for those, the files that pass through a busy
    /// hot folder cannot fill the memory.
    most_paths: usize,
}

struct Absence {
    version: OfferedVersion,
    since: Instant,
}

impl AbsentFiles {
    pub(super) fn remember(&mut self, name: Name, version: OfferedVersion) {
        self.files.insert(name, Absence { version, since: Instant::now() });
    }

    /// Returns what a file that is back was offered as. One that was moved out and in again has a
    /// new ctime, and counts as new.
    pub(super) fn recall(&mut self, name: &Name, identity: FileIdentity) -> Option<OfferedVersion> {
        let version = self.files.remove(name)?.version;
        (version.identity == identity).then_some(version)
    }

    /// Forgets the oldest. The scan that is ending has had so many `paths`.
    pub(super) fn expire(&mut self, now: Instant, paths: usize) {
        self.most_paths = self.most_paths.max(paths).max(MIN_REMEMBERED);
        self.files.retain(|_, absence| now < absence.since + REMEMBERED_FOR);
        if self.files.len() > 2 * self.most_paths {
            let mut times: Vec<Instant> =
                self.files.values().map(|absence| absence.since).collect();
            let (_, &mut oldest_kept, _) =
                times.select_nth_unstable(self.files.len() - self.most_paths);
            self.files.retain(|_, absence| absence.since >= oldest_kept);
        }
        if self.files.is_empty() {
            self.files.shrink_to_fit();
        }
    }
}
