//! Knowing the copies that a receiver on this host makes of our own files, inside what we send.
//!
//! With `recv --out share` and `send share`, the file `share/f` arrives as `share/share/f`. Sent in
//! its turn, that would arrive one level deeper, and so on until the disk is full. Only such copies
//! are left out, so whatever else the receiver puts there is sent on.

use std::collections::{HashMap, HashSet};
use std::fs::Metadata;
use std::io;
use std::path::{Path, PathBuf};

use crate::source::input::Roots;
use crate::source::list::Found;
use crate::sys;
use crate::wire::{Mtime, STATE_DIRECTORY};

#[derive(Default)]
pub(super) struct OwnCopies {
    /// The copies that the last scan found, which stay copies when their originals change or go.
    last_scan: HashSet<PathBuf>,
    /// Those that this scan has found so far.
    this_scan: HashSet<PathBuf>,
    /// For this scan, whether each directory has a running receiver.
    has_receiver: HashMap<PathBuf, bool>,
}

impl OwnCopies {
    /// Whether this is where one of our own names arrives, and is what arrived there.
    pub(super) fn contains(&mut self, roots: &Roots, found: &Found) -> bool {
        let Some(out) = &found.receiver_directory else { return false };
        let is_copy = self.last_scan.contains(&found.path) || self.is_copy(roots, out, found);
        if is_copy {
            self.this_scan.insert(found.path.clone());
        }
        is_copy
    }

    pub(super) fn finish_scan(&mut self) {
        self.last_scan = std::mem::take(&mut self.this_scan);
        self.has_receiver.clear();
    }

    fn is_copy(&mut self, roots: &Roots, out: &Path, found: &Found) -> bool {
        let Some(original) = find_original(roots, out, &found.path) else { return false };
        // A file that changes often may never be seen to match its copy. But a copy of a copy is
        // known by its name alone, which sets a limit.
        if find_original(roots, out, &original.path).is_some() {
            return true;
        }
        let copy = &found.metadata;
        let is_alike = if copy.is_dir() {
            original.metadata.is_dir()
        } else {
            original.metadata.len() == copy.len()
                && Mtime::of(&original.metadata) == Mtime::of(copy)
        };
        is_alike && *self.has_receiver.entry(out.into()).or_insert_with(|| has_receiver(out))
    }
}

struct Original {
    path: PathBuf,
    metadata: Metadata,
}

/// Returns the file of ours that a receiver into `out` would deliver at `path`.
fn find_original(roots: &Roots, out: &Path, path: &Path) -> Option<Original> {
    let name = path.strip_prefix(out).ok()?;
    let original = roots.path_of(name)?;
    // A receiver into a hot folder itself finds each file in place.
    if original == path {
        return None;
    }
    let metadata = original.symlink_metadata().ok()?;
    Some(Original { path: original, metadata })
}

/// Whether a receiver may be running in the directory, which it then holds the lock of.
fn has_receiver(out: &Path) -> bool {
    match out.join(STATE_DIRECTORY).join("lock").metadata() {
        Ok(lock) => sys::files::is_locked(&lock).unwrap_or(true),
        // Another user's state cannot be looked at.
        Err(error) => error.kind() != io::ErrorKind::NotFound,
    }
}
