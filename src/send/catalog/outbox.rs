//! The ways out of the catalog: to the producer, to the observer and to the status.

use std::sync::{Arc, Mutex, mpsc};

use super::findings::Findings;
use super::messages::Change;
use crate::base::lock;
use crate::send::{Event, Observer, Status};

#[derive(Clone)]
pub(super) struct Outbox {
    changes: mpsc::Sender<Change>,
    observer: Observer,
    status: Arc<Mutex<Status>>,
}

impl Outbox {
    pub(super) fn new(
        changes: mpsc::Sender<Change>,
        observer: Observer,
        status: Arc<Mutex<Status>>,
    ) -> Self {
        Self { changes, observer, status }
    }

    /// Tells the producer of a change.
    pub(super) fn send(&self, change: Change) {
        // If the producer is gone, the catalog is about to be stopped.
        let _ = self.changes.send(change);
    }

    /// Tells the user of an event.
    pub(super) fn emit(&self, event: Event) {
        (self.observer)(&event);
    }

    pub(super) fn warn(&self, message: String) {
        self.emit(Event::Warning { message });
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
