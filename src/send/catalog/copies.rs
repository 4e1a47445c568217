//! Knowing the copies that a receiver on this host makes of our own files, inside what we send.
//!
//! With `recv --out share` and `send share`, the file `share/f` arrives as `share/share/f`. Sent in
//! its turn, that would arrive one level deeper, and so on until the disk is full. Only such copies
//! are left out, so whatever else the receiver puts there is sent on.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::walk::{Found, Roots};
use crate::wire::{Mtime, STATE_DIRECTORY};

#[derive(Default)]
pub(super) struct OwnCopies {
    /// Those that the last scan found, which stay copies when their originals change or go.
    known: HashSet<PathBuf>,
    current: HashSet<PathBuf>,
    /// For this scan, whether each directory has a running receiver.
    is_live: HashMap<PathBuf, bool>,
}

impl OwnCopies {
    /// Whether this is where one of our own names arrives, and is what arrived there.
    pub(super) fn contains(&mut self, roots: &Roots, found: &Found) -> bool {
        let Some(out) = &found.receiver else { return false };
        let is_copy = self.known.contains(&found.path) || self.is_copy(roots, out, found);
        if is_copy {
            self.current.insert(found.path.clone());
        }
        is_copy
    }

    pub(super) fn finish_scan(&mut self) {
        self.known = std::mem::take(&mut self.current);
        self.is_live.clear();
    }

    fn is_copy(&mut self, roots: &Roots, out: &Path, found: &Found) -> bool {
        let Some((path, original)) = original(roots, out, &found.path) else { return false };
        // A file that changes often may never be seen to match its copy. But a copy of a copy is
        // known by its name alone, which sets a limit.
        if self::original(roots, out, &path).is_some() {
            return true;
        }
        let copy = &found.metadata;
        let is_alike = if copy.is_dir() {
            original.is_dir()
        } else {
            original.len() == copy.len() && Mtime::of(&original) == Mtime::of(copy)
        };
        is_alike && *self.is_live.entry(out.into()).or_insert_with(|| has_receiver(out))
    }
}

/// The file of ours that a receiver into `out` would deliver at `path`.
fn original(roots: &Roots, out: &Path, path: &Path) -> Option<(PathBuf, fs::Metadata)> {
    let original = roots.path_of(path.strip_prefix(out).ok()?)?;
    // A receiver into a hot folder itself finds each file in place.
    if original == path {
        return None;
    }
    let metadata = original.symlink_metadata().ok()?;
    Some((original, metadata))
}

/// Whether the lock of the directory's receiver is held. To try the lock itself would turn away a
/// receiver that starts at that moment, so the kernel's list is read.
fn has_receiver(out: &Path) -> bool {
    let lock = out.join(STATE_DIRECTORY).join("lock").metadata();
    match (lock, fs::read_to_string("/proc/locks")) {
        (Ok(lock), Ok(locks)) => locks.contains(&format!(":{} ", lock.ino())),
        // Another user's state cannot be looked at.
        (Err(error), _) => error.kind() != std::io::ErrorKind::NotFound,
        (_, Err(_)) => true,
    }
}
