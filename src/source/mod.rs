//! Where a sender's bytes come from. Its threads keep the offer in step with the [`Input`], and tell
//! the sender of each [`Change`](crate::proto::sender::Change).
//!
//! | Part | Does |
//! |---|---|
//! | [`scan`] | walks the paths again and again, and finds what is new, changed or gone |
//! | [`list`] | remembers each path that a scan has found, and the item that carries it |
//! | [`pack`] | makes items: a large file alone, and small ones in bundles |
//! | [`hasher`] | hashes large files while they are already being sent |
//! | [`recheck`] | paces the reading that finds changes which no time shows |
//! | [`manifest`] | describes the trees as a whole |
//! | [`delta`] | makes indexes, and compares files with their basis |
//! | [`compress`] | makes the parts of a file that is sent with `--compress` |
//! | [`watch`] | tells when a hot folder changes, and when a writer is done |
//! | [`record`] | numbers a hot folder's files |
//! | [`removal`] | takes the files that are sent out of a hot folder |
//! | [`segmenter`] | cuts what a reader gives into parts as it comes |
//! | [`content`] | reads an item's bytes, and checks that they are still those that were offered |

mod compress;
pub(crate) mod content;
mod delta;
mod dry_run;
mod findings;
mod hasher;
mod input;
mod list;
mod manifest;
mod outbox;
mod pack;
mod recheck;
pub(crate) mod record;
mod removal;
mod scan;
mod scratch;
mod segmenter;
mod selection;
mod settings;
mod watch;

use std::sync::mpsc;

pub(crate) use delta::Basis;
use delta::indexer::Indexer;
pub(crate) use dry_run::dry_run;
use input::Roots;
pub(crate) use input::{Disposal, Input, MemoryFile, Reader, Root, cannot_send};
pub(crate) use outbox::Outbox;
use outbox::Wakeup;
use pack::DeltaMaker;
use removal::{Removal, RemovalHandle};
pub(crate) use removal::{check_archive, is_within};
use scan::{ScanLoop, Scanner};
pub(crate) use selection::Selection;
pub(crate) use settings::{Settings, SharedRate};
use tokio_util::sync::CancellationToken;

use crate::base;
use crate::base::error::Error;
use crate::proto::sender::{ItemId, SourceRequest};

/// The way to the running threads. Dropping it stops them.
pub(crate) struct Source {
    waker: mpsc::Sender<Wakeup>,
    indexer: Option<Indexer>,
    removal: Option<RemovalHandle>,
    sent_items: mpsc::Sender<ItemId>,
    stop: CancellationToken,
}

impl Source {
    pub(crate) fn start(
        input: &Input,
        selection: Selection,
        settings: Settings,
        rate: SharedRate,
        outbox: Outbox,
    ) -> Result<Self, Error> {
        let (waker, wakeups) = mpsc::channel();
        let stop = CancellationToken::new();
        let start_indexer = || Indexer::start(outbox.clone(), stop.clone()).map_err(Error::thread);
        let indexer = settings.indexes_on_request().then(start_indexer).transpose()?;
        let new_scanner = |roots| {
            Scanner::new(
                roots,
                selection.clone(),
                settings,
                rate.clone(),
                &outbox,
                &waker,
                stop.clone(),
            )
            .map_err(Error::thread)
        };
        let (sent_items, sent_queue) = mpsc::channel();
        let mut removal = None;
        let scanner = match input {
            Input::Paths { roots, memory_files, since } => {
                let mut scanner = new_scanner(Roots::Paths(roots.clone()))?;
                scanner.add_memory_files(memory_files);
                if let Some(since) = since {
                    scanner.compare_with(DeltaMaker::new(
                        Basis::find(since, roots)?,
                        outbox.clone(),
                        stop.clone(),
                    ));
                }
                scanner
            }
            Input::HotFolder { path, disposal, state, .. } => {
                let mut scanner = new_scanner(Roots::Folder(path.clone()))?;
                scanner.follow_sent_items(sent_queue);
                if settings.policy.has_record() {
                    scanner.keep_record(record::Record::open(
                        state.as_deref(),
                        path,
                        outbox.clone(),
                    ));
                }
                if let Some(disposal) = disposal {
                    let (for_scanner, handle) =
                        Removal::start(disposal.clone(), &outbox, &waker, &stop)
                            .map_err(Error::thread)?;
                    scanner.remove_with(for_scanner);
                    removal = Some(handle);
                }
                scanner
            }
            Input::Reader { name, reader } => {
                segmenter::start(name.clone(), reader, settings, rate, outbox, wakeups)?;
                return Ok(Self { waker, indexer, removal, sent_items, stop });
            }
        };
        let scan_loop = ScanLoop::new(scanner, settings, outbox, stop.clone());
        base::spawn("scan", move || scan_loop.run(&wakeups)).map_err(Error::thread)?;
        Ok(Self { waker, indexer, removal, sent_items, stop })
    }

    pub(crate) fn handle_request(&self, request: SourceRequest) {
        // A thread that has ended has nothing more to offer, and needs no waking.
        match request {
            SourceRequest::Rescan => drop(self.waker.send(Wakeup::Rescan)),
            SourceRequest::Credit(bytes) => drop(self.waker.send(Wakeup::Credit(bytes))),
            SourceRequest::MakeIndex(task) => {
                if let Some(indexer) = &self.indexer {
                    indexer.request(task);
                }
            }
            SourceRequest::NoteSent(item) => {
                // If the scanner is gone, the files stay, and the next run sends them again.
                let _ = self.sent_items.send(item);
                let _ = self.waker.send(Wakeup::Rescan);
            }
        }
    }

    /// Stops the threads, and waits until no file is halfway out of the hot folder.
    pub(crate) fn finish(self) {
        self.stop.cancel();
        if let Some(removal) = &self.removal {
            removal.await_rest();
        }
    }
}

impl Drop for Source {
    fn drop(&mut self) {
        // The token ends a scan that is under way, and the message ends a pause between scans.
        self.stop.cancel();
        let _ = self.waker.send(Wakeup::Stop);
    }
}
