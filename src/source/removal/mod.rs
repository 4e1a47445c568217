//! Taking the files that are sent out of a hot folder, for `--move-sent` and `--delete-sent`.
//!
//! The sender says which items are sent. The next scan withdraws those and hands their files to the
//! [`worker`], a thread that carries out each removal with the [`remover`]. A later scan takes the
//! results. Directories stay, since a writer may be about to put something in them.

mod archive;
mod remover;
mod worker;

use std::io;
use std::sync::{Arc, Mutex, mpsc};

pub(crate) use archive::{check_archive, is_within};
use remover::{Remover, SentFile};
use tokio_util::sync::CancellationToken;
use worker::{RemovalResult, Worker};

use super::input::{Disposal, Roots};
use super::list::{FileList, State};
use super::outbox::{Outbox, Wakeup};
use crate::base::{self, lock};
use crate::proto::sender::ItemId;
use crate::wire::Name;

/// The way to wait for the worker.
pub(super) struct RemovalHandle {
    /// The worker holds this during each removal.
    at_work: Arc<Mutex<()>>,
}

impl RemovalHandle {
    /// Once the source is stopped, waits until the removal that is under way is done or undone.
    pub(super) fn await_rest(&self) {
        drop(lock(&self.at_work));
    }
}

/// The scanner's part in removal.
pub(super) struct Removal {
    files: mpsc::Sender<SentFile>,
    results: mpsc::Receiver<RemovalResult>,
}

impl Removal {
    /// Fails if the worker's thread cannot be started.
    pub(super) fn start(
        disposal: Disposal,
        outbox: &Outbox,
        waker: &mpsc::Sender<Wakeup>,
        stop: &CancellationToken,
    ) -> io::Result<(Self, RemovalHandle)> {
        let (files, file_queue) = mpsc::channel();
        let (result_sender, results) = mpsc::channel();
        let at_work = Arc::new(Mutex::new(()));
        let remover = Remover::new(disposal, stop.clone());
        let worker =
            Worker::new(remover, at_work.clone(), result_sender, outbox.clone(), waker.clone());
        base::spawn("remove", move || worker.run(&file_queue))?;
        let handle = RemovalHandle { at_work };
        Ok((Self { files, results }, handle))
    }

    pub(super) fn start_scan(&self, roots: &Roots, list: &mut FileList, sent_items: &[ItemId]) {
        for result in self.results.try_iter() {
            take_result(list, result);
        }
        for &item in sent_items {
            self.hand_over(roots, list, item);
        }
    }

    /// Withdraws an item that is sent, and has its files removed. If one of them has changed, the
    /// item is withdrawn already, and they will all be sent again.
    fn hand_over(&self, roots: &Roots, list: &mut FileList, item: ItemId) {
        let Some(offered) = list.offer().get(item) else { return };
        let mut members = offered.members.clone();
        members.retain(|name| matches!(state_of(list, name), Some(State::Offered(_))));
        list.withdraw(item);
        for name in members {
            let Some(entry) = list.get_mut(&name) else { continue };
            let Some(version) = entry.mark_sent() else { continue };
            if version.identity.is_directory() {
                continue;
            }
            match (roots.path_of(name.as_path()), version.digest) {
                (Some(path), Some(digest)) => {
                    let file = SentFile { name, path, identity: version.identity, digest };
                    let _ = self.files.send(file);
                }
                _ => list.unsettle(&name),
            }
        }
    }
}

fn state_of<'a>(list: &'a FileList, name: &Name) -> Option<&'a State> {
    Some(list.get(name)?.state())
}

fn take_result(list: &mut FileList, result: RemovalResult) {
    // In any other state, a scan has meanwhile found a newer file under the name.
    if !matches!(state_of(list, result.name()), Some(State::Sent { .. })) {
        return;
    }
    match result {
        RemovalResult::Gone(name) => list.remove(&name),
        RemovalResult::Changed(name) => {
            if let Some(entry) = list.get_mut(&name) {
                entry.distrust_metadata();
            }
            list.send_anew(&name);
        }
        RemovalResult::Stuck(name, obstacle) => {
            list.set_state(&name, State::Sent { obstacle: Some(obstacle.into()) });
        }
    }
}
