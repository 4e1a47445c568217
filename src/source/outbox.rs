//! The ways out of the source: to the sender, to the observer and to the status.

use std::sync::{Arc, Mutex};

use super::findings::Findings;
use crate::base::lock;
use crate::event::{Observer, SendEvent, SendStatus};
use crate::proto::sender::{Change, ItemObject};

/// What wakes the source's main thread.
pub(crate) enum Wakeup {
    /// Something has changed on disk, or some content has been invalidated.
    Rescan,
    /// So many more bytes of a stream may be offered.
    Credit(u64),
    Stop,
}

#[derive(Clone)]
pub(crate) struct Outbox {
    changes: Arc<dyn Fn(Change) + Send + Sync>,
    observer: Observer<SendEvent>,
    status: Arc<Mutex<SendStatus>>,
}

impl Outbox {
    pub(crate) fn new(
        changes: Arc<dyn Fn(Change) + Send + Sync>,
        observer: Observer<SendEvent>,
        status: Arc<Mutex<SendStatus>>,
    ) -> Self {
        Self { changes, observer, status }
    }

    /// Tells the sender of a change.
    pub(super) fn send(&self, change: Change) {
        (self.changes)(change);
    }

    /// Tells the user of an event.
    pub(super) fn emit(&self, event: SendEvent) {
        (self.observer)(&event);
    }

    pub(super) fn warn(&self, message: String) {
        self.emit(SendEvent::Warning { message });
    }

    /// Counts a part of a compressed file in the status.
    pub(super) fn count_compressed(&self, object: &ItemObject) {
        let length = object.oti.transfer_length();
        let mut status = lock(&self.status);
        status.compressed_bytes += length;
        status.compressed_plain_bytes += object.part.unwrap_or_default().length(length);
    }

    /// Tells the status and the receivers what is not being sent.
    pub(super) fn publish(&self, findings: &Findings) {
        let mut status = lock(&self.status);
        status.failures = findings.omitted();
        status.failed = findings.failed();
        status.waiting_for = findings.waiting_for();
        self.send(Change::Omitted(findings.omitted()));
    }
}
