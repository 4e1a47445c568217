//! What only a hot folder needs: word of its changes, and knowing when a writer is done.

mod mounts;
mod watcher;

use std::io;
use std::path::PathBuf;
use std::sync::mpsc;
use std::time::Duration;

pub(crate) use mounts::Mounts;
use watcher::Watcher;

use super::content;
use super::list::{Found, SETTLE, State};
use super::outbox::{Outbox, Wakeup};
use crate::sys::MetadataExt;

/// A writer on another host cannot be seen, so there a file has to stay the same for longer.
const REMOTE_SETTLE: Duration = Duration::from_millis(2500);

pub(super) struct HotFolder {
    path: PathBuf,
    /// There is none while the folder is missing, or if the kernel refuses one.
    watch: Option<Watcher>,
    mounts: Mounts,
    /// Whether the user has been told that the folder is polled. Every scan tries to watch it again.
    has_warned: bool,
    outbox: Outbox,
    waker: mpsc::Sender<Wakeup>,
}

impl HotFolder {
    pub(super) fn new(path: PathBuf, outbox: Outbox, waker: mpsc::Sender<Wakeup>) -> Self {
        Self { path, watch: None, mounts: Mounts::default(), has_warned: false, outbox, waker }
    }

    /// Watches the folder anew if it has appeared or been replaced.
    pub(super) fn start_scan(&mut self) {
        self.mounts.start_scan();
        if let Ok(metadata) = self.path.metadata() {
            // Asking is what notes that this scan spans a remote file system.
            self.mounts.is_remote(&self.path, &metadata);
            let inode = metadata.ino();
            if !self.watch.as_ref().is_some_and(|watch| watch.is_on(inode)) {
                self.watch = self.start_watch(inode);
            }
        } else {
            self.watch = None;
        }
        if let Some(watch) = &self.watch {
            watch.rearm();
        }
        if let Some(error) = self.watch.as_ref().and_then(Watcher::error).map(String::from) {
            self.warn_of_polling(&error);
        }
    }

    /// Whether the kernel tells of every change in what the last scan has seen.
    pub(super) fn sees_all_changes(&self) -> bool {
        self.watch.as_ref().is_some_and(|watch| watch.error().is_none())
            && !self.mounts.spans_remote()
    }

    /// Returns for how long the path must stay the same before it is offered.
    pub(super) fn settle_time(&mut self, found: &Found) -> Duration {
        // Asking about a link would give the file system of its target.
        let is_remote =
            !found.metadata.is_symlink() && self.mounts.is_remote(&found.path, &found.metadata);
        if is_remote { REMOTE_SETTLE } else { SETTLE }
    }

    /// Returns the state that keeps a file from being offered though it has settled, if any does.
    pub(super) fn obstacle(&mut self, found: &Found) -> Option<State> {
        if !found.metadata.is_file() {
            return None;
        }
        let answer_of_lease = match content::open(&found.path) {
            Ok(file) => self.mounts.has_writer(file, &found.path, &found.metadata),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Some(State::Leased),
            Err(_) => None,
        };
        let has_writer = answer_of_lease.unwrap_or_else(|| {
            self.watch.as_ref().is_some_and(|watch| watch.saw_unclosed_write(&found.path))
        });
        has_writer.then_some(State::Open)
    }

    fn start_watch(&mut self, inode: u64) -> Option<Watcher> {
        Watcher::start(&self.path, inode, self.waker.clone())
            .inspect_err(|error| self.warn_of_polling(&error.to_string()))
            .ok()
    }

    fn warn_of_polling(&mut self, error: &str) {
        if !std::mem::replace(&mut self.has_warned, true) {
            self.outbox.warn(format!(
                "cannot watch the folder, and will poll it: {error}; see the fs.inotify limits"
            ));
        }
    }
}
