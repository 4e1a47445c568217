//! The thread that keeps the offer in step with the disk.
//!
//! It scans the roots again and again, compares each entry with what it saw before, and tells the
//! producer what to offer and what to withdraw. A hot folder is scanned when the kernel says so.

mod audit;
mod change;
mod copies;
mod entry;
mod hasher;
mod mounts;
mod pack;
mod regroup;
mod scan;
mod stream;
mod troubles;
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
use super::{Error, Event, Observer, Sender, Status};
use crate::base::digest::{Digest, Md5};
use crate::base::lock;
use crate::base::time::Wall;
use crate::base::units::Rate;
use crate::wire::fdt::{FileInfo, Part};
use crate::wire::{Attributes, Name};
use audit::Audit;
use copies::OwnCopies;
use entry::{Absent, Entry};
use mounts::Mounts;
use scan::{Backlog, Outcome};
use troubles::{Fate, Findings, Reporter};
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
    /// The item's file has the same bytes, and perhaps another mode or time.
    Attributes {
        item: ItemId,
        attributes: Attributes,
    },
    Withdraw(ItemId),
    /// How many files are left out. It comes before the `Whole` that it belongs to.
    Omitted(u64),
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

/// What the catalog keeps of an item on offer.
struct Record {
    source: Arc<Source>,
    members: Vec<Name>,
    is_bundle: bool,
    /// Its bytes as they travel, and at most those that its members take in a tar archive.
    size: u64,
    weight: u64,
    since: Instant,
}

pub(super) struct Catalog {
    rate: Rate,
    profile: Profile,
    is_service: bool,
    is_recording: bool,
    /// Whether the link is faster than careful packing.
    is_hurried: bool,
    /// With `--repair` a run has to end, so a file that keeps changing is given up.
    is_bounded: bool,
    /// Whether it is a hot folder with `--repair`, where each file is sent once.
    sends_once: bool,
    /// Whether small files may be withdrawn to be bundled, whether this scan does that, and when
    /// one last did.
    may_regroup: bool,
    is_regrouping: bool,
    last_regrouping: Option<Instant>,
    folder: Option<PathBuf>,
    watch: Option<Watch>,
    mounts: Mounts,
    entries: HashMap<Name, Entry>,
    absent: Absent,
    items: HashMap<ItemId, Record>,
    heap: pack::Heap,
    scratch: Weak<File>,
    audit: Audit,
    own_copies: OwnCopies,
    reporter: Reporter,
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
        job: &Sender,
        profile: Profile,
        observer: Observer,
        status: Arc<Mutex<Status>>,
    ) -> Result<(Handle, mpsc::Receiver<Change>), Error> {
        let ((changes, feed), (nudges, queue)) = (mpsc::channel(), mpsc::channel());
        let (options, roots) = (&job.options, Roots::new(&job.options)?);
        let handle =
            Handle { nudges: nudges.clone(), changes: changes.clone(), stopped: Arc::default() };
        let mut catalog = Self {
            rate: options.rate,
            profile,
            is_service: job.is_service,
            is_hurried: options.rate.nominal() > 250_000_000,
            is_recording: options.pcap.is_some(),
            is_bounded: options.repair.is_some() && options.watch.is_none(),
            folder: if let Roots::Folder(folder) = &roots { Some(folder.clone()) } else { None },
            sends_once: options.repair.is_some() && options.watch.is_some(),
            may_regroup: options.repair.is_none() && options.pcap.is_none() && !options.compat,
            is_regrouping: false,
            last_regrouping: None,
            watch: None,
            mounts: Mounts::default(),
            absent: Absent::default(),
            entries: HashMap::new(),
            items: HashMap::new(),
            heap: pack::Heap::default(),
            scratch: Weak::new(),
            audit: Audit::new(),
            own_copies: OwnCopies::default(),
            reporter: Reporter::new(observer.clone()),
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
        let mut findings = Findings::default();
        findings.add_failure(name, &reason);
        self.reporter.report(Fate::Failed, name.to_string(), &reason);
        self.send(Change::Withdraw(stream::ITEM));
        self.publish(&findings);
        self.send(Change::Abandon);
    }

    fn run(&mut self, roots: &Roots, nudges: &mpsc::Sender<Nudge>, queue: &mpsc::Receiver<Nudge>) {
        let mut empty_since = None;
        while !self.is_stopped() {
            self.keep_watch(nudges);
            let (start, offers) = (Instant::now(), self.next_item);
            let Some(Outcome { backlog, findings, is_all_missing }) = self.scan(roots) else {
                return;
            };
            let is_settled = backlog != Backlog::Settling;
            // A scan that packed bundles says little about what the next will cost.
            let cost = if offers == self.next_item {
                start.elapsed().saturating_sub(self.audit.spent())
            } else {
                Duration::ZERO
            };
            let is_empty =
                is_settled && self.items.is_empty() && !self.is_service && !self.is_watching();
            empty_since = is_empty.then(|| empty_since.unwrap_or(start));
            // A file that is replaced may be gone for a moment, and a service waits for its paths.
            let is_whole = is_settled && !is_empty && !is_all_missing;
            // No revision may say that the offer is whole with another count than this scan's.
            if !is_whole {
                self.send(Change::Whole(false));
            }
            self.publish(&findings);
            if empty_since.is_some_and(|since| self.next_item == 0 || since.elapsed() > POLL) {
                return self.send(Change::Abandon);
            }
            self.send(Change::Whole(is_whole));
            let is_told_of_changes = self.watch.is_some() && !self.mounts.spans_remote();
            let pause = match backlog {
                Backlog::Settling => SETTLE.max(2 * cost),
                Backlog::None if is_told_of_changes && !self.is_scattered() => {
                    WATCHED_POLL.max(1000 * cost)
                }
                _ => POLL.max(30 * cost),
            };
            if let Ok(Nudge::Rescan) = queue.recv_timeout(pause) {
                // What changes comes in bunches.
                std::thread::sleep(Duration::from_millis(50).max(2 * cost));
                queue.try_iter().for_each(drop);
            }
        }
    }

    /// Tells the status and the receivers what is not being sent.
    fn publish(&self, findings: &Findings) {
        let mut status = lock(&self.status);
        status.failures = findings.omitted;
        status.failed = findings.failed();
        status.waiting_for = findings.waiting_for();
        self.send(Change::Omitted(findings.omitted));
    }

    /// Watches the hot folder anew if it has appeared or been replaced.
    fn keep_watch(&mut self, nudges: &mpsc::Sender<Nudge>) {
        let Some(folder) = &self.folder else { return };
        let metadata = folder.metadata().ok();
        self.mounts.start_scan();
        if let Some(metadata) = &metadata {
            self.mounts.is_remote(folder, metadata);
        }
        let inode = metadata.map(|metadata| metadata.ino());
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

    fn register(&mut self, record: Record) -> ItemId {
        let id = ItemId(self.next_item);
        self.next_item += 1;
        self.items.insert(id, record);
        id
    }

    /// The time, but always later than the last, since it orders the versions of a file.
    fn stamp(&mut self) -> Wall {
        self.last_stamp = Wall::now().max(Wall(self.last_stamp.0 + 1));
        self.last_stamp
    }
}
