//! How a run is followed and stopped, and how it ends.

use std::sync::{Arc, Mutex};

use tokio_util::sync::CancellationToken;

use super::Observer;

/// How a sender or a receiver has ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[must_use = "only `Complete` means that everything was sent or received"]
pub enum Outcome {
    /// All that was asked for is sent, confirmed or in place.
    Complete,
    /// Some file could not be sent or stored, or the sender left it out.
    Failed,
    /// The time or the repair ran out first.
    Incomplete,
    /// A [`StopHandle`](crate::StopHandle) ended it before it was complete, or it had no other end.
    Stopped,
}

/// What a run's threads share with whoever has started it.
#[derive(Clone)]
pub(crate) struct Caller<Event, Status> {
    pub(crate) observer: Observer<Event>,
    pub(crate) status: Arc<Mutex<Status>>,
    /// Cancelling this stops the run, which never cancels it in turn.
    pub(crate) stop: CancellationToken,
}

impl<Event, Status> Caller<Event, Status> {
    pub(crate) fn emit(&self, event: Event) {
        (self.observer)(&event);
    }
}
