//! One scan: what is new, what has changed, and what is gone.

use std::io;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::checker::ChangeChecker;
use super::own_copies::OwnCopies;
use crate::base::text::Printable;
use crate::proto::sender::ItemId;
use crate::source::Selection;
use crate::source::compress::{Compression, FileCompressor};
use crate::source::content::FileIdentity;
use crate::source::findings::Findings;
use crate::source::hasher::BackgroundHasher;
use crate::source::input::{MemoryFile, Roots};
use crate::source::list::walk::WalkItem;
use crate::source::list::{
    Comparison, Consequence, FileList, Found, OfferedItems, Pending, SETTLE, State, walk,
};
use crate::source::manifest::ManifestKeeper;
use crate::source::outbox::{Outbox, Wakeup};
use crate::source::pack::{DeltaMaker, Packer};
use crate::source::record::Record;
use crate::source::removal::Removal;
use crate::source::settings::{Settings, SharedRate};
use crate::source::watch::HotFolder;
use crate::wire::Name;

/// A path that has failed is tried again after this long, since the cause may have passed.
const RETRY: Duration = Duration::from_secs(30);

const SPECIAL_FILE: &str = "sockets, FIFOs and devices in a tree are not sent";
const OWN_COPY: &str = "a receiver on this host puts its copies of what we send there, \
                        and they are not sent again; give that receiver another --out";

/// What a scan has come to.
pub(super) struct ScanResult {
    pub(super) start: Instant,
    /// How long a scan takes that finds nothing new.
    pub(super) cost: Duration,
    pub(super) pending: Pending,
    pub(super) findings: Findings,
    /// Whether every path that was given is missing.
    pub(super) is_all_missing: bool,
    /// Whether the manifest has yet to be made, for want of digests, or some file's parts have.
    pub(super) awaits_digests: bool,
}

/// Walks the roots, and hands each path to whichever of the others its state calls for.
pub(crate) struct Scanner {
    roots: Arc<Roots>,
    selection: Arc<Selection>,
    settings: Settings,
    list: FileList,
    packer: Packer,
    checker: ChangeChecker,
    own_copies: OwnCopies,
    manifest: Option<ManifestKeeper>,
    /// Whether the user has been told of a name that starts with a dot.
    has_named_hidden: bool,
    hot_folder: Option<HotFolder>,
    removal: Option<Removal>,
    /// The sender says here which items are sent.
    sent_items: Option<mpsc::Receiver<ItemId>>,
    /// The first scan offers these, and they never change.
    memory_files: Vec<MemoryFile>,
    stop: CancellationToken,
}

impl Scanner {
    /// Fails if the hasher's thread cannot be started.
    pub(crate) fn new(
        roots: Roots,
        selection: Selection,
        settings: Settings,
        rate: SharedRate,
        outbox: &Outbox,
        waker: &mpsc::Sender<Wakeup>,
        stop: CancellationToken,
    ) -> io::Result<Self> {
        let hasher = BackgroundHasher::start(outbox.clone(), waker.clone())?;
        let compressor = Compression::of(&settings)
            .map(|compression| {
                FileCompressor::start(compression, settings.profile, &hasher, outbox, waker, &stop)
            })
            .transpose()?;
        let hot_folder = match &roots {
            Roots::Folder(path) => {
                Some(HotFolder::new(path.clone(), outbox.clone(), waker.clone()))
            }
            _ => None,
        };
        Ok(Self {
            manifest: (hot_folder.is_none() && !settings.profile.is_compat)
                .then(|| ManifestKeeper::new(settings.profile)),
            has_named_hidden: false,
            roots: Arc::new(roots),
            selection: Arc::new(selection),
            settings,
            list: FileList::new(settings, outbox.clone()),
            packer: Packer::new(settings, rate, hasher.clone(), compressor),
            checker: ChangeChecker::new(settings, hasher),
            own_copies: OwnCopies::default(),
            hot_folder,
            removal: None,
            sent_items: None,
            memory_files: Vec::new(),
            stop,
        })
    }

    pub(crate) fn add_memory_files(&mut self, files: &[MemoryFile]) {
        self.memory_files.extend_from_slice(files);
    }

    /// Has only what differs from the old versions sent first.
    pub(crate) fn compare_with(&mut self, delta_maker: DeltaMaker) {
        self.packer.compare_with(delta_maker);
    }

    pub(crate) fn follow_sent_items(&mut self, items: mpsc::Receiver<ItemId>) {
        self.sent_items = Some(items);
    }

    pub(in crate::source) fn keep_record(&mut self, record: Record) {
        self.list.keep_record(record);
    }

    /// Has the files that are sent taken out of the hot folder.
    pub(crate) fn remove_with(&mut self, removal: Removal) {
        self.removal = Some(removal);
    }

    pub(super) fn offer(&self) -> &OfferedItems {
        self.list.offer()
    }

    /// Whether a scan could find something to do that the kernel would not have told of.
    pub(super) fn needs_polling(&self) -> bool {
        let is_told_of_changes = self.hot_folder.as_ref().is_some_and(HotFolder::sees_all_changes);
        !is_told_of_changes || self.packer.will_regroup(self.offer())
    }

    /// Returns nothing if the source was stopped meanwhile.
    pub(super) fn scan(&mut self) -> Option<ScanResult> {
        if let Some(folder) = &mut self.hot_folder {
            folder.start_scan();
        }
        let start = Instant::now();

        self.checker.start_scan(start);
        self.list.start_scan(self.checker.recheck_round());
        let sent_items: Vec<ItemId> =
            self.sent_items.iter().flat_map(mpsc::Receiver::try_iter).collect();
        self.list.record_as_sent(&sent_items);
        if let Some(removal) = &self.removal {
            removal.start_scan(&self.roots, &mut self.list, &sent_items);
        }
        self.packer.start_scan(&mut self.list);
        if self.offer().items_ever() == 0 {
            for file in &self.memory_files {
                self.packer.add_from_memory(&mut self.list, file);
            }
        }

        let mut findings = Findings::default();
        let mut is_all_missing = self.memory_files.is_empty();
        let roots = self.roots.clone();
        let selection = self.selection.clone();
        let flow = walk::walk(&roots, &selection, &mut |item| {
            is_all_missing &= matches!(item, WalkItem::Missing(..) | WalkItem::MissingFolder(_));
            self.handle_walk_item(item, &mut findings);
            if self.stop.is_cancelled() {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        });
        if flow.is_break() {
            return None;
        }

        self.packer.finish_scan(&mut self.list);
        let pending = self.list.finish_scan(&mut findings);
        self.own_copies.finish_scan();
        // The walk finds nothing in an empty hot folder, but that is not missing.
        if self.settings.policy.is_hot_folder() && findings.omitted() == 0 {
            is_all_missing = false;
        }
        // The time for packing says nothing about what the next scan will cost.
        let cost = start
            .elapsed()
            .saturating_sub(self.checker.recheck_time() + self.packer.take_time_spent());
        let awaits_digests =
            !self.update_manifest(findings.omitted()) || self.packer.is_compressing(self.offer());
        Some(ScanResult { start, cost, pending, findings, is_all_missing, awaits_digests })
    }

    /// Returns false if the manifest has to wait for digests.
    fn update_manifest(&mut self, omitted: u64) -> bool {
        let Some(manifest) = &mut self.manifest else { return true };
        !manifest.withdraw_if_outdated(&self.list, omitted)
            || manifest.offer(
                &self.roots,
                &self.selection,
                &mut self.list,
                omitted,
                self.packer.timestamp(),
            )
    }

    fn handle_walk_item(&mut self, item: WalkItem, findings: &mut Findings) {
        match item {
            WalkItem::Found(found) if self.own_copies.contains(&self.roots, &found) => {
                self.list.remove(&found.name);
                if !found.metadata.is_dir() {
                    self.report_once(Consequence::Skipped, &found.path, OWN_COPY);
                }
            }
            WalkItem::Found(found) => self.handle_found(*found),
            WalkItem::Skipped(path) => self.report_once(Consequence::Skipped, &path, SPECIAL_FILE),
            WalkItem::Missing(path, name) => self.handle_missing(&path, &name, findings),
            WalkItem::MissingFolder(path) => {
                let reason = "the hot folder does not exist";
                findings.add_failure(&Printable::path(&path), reason);
                findings.add_wait(&Printable::path(&path), reason);
                self.report_once(Consequence::HeldBack, &path, reason);
            }
            WalkItem::Hidden(path) => {
                if !std::mem::replace(&mut self.has_named_hidden, true) {
                    let path = Printable::path(&path);
                    self.list.problems().hint(format!("names that start with a dot are not sent, such as {path}; --hidden sends them"));
                }
            }
            WalkItem::Failed(path, _, error) => {
                let reason = error.to_string();
                findings.add_failure(&Printable::path(&path), &reason);
                self.report_once(Consequence::Failed, &path, &reason);
            }
        }
    }

    fn handle_missing(&mut self, path: &Path, name: &Name, findings: &mut Findings) {
        let reason = "it does not exist";
        // The file list reports what was there before as gone, and once is enough.
        let was_there = self.list.knows(name);
        if self.settings.is_service() {
            findings.add_wait(&Printable::path(path), reason);
        }
        if self.settings.is_service() || !was_there {
            findings.add_failure(&Printable::path(path), reason);
        }
        if !was_there {
            self.report_once(Consequence::Failed, path, reason);
        }
    }

    /// Takes a path one step further, as its state asks.
    fn handle_found(&mut self, found: Found) {
        let now = Instant::now();
        let settle = match &mut self.hot_folder {
            Some(folder) => {
                // Asking also notes whether the scan spans a network file system.
                let usual = folder.settle_time(&found);
                self.settings.settle.unwrap_or(usual)
            }
            None => SETTLE,
        };
        let list = &mut self.list;
        let state = match list.observe(&found.name, FileIdentity::of(&found.metadata), now) {
            Comparison::Unchanged(state) => state,
            Comparison::Changed { before } => {
                self.checker.handle_change(list, &found, before);
                return;
            }
        };
        match state {
            State::Settling(since) if now < since + settle => {}
            State::Settling(_) | State::Open | State::Leased => self.handle_settled(found),
            State::Due => self.packer.add(list, found),
            State::Failed { since, .. }
                if now < since + RETRY || self.settings.policy.ends_with_repair() => {}
            State::Failed { .. } => self.packer.add(list, found),
            State::Touched { since, .. } if now < since + SETTLE => {}
            State::Touched { check: None, .. } => self.checker.start_check(list, &found),
            State::Touched { item, check: Some(check), .. } => {
                self.checker.poll_check(list, &found, item, &check);
            }
            State::Sent { .. } => {}
            State::Offered(item) => self.checker.recheck_member(list, &found, item),
        }
    }

    /// Only a hot folder waits for writers: a file that was named may be held open for ever.
    fn handle_settled(&mut self, found: Found) {
        let obstacle = self.hot_folder.as_mut().and_then(|folder| folder.obstacle(&found));
        match obstacle {
            Some(state) => self.list.set_state(&found.name, state),
            None => self.packer.add(&mut self.list, found),
        }
    }

    fn report_once(&mut self, consequence: Consequence, path: &Path, reason: &str) {
        let name = Printable::path(path).to_string();
        self.list.problems().report_once(consequence, name, reason);
    }
}
