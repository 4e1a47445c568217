//! The thread that keeps the offer in step with what is to be sent.
//!
//! For paths and hot folders it runs a [`scan_loop`]. Each time round, the [`scanner`] takes a
//! [`walk`] through the [`roots`] and compares what it finds with the [`inventory`]. What is new
//! goes to the [`packer`], which makes items of it, and what was there before goes to the
//! [`checker`], which finds out whether its bytes have changed. For standard input the thread runs
//! the reader in [`stdin`] instead, and for `--stream` that in [`stream`].
//!
//! A file gets its index from the [`indexer`], or with `--since` from the [`differ`].
//! Files that are sent may be taken out of a hot folder, which is [`clearing`].
//!
//! The producer is told what to offer and what to withdraw by the [`messages`] that
//! go through the [`outbox`].

mod absent;
mod audit;
mod bundle_queue;
mod bundler;
mod checker;
mod clearing;
mod copies;
mod differ;
mod findings;
mod hasher;
mod hot_folder;
mod indexer;
mod input;
mod inventory;
mod member;
mod memory_file;
mod messages;
mod mounts;
mod offer;
mod old_versions;
mod outbox;
mod packer;
mod regroup;
mod reporter;
mod roots;
mod scan_loop;
mod scanner;
mod scratch;
mod settings;
mod stdin;
mod stream;
mod tracked;
mod unreproduced;
mod walk;
mod watch;

use std::sync::{Arc, Mutex, mpsc};

use tokio_util::sync::CancellationToken;

use super::profile::Profile;
use super::rate::SharedRate;
use super::{Error, Observer, Sender, Status};
use crate::base;
use crate::wire::bundle::Packing;
pub(crate) use clearing::UnusableArchive;
use clearing::{Clearing, ClearingHandle};
pub(super) use clearing::{Disposal, SentItems};
use differ::Differ;
pub(super) use indexer::{IndexTask, Indexer};
pub(crate) use memory_file::MemoryFile;
pub(super) use messages::*;
pub(super) use old_versions::OldVersions;
pub(crate) use old_versions::UnusableOldVersion;
use outbox::Outbox;
pub(super) use roots::Roots;
use scan_loop::ScanLoop;
use scanner::Scanner;
use settings::Settings;
use stdin::StdinReader;
pub(super) use stream::StreamLimits;
use stream::StreamReader;

/// Above this many bits a second, a link would have to wait for bundles that are packed with care.
const FAST_LINK: u64 = 250_000_000;

/// Starts the catalog's threads. Returns the handle that keeps them running, and the changes for
/// the producer.
pub(super) fn start(
    sender: &Sender,
    profile: Profile,
    rate: SharedRate,
    observer: Observer,
    status: Arc<Mutex<Status>>,
) -> Result<(Handle, mpsc::Receiver<Change>), Error> {
    let settings = settings(sender, profile);
    let roots = Roots::new(&sender.options)?;
    let (changes, change_queue) = mpsc::channel();
    let (waker, wakeups) = mpsc::channel();
    let stop = CancellationToken::new();
    let outbox = Outbox::new(changes.clone(), observer, status);

    let start_indexer = || Indexer::start(outbox.clone(), stop.clone());
    let indexer = settings.indexes_on_request.then(start_indexer).transpose()?;
    let old_versions = OldVersions::of(&sender.options, &roots)?;
    let mut clearing_handle = None;
    if let Roots::Stream { name, path } = roots {
        let limits = super::window::limits(&sender.options);
        let reader = StreamReader::new(name, limits, rate, outbox, wakeups);
        base::spawn("catalog", move || reader.run(path))?;
    } else if let Roots::Stdin(name) = roots {
        let reader = StdinReader::new(name, profile, outbox, stop.clone());
        base::spawn("catalog", move || reader.run(&wakeups))?;
    } else {
        let mut scanner = Scanner::new(roots, settings, rate, &outbox, &waker, stop.clone())?;
        if let Some(old_versions) = old_versions {
            scanner.compare_with(Differ::new(old_versions, outbox.clone(), stop.clone()));
        }
        scanner.add_memory_files(&sender.options.memory_files);
        if let Some(disposal) = Disposal::of(&sender.options) {
            let (clearing, handle) = Clearing::start(disposal, &outbox, &waker, &stop)?;
            scanner.clear_with(clearing);
            clearing_handle = Some(handle);
        }
        let scan_loop = ScanLoop::new(scanner, settings, outbox, stop.clone());
        base::spawn("catalog", move || scan_loop.run(&wakeups))?;
    }
    Ok((Handle { waker, changes, clearing: clearing_handle, indexer, stop }, change_queue))
}

fn settings(sender: &Sender, profile: Profile) -> Settings {
    let options = &sender.options;
    let is_hot_folder = options.watch.is_some();
    let is_recording = options.pcap.is_some();
    let limits_repair = options.repair.is_some();
    Settings {
        profile,
        is_service: sender.is_service,
        is_hot_folder,
        settle: options.settle.map(|time| time.0),
        is_recording,
        packing: if options.fixed_rate().is_none_or(|rate| rate.nominal() > FAST_LINK) {
            Packing::Fast
        } else {
            Packing::Tight
        },
        sends_only_differences: limits_repair && !options.asks_for_reports(),
        must_end: limits_repair && !is_hot_folder,
        sends_once: limits_repair && is_hot_folder,
        clears: options.clears_folder(),
        may_regroup: !limits_repair && !is_recording && !options.compat && options.since.is_none(),
        indexes_on_request: options.asks_for_reports() && !options.compat,
    }
}

/// The way to a running catalog. Dropping it stops the catalog.
pub(super) struct Handle {
    waker: mpsc::Sender<Wakeup>,
    changes: mpsc::Sender<Change>,
    clearing: Option<ClearingHandle>,
    indexer: Option<Indexer>,
    stop: CancellationToken,
}

impl Handle {
    /// Returns a way to ask for a scan ahead of its time.
    pub(super) fn waker(&self) -> mpsc::Sender<Wakeup> {
        self.waker.clone()
    }

    /// Wakes the session's thread if it is waiting for a change.
    pub(super) fn wake_session(&self) {
        let _ = self.changes.send(Change::None);
    }

    /// Returns the way to say which items are sent, if their files are to be cleared.
    pub(super) fn sent_items(&self) -> Option<SentItems> {
        self.clearing.as_ref().map(ClearingHandle::sent_items)
    }

    /// Hands over the indexer, if files are indexed on request.
    pub(super) fn take_indexer(&mut self) -> Option<Indexer> {
        self.indexer.take()
    }

    /// Stops the catalog, and waits until no file is halfway out of the hot folder.
    pub(super) async fn finish(mut self) {
        self.stop.cancel();
        if let Some(clearing) = self.clearing.take() {
            let _ = tokio::task::spawn_blocking(move || clearing.await_rest()).await;
        }
    }

    /// Has the producer close the session, and wakes it for that.
    pub(super) fn end_offer(&self) {
        let _ = self.changes.send(Change::Abandon);
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // The token ends a scan that is under way, and the message ends a pause between scans.
        self.stop.cancel();
        let _ = self.waker.send(Wakeup::Stop);
    }
}
