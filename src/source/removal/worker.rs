//! The thread that removes files, and tries again where that has failed.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use super::remover::{NotRemoved, Remover, SentFile};
use crate::base::lock;
use crate::event::SendEvent;
use crate::source::outbox::{Outbox, Wakeup};
use crate::source::recheck::REST_RATIO;
use crate::wire::{FileName, Name};

/// Removals that have failed are tried again after this long, or later if trying took long.
const RETRY: Duration = Duration::from_secs(3);

/// What the scanner is told of a file.
pub(super) enum RemovalResult {
    /// It is no longer in the folder.
    Gone(Name),
    /// What has its name may not be what was sent.
    Changed(Name),
    /// It stays for now, for this reason.
    Stuck(Name, String),
}

impl RemovalResult {
    pub(super) fn name(&self) -> &Name {
        match self {
            Self::Gone(name) | Self::Changed(name) | Self::Stuck(name, _) => name,
        }
    }
}

pub(super) struct Worker {
    remover: Remover,
    /// The files whose removal has failed.
    stuck: HashMap<Name, SentFile>,
    next_retry: Instant,
    at_work: Arc<Mutex<()>>,
    results: mpsc::Sender<RemovalResult>,
    outbox: Outbox,
    waker: mpsc::Sender<Wakeup>,
}

impl Worker {
    pub(super) fn new(
        remover: Remover,
        at_work: Arc<Mutex<()>>,
        results: mpsc::Sender<RemovalResult>,
        outbox: Outbox,
        waker: mpsc::Sender<Wakeup>,
    ) -> Self {
        let next_retry = Instant::now() + RETRY;
        Self { remover, stuck: HashMap::new(), next_retry, at_work, results, outbox, waker }
    }

    /// Returns when the scanner is gone.
    pub(super) fn run(mut self, files: &mpsc::Receiver<SentFile>) {
        loop {
            match files.recv_timeout(RETRY) {
                Ok(file) => self.remove(file),
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
            if Instant::now() >= self.next_retry {
                self.retry();
            }
        }
    }

    fn retry(&mut self) {
        let start = Instant::now();
        let mut time_wasted = Duration::ZERO;
        for file in std::mem::take(&mut self.stuck).into_values() {
            self.remove(file);
        }
        if !self.stuck.is_empty() {
            time_wasted = start.elapsed();
        }
        self.next_retry = Instant::now() + RETRY.max(time_wasted * REST_RATIO);
    }

    fn remove(&mut self, file: SentFile) {
        let _at_work = lock(&self.at_work);
        let name = file.name.clone();
        self.stuck.remove(&name);
        let result = match self.remover.remove(&file) {
            Ok(new_path) => {
                self.outbox.emit(SendEvent::Cleared {
                    file: FileName::file(name.clone()),
                    moved_to: new_path,
                });
                RemovalResult::Gone(name)
            }
            Err(NotRemoved::Vanished) => RemovalResult::Gone(name),
            Err(NotRemoved::Changed) => RemovalResult::Changed(name),
            Err(NotRemoved::Stopped) => return,
            Err(NotRemoved::Failed(error)) => {
                self.stuck.insert(name.clone(), file);
                RemovalResult::Stuck(name, self.remover.explain(&error))
            }
        };
        let _ = self.results.send(result);
        let _ = self.waker.send(Wakeup::Rescan);
    }
}
