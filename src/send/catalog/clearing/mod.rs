//! Taking the files that are sent out of a hot folder, for `--move-sent` and `--delete-sent`.
//!
//! The session says which items are sent. The next scan withdraws those and hands their files to the
//! [`worker`], a thread that carries out each [`removal`]. A later scan takes the outcomes.
//! Directories stay, since a writer may be about to put something in them.

mod archive;
mod removal;
mod worker;

use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, mpsc};

use tokio_util::sync::CancellationToken;

use super::inventory::Inventory;
use super::messages::{ItemId, Wakeup};
use super::outbox::Outbox;
use super::roots::Roots;
use super::tracked::State;
use crate::base::{self, lock};
use crate::send::Options;
use crate::wire::Name;
pub(crate) use archive::UnusableArchive;
use removal::{Remover, SentFile};
use worker::{Outcome, Worker};

/// What becomes of a file that is sent.
pub(in crate::send) enum Disposal {
    Delete,
    /// It goes to this directory, the *archive*.
    Move(PathBuf),
}

impl Disposal {
    pub(super) fn of(options: &Options) -> Option<Self> {
        match &options.move_sent {
            Some(directory) => Some(Self::Move(directory.clone())),
            None => options.delete_sent.then_some(Self::Delete),
        }
    }

    /// Catches an archive that can never work, before anything is sent.
    pub(in crate::send) fn check(options: &Options) -> Result<(), UnusableArchive> {
        match (&options.move_sent, &options.watch) {
            (Some(directory), Some(folder)) => archive::check(directory, folder),
            _ => Ok(()),
        }
    }
}

/// The session's way to say which items are sent.
#[derive(Clone)]
pub(in crate::send) struct SentItems {
    items: mpsc::Sender<ItemId>,
    waker: mpsc::Sender<Wakeup>,
}

impl SentItems {
    pub(in crate::send) fn add(&self, item: ItemId) {
        // If the catalog is gone, the files stay, and the next session sends them again.
        let _ = self.items.send(item);
        let _ = self.waker.send(Wakeup::Rescan);
    }
}

/// What the owner of a catalog keeps of its clearing.
pub(super) struct ClearingHandle {
    sent_items: SentItems,
    /// The worker holds this during each removal.
    at_work: Arc<Mutex<()>>,
}

impl ClearingHandle {
    pub(super) fn sent_items(&self) -> SentItems {
        self.sent_items.clone()
    }

    /// Once the catalog is stopped, waits until the removal that is under way is done or undone.
    pub(super) fn await_rest(&self) {
        drop(lock(&self.at_work));
    }
}

/// The scanner's part in clearing.
pub(super) struct Clearing {
    sent_items: mpsc::Receiver<ItemId>,
    files: mpsc::Sender<SentFile>,
    outcomes: mpsc::Receiver<Outcome>,
}

impl Clearing {
    /// Fails if the worker's thread cannot be started.
    pub(super) fn start(
        disposal: Disposal,
        outbox: &Outbox,
        waker: &mpsc::Sender<Wakeup>,
        stop: &CancellationToken,
    ) -> io::Result<(Self, ClearingHandle)> {
        let (items, sent_items) = mpsc::channel();
        let (files, file_queue) = mpsc::channel();
        let (outcome_sender, outcomes) = mpsc::channel();
        let at_work = Arc::new(Mutex::new(()));
        let remover = Remover::new(disposal, stop.clone());
        let worker =
            Worker::new(remover, at_work.clone(), outcome_sender, outbox.clone(), waker.clone());
        base::spawn("clear", move || worker.run(&file_queue))?;
        let handle =
            ClearingHandle { sent_items: SentItems { items, waker: waker.clone() }, at_work };
        Ok((Self { sent_items, files, outcomes }, handle))
    }

    pub(super) fn start_scan(&self, roots: &Roots, inventory: &mut Inventory) {
        for outcome in self.outcomes.try_iter() {
            take_outcome(inventory, outcome);
        }
        for item in self.sent_items.try_iter() {
            self.hand_over(roots, inventory, item);
        }
    }

    /// Withdraws an item that is sent, and has its files removed. If one of them has changed, the
    /// item is withdrawn already, and they will all be sent again.
    fn hand_over(&self, roots: &Roots, inventory: &mut Inventory, item: ItemId) {
        let Some(offered) = inventory.offer().get(item) else { return };
        let mut members = offered.members.clone();
        members.retain(|name| matches!(state_of(inventory, name), Some(State::Offered(_))));
        inventory.withdraw(item);
        for name in members {
            let Some(tracked) = inventory.get_mut(&name) else { continue };
            let Some(version) = tracked.mark_sent() else { continue };
            if version.identity.is_directory() {
                continue;
            }
            match (roots.path_of(name.as_path()), version.digest) {
                (Some(path), Some(digest)) => {
                    let file = SentFile { name, path, identity: version.identity, digest };
                    let _ = self.files.send(file);
                }
                _ => inventory.unsettle(&name),
            }
        }
    }
}

fn state_of<'a>(inventory: &'a Inventory, name: &Name) -> Option<&'a State> {
    Some(inventory.get(name)?.state())
}

fn take_outcome(inventory: &mut Inventory, outcome: Outcome) {
    // In any other state, a scan has meanwhile found a newer file under the name.
    if !matches!(state_of(inventory, outcome.name()), Some(State::Sent { .. })) {
        return;
    }
    match outcome {
        Outcome::Gone(name) => inventory.remove(&name),
        Outcome::Changed(name) => {
            if let Some(tracked) = inventory.get_mut(&name) {
                tracked.distrust_metadata();
            }
            inventory.send_anew(&name);
        }
        Outcome::Stuck(name, obstacle) => {
            inventory.set_state(&name, State::Sent { obstacle: Some(obstacle.into()) });
        }
    }
}
