//! Learning from the kernel when a hot folder changes, and which of its files are being written.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};

use notify::event::{AccessKind, AccessMode, ModifyKind, RenameMode};
use notify::{Config, EventKind, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};

use super::Nudge;
use crate::base::lock;

const MAX_WRITTEN: usize = 100_000;

pub(super) struct Watch {
    _watcher: RecommendedWatcher,
    state: Arc<State>,
    /// The folder's inode, by which a replaced folder is noticed.
    inode: u64,
}

#[derive(Default)]
struct State {
    /// Written to, and not closed since.
    written: Mutex<HashSet<PathBuf>>,
    /// A nudge is on its way, so that a storm of events queues only one.
    has_nudged: AtomicBool,
    /// The folder itself was removed, and one in its place may well have the same inode.
    is_dead: AtomicBool,
}

impl Watch {
    pub(super) fn start(
        folder: &Path,
        inode: u64,
        nudges: mpsc::Sender<Nudge>,
    ) -> notify::Result<Self> {
        let state = Arc::new(State::default());
        let (shared, root) = (state.clone(), folder.to_owned());
        let handle = move |event: notify::Result<notify::Event>| {
            if event
                .as_ref()
                .is_ok_and(|event| event.kind.is_remove() && event.paths.contains(&root))
            {
                shared.is_dead.store(true, Ordering::Relaxed);
            }
            shared.note(event);
            if !shared.has_nudged.swap(true, Ordering::Relaxed) {
                let _ = nudges.send(Nudge::Rescan);
            }
        };
        let kinds = EventKindMask::CORE | EventKindMask::ACCESS_CLOSE;
        let mut watcher = RecommendedWatcher::new(
            handle,
            Config::default().with_follow_symlinks(false).with_event_kinds(kinds),
        )?;
        watcher.watch(folder, RecursiveMode::Recursive)?;
        Ok(Self { _watcher: watcher, state, inode })
    }

    pub(super) fn is_on(&self, inode: Option<u64>) -> bool {
        inode == Some(self.inode) && !self.state.is_dead.load(Ordering::Relaxed)
    }

    /// Called before a scan: what happens from now on needs another.
    pub(super) fn rearm(&self) {
        self.state.has_nudged.store(false, Ordering::Relaxed);
    }

    pub(super) fn saw_unclosed_write(&self, path: &Path) -> bool {
        lock(&self.state.written).contains(path)
    }
}

impl State {
    fn note(&self, event: notify::Result<notify::Event>) {
        let mut written = lock(&self.written);
        // After lost events a close may never be seen, so all is left to the scan.
        let Some(event) =
            event.ok().filter(|event| !event.need_rescan() && written.len() < MAX_WRITTEN)
        else {
            return written.clear();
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
