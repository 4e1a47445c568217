//! Learning from the kernel when a hot folder changes, and which of its files are being written.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, mpsc};

use notify::event::{AccessKind, AccessMode, ModifyKind, RenameMode};
use notify::{Config, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _};

use crate::base::lock;
use crate::base::text::Printable;
use crate::source::outbox::Wakeup;

/// No more files are remembered as being written, which bounds the memory if closes are missed.
const MAX_WRITTEN: usize = 100_000;

pub(super) struct Watcher {
    _watcher: RecommendedWatcher,
    shared: Arc<Shared>,
    /// The folder's inode, by which a replaced folder is noticed.
    inode: u64,
}

/// What the watcher's thread tells the source's.
#[derive(Default)]
struct Shared {
    /// The files that have been written to, and not closed since.
    written: Mutex<HashSet<PathBuf>>,
    /// A scan has been asked for, so that a storm of events asks only once.
    has_asked_for_scan: AtomicBool,
    /// The folder itself was removed, and one in its place may well have the same inode.
    is_dead: AtomicBool,
    /// The first error, such as that a new directory cannot be watched. Changes may go unseen after it.
    error: OnceLock<String>,
}

impl Watcher {
    pub(super) fn start(
        folder: &Path,
        inode: u64,
        waker: mpsc::Sender<Wakeup>,
    ) -> notify::Result<Self> {
        let shared = Arc::new(Shared::default());
        let handler = {
            let shared = shared.clone();
            let folder = folder.to_owned();
            move |event: notify::Result<notify::Event>| {
                if let Ok(event) = &event
                    && event.kind.is_remove()
                    && event.paths.contains(&folder)
                {
                    shared.is_dead.store(true, Ordering::Relaxed);
                }
                // A directory that is gone before it can be watched hides nothing.
                if let Err(error) = &event
                    && !is_not_found(error)
                {
                    shared
                        .error
                        .get_or_init(|| Printable(error.to_string().as_bytes()).to_string());
                }
                shared.note_writes(event);
                if !shared.has_asked_for_scan.swap(true, Ordering::Relaxed) {
                    let _ = waker.send(Wakeup::Rescan);
                }
            }
        };
        let kinds = EventKindMask::CORE | EventKindMask::ACCESS_CLOSE;
        let config = Config::default().with_follow_symlinks(false).with_event_kinds(kinds);
        let mut watcher = RecommendedWatcher::new(handler, config)?;
        watcher.watch(folder, RecursiveMode::Recursive)?;
        Ok(Self { _watcher: watcher, shared, inode })
    }

    /// Whether it still watches the folder that has this inode.
    pub(super) fn is_on(&self, inode: u64) -> bool {
        inode == self.inode && !self.shared.is_dead.load(Ordering::Relaxed)
    }

    /// Notes that a scan begins, so that what happens from now on needs another.
    pub(super) fn rearm(&self) {
        self.shared.has_asked_for_scan.store(false, Ordering::Relaxed);
    }

    /// Says why changes may go unseen, if they may.
    pub(super) fn error(&self) -> Option<&str> {
        self.shared.error.get().map(String::as_str)
    }

    pub(super) fn saw_unclosed_write(&self, path: &Path) -> bool {
        lock(&self.shared.written).contains(path)
    }
}

impl Shared {
    fn note_writes(&self, event: notify::Result<notify::Event>) {
        let mut written = lock(&self.written);
        let event = match event {
            Ok(event) if !event.need_rescan() && written.len() < MAX_WRITTEN => event,
            // After lost events a close may never be seen, so all is left to the scan.
            _ => {
                written.clear();
                return;
            }
        };
        match event.kind {
            EventKind::Modify(ModifyKind::Data(_)) => written.extend(event.paths),
            EventKind::Modify(ModifyKind::Name(RenameMode::From | RenameMode::To))
            | EventKind::Access(AccessKind::Close(AccessMode::Write))
            | EventKind::Remove(_) => {
                for path in &event.paths {
                    written.remove(path);
                }
            }
            _ => {}
        }
    }
}

fn is_not_found(error: &notify::Error) -> bool {
    match &error.kind {
        notify::ErrorKind::Io(error) => error.kind() == std::io::ErrorKind::NotFound,
        kind => matches!(kind, notify::ErrorKind::PathNotFound | notify::ErrorKind::WatchNotFound),
    }
}
