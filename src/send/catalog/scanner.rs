//! One scan: what is new, what has changed, and what is gone.

use std::io;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use super::checker::ChangeChecker;
use super::clearing::Clearing;
use super::copies::OwnCopies;
use super::differ::Differ;
use super::findings::Findings;
use super::hasher::BackgroundHasher;
use super::hot_folder::HotFolder;
use super::inventory::{Comparison, Inventory, Pending};
use super::memory_file::MemoryFile;
use super::messages::Wakeup;
use super::offer::Offer;
use super::outbox::Outbox;
use super::packer::Packer;
use super::reporter::Fate;
use super::roots::Roots;
use super::settings::Settings;
use super::tracked::{SETTLE, State};
use super::walk::{self, Found, Sighting};
use crate::base::text::Printable;
use crate::send::rate::SharedRate;
use crate::send::source::Identity;
use crate::wire::Name;

/// A path that has failed is tried again after this long, since the cause may have passed.
const RETRY: Duration = Duration::from_secs(30);

const SPECIAL_FILE: &str = "sockets, FIFOs and devices in a tree are not sent";
const OWN_COPY: &str = "a receiver on this host puts its copies of what we send there, \
                        and they are not sent again; give that receiver another --out";

/// What a scan has come to.
pub(super) struct Summary {
    pub(super) start: Instant,
    /// How long a scan takes that finds nothing new, or zero if this one cannot tell.
    pub(super) cost: Duration,
    pub(super) pending: Pending,
    pub(super) findings: Findings,
    /// Whether every path that was given is missing.
    pub(super) is_all_missing: bool,
}

/// Walks the roots, and hands each path to whichever of the others its state calls for.
pub(super) struct Scanner {
    roots: Arc<Roots>,
    settings: Settings,
    inventory: Inventory,
    packer: Packer,
    checker: ChangeChecker,
    own_copies: OwnCopies,
    hot_folder: Option<HotFolder>,
    clearing: Option<Clearing>,
    /// The first scan offers these, and they never change.
    memory_files: Vec<MemoryFile>,
    stop: CancellationToken,
}

impl Scanner {
    /// Fails if the hasher's thread cannot be started.
    pub(super) fn new(
        roots: Roots,
        settings: Settings,
        rate: SharedRate,
        outbox: &Outbox,
        waker: &mpsc::Sender<Wakeup>,
        stop: CancellationToken,
    ) -> io::Result<Self> {
        let hasher = BackgroundHasher::start(outbox.clone(), waker.clone())?;
        let hot_folder = match &roots {
            Roots::Folder(path) => {
                Some(HotFolder::new(path.clone(), outbox.clone(), waker.clone()))
            }
            _ => None,
        };
        Ok(Self {
            roots: Arc::new(roots),
            settings,
            inventory: Inventory::new(settings, outbox.clone()),
            packer: Packer::new(settings, rate, hasher.clone()),
            checker: ChangeChecker::new(settings, hasher),
            own_copies: OwnCopies::default(),
            hot_folder,
            clearing: None,
            memory_files: Vec::new(),
            stop,
        })
    }

    pub(super) fn add_memory_files(&mut self, files: &[MemoryFile]) {
        self.memory_files.extend_from_slice(files);
    }

    /// Has only what differs from the old versions sent first.
    pub(super) fn compare_with(&mut self, differ: Differ) {
        self.packer.compare_with(differ);
    }

    /// Has the files that are sent taken out of the hot folder.
    pub(super) fn clear_with(&mut self, clearing: Clearing) {
        self.clearing = Some(clearing);
    }

    pub(super) fn offer(&self) -> &Offer {
        self.inventory.offer()
    }

    /// Whether a scan could find something to do that the kernel would not have told of.
    pub(super) fn needs_polling(&self) -> bool {
        let is_told_of_changes = self.hot_folder.as_ref().is_some_and(HotFolder::sees_all_changes);
        !is_told_of_changes || self.packer.will_regroup(self.offer())
    }

    /// Returns nothing if the catalog was stopped meanwhile.
    pub(super) fn scan(&mut self) -> Option<Summary> {
        if let Some(folder) = &mut self.hot_folder {
            folder.start_scan();
        }
        let start = Instant::now();
        let items_before = self.offer().items_ever();
        self.checker.start_scan(start);
        self.inventory.start_scan(self.checker.audit_round());
        if let Some(clearing) = &self.clearing {
            clearing.start_scan(&self.roots, &mut self.inventory);
        }
        self.packer.start_scan(&mut self.inventory);
        if items_before == 0 {
            for file in &self.memory_files {
                self.packer.add_from_memory(&mut self.inventory, file);
            }
        }

        let mut findings = Findings::default();
        let mut is_all_missing = self.memory_files.is_empty();
        let roots = self.roots.clone();
        let flow = walk::walk(&roots, &mut |sighting| {
            is_all_missing &=
                matches!(sighting, Sighting::Missing(..) | Sighting::MissingFolder(_));
            self.handle_sighting(sighting, &mut findings);
            if self.stop.is_cancelled() {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        });
        if flow.is_break() {
            return None;
        }

        self.packer.finish_scan(&mut self.inventory);
        let pending = self.inventory.finish_scan(&mut findings);
        self.own_copies.finish_scan();
        // An empty hot folder has no sightings, and is not missing.
        if self.settings.is_hot_folder && findings.omitted() == 0 {
            is_all_missing = false;
        }
        // A scan that packed bundles says little about what the next will cost.
        let cost = if self.offer().items_ever() == items_before {
            start.elapsed().saturating_sub(self.checker.audit_time())
        } else {
            Duration::ZERO
        };
        Some(Summary { start, cost, pending, findings, is_all_missing })
    }

    fn handle_sighting(&mut self, sighting: Sighting, findings: &mut Findings) {
        match sighting {
            Sighting::Found(found) if self.own_copies.contains(&self.roots, &found) => {
                self.inventory.remove(&found.name);
                if !found.metadata.is_dir() {
                    self.report_once(Fate::Skipped, &found.path, OWN_COPY);
                }
            }
            Sighting::Found(found) => self.handle_found(*found),
            Sighting::Skipped(path) => self.report_once(Fate::Skipped, &path, SPECIAL_FILE),
            Sighting::Missing(path, name) => self.handle_missing(&path, &name, findings),
            Sighting::MissingFolder(path) => {
                let reason = "the hot folder does not exist";
                findings.add_failure(&Printable::path(&path), reason);
                findings.add_wait(&Printable::path(&path), reason);
                self.report_once(Fate::HeldBack, &path, reason);
            }
            Sighting::Failed(path, error) => {
                let reason = error.to_string();
                findings.add_failure(&Printable::path(&path), &reason);
                self.report_once(Fate::Failed, &path, &reason);
            }
        }
    }

    fn handle_missing(&mut self, path: &Path, name: &Name, findings: &mut Findings) {
        let reason = "it does not exist";
        // The inventory reports what was there before as gone, and once is enough.
        let was_there = self.inventory.knows(name);
        if self.settings.is_service {
            findings.add_wait(&Printable::path(path), reason);
        }
        if self.settings.is_service || !was_there {
            findings.add_failure(&Printable::path(path), reason);
        }
        if !was_there {
            self.report_once(Fate::Failed, path, reason);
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
        let inventory = &mut self.inventory;
        let state = match inventory.observe(&found.name, Identity::of(&found.metadata), now) {
            Comparison::Unchanged(state) => state,
            Comparison::Changed { before } => {
                self.checker.handle_change(inventory, &found, before);
                return;
            }
        };
        match state {
            State::Settling(since) if now < since + settle => {}
            State::Settling(_) | State::Open | State::Leased => self.handle_settled(found),
            State::Due => self.packer.add(inventory, found),
            State::Failed { since, .. } if now < since + RETRY || self.settings.must_end => {}
            State::Failed { .. } => self.packer.add(inventory, found),
            State::Touched { since, .. } if now < since + SETTLE => {}
            State::Touched { check: None, .. } => self.checker.start_check(inventory, &found),
            State::Touched { item, check: Some(check), .. } => {
                self.checker.poll_check(inventory, &found, item, &check);
            }
            State::Sent { .. } => {}
            State::Offered(item) => self.checker.audit_member(inventory, &found, item),
        }
    }

    /// Only a hot folder waits for writers: a file that was named may be held open for ever.
    fn handle_settled(&mut self, found: Found) {
        let obstacle = self.hot_folder.as_mut().and_then(|folder| folder.obstacle(&found));
        match obstacle {
            Some(state) => self.inventory.set_state(&found.name, state),
            None => self.packer.add(&mut self.inventory, found),
        }
    }

    fn report_once(&mut self, fate: Fate, path: &Path, reason: &str) {
        let name = Printable::path(path).to_string();
        self.inventory.reporter().report_once(fate, name, reason);
    }
}
