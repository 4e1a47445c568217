//! What can be relied on in each file system that a hot folder spans.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::path::Path;

use crate::sys;
use crate::sys::MetadataExt;

/// Asks about each file system once, and keeps the answers by device number.
#[derive(Default)]
pub(crate) struct Mounts {
    is_remote: HashMap<u64, bool>,
    refuses_leases: HashMap<u64, bool>,
    /// Whether this scan has come across a remote file system.
    spans_remote: bool,
}

impl Mounts {
    pub(super) fn start_scan(&mut self) {
        // A device number is used again after an unmount.
        self.is_remote.clear();
        self.spans_remote = false;
    }

    /// Whether inotify can miss changes in what this scan has seen.
    pub(super) fn spans_remote(&self) -> bool {
        self.spans_remote
    }

    /// Whether other hosts can write here, unseen by this kernel.
    pub(super) fn is_remote(&mut self, path: &Path, metadata: &Metadata) -> bool {
        let ask = || sys::files::is_on_remote_file_system(path).unwrap_or(false);
        let is_remote = *self.is_remote.entry(metadata.dev()).or_insert_with(ask);
        self.spans_remote |= is_remote;
        is_remote
    }

    /// Whether a process has the file open for writing, if a lease can tell.
    ///
    /// NFSv4 and CIFS refuse a lease just as if there were a writer whenever the server has not
    /// delegated the file. So a refusal counts only where leases are not always refused.
    pub(crate) fn has_writer(
        &mut self,
        file: File,
        path: &Path,
        metadata: &Metadata,
    ) -> Option<bool> {
        if !sys::files::has_writer(file)? {
            return Some(false);
        }
        if self.is_remote(path, metadata) {
            return None;
        }
        let probe = || path.parent().is_some_and(refuses_all_leases);
        let refuses_all = *self.refuses_leases.entry(metadata.dev()).or_insert_with(probe);
        (!refuses_all).then_some(true)
    }
}

/// Asks for a lease on a nameless file, which no other process can have open.
fn refuses_all_leases(directory: &Path) -> bool {
    let Ok(file) = sys::files::open_nameless(directory) else { return false };
    sys::files::has_writer(file) == Some(true)
}
