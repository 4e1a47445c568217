//! The downloads that wait to be hashed further, or delivered.

use std::collections::{BTreeMap, HashMap, VecDeque};

use crate::proto::receiver::{AttemptId, FileVersion};
use crate::sink::{AwaitedCommand, Verifier};

/// A download has one verifier, which is idle, in the queue or with a worker. So the download is
/// never queued twice, and its bytes are hashed in order.
#[derive(Default)]
pub(super) struct HashQueue {
    downloads: HashMap<AttemptId, Hashing>,
    queue: VecDeque<Queued>,
    /// These deliveries wait for an older version's command.
    postponed: BTreeMap<AttemptId, Postponed>,
    /// They are tried again one at a time, oldest first, so that no version overtakes another.
    retried: Option<AttemptId>,
}

pub(super) struct Postponed {
    pub(super) verifier: Box<Verifier>,
    pub(super) command: AwaitedCommand,
}

struct Hashing {
    idle_verifier: Option<Box<Verifier>>,
    final_end: u64,
    /// Once all of the file is final, this is what to deliver it as.
    delivery: Option<FileVersion>,
}

struct Queued {
    attempt: AttemptId,
    verifier: Box<Verifier>,
}

/// A download whose turn has come.
pub(super) struct HashTurn {
    pub(super) attempt: AttemptId,
    pub(super) verifier: Box<Verifier>,
    pub(super) final_end: u64,
    pub(super) delivery: Option<FileVersion>,
}

impl HashQueue {
    pub(super) fn add(&mut self, attempt: AttemptId, verifier: Verifier) {
        let idle_verifier = Some(Box::new(verifier));
        self.downloads.insert(attempt, Hashing { idle_verifier, final_end: 0, delivery: None });
    }

    pub(super) fn remove(&mut self, attempt: AttemptId) {
        self.downloads.remove(&attempt);
        self.postponed.remove(&attempt);
        self.end_retry(attempt);
    }

    pub(super) fn postpone(&mut self, attempt: AttemptId, postponed: Postponed) {
        if self.downloads.contains_key(&attempt) {
            self.postponed.insert(attempt, postponed);
        }
        self.end_retry(attempt);
    }

    pub(super) fn has_postponed(&self) -> bool {
        !self.postponed.is_empty()
    }

    /// Queues the oldest delivery that no longer has to wait, unless one is being tried.
    pub(super) fn retry_postponed(&mut self) {
        if self.retried.is_some() {
            return;
        }
        let free = self.postponed.extract_if(.., |_, waiting| waiting.command.has_ended()).next();
        if let Some((attempt, Postponed { verifier, .. })) = free {
            self.retried = Some(attempt);
            self.queue.push_back(Queued { attempt, verifier });
        }
    }

    fn end_retry(&mut self, attempt: AttemptId) {
        if self.retried.take_if(|retried| *retried == attempt).is_some() {
            self.retry_postponed();
        }
    }

    /// How far the download is final, if it is still open.
    pub(super) fn final_end(&self, attempt: AttemptId) -> Option<u64> {
        Some(self.downloads.get(&attempt)?.final_end)
    }

    /// Has the download hashed up to `end`, and then delivered if there is a `delivery`.
    pub(super) fn request(&mut self, attempt: AttemptId, end: u64, delivery: Option<FileVersion>) {
        let Some(hashing) = self.downloads.get_mut(&attempt) else { return };
        hashing.final_end = end;
        hashing.delivery = delivery;
        if let Some(verifier) = hashing.idle_verifier.take() {
            self.put_verifier(attempt, verifier);
        }
    }

    /// Queues the verifier if there is work for it, and otherwise keeps it until there is.
    pub(super) fn put_verifier(&mut self, attempt: AttemptId, verifier: Box<Verifier>) {
        let Some(hashing) = self.downloads.get_mut(&attempt) else { return };
        if verifier.position() < hashing.final_end || hashing.delivery.is_some() {
            self.queue.push_back(Queued { attempt, verifier });
        } else {
            hashing.idle_verifier = Some(verifier);
        }
    }

    pub(super) fn pop(&mut self) -> Option<HashTurn> {
        while let Some(Queued { attempt, verifier }) = self.queue.pop_front() {
            if let Some(hashing) = self.downloads.get_mut(&attempt) {
                let delivery = hashing.delivery.clone();
                return Some(HashTurn {
                    attempt,
                    verifier,
                    final_end: hashing.final_end,
                    delivery,
                });
            }
        }
        None
    }
}
