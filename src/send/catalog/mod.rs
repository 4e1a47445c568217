//! The thread that keeps the offer in step with the disk.
//!
//! It scans the roots again and again, compares each entry with what it saw before, and tells the
//! producer what to offer and what to withdraw. A hot folder is scanned when the kernel says so.

mod hasher;
mod pack;
mod scan;
mod stream;
mod walk;
mod watch;

use std::collections::{HashMap, HashSet};
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak, mpsc};
use std::time::{Duration, Instant};

use super::profile::Profile;
use super::source::Source;
use super::{Error, Event, Job, Observer, Status};
use crate::base::digest::{Digest, Md5};
use crate::base::lock;
use crate::base::time::Wall;
use crate::wire::Name;
use crate::wire::fdt::{FileInfo, Part};
use scan::Backlog;
pub(super) use walk::Roots;
use watch::Watch;

/// A file that has changed must then stay the same for this long.
const SETTLE: Duration = Duration::from_millis(300);
/// The least time between scans, without the kernel's word and with it.
const POLL: Duration = Duration::from_secs(1);
const WATCHED_POLL: Duration = Duration::from_secs(30);

/// A file or a bundle on offer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct ItemId(u64);

impl ItemId {
    /// For what needs no sending.
    const NONE: Self = Self(u64::MAX);
}

pub(super) struct Item {
    pub(super) id: ItemId,
    pub(super) cohort: u64,
    pub(super) source: Arc<Source>,
    pub(super) file: FileInfo,
    /// Added to any that the item has already.
    pub(super) parts: Vec<Piece>,
    /// How many files, links and directories it carries.
    pub(super) entries: u64,
}

/// One object of an item.
pub(super) struct Piece {
    pub(super) part: Option<Part>,
    pub(super) length: u64,
    pub(super) md5: Option<Md5>,
}

pub(super) enum Change {
    Offer(Box<Item>),
    Digest {
        item: ItemId,
        size: u64,
        sha256: Digest,
    },
    Withdraw(ItemId),
    /// Whether there is nothing more to add for now.
    Whole(bool),
    /// There is nothing to send, and never will be.
    Abandon,
}

pub(super) enum Nudge {
    Rescan,
    Stop,
}

/// Stops the catalog when it is dropped.
pub(super) struct Handle {
    nudges: mpsc::Sender<Nudge>,
    changes: mpsc::Sender<Change>,
    stopped: Arc<AtomicBool>,
}

impl Handle {
    pub(super) fn nudges(&self) -> mpsc::Sender<Nudge> {
        self.nudges.clone()
    }

    /// Has the producer close the session, and wakes it for that.
    pub(super) fn end_offer(&self) {
        let _ = self.changes.send(Change::Abandon);
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.stopped.store(true, Ordering::Relaxed);
        let _ = self.nudges.send(Nudge::Stop);
    }
}

pub(super) struct Catalog {
    profile: Profile,
    is_service: bool,
    is_recording: bool,
    /// Whether the link is faster than careful packing.
    is_hurried: bool,
    /// With `--repair` a run has to end, so a file that keeps changing is given up.
    is_bounded: bool,
    folder: Option<PathBuf>,
    watch: Option<Watch>,
    entries: HashMap<Name, scan::Entry>,
    items: HashMap<ItemId, (Arc<Source>, Vec<Name>)>,
    heap: pack::Heap,
    scratch: Weak<File>,
    /// The paths that the last scan could not use, which have been reported.
    troubles: HashSet<PathBuf>,
    /// What was offered and is gone, which counts as a failure until it is back.
    vanished: HashSet<Name>,
    scans: u64,
    next_item: u64,
    last_stamp: Wall,
    changes: mpsc::Sender<Change>,
    hasher: mpsc::Sender<hasher::Task>,
    stopped: Arc<AtomicBool>,
    observer: Observer,
    status: Arc<Mutex<Status>>,
}

impl Catalog {
    pub(super) fn start(
        job: &Job,
        profile: Profile,
        observer: Observer,
        status: Arc<Mutex<Status>>,
    ) -> Result<(Handle, mpsc::Receiver<Change>), Error> {
        let ((changes, feed), (nudges, queue)) = (mpsc::channel(), mpsc::channel());
        let (options, roots) = (&job.options, Roots::new(&job.options)?);
        let handle =
            Handle { nudges: nudges.clone(), changes: changes.clone(), stopped: Arc::default() };
        let mut catalog = Self {
            profile,
            is_service: job.is_service,
            is_hurried: options.rate.nominal() > 250_000_000,
            is_recording: options.pcap.is_some(),
            is_bounded: options.repair.is_some() && options.watch.is_none(),
            folder: if let Roots::Folder(folder) = &roots { Some(folder.clone()) } else { None },
            watch: None,
            entries: HashMap::new(),
            items: HashMap::new(),
            heap: pack::Heap::default(),
            scratch: Weak::new(),
            troubles: HashSet::new(),
            vanished: HashSet::new(),
            scans: 0,
            next_item: 0,
            last_stamp: Wall(0),
            hasher: hasher::start(changes.clone(), nudges.clone(), observer.clone())?,
            changes,
            stopped: handle.stopped.clone(),
            observer,
            status,
        };
        crate::base::spawn("catalog", move || match &roots {
            Roots::Stdin(name) => catalog.run_stream(name, &queue),
            _ => catalog.run(&roots, &nudges, &queue),
        })?;
        Ok((handle, feed))
    }

    fn run_stream(&mut self, name: &Name, queue: &mpsc::Receiver<Nudge>) {
        // The only nudge that can come is that the scratch file cannot be read back.
        let reason = match self.stream(name).map(|()| queue.recv()) {
            Err(error) => format!(
                "standard input cannot be read and kept: {error}; TMPDIR must have room for all of it"
            ),
            Ok(Ok(Nudge::Rescan)) => "its scratch file cannot be read".into(),
            Ok(_) => return,
        };
        (self.observer)(&Event::Failed { name: name.to_string(), reason });
        lock(&self.status).failures = 1;
        self.send(Change::Abandon);
    }

    fn run(&mut self, roots: &Roots, nudges: &mpsc::Sender<Nudge>, queue: &mpsc::Receiver<Nudge>) {
        let mut empty_since = None;
        while !self.is_stopped() {
            self.keep_watch(nudges);
            let (start, offers) = (Instant::now(), self.next_item);
            let backlog = self.scan(roots);
            let is_settled = backlog != Backlog::Settling;
            // A scan that packed bundles says little about what the next will cost.
            let cost = if offers == self.next_item { start.elapsed() } else { Duration::ZERO };
            let is_empty =
                is_settled && self.items.is_empty() && !self.is_service && !self.is_watching();
            empty_since = is_empty.then(|| empty_since.unwrap_or(start));
            // A file that is replaced may be gone for a moment.
            if empty_since.is_some_and(|since| self.next_item == 0 || since.elapsed() > POLL) {
                return self.send(Change::Abandon);
            }
            // A service whose paths are missing waits for them.
            let is_waiting = self.items.is_empty() && !self.is_watching();
            self.send(Change::Whole(is_settled && !is_waiting));
            let pause = match (backlog, &self.watch) {
                (Backlog::Settling, _) => SETTLE.max(2 * cost),
                (Backlog::None, Some(_)) => WATCHED_POLL.max(1000 * cost),
                _ => POLL.max(30 * cost),
            };
            if let Ok(Nudge::Rescan) = queue.recv_timeout(pause) {
                // What changes comes in bunches.
                std::thread::sleep(Duration::from_millis(50).max(2 * cost));
                queue.try_iter().for_each(drop);
            }
        }
    }

    /// Watches the hot folder anew if it has appeared or been replaced.
    fn keep_watch(&mut self, nudges: &mpsc::Sender<Nudge>) {
        let Some(folder) = &self.folder else { return };
        let inode = folder.metadata().ok().map(|metadata| metadata.ino());
        if !self.watch.as_ref().is_some_and(|watch| watch.is_on(inode)) {
            self.watch = inode.and_then(|inode| {
                let started = Watch::start(folder, inode, nudges.clone());
                if let Some(error) = started.as_ref().err().filter(|_| self.scans == 0) {
                    let message = format!("cannot watch the folder, and will poll it: {error}; see the fs.inotify limits");
                    (self.observer)(&Event::Warning { message });
                }
                started.ok()
            });
        }
        self.watch.iter().for_each(Watch::rearm);
    }

    fn is_watching(&self) -> bool {
        self.folder.is_some()
    }

    fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Relaxed)
    }

    fn send(&self, change: Change) {
        let _ = self.changes.send(change); // If the producer is gone, so will we be.
    }

    fn register(&mut self, source: Arc<Source>, members: Vec<Name>) -> ItemId {
        let id = ItemId(self.next_item);
        self.next_item += 1;
        self.items.insert(id, (source, members));
        id
    }

    /// The time, but always later than the last, since it orders the versions of a file.
    fn stamp(&mut self) -> Wall {
        self.last_stamp = Wall::now().max(Wall(self.last_stamp.0 + 1));
        self.last_stamp
    }
}
