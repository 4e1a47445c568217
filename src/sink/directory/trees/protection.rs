//! The rules for what a mirror never deletes.

use std::collections::HashMap;
use std::path::Path;

use super::sweep::{Fate, Leftover};
use crate::base::digest::Tag;
use crate::proto::receiver::{Failure, Version, VersionCheck};
use crate::sink::directory::commit::Destination;
use crate::sink::directory::tree_records::TreeRecord;
use crate::sink::out::output::Presence;
use crate::wire::manifest::{Entry, EntryKind, Manifest};
use crate::wire::{Name, Patterns};

/// Why a manifest may not have all that its sender has below some name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Doubt {
    Unread,
    Empty,
    Unmounted,
}

impl Doubt {
    pub(super) fn words(self) -> &'static str {
        match self {
            Self::Unread => "the sender could not read it",
            Self::Empty => {
                "it has no file at the sender; if that is meant, remove it here yourself"
            }
            Self::Unmounted => {
                "the sender no longer has anything mounted on it; if that is meant, remove it here yourself"
            }
        }
    }
}

pub(super) struct Protection<'a> {
    destination: Destination<'a>,
    tree: &'a [Entry],
    version: Version,
    senders_excludes: Patterns,
    doubts: HashMap<&'a Path, (&'a Name, Doubt)>,
    /// Whether this very manifest has been applied before, so that it may be a replay.
    is_repeat: bool,
}

impl<'a> Protection<'a> {
    pub(super) fn new(
        destination: Destination<'a>,
        manifest: &'a Manifest,
        tree: &'a [Entry],
        record: &TreeRecord,
        version: Version,
    ) -> Result<Self, Failure> {
        let senders_excludes = Patterns::new(manifest.excludes.clone())
            .map_err(|error| Failure::refused(format!("its patterns cannot be used: {error}")))?;
        let top = &tree[0].name;
        let was_mounted = |entry: &&Entry| {
            entry.kind == EntryKind::Directory { is_mount_point: false }
                && !record.mount_points.is_empty()
                && record.mount_points.contains(&entry.name.key())
        };
        let empty = tree.iter().all(Entry::is_directory).then_some((top, Doubt::Empty));
        let unmounted =
            tree.iter().filter(was_mounted).map(|entry| (&entry.name, Doubt::Unmounted));
        let unread = manifest
            .unread
            .iter()
            .filter(|name| name.is_within(top))
            .map(|name| (name, Doubt::Unread));
        let doubts = empty
            .into_iter()
            .chain(unmounted)
            .chain(unread)
            .map(|(name, doubt)| (name.as_path(), (name, doubt)))
            .collect();
        let is_repeat = record.is_applied && record.offered == version.offered;
        Ok(Self { destination, tree, version, senders_excludes, doubts, is_repeat })
    }

    pub(super) fn judge(&self, path: &Path, is_directory: bool) -> Fate {
        // No sender could have a name that is not valid, such as that of another receiver's state.
        let Ok(name) = Name::new(path.as_os_str().as_encoded_bytes()) else { return Fate::Stays };
        let is_newer = matches!(
            self.destination.ledger.check_version(&name, self.version, Presence::Absent),
            VersionCheck::Superseded(_)
        );
        let is_excluded =
            self.senders_excludes.matches(path, self.tree[0].name.as_path(), is_directory)
                || self.destination.excludes.covers(path, is_directory);
        if self.is_repeat || is_newer || is_excluded {
            Fate::Stays
        } else if self.doubt_about(path).is_some() {
            Fate::InDoubt
        } else {
            Fate::Goes
        }
    }

    fn doubt_about(&self, path: &Path) -> Option<(&'a Name, Doubt)> {
        path.ancestors().find_map(|above| self.doubts.get(above)).copied()
    }

    pub(super) fn unread(&self) -> Option<(&'a Name, Doubt)> {
        self.doubts.values().copied().find(|&(_, doubt)| doubt == Doubt::Unread)
    }

    /// The doubts that have kept something from being deleted.
    pub(super) fn heeded_doubts(&self, leftovers: &[Leftover]) -> HashMap<&'a Name, Doubt> {
        leftovers
            .iter()
            .filter(|leftover| leftover.fate == Fate::InDoubt)
            .filter_map(|leftover| self.doubt_about(&leftover.path))
            .collect()
    }

    /// The mount points to remember. One that is gone stays among them for as long as it protects
    /// something.
    pub(super) fn mount_points(&self, leftovers: &[Leftover]) -> Vec<Tag> {
        let heeded = self.heeded_doubts(leftovers);
        let is_mount_point = |entry: &&Entry| {
            let is_missed = self
                .doubts
                .get(entry.name.as_path())
                .is_some_and(|&(_, doubt)| doubt == Doubt::Unmounted);
            entry.kind == EntryKind::Directory { is_mount_point: true }
                || is_missed
                    && (self.is_repeat || heeded.keys().any(|name| name.is_within(&entry.name)))
        };
        self.tree.iter().filter(is_mount_point).map(|entry| entry.name.key()).collect()
    }
}
